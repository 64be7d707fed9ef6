"""What `search` found, and the file that holds it."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from psp_control.experiments.own_simulator.task import SearchSpace, read_task
from psp_control.experiments.storage.run_folder import SEARCH_FILE
from psp_control.psp.errors import InputError
from psp_control.psp.law import Law
from psp_control.psp.storage import read_json, to_json
from psp_control.psp.version import VERSION

FORMAT = 1  # `program` may be missing, and then `law` says all
LAW_FILE = "law.json"


@dataclass(frozen=True)
class SearchResult:
    law: Law
    score: float
    front: list[tuple[Law, float]]  # the best law of each size, with its score
    evaluations: int
    task: SearchSpace = field(repr=False)
    stopped: str = "evaluations"  # or time, converged or interrupted
    first_error: str | None = field(default=None, repr=False, compare=False)  # in this call

    def law_of_size(self, most: int) -> Law:
        fitting = [entry for entry in self.front if entry[0].size <= most]
        if not fitting:
            sizes = ", ".join(str(law.size) for law, _ in self.front)
            raise InputError(f"No law has {most} nodes or fewer. Sizes: {sizes}.")
        return min(fitting, key=lambda entry: entry[1])[0]


def result_to_json(found: SearchResult) -> str:
    return to_json(
        {
            "format": FORMAT,
            "law": found.law.text,
            "program": found.law.lines,
            "score": found.score,
            "front": [
                {"law": law.text, "program": law.lines, "score": score}
                for law, score in found.front
            ],
            "evaluations": found.evaluations,
            "stopped": found.stopped,
            "search": found.task.model_dump(),
            "version": VERSION,
        }
    )


def stored_result(target: Any) -> SearchResult | None:
    """The result in a folder of `search` or in its JSON law. None for any other target."""
    if not isinstance(target, str | Path):
        return None
    path = Path(target)
    if os.path.isfile(path / SEARCH_FILE):
        if not (path := path / LAW_FILE).exists():
            raise InputError(f"{target}: no law yet. Call search again with this out, to go on.")
    elif not _holds_a_search(path):
        return None
    stored = read_json(path, FORMAT)
    task = read_task(stored.get("search"), f"{path}: search")
    try:
        front = [(task.read_law(_lines(entry)), float(entry["score"])) for entry in stored["front"]]
        law, score = task.read_law(_lines(stored)), float(stored["score"])
        return SearchResult(law, score, front, stored["evaluations"], task, stored["stopped"])
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: damaged at {error}. Restore a copy.") from None


def _lines(stored: dict[str, Any]) -> dict[str, str]:
    return stored["program"] if "program" in stored else stored["law"]


def _holds_a_search(path: Path) -> bool:
    try:
        stored = json.loads(path.read_bytes()) if path.is_file() else None
    except (OSError, ValueError, RecursionError):
        return False  # whoever reads it as something else names the fault
    return isinstance(stored, dict) and "search" in stored and "law" in stored
