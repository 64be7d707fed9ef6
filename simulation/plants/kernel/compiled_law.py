"""One law's bytecode as machine code, which pays in a long Monte Carlo.

It does the interpreter's operations in the interpreter's order, so it gives the same bits. Only
the values in between stay in registers. The constants are still read from their rows.
"""

from llvmlite import ir

from psp_control.psp.formula.bytecode import ARITIES, LANES, Bytecode
from psp_control.psp.formula.interpreter import _OPERATIONS
from psp_control.psp.formula.lanes import Block, Lanes, align_stack
from psp_control.simulation.plants.kernel.cache import assembled
from psp_control.simulation.plants.kernel.entry import SIGNATURE, for_widths, light_widths

MAX_INSTRUCTIONS = 300  # a longer law would take more time to compile than it is likely to save


def law_address(program: Bytecode) -> int:
    """Of a function that is called as a model's tasks are."""
    code, names = program.code.tolist(), list(ARITIES)

    def write_block(block: Block) -> None:
        known: dict[int, Lanes] = {}
        for opcode, result, *operands in code:
            name = names[opcode]
            args = [
                known[row] if row in known else block.load(row) for row in operands[: ARITIES[name]]
            ]
            known[result] = _OPERATIONS[name](*args)
        for row, value in known.items():
            if row < program.first_constant * LANES:  # the rows beyond are temporaries
                block.store(row, value)

    def write(module: ir.Module, name: str) -> None:
        function = ir.Function(module, SIGNATURE, name)
        builder = ir.IRBuilder(function.append_basic_block())
        task, workspace, _, _, lanes, _ = function.args
        for first, width in for_widths(builder, lanes, light_widths()):
            kind = ir.FunctionType(ir.VoidType(), [workspace.type])
            one_block = ir.Function(module, kind, f"law_{width}")
            one_block.linkage = "internal"
            one_block.attributes.add("noinline")  # or LLVM hoists more than there are registers
            align_stack(one_block)
            inner = ir.IRBuilder(one_block.append_basic_block())
            write_block(Block(inner, one_block.args[0], width))
            inner.ret_void()
            builder.call(one_block, [builder.gep(workspace, [first])])
        builder.ret(task)

    return assembled(write, repr((code, program.first_constant)), keep=False)
