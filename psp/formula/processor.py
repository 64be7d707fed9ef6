"""The CPU that code is compiled for, which numba's documented settings may change."""

import re
from functools import cache

import llvmlite.binding as llvm
import numba

_PROBE = """
declare double @llvm.fma.f64(double, double, double)
define double @probe(double %a, double %b, double %c) {
  %result = call double @llvm.fma.f64(double %a, double %b, double %c)
  ret double %result
}
"""


@cache
def processor() -> tuple[str, str]:
    """Its name and its features, as LLVM writes them."""
    name, features = (getattr(numba.config, key, None) for key in ("CPU_NAME", "CPU_FEATURES"))
    return (
        llvm.get_host_cpu_name() if name is None else name,
        _host_features() if features is None else features,
    )


def _host_features() -> str:
    try:
        features = llvm.get_host_cpu_features()
    except RuntimeError:  # LLVM cannot list them on every system
        return ""
    if not getattr(numba.config, "ENABLE_AVX", True):
        features.update({name: False for name in features if name.startswith("avx")})
    return features.flatten()


def target_machine() -> llvm.TargetMachine:
    """A new one each time, since an execution engine takes it over."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    # The relocations that LLVM's loader can resolve on each architecture.
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(*processor(), opt=3, reloc=relocation, jit=True)


@cache
def has_fma() -> bool:
    """Whether a fused multiply-add is an instruction, and not a slow call to the C library.

    LLVM is asked, since a CPU's name, its list of features and numba's settings all have a say.
    """
    assembly = target_machine().emit_assembly(llvm.parse_assembly(_PROBE, llvm.create_context()))
    return re.search(r"\b_?fma\b", assembly) is None


@cache
def has_avx512() -> bool:
    """Its registers hold four times as many numbers as those of AVX2."""
    return "+avx512f" in processor()[1].split(",")
