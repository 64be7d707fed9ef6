import ctypes
import itertools
import shutil
import subprocess

import pytest

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-Wconversion", "-Wshadow"]


@pytest.fixture(scope="session")
def compiled(tmp_path_factory):
    """Compile C strictly, and return a function that calls into it."""
    if shutil.which("gcc") is None:
        pytest.skip("needs gcc")
    folder, numbers = tmp_path_factory.mktemp("c"), itertools.count()

    def compile_source(source, real=ctypes.c_double):
        path = folder / f"law{next(numbers)}.so"
        command = ["gcc", *STRICT, "-Wdouble-promotion", "-shared", "-fPIC", "-xc", "-", "-o", path]
        done = subprocess.run([*command, "-lm"], input=source.encode(), capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        library = ctypes.CDLL(str(path))

        def call(name, *inputs):
            function = ctypes.CFUNCTYPE(real, *[real] * len(inputs))((name, library))
            return function(*inputs)

        return call

    return compile_source
