"""From LLVM's language to a function that can be called, by llvmlite alone."""

from collections.abc import Callable
from functools import cache

import llvmlite.binding as llvm
from llvmlite import ir

from psp_control.psp.formula.processor import target_machine


def compile_object(write: Callable[[ir.Module, str], None], name: str, optimised: bool) -> bytes:
    """An object file with the function that `write(module, name)` writes."""
    machine, source = target_machine(), ir.Module(name)
    source.triple, source.data_layout = machine.triple, str(machine.target_data)
    write(source, name)
    # In a context of its own, since another thread may be using numba's.
    with llvm.parse_assembly(str(source), llvm.create_context()) as module:
        module.verify()
        if optimised:
            passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(3))
            passes.getModulePassManager().run(module, passes)
        return machine.emit_object(module)


def load_object(code: bytes, name: str) -> int:
    """The address of its function, which stays valid until the process ends."""
    _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
    _engine().finalize_object()
    return _engine().get_function_address(name)


@cache
def _engine() -> llvm.ExecutionEngine:
    machine = target_machine()
    return llvm.create_mcjit_compiler(llvm.parse_assembly("", llvm.create_context()), machine)
