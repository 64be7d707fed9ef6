"""The optimum of a problem given by name, file or object, and its trajectory as a table."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from psp_control.experiments.optimum.store import Outcome, fingerprint, read_outcome, write_outcome
from psp_control.psp.errors import PspError
from psp_control.psp.law import Law
from psp_control.psp.storage import to_csv
from psp_control.simulation.optimum.deadline import Deadline, OutOfTime
from psp_control.simulation.optimum.solution import Optimum
from psp_control.simulation.optimum.solve import TIME_LIMIT, is_in_doubt, solve_again, solve_optimum
from psp_control.simulation.optimum.starts.flown import witness_of
from psp_control.simulation.problem.loading import Overrides, Tables, load_problem
from psp_control.simulation.problem.model import Problem

_WORK = 20.0  # typical CPU seconds that a run or a report gives to one optimum
_REMEMBERED = 8  # problems
# What the problem alone gives. A search starts from it, so it must not depend on laws seen earlier.
_outcomes: dict[tuple[str, bool], Outcome] = {}


def optimum(
    problem: str | Path | Tables | Problem,
    method: str = "collocation",
    overrides: Overrides | None = None,
    *,
    use_tolerances: bool = False,
    intervals: int | None = None,
    starts: int | None = None,
    time_limit: float = TIME_LIMIT,
    laws: Sequence[Law] = (),
    jobs: int | None = 1,
) -> Optimum:
    """The best flight that is physically possible, checked by flying it again.

    `overrides` sets parameters. The flights of `laws` are further starts, and the result costs no
    more than any that succeeds. `jobs` is the number of cores, or None for all. The other
    arguments are those of `solve_optimum`.

    >>> round(optimum("lunar-descent", overrides={"start_altitude": 50e3}).time, 2)
    1012.29
    """
    from psp_control.experiments.parallel.workers import check_jobs, workers

    check_jobs(jobs)
    loaded = load_problem(problem, overrides)
    with workers(jobs) as spread:  # no process starts unless the first starts leave a doubt
        return solve_optimum(
            loaded,
            method,
            use_tolerances=use_tolerances,
            intervals=intervals,
            starts=starts,
            time_limit=time_limit,
            laws=laws,
            spread=spread,
        )


def optimum_of(
    problem: Problem,
    *,
    use_tolerances: bool = False,
    laws: Sequence[Law] = (),
    folder: Path | None = None,
) -> Optimum:
    """With the default method, in this process, and within a fixed amount of work.

    No clock plays a part, so a search may start from it. The result is remembered, and so is a
    failure. If one of the `laws` flies for less, it is solved again from that flight. `folder` is
    that of a run on this very problem, where the result is stored.
    """
    key = "with_tolerances" if use_tolerances else "exact"
    outcome = stored = read_outcome(folder, problem, key) if folder else None
    if outcome is None:
        outcome = _remembered(problem, use_tolerances)
    if folder and outcome is not stored:
        write_outcome(folder, problem, key, outcome)
    if laws:  # stored apart, so that a resumed search starts from the same as an unbroken one
        key += "_after_flights"
        known = (read_outcome(folder, problem, key) if folder else None) or outcome
        outcome = _held_against(known, problem, laws, use_tolerances)
        if folder and outcome is not known:
            write_outcome(folder, problem, key, outcome)
    if outcome.best is None:
        raise PspError(outcome.failure)
    return outcome.best


def _remembered(problem: Problem, use_tolerances: bool) -> Outcome:
    key = fingerprint(problem), use_tolerances
    if key not in _outcomes:
        if len(_outcomes) >= _REMEMBERED:
            del _outcomes[next(iter(_outcomes))]
        solve = partial(solve_optimum, problem, use_tolerances=use_tolerances)
        _outcomes[key] = _outcome(problem, solve)
    return _outcomes[key]


def _held_against(
    outcome: Outcome, problem: Problem, laws: Sequence[Law], use_tolerances: bool
) -> Outcome:
    successes = [w for w in map(partial(witness_of, problem), laws) if w.success]
    if not successes:
        return outcome
    witness = min(successes, key=lambda witness: witness.cost)
    if outcome.best and not is_in_doubt(outcome.best, witness.cost):
        return outcome
    if not outcome.best and outcome.flight_cost == witness.cost:
        return outcome
    solve = partial(solve_again, problem, outcome.best, [witness], use_tolerances=use_tolerances)
    return replace(_outcome(problem, solve), flight_cost=witness.cost)


def _outcome(problem: Problem, solve: Callable[..., Optimum]) -> Outcome:
    try:
        return Outcome(solve(time_limit=Deadline.after_work(_WORK)))
    except OutOfTime:
        return Outcome(
            None, f"{problem.source}: no optimum found quickly. psp optimum tries longer."
        )
    except PspError as error:
        return Outcome(None, str(error))


def trajectory_table(problem: Problem, best: Optimum) -> dict[str, np.ndarray]:
    """t, the states, the controls, and the definitions that the file's [plot] names."""
    shown = (*problem.plot.show, *problem.plot.path)
    table = problem.with_definitions(best.series, shown)
    return {name: values for name, values in table.items() if name not in best.parameters}


def trajectory_csv(tables: list[dict[str, np.ndarray]]) -> str:
    """Tables with the same columns, one below the other."""
    rows = np.vstack([np.column_stack(list(table.values())) for table in tables])
    return to_csv([tables[0], *rows.tolist()])
