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

import llvmlite.binding
import numba
import platformdirs
from llvmlite import ir
from numba.core.caching import Cache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from psp_control.psp import formula as formula_package
from psp_control.psp.errors import PspError
from psp_control.psp.interrupts import interrupts_deferred
from psp_control.psp.storage import write_atomically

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
_LIBRARY_PARTS = ("object", "bitcode")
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
    processor = (
        numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name(),
        numba.config.CPU_FEATURES or llvmlite.binding.get_host_cpu_features().flatten(),
    )
    versions = (sys.version, numba.__version__, llvmlite.__version__)
    settings = [getattr(numba.config, name) for name in _CODE_SETTINGS]
    return repr((versions, processor, settings, _SOURCES))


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
        with _cache_beside_source(), _loading_without_compiler():
            return jit(signature, cache=file is not None)(copy)

    def load() -> Any:
        try:
            with tempfile.TemporaryDirectory(prefix="psp-") as private:
                return _load_through(Path(private), name, build)
        except OSError:  # not even a temporary file can be written
            return build(None)

    return _once(name, load)


def assembled(
    write: Callable[[ir.Module, str], None], key: str, keep: bool = True, optimised: bool = True
) -> int:
    """The address of a function that `write(module, name)` writes in LLVM's own language.

    That needs only numba's back end. Its front end would take longer to load than this to compile.
    Code that is not `optimised` gives the same bits a little slower, and compiles in half the time.
    """
    name = _name(key)

    def load() -> Any:
        entry, codegen = _entry(name), cpu_target.target_context.codegen()
        if set(kept := _unpacked(entry)) == set(_LIBRARY_PARTS):
            return codegen.unserialize_library((name, "object", [kept[n] for n in _LIBRARY_PARTS]))
        library = codegen.create_library(name)
        library.enable_object_caching()
        if not optimised:  # numba's own switch would hold for the whole process
            library._optimize_functions = library._optimize_final_module = lambda *module: None
        module = library.create_ir_module(name)
        write(module, name)
        library.add_ir_module(module)
        if keep:
            _, _, parts = library.serialize_using_object_code()
            _pack(dict(zip(_LIBRARY_PARTS, parts, strict=True)), entry)
        return library

    library = _once(name, load)
    with global_compiler_lock:
        return library.get_pointer_to_function(name)


def is_kept(key: str) -> bool:
    """Whether `assembled` will most likely not have to compile."""
    return _name(key) in _LOADED or os.path.isfile(_entry(_name(key)))


def _name(key: str) -> str:
    return f"psp_kernel_{hashlib.sha256((_toolchain() + key).encode()).hexdigest()[:24]}"


def _entry(name: str) -> Path:
    return cache_folder() / f"{name}.zip"


def _once(name: str, load: Callable[[], Any]) -> Any:
    if numba.config.DISABLE_JIT:
        raise PspError(
            "NUMBA_DISABLE_JIT is set, but flights run only as machine code. "
            "Unset it, or set it to 0, and start Python again."
        )
    # LLVM calls back into Python, and a KeyboardInterrupt that is raised there is lost.
    with _LOCK, interrupts_deferred():
        if name not in _LOADED:
            with global_compiler_lock:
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


@contextmanager
def _loading_without_compiler() -> Iterator[None]:
    """Before it loads anything, numba imports all that it could compile, which takes most of a
    second. This code needs only the runtime. If it is not in the cache, compiling does the rest.
    """

    def load(cache: Any, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        return cache._load_overload(signature, context)

    with global_compiler_lock, ExitStack() as restore:  # so no other thread loads meanwhile
        if hasattr(Cache, "_load_overload"):
            restore.callback(setattr, Cache, "load_overload", Cache.load_overload)
            Cache.load_overload = load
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
