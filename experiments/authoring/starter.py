"""Start a problem file."""

from pathlib import Path

from psp_control.experiments.storage.law_file import is_law_file
from psp_control.psp.errors import InputError
from psp_control.psp.storage import write_new
from psp_control.simulation.problem.loading import load_problem

_STARTER = Path(__file__).with_suffix(".toml")


def new_problem(path: str | Path, copy_of: str | Path | None = None) -> Path:
    """Write a commented starter problem to a new file, or a copy of the problem `copy_of`."""
    if is_law_file(path):
        raise InputError(f"{path}: a problem file is TOML. End its name in .toml.")
    write_new(Path(path), load_problem(copy_of or _STARTER).text)
    return Path(path)
