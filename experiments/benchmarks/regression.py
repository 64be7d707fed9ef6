"""The regression set: fixed problems at fixed work, each beside its recorded result."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w
from pydantic import Field

from psp_control.experiments.benchmarks.ablation import check_ingredients, without
from psp_control.experiments.evolution.setup import set_up_search
from psp_control.experiments.montecarlo.run import Guidance, monte_carlo
from psp_control.experiments.parallel.workers import check_jobs, workers
from psp_control.experiments.storage.settings import read_settings
from psp_control.psp.errors import InputError, suggest
from psp_control.psp.law import Law
from psp_control.psp.search.loop.state import SearchState
from psp_control.psp.search.plan import Budget
from psp_control.psp.storage import write_atomically
from psp_control.simulation.problem.loading import load_problem
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.problem.toml_file import Table, read_tables, read_text

FORMAT = 1
RECORD = Path(__file__).with_name("regression.toml")
_FRESH_FLIGHTS = 10_000
_FEWER_SUCCESSES = 0.002  # of the flights; sound laws of different seeds differ by less


class Result(Table):
    success_rate: float = 0.0
    cost: float = float("inf")
    size: int = 0
    sound: bool = False
    flights: int = 0
    law: str = ""


class Row(Table):
    problem: str  # a built-in name, or a file of the clone
    work: float = Field(gt=0)
    slack: float = Field(ge=0)  # of the cost: about how far seeds differ
    recorded: Result = Result()


class Record(Table):
    format: int
    rows: dict[str, Row]

    def chosen(self, only: Sequence[str]) -> dict[str, Row]:
        """All rows, if no name is given."""
        for name in [name for name in only if name not in self.rows]:
            raise InputError(f"'{name}' is not in the regression set. {suggest(name, self.rows)}")
        return {name: self.rows[name] for name in only or self.rows}


class _Trial(NamedTuple):
    problem: Problem
    work: float
    seed: int
    left_out: str


def search_at_work(
    problem: Problem, work: float, seed: int = 0, left_out: str = "nothing"
) -> Result:
    """The default search with this budget, on one core, and its law on unseen flights."""
    setup = set_up_search(problem, read_settings({"seed": seed}, "regression"))
    setup = without(setup, left_out)
    *_, state = setup._replace(budget=Budget(work=work)).rounds(SearchState(), map)
    if (best := setup.chosen(state)) is None:
        return Result(flights=state.cases)
    found = result_of(problem, setup.law(best))
    return found.model_copy(update={"sound": not best.fault, "flights": state.cases})


def result_of(problem: Problem, law: Law | Guidance) -> Result:
    """On flights that no search saw."""
    runs = _FRESH_FLIGHTS if problem.disturbances.random else max(1, len(problem.cases))
    flown = monte_carlo(problem, law, runs, jobs=1)
    found = Result(success_rate=flown.success_rate, cost=float(flown.mean_cost), law=str(law))
    if isinstance(law, Law):
        found.size = law.size
        found.law = "; ".join(f"{name} = {formula}" for name, formula in law.lines.items())
    return found


def compared(found: Result, row: Row) -> str:
    """By soundness, then success, then cost, as laws rank."""
    old = row.recorded
    if found.law == old.law:
        return "same"
    gains = (
        found.sound - old.sound,
        _beyond(found.success_rate - old.success_rate, _FEWER_SUCCESSES),
        _beyond(old.cost - found.cost, row.slack * abs(old.cost)),
    )
    return next(("better" if gain > 0 else "worse" for gain in gains if gain), "as good")


def _beyond(change: float, slack: float) -> float:
    return 0.0 if abs(change) <= slack else change


def regression(
    only: Sequence[str] = (),
    seed: int = 0,
    jobs: int | None = None,
    record: bool = False,
    progress: Callable[[str], None] = lambda line: None,
    left_out: str | None = None,
) -> list[dict[str, Any]]:
    """A row for each problem. With `record`, the results replace those in the file."""
    check_jobs(jobs)
    stored = read_record()
    rows = stored.chosen(only)
    check_ingredients([left_out] if left_out else [])
    if record and left_out:
        raise InputError(
            "--record: the recorded results are the whole method's. Leave out --without."
        )
    if record and seed:
        raise InputError("--record: the recorded results are those of seed 0. Leave out --seed.")
    # The longest first, so that the cores finish together.
    names = sorted(rows, key=lambda name: -rows[name].work)
    trials = [
        _Trial(loaded(rows[name]), rows[name].work, seed, left_out or "nothing") for name in names
    ]
    table = {}
    with workers(jobs) as spread:
        for name, found in zip(names, spread(_search, trials), strict=True):
            row = stored.rows[name]
            outcome = compared(found, row)
            table[name] = row.model_dump() | found.model_dump() | {"name": name, "outcome": outcome}
            progress(f"{name}: {outcome}")
            if record:
                row.recorded = found
                write_atomically(RECORD, tomli_w.dumps(stored.model_dump()))
    return [table[name] for name in stored.rows if name in table]


def read_record() -> Record:
    return read_tables(read_text(RECORD), str(RECORD), Record, FORMAT)


def loaded(row: Row) -> Problem:
    if row.problem.endswith(".toml") and not Path(row.problem).exists():
        raise InputError(
            f"{row.problem}: not found. Run this at the top of a clone of psp-control."
        )
    return load_problem(row.problem)


def _search(trial: _Trial) -> Result:
    return search_at_work(*trial)
