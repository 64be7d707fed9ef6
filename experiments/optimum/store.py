"""A run's optimum.json: the optima of its problem, or why none was found. Format 1.

The file only saves work. One that is damaged, or belongs to another problem, is solved afresh.
"""

import hashlib
import json
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from psp_control.psp.errors import InputError, PspError
from psp_control.psp.storage import NewerFormatError, read_json, to_json, write_atomically
from psp_control.psp.version import VERSION
from psp_control.simulation.optimum.solution import Evidence, LocalOptimum, Optimum
from psp_control.simulation.problem.model import Problem

FORMAT = 1
OPTIMUM_FILE = "optimum.json"


@dataclass(frozen=True)
class Outcome:
    """An optimum, or else a failure."""

    best: Optimum | None
    failure: str = ""
    flight_cost: float | None = None  # of the best flight from which a failure was tried again


def fingerprint(problem: Problem) -> str:
    case = [problem.case] if problem.case else []
    identity = json.dumps([problem.text, sorted(problem.overrides.items()), *case])
    return hashlib.sha256(identity.encode()).hexdigest()


def read_outcome(folder: Path, problem: Problem, key: str) -> Outcome | None:
    with suppress(InputError, KeyError, TypeError, ValueError, AttributeError):
        stored = read_json(folder / OPTIMUM_FILE, FORMAT)
        entry = dict(stored[key])
        # Another release may well solve what this one could not.
        if (entry.pop("version") == VERSION or entry["best"]) and _is_for(stored, problem):
            best = entry.pop("best")
            return Outcome(_optimum(best) if best else None, **entry)
    return None


def write_outcome(folder: Path, problem: Problem, key: str, outcome: Outcome) -> None:
    try:
        stored = read_json(folder / OPTIMUM_FILE, FORMAT)
    except NewerFormatError:
        return
    except InputError:
        stored = {}
    kept = stored if _is_for(stored, problem) else {}
    entry = {key: asdict(outcome) | {"version": VERSION}}
    content = kept | {"format": FORMAT, "problem": fingerprint(problem)} | entry
    with suppress(PspError):  # a folder that cannot be written can still be validated
        write_atomically(folder / OPTIMUM_FILE, to_json(content, indent=None))


def _is_for(stored: dict[str, Any], problem: Problem) -> bool:
    return stored.get("problem") == fingerprint(problem)


def _optimum(fields: dict[str, Any]) -> Optimum:
    evidence = fields["evidence"]
    others = [LocalOptimum(**other) for other in evidence["other_optima"]]
    times = np.array(fields["times"], dtype=float)
    rebuilt: dict[str, Any] = {"times": times, "cost": float(fields["cost"])}
    for key in ("states", "controls"):
        columns = fields[key].items()
        rebuilt[key] = {
            name: np.array(row, dtype=float).reshape(times.shape) for name, row in columns
        }
    rebuilt["evidence"] = Evidence(**evidence | {"other_optima": others})
    return Optimum(**fields | rebuilt)
