"""Build and load the hand-written C that the kernel is measured against."""

import ctypes
import platform
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from psp_control.psp.errors import PspError


def compile_descent(
    numbers: Mapping[str, Any], avx2: bool
) -> Callable[[int, float], np.ndarray] | None:
    """A function from flights and noise to rows of t, u, v, phi and m, or None without gcc."""
    compiler = shutil.which("gcc")
    if compiler is None:
        return None
    flags = ["-O3", "-march=haswell" if avx2 else "-march=native", "-ffast-math", "-fPIC"]
    if platform.machine() == "x86_64":
        flags.append("-mprefer-vector-width=512")  # gcc's default leaves half of AVX-512 unused
    template = Path(__file__).with_name("kernel_descent.c.j2").read_text(encoding="utf-8")
    source = jinja2.Template(template, undefined=jinja2.StrictUndefined).render(numbers)
    with tempfile.TemporaryDirectory(prefix="psp-", ignore_cleanup_errors=True) as folder:
        code, unlinked, library = (Path(folder) / f"descent.{end}" for end in ("c", "o", "so"))
        code.write_text(source, encoding="utf-8")
        # Linking with -ffast-math would switch off subnormal numbers for this whole process.
        _run(compiler, *flags, "-c", code, "-o", unlinked)
        _run(compiler, "-shared", unlinked, "-lm", "-o", library)
        function = ctypes.CDLL(str(library)).fly
    function.argtypes = [ctypes.c_int64, ctypes.c_double, np.ctypeslib.ndpointer(float)]
    function.restype = None

    def fly(flights: int, noise: float) -> np.ndarray:
        touchdown = np.empty((flights, 5))
        function(flights, noise, touchdown)
        return touchdown

    return fly


def _run(*command: str | Path) -> None:
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise PspError(f"gcc could not build the C for comparison: {done.stderr.strip()[-500:]}")
