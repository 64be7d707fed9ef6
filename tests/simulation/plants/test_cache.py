"""Faults of the kernel cache cost one compilation, and nothing more."""

import builtins
import ctypes
import signal
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numba
import pytest
from llvmlite import ir
from numba import cfunc
from numba.core import caching

from psp_control.psp.formula import processor
from psp_control.simulation.plants.kernel import cache, object_code, quick_load
from psp_control.simulation.plants.kernel.model import make_model
from psp_control.simulation.problem.loading import load_problem

FACTOR = None


def scaled(x):
    return FACTOR * x


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("PSP_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def from_python(factor):
    function = cache.compiled(scaled, cfunc, "f8(f8)", repr(factor), {"FACTOR": factor})
    return function.address, function.cache_hits == 1


def from_llvm(factor):
    written, real = [], ir.DoubleType()

    def write(module, name):
        written.append(ir.Function(module, ir.FunctionType(real, [real]), name))
        builder = ir.IRBuilder(written[0].append_basic_block())
        builder.ret(builder.fmul(written[0].args[0], real(factor)))

    return cache.assembled(write, repr(factor)), not written


@pytest.fixture(params=[from_python, from_llvm])
def start(request, folder, monkeypatch):
    """Load a small function as a new process would. Returns whether it came from the cache."""
    kept = []  # code that is unloaded would take its name with it

    def load(factor=3.0):
        kept.append({})
        monkeypatch.setattr(cache, "_LOADED", kept[-1])
        address, cached = request.param(factor)
        assert ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(address)(2.0) == 2 * factor
        return cached

    return load


def test_each_key_is_compiled_once(start, folder):
    assert [start(), start(), start(4.0), start(4.0), start()] == [False, True, False, True, True]
    assert len(list(folder.iterdir())) == 2


def test_a_change_in_the_toolchain_compiles_again(start, monkeypatch):
    start()
    monkeypatch.setattr(cache, "_toolchain", lambda: "another")
    assert not start()


def test_code_compiled_for_debugging_is_kept_apart(monkeypatch):
    usual = cache._toolchain.__wrapped__()
    monkeypatch.setattr(numba.config, "OPT", 0)
    assert cache._toolchain.__wrapped__() != usual


def test_loaded_code_keeps_its_name_when_the_package_is_upgraded_under_it(monkeypatch):
    loaded = cache._toolchain.__wrapped__()
    monkeypatch.setattr(Path, "read_bytes", lambda _: b"a later release")
    assert cache._toolchain.__wrapped__() == loaded


def test_ctrl_c_in_a_callback_of_the_compiler_is_not_lost(folder):
    def jit(*arguments, **options):
        ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))()  # as LLVM calls back
        return cfunc(*arguments, **options)

    with pytest.raises(KeyboardInterrupt):
        cache.compiled(scaled, jit, "f8(f8)", "interrupted", {"FACTOR": 1.0})
    assert len(list(folder.iterdir())) == 1  # and the compilation was not in vain


@pytest.mark.parametrize("name", ["caching", "compiler_lock", "registry", "runtime"])
def test_the_cache_works_if_a_private_module_of_numba_has_moved(start, monkeypatch, name):
    start()
    usual = builtins.__import__

    def moved(module, scope=None, *others, **options):
        if module == f"numba.core.{name}" and scope["__name__"].startswith("psp_control"):
            raise ModuleNotFoundError(module)
        return usual(module, scope, *others, **options)

    monkeypatch.setattr(builtins, "__import__", moved)
    for module in (cache, object_code, processor, quick_load):
        exec(Path(module.__file__).read_text(), {**vars(module)})  # as on a first import
    assert [start(), start(4.0), start(4.0)] == [True, False, True]


def test_the_cache_works_if_numbas_private_loader_has_changed(start, monkeypatch):
    inner = caching.Cache._load_overload

    def load_overload(self, signature, context):
        context.refresh()
        return inner(self, signature, context)

    monkeypatch.setattr(caching.Cache, "load_overload", load_overload)
    monkeypatch.setattr(caching.Cache, "_load_overload", lambda self: None)
    assert [start(), start()] == [False, True]
    assert caching.Cache.load_overload is load_overload


def test_an_untested_numba_is_not_patched(monkeypatch):
    usual = caching.Cache.load_overload
    monkeypatch.setattr(numba, "__version__", "9.0.0")
    with quick_load.loading_without_compiler():
        assert caching.Cache.load_overload is usual


def test_it_works_if_numba_finds_no_place_to_cache(folder):
    def jit(signature, cache=False):
        if cache:
            raise RuntimeError("cannot cache function: no locator available")
        return cfunc(signature)

    assert cache.compiled(scaled, jit, "f8(f8)", "no place", {"FACTOR": 3.0}).ctypes(2.0) == 6.0


def flip(content, at):
    return content[:at] + bytes([content[at] ^ 0xFF]) + content[at + 1 :]


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: flip(content, len(content) // 2),
        lambda content: flip(content, content.rindex(b"PK\x01\x02") + 10),  # the compression method
        lambda content: flip(
            content, content.rindex(b"PK\x01\x02") + 47
        ),  # a name in the directory
    ],
    ids=["empty", "cut", "content", "method", "name"],
)
def test_a_damaged_entry_is_replaced(start, folder, damage):
    start()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [start(), start()] == [False, True]


def test_a_cache_that_cannot_be_written_gives_a_note(start, folder, capsys):
    folder.write_text("mine")  # permissions would not stop root, but a file in the way does
    assert [start(), start()] == [False, False]
    assert "Set PSP_CACHE_DIR" in capsys.readouterr().err
    assert folder.read_text() == "mine"


def test_a_read_only_cache_is_still_read(start, folder, monkeypatch, capsys):
    def refuse(*_):
        raise PermissionError(13, "Read-only file system")

    start()
    monkeypatch.setattr(cache, "write_atomically", refuse)
    assert start()
    assert capsys.readouterr().err == ""
    assert not start(4.0)
    assert str(folder) in capsys.readouterr().err


def test_it_works_without_a_temporary_folder(start, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    assert not start()


@pytest.mark.slow
def test_two_processes_fill_the_cache_at_once(folder):
    arguments = ["simulate", "lunar-vertical", "--law", "0.3", "--json"]
    command = [sys.executable, "-m", "psp_control.experiments.cli.main", *arguments]
    both = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(2)]
    outputs = [process.communicate(timeout=300)[0] for process in both]
    assert [process.returncode for process in both] == [0, 0]
    written = {entry: entry.stat().st_mtime_ns for entry in folder.iterdir()}
    assert len(written) == 3  # the driver, the model and the merit
    for entry in written:
        with zipfile.ZipFile(entry) as archive:
            assert archive.testzip() is None
    assert outputs == [subprocess.check_output(command, timeout=300)] * 2
    assert {entry: entry.stat().st_mtime_ns for entry in folder.iterdir()} == written


def test_settings_do_not_change_the_model_but_structure_does():
    def key(**settings):
        return repr(make_model(load_problem("lunar-descent", settings), 0))

    assert key() == key(thrust="500", noise="0", dispersion="1", rate_limit="0.1", period="1")
    assert key() != key(period="0")
