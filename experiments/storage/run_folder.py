"""A run folder: what `psp evolve` writes and the other commands read."""

import platform
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from importlib import metadata
from pathlib import Path
from typing import Any

from psp_control.experiments.storage.settings import Settings, read_settings
from psp_control.psp.errors import InputError
from psp_control.psp.law import Law
from psp_control.psp.storage import read_json, to_json, write_atomically
from psp_control.psp.version import VERSION
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import problem_from_text
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.problem.toml_file import read_text

FORMAT = 3  # earlier ones lack some settings and keys, such as `program`, and read as they are
PROBLEM_FILE, SETUP_FILE, RESULT_FILE = "problem.toml", "run.json", "result.json"
SEARCH_FILE = "search.json"  # marks a folder that `search` wrote instead
NO_PLANT = "search() found this law with your own simulator, so psp can only export it."


@dataclass(frozen=True)
class ScoredLaw:
    law: Law
    score: float  # on the flights that the search chose by


@dataclass(frozen=True)
class Run:
    """A search's result.

    Attributes
    ----------
    law
        The law that was chosen.
    front
        The best law of each size that beats all smaller ones.
    summary
        What `psp evolve --json` prints.
    history
        The improvements, in order.
    folder
        Where it is stored.

    Examples
    --------
    >>> run = psp.evolve(psp.new_problem("cart.toml"), flights=300, jobs=1, out="run")
    >>> run.law_of_size(7).size <= 7
    True
    """

    folder: Path
    problem: Problem = field(repr=False)
    settings: Settings = field(repr=False)
    versions: Mapping[str, str] = field(repr=False)
    law: Law
    front: list[ScoredLaw] = field(repr=False)
    history: list[dict[str, Any]] = field(repr=False)  # seconds, flights, score, size, law
    summary: dict[str, Any] = field(repr=False)  # what `psp evolve --json` prints

    def law_of_size(self, most: int) -> Law:
        fitting = [entry for entry in self.front if entry.law.size <= most]
        if not fitting:
            sizes = ", ".join(str(entry.law.size) for entry in self.front)
            raise InputError(f"{self.folder}: no law has {most} nodes or fewer. Sizes: {sizes}.")
        return max(fitting, key=lambda entry: entry.law.size).law


def write_setup(folder: Path, problem: Problem, settings: Settings) -> None:
    libraries = {name: metadata.version(name) for name in ("numpy", "numba", "scipy", "joblib")}
    setup = {
        "format": FORMAT,
        "problem": {
            "name": problem.name,
            "overrides": dict(problem.overrides),
            "parameters": dict(problem.parameters),
        },
        # Only for a message. No file's word for a plant is ever run.
        **({"plant": problem.wiring.plant.source.label} if problem.wiring else {}),
        "settings": settings.model_dump(),
        "versions": {"psp-control": VERSION, "python": platform.python_version(), **libraries},
    }
    write_atomically(folder / PROBLEM_FILE, problem.text)
    write_atomically(folder / SETUP_FILE, to_json(setup))


def read_setup(folder: Path) -> tuple[Problem, Settings, dict[str, str]]:
    path = folder / SETUP_FILE
    if not path.is_file() and (folder / SEARCH_FILE).is_file():
        raise InputError(f"{folder}: {NO_PLANT} To go on, call search() with the same out.")
    if not path.is_file():
        raise InputError(f"{folder}: not a run folder, since it has no {SETUP_FILE}.")
    setup = read_json(path, FORMAT)
    try:
        text, stored = read_text(folder / PROBLEM_FILE), setup["problem"]
        problem = problem_from_text(text, str(folder / PROBLEM_FILE), stored["overrides"])
        problem = replace(problem, name=str(stored["name"]))
        return problem, read_settings(setup["settings"], str(path)), dict(setup["versions"])
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: damaged at {error}. Restore a copy.") from None


def plant_of(folder: Path) -> str:
    """The name of the stepped plant that a run's search flew. Empty for formulas."""
    return str(read_json(folder / SETUP_FILE, FORMAT).get("plant", ""))


def stored_law(law: Law) -> dict[str, Any]:
    return {"size": law.size, "law": law.text, "program": law.lines, "parameters": law.parameters}


def write_result(
    folder: Path, front: list[ScoredLaw], history: list[dict[str, Any]], summary: dict[str, Any]
) -> None:
    laws = [{"score": entry.score, **stored_law(entry.law)} for entry in front]
    result = {"format": FORMAT, "summary": summary, "front": laws, "history": history}
    write_atomically(folder / RESULT_FILE, to_json(result))


def load_run(folder: str | Path) -> Run:
    """Open a folder that `evolve` wrote, in this release or an earlier one.

    Parameters
    ----------
    folder
        Its path.

    Returns
    -------
    Run
        As `evolve` returned it.

    Examples
    --------
    >>> run = psp.evolve(psp.new_problem("cart.toml"), flights=300, jobs=1, out="run")
    >>> psp.load_run("run").law == run.law
    True
    """
    folder = Path(folder)
    problem, settings, versions = read_setup(folder)
    path = folder / RESULT_FILE
    if not path.exists():
        raise InputError(f"{folder}: this search has no result yet. Run: psp resume {folder}")
    result = read_json(path, FORMAT)

    def law(entry: dict[str, Any]) -> Law:
        lines = entry.get("program") or entry["law"]
        return read_law(problem, lines, entry["parameters"], str(path), printed=True)

    try:
        front = [ScoredLaw(law(entry), float(entry["score"])) for entry in result["front"]]
        summary, history = result["summary"], list(result["history"])
        return Run(folder, problem, settings, versions, law(summary), front, history, summary)
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: damaged at {error}. Run: psp resume {folder}") from None
