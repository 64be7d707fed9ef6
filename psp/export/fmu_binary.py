"""Compile an FMU's source for this computer."""

import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

# The system's name in a folder for x86, its name in a platform tuple, and its libraries' ending.
_PLATFORMS = {
    "linux": ("linux", "linux", ".so"),
    "darwin": ("darwin", "darwin", ".dylib"),
    "win32": ("win", "windows", ".dll"),
}
_FLAGS = ("-std=c99", "-O2", "-ffp-contract=off", "-fPIC", "-shared", "-fvisibility=hidden")
_PLAIN_NAMES = "-DFMI2_OVERRIDE_FUNCTION_PREFIX"  # a shared library has the plain names
_X86 = ("x86_64", "amd64", "x86", "i386", "i686")  # what FMI 2.0 means by linux64 and the others
_ARM = ("arm", "aarch")  # how its names start, as in arm64, armv7l and aarch64


class NoBinary(Exception):
    """The message says why there is none."""


def binary_of(sources: Mapping[str, str], main: str, identifier: str) -> dict[str, bytes]:
    """By its path in the archive. The source `main` includes the others."""
    place, ending = _folder_and_ending()
    with tempfile.TemporaryDirectory() as folder:
        for name, text in sources.items():
            Path(folder, name).write_text(text, "utf-8")
        library = Path(folder, identifier + ending)
        command = [*_compiler(), *_FLAGS, _PLAIN_NAMES, main, "-o", library.name, "-lm"]
        try:
            done = subprocess.run(command, cwd=folder, capture_output=True, errors="replace")
        except OSError as error:
            raise NoBinary(f"{command[0]} did not start ({error.strerror})") from error
        if done.returncode or not library.exists():
            raise NoBinary(f"{command[0]} failed ({done.stderr.strip()[:300]})")
        return {f"binaries/{place}/{library.name}": library.read_bytes()}


def _folder_and_ending() -> tuple[str, str]:
    """Beyond x86, section 2.3 of FMI 2.0.4 prescribes the platform tuples of FMI 3.0."""
    if sys.platform not in _PLATFORMS:
        raise NoBinary(f"binaries are built on Linux, macOS and Windows, not on {sys.platform}")
    on_x86, in_tuple, ending = _PLATFORMS[sys.platform]
    processor, bits = platform.machine().lower(), 64 if sys.maxsize > 2**32 else 32
    if processor in _X86:
        return f"{on_x86}{bits}", ending
    if processor.startswith(_ARM):
        return f"aarch{bits}-{in_tuple}", ending
    raise NoBinary(f"binaries are built on x86 and ARM processors, not on {processor}")


def _compiler() -> list[str]:
    if chosen := shlex.split(os.environ.get("CC", ""), posix=os.name == "posix"):
        return chosen
    for name in ("cc", "gcc", "clang"):
        if path := shutil.which(name):
            return [path]
    raise NoBinary("no C compiler was found (cc, gcc, clang, or the one that CC names)")
