"""Start a problem file."""

from pathlib import Path

from psp_control.experiments.storage.law_file import is_law_file
from psp_control.psp.errors import InputError
from psp_control.psp.storage import require_new, write_new
from psp_control.simulation.plants.opening import starter_for
from psp_control.simulation.plants.stepped.sources import names_a_plant, source_of
from psp_control.simulation.problem.loading import load_problem

_STARTER = Path(__file__).with_suffix(".toml")


def new_problem(path: str | Path | None = None, copy_of: str | Path | None = None) -> Path:
    """Write a commented problem file to start from.

    Parameters
    ----------
    path
        The new file. For a simulator it is named after that by default.
    copy_of
        A problem to copy. For an FMU, `gym:ID` or `FILE.py:CLASS`, the file has that plant's
        variables.

    Returns
    -------
    Path
        Of the file.

    Examples
    --------
    >>> psp.new_problem("mine.toml", "lunar-descent").name
    'mine.toml'
    """
    if path is None and not names_a_plant(copy_of):
        raise InputError("Name the new file, as in: psp new mine.toml")
    path = path or f"{Path(source_of(str(copy_of)).stem).name}.toml"
    if is_law_file(path):
        raise InputError(f"{path}: a problem file is TOML. End its name in .toml.")
    require_new(Path(path))
    plain = not names_a_plant(copy_of)
    write_new(
        Path(path), load_problem(copy_of or _STARTER).text if plain else starter_for(str(copy_of))
    )
    return Path(path)
