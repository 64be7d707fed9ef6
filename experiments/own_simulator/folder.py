"""The folder that `search` keeps its work in, and goes on from."""

import math
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from psp_control.experiments.evolution.checkpoint import read_checkpoint, write_checkpoint
from psp_control.experiments.own_simulator.result import (
    FORMAT,
    LAW_FILE,
    SearchResult,
    result_to_json,
)
from psp_control.experiments.own_simulator.task import SearchSpace, Setup, read_task
from psp_control.experiments.storage.run_folder import SEARCH_FILE
from psp_control.psp.errors import InputError
from psp_control.psp.search.loop.state import SearchState
from psp_control.psp.search.tasks.function_objective import with_failures
from psp_control.psp.storage import (
    locked,
    new_folder,
    read_json,
    rename_durably,
    to_json,
    write_atomically,
)

_SAME_SCORE = 1e-6  # relative; another machine's rounding stays within it


@contextmanager
def opened(folder: Path, task: SearchSpace, setup: Setup) -> Iterator[SearchState]:
    """Hold the folder, which is new or else this very search's, and give the state to start at."""
    path, text = folder / SEARCH_FILE, to_json({"format": FORMAT, "search": task.model_dump()})
    if not path.is_file():
        new_folder(folder, folder)
        write_atomically(path, text)
    with locked(folder):
        stored = read_task(read_json(path, FORMAT).get("search"), f"{path}: search")
        state, law_file = read_checkpoint(folder), folder / LAW_FILE
        if state.front or law_file.exists():  # or else there is nothing to lose
            _require_same_task(folder, stored, task)
        if state.front:
            _require_same_objective(folder, setup, state)
        elif law_file.exists():  # its checkpoints are lost, and a new start may end lower
            rename_durably(law_file, folder / f"law-earlier-{uuid.uuid4().hex[:6]}.json")
        write_atomically(path, text)
        yield state


def save(folder: Path, state: SearchState, found: SearchResult) -> None:
    write_checkpoint(folder, state)
    write_atomically(folder / LAW_FILE, result_to_json(found))


def _require_same_task(folder: Path, stored: SearchSpace, task: SearchSpace) -> None:
    for (key, before), (_, now) in zip(stored, task, strict=True):
        if to_json(before) != to_json(now):  # as text, since the order of the inputs counts
            raise InputError(
                f"{folder}: this search has {key}={before!r}, not {now!r}. Give the same to go on, "
                "or another out."
            )


def _require_same_objective(folder: Path, setup: Setup, state: SearchState) -> None:
    best = state.front[-1]
    with np.errstate(all="ignore"):
        answer, failures = with_failures(setup.judged.answer, setup.law(best))
        score = float(np.sum(answer**2) if answer.ndim else answer)
    if failures.first:
        raise InputError(f"{folder}: the objective now fails on the best law. {failures.first}")
    if not math.isclose(score, best.score, rel_tol=_SAME_SCORE):
        raise InputError(
            f"{folder}: the objective now gives {score:.9g} for the best law, and gave "
            f"{best.score:.9g}. Seed any noise in it. If it has changed, give another out, and "
            f"guess=load_law({str(folder)!r})."
        )
