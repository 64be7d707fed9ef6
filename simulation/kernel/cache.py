"""Compile a generated kernel once, and keep the machine code on disk.

An entry is one zip file, named by a hash of all that shapes the code. It appears atomically and
carries checksums, and numba only ever sees a private copy of it. So a read-only, damaged or
contested cache costs one compilation and nothing more.
"""

import hashlib
import io
import os
import sys
import tempfile
import threading
import types
import zipfile
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path

import llvmlite.binding
import numba
import platformdirs

import psp.formula
from psp.errors import PspError
from psp.storage import write_atomically

_LOCK = threading.Lock()


def cache_folder() -> Path:
    return Path(os.environ.get("PSP_CACHE_DIR") or platformdirs.user_cache_dir("psp-control"))


@cache
def _toolchain() -> str:
    """Everything beside the generated source that decides the machine code."""
    formula, kernel = Path(psp.formula.__file__).parent, Path(__file__).parent
    linked = [formula / f"{n}.py" for n in ("intrinsics", "vector_math", "interpreter", "bytecode")]
    linked += [formula / "nodes.py", kernel / "lane_math.py", kernel / "layout.py"]
    processor = (
        numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name(),
        numba.config.CPU_FEATURES or llvmlite.binding.get_host_cpu_features().flatten(),
    )
    return repr((sys.version, numba.__version__, processor, [p.read_bytes() for p in linked]))


@cache
def load_kernel(source: str) -> Callable[..., None]:
    """The function `fly` of the generated `source`."""
    name = "psp_kernel_" + hashlib.sha256((_toolchain() + source).encode()).hexdigest()[:24]
    with _LOCK:
        try:
            with tempfile.TemporaryDirectory(prefix="psp-") as private:
                return _load_through(Path(private), name, source)
        except OSError:  # not even a temporary file can be written
            return _execute(name, source, None)


def _load_through(private: Path, name: str, source: str) -> Callable[..., None]:
    entry, file = cache_folder() / f"{name}.zip", private / f"{name}.py"
    file.write_text(source, encoding="utf-8")
    os.utime(file, (1e9, 1e9))  # numba tells a stale cache by the source's time stamp
    _unpack(entry, private)
    kernel = _execute(name, source, file)
    if kernel.stats.cache_misses:
        _pack(private, entry)
    return kernel


def _execute(name: str, source: str, file: Path | None) -> numba.core.dispatcher.Dispatcher:
    module = sys.modules[name] = types.ModuleType(name)
    module.__dict__["CACHE"] = file is not None
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, ""
    try:
        exec(compile(source, str(file or name), "exec"), module.__dict__)  # our text, no user's
    finally:
        numba.config.CACHE_DIR = users_folder
    return module.fly


def _unpack(entry: Path, private: Path) -> None:
    try:
        with zipfile.ZipFile(entry) as archive:
            if archive.testzip() is None:
                archive.extractall(private / "__pycache__")
    except (OSError, zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError):
        pass  # missing or damaged: it is compiled and written again


def _pack(private: Path, entry: Path) -> None:
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for file in private.glob("__pycache__/*.nb?"):
            archive.write(file, file.name)
    try:
        entry.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        write_atomically(entry, packed.getvalue())
    except (OSError, PspError):
        print(
            f"Note: cannot write the kernel cache in {entry.parent}, so every start compiles. "
            "Set PSP_CACHE_DIR to a writable folder.",
            file=sys.stderr,
        )
