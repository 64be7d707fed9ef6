"""The counted work until a search first has a law as good as the textbook's.

Each search is a whole `psp evolve`, watched through its checkpoint, so any release can take part.
"""

import math
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from psp_control.experiments.benchmarks.commands import programs_for
from psp_control.experiments.benchmarks.regression import (
    Row,
    compared,
    loaded,
    read_record,
    result_of,
)
from psp_control.experiments.benchmarks.suite import textbook_for
from psp_control.experiments.evolution.checkpoint import CHECKPOINT_FILE, read_checkpoint
from psp_control.psp.errors import InputError
from psp_control.psp.search.loop.state import SearchState
from psp_control.simulation.problem.laws import make_law
from psp_control.simulation.problem.model import Problem

_LOOK_EVERY = 0.5  # seconds


def first_matches(
    only: Sequence[str], seed: int, against: str | None, progress: Callable[[str], None]
) -> list[dict[str, Any]]:
    """A row for each problem that has a textbook law. Work is infinite if no law matched it."""
    programs, table = programs_for(against), []
    for name, row in read_record().chosen(only).items():
        problem = loaded(row)
        try:
            row = row.model_copy(update={"recorded": result_of(problem, textbook_for(problem))})
        except InputError:
            continue
        with ThreadPoolExecutor() as pool:
            works = pool.map(partial(_work_to_match, problem, row, seed), programs.values())
        table.append({"name": name, **dict(zip(programs, works, strict=True))})
        progress(name)
    return table


def _work_to_match(problem: Problem, row: Row, seed: int, program: Sequence[str]) -> float:
    with tempfile.TemporaryDirectory(prefix="psp-") as scratch:
        folder, seen = Path(scratch, "run"), 0
        options = ["--seed", str(seed), "--jobs", "1", "--out", str(folder)]
        search = subprocess.Popen(
            [*program, "evolve", row.problem, *options],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        try:
            while True:
                ended = search.poll() is not None
                begun = (folder / CHECKPOINT_FILE).exists()
                state = read_checkpoint(folder) if begun else SearchState()
                for step in state.history[seen:]:
                    law = step.entry.candidate()
                    free = dict(zip([p.name for p in problem.free], law.free, strict=True))
                    found = result_of(problem, make_law(problem, law.program, free))
                    if not step.entry.fault and compared(found, row) != "worse":
                        return step.work
                if ended or state.stopped or state.work >= row.work:
                    return math.inf
                seen = len(state.history)
                time.sleep(_LOOK_EVERY)
        finally:
            search.kill()
            search.wait()
