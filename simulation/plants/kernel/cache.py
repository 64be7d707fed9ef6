"""Compile a function once, and keep the machine code on disk.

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
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import platformdirs
from llvmlite import ir

from psp_control.psp import formula as formula_package
from psp_control.psp.errors import PspError
from psp_control.psp.formula.processor import processor
from psp_control.psp.interrupts import interrupts_deferred
from psp_control.psp.storage import write_atomically
from psp_control.simulation.plants.kernel.object_code import compile_object, load_object
from psp_control.simulation.plants.kernel.quick_load import loading_without_compiler

_FORMULA_MODULES = (
    "bytecode",
    "evaluate",
    "functions",
    "interpreter",
    "lanes",
    "nodes",
    "processor",
    "tables",
    "vector_math",
)
_CODE_SETTINGS = (  # of numba; code compiled for debugging must not serve later runs
    "OPT", "BOUNDSCHECK", "DEBUGINFO_DEFAULT", "ENABLE_AVX", "LOOP_VECTORIZE", "SLP_VECTORIZE",
)  # fmt: skip
_OBJECT = "object"  # the one part of an assembled function's entry
_LOCK = threading.Lock()
_LOADED: dict[str, Any] = {}


def cache_folder() -> Path:
    return Path(os.environ.get("PSP_CACHE_DIR") or platformdirs.user_cache_dir("psp-control"))


def _read_sources() -> list[bytes]:
    formula = Path(formula_package.__file__).parent
    sources = [formula / f"{name}.py" for name in _FORMULA_MODULES]
    sources += sorted(Path(__file__).parent.glob("*.py"))
    return [source.read_bytes() for source in sources]


# Read on import. If the package is upgraded under an open notebook, the old code that is loaded
# there must not be stored under the new sources' name, where it would fly wrong flights.
_SOURCES = _read_sources()


@cache
def _toolchain() -> str:
    """Everything beside the model that decides the machine code."""
    versions = (sys.version, numba.__version__, llvmlite.__version__)
    settings = [getattr(numba.config, name, None) for name in _CODE_SETTINGS]
    return repr((versions, processor(), settings, _SOURCES))


def compiled(
    function: Any,
    jit: Callable[..., Any],
    signature: Any,
    key: str = "",
    bindings: Mapping[str, Any] | None = None,
) -> Any:
    """`jit(signature)(function)`, with `bindings` among its globals. `key` has to identify them."""
    name = _name(function.__name__ + key)

    def build(file: Path | None) -> Any:
        code = function.__code__.replace(co_filename=str(file or name), co_firstlineno=1)
        copy = types.FunctionType(code, {**function.__globals__, **(bindings or {})}, name)
        copy.__qualname__ = name  # numba names the machine code after it
        if file is None:
            return jit(signature)(copy)
        with loading_without_compiler(), _cache_beside_source():
            return jit(signature, cache=True)(copy)

    def load() -> Any:
        try:
            with tempfile.TemporaryDirectory(prefix="psp-") as private:
                return _load_through(Path(private), name, build)
        except (OSError, RuntimeError):  # no temporary file, or numba finds no place to cache
            return build(None)

    return _once(name, load)


def assembled(
    write: Callable[[ir.Module, str], None], key: str, keep: bool = True, optimised: bool = True
) -> int:
    """The address of a function that `write(module, name)` writes in LLVM's own language.

    That needs only llvmlite. numba's front end would take longer to load than this to compile.
    Code that is not `optimised` gives the same bits a little slower, and compiles in half the time.
    """
    name = _name(key)

    def load() -> int:
        if (code := _unpacked(_entry(name)).get(_OBJECT)) is None:
            code = compile_object(write, name, optimised)
            if keep:
                _pack({_OBJECT: code}, _entry(name))
        return load_object(code, name)

    return _once(name, load)


def is_kept(key: str) -> bool:
    """Whether `assembled` will most likely not have to compile."""
    return _name(key) in _LOADED or os.path.isfile(_entry(_name(key)))


def _name(key: str) -> str:
    return f"psp_kernel_{hashlib.sha256((_toolchain() + key).encode()).hexdigest()[:24]}"


def _entry(name: str) -> Path:
    return cache_folder() / f"{name}.zip"


def _once(name: str, load: Callable[[], Any]) -> Any:
    if getattr(numba.config, "DISABLE_JIT", False):
        raise PspError(
            "NUMBA_DISABLE_JIT is set, but flights run only as machine code. "
            "Unset it, or set it to 0, and start Python again."
        )
    # LLVM calls back into Python, and a KeyboardInterrupt that is raised there is lost.
    with _LOCK, interrupts_deferred():
        if name not in _LOADED:
            _LOADED[name] = load()
        return _LOADED[name]


@contextmanager
def _cache_beside_source() -> Iterator[None]:
    """Set aside the user's choice of where numba caches, which is for their own functions."""
    with ExitStack() as restore:
        for setting in ("CACHE_DIR", "CACHE_LOCATOR_CLASSES"):
            if hasattr(numba.config, setting):
                restore.callback(setattr, numba.config, setting, getattr(numba.config, setting))
                setattr(numba.config, setting, "")
        yield


def _load_through(private: Path, name: str, build: Callable[[Path], Any]) -> Any:
    entry, file = _entry(name), private / f"{name}.py"
    file.touch()  # numba keeps its cache beside the source, and compares their time stamps
    os.utime(file, (1e9, 1e9))
    (private / "__pycache__").mkdir()
    for part, content in _unpacked(entry).items():
        (private / "__pycache__" / Path(part).name).write_bytes(content)
    unpacked = _contents(private)
    result = build(file)
    if _contents(private) != unpacked:
        _pack(_contents(private), entry)
    return result


def _contents(private: Path) -> dict[str, bytes]:
    return {file.name: file.read_bytes() for file in private.glob("__pycache__/*.nb?")}


def _unpacked(entry: Path) -> dict[str, bytes]:
    try:
        with zipfile.ZipFile(entry) as archive:
            return {part: archive.read(part) for part in archive.namelist()}
    except (OSError, zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError):
        return {}  # missing or damaged: it is compiled and written again


def _pack(contents: Mapping[str, bytes], entry: Path) -> None:
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in contents.items():
            archive.writestr(name, content)
    try:
        entry.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        write_atomically(entry, packed.getvalue())
    except (OSError, PspError):
        print(
            f"Note: cannot write the kernel cache in {entry.parent}, so every start compiles. "
            "Set PSP_CACHE_DIR to a writable folder.",
            file=sys.stderr,
        )
