"""The optimum of a problem given by name, file or object, and its trajectory as a table."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from psp_control.experiments.optimum.store import Outcome, read_outcome, write_outcome
from psp_control.experiments.storage.law_file import is_law_file
from psp_control.experiments.storage.run_folder import SETUP_FILE, Run
from psp_control.experiments.storage.subject import Target, load_subject, open_problem
from psp_control.psp.errors import PspError
from psp_control.psp.law import Law
from psp_control.psp.storage import to_csv
from psp_control.simulation.optimum.deadline import Deadline, OutOfTime
from psp_control.simulation.optimum.solution import Optimum
from psp_control.simulation.optimum.solve import TIME_LIMIT, is_in_doubt, solve_again, solve_optimum
from psp_control.simulation.optimum.starts.flown import witness_of
from psp_control.simulation.problem.derived import kept_by_the_problem
from psp_control.simulation.problem.loading import Overrides, problem_in_case
from psp_control.simulation.problem.model import Problem

# Seconds of a typical core that one call of `optimum_of` may spend on solving.
QUICK_WORK = 20.0


def optimum(
    problem: Target,
    method: str = "collocation",
    overrides: Overrides | None = None,
    *,
    use_tolerances: bool = False,
    intervals: int | None = None,
    starts: int | None = None,
    time_limit: float = TIME_LIMIT,
    laws: Sequence[Law] = (),
    jobs: int | None = 1,
    case: str | None = None,
) -> Optimum:
    """Compute the best flight that is physically possible, and check it by flying it again.

    Parameters
    ----------
    problem
        A problem. A run or an exported law also adds its own law to `laws`.
    method
        Collocation, or one of the papers' methods.
    overrides
        Values of parameters, requirements or the period, by name.
    use_tolerances
        Widen each condition by its tolerance, which gives the cost that no law can beat.
    intervals, starts
        The mesh intervals in each phase, and the first guesses to try.
    time_limit
        Seconds, for all the work.
    laws
        Their flights are further starts. The result costs no more than any that succeeds.
    jobs
        The cores to use, or None for all.
    case
        One of the problem's cases, in place of the first.

    Returns
    -------
    Optimum
        Its `time`, last `state` and `cost`, and the arrays `times`, `states` and `controls`.

    Raises
    ------
    PspError
        If no solution converges and survives its second flight.

    Examples
    --------
    >>> round(psp.optimum("lunar-descent", overrides={"start_altitude": 50e3}).time, 2)
    1012.29
    """
    from psp_control.experiments.parallel.workers import check_jobs, workers

    check_jobs(jobs)
    loaded, own = problem_and_laws(problem, overrides, case)
    with workers(jobs) as spread:  # no process starts unless the first starts leave a doubt
        return solve_optimum(
            loaded,
            method,
            use_tolerances=use_tolerances,
            intervals=intervals,
            starts=starts,
            time_limit=time_limit,
            laws=[*own, *laws],
            spread=spread,
        )


def problem_and_laws(
    target: Target, overrides: Overrides | None = None, case: str | None = None
) -> tuple[Problem, list[Law]]:
    """The target's problem, and its law if it is a run or an exported one."""
    stored = isinstance(target, str | Path) and (
        Path(target, SETUP_FILE).exists() or is_law_file(target)
    )
    if not stored and not isinstance(target, Run):
        problem, laws = open_problem(target, overrides, flies=False), []
    else:
        subject = load_subject(target, overrides=overrides, flies=False)
        problem, laws = subject.problem, [subject.law]
    problem.require_equations("the optimum")
    return problem_in_case(problem, case), laws


def optimum_of(
    problem: Problem,
    *,
    use_tolerances: bool = False,
    laws: Sequence[Law] = (),
    folder: Path | None = None,
    seconds: float = math.inf,
) -> Optimum:
    """With the default method, in this process, and within `QUICK_WORK`.

    The result is remembered, and so is a failure. The best flight of the `laws` is a start,
    unless an optimum is known that it does not beat. `folder` is that of a run on this very
    problem, where the result is stored.

    No clock plays a part, so a search may start from it, unless `seconds` limits the whole call.
    What that limit cuts short is not kept.
    """
    clock = Deadline.after(seconds)
    key = "with_tolerances" if use_tolerances else "exact"

    def stored(key: str) -> Outcome | None:
        return read_outcome(folder, problem, key) if folder else None

    alone = known = stored(key)
    if laws:  # stored apart, so that a resumed search starts from the same as an unbroken one
        key += "_after_flights"
        known = stored(key)
        earlier = known or alone or _solved_alone(problem).get(use_tolerances)
        outcome = _held_against(earlier, problem, laws, use_tolerances, clock)
    else:
        outcome = alone or _remembered(problem, use_tolerances, clock)
    if folder and outcome is not known and outcome is not alone and clock.clock_left > 0:
        write_outcome(folder, problem, key, outcome)
    if outcome.best is None:
        raise PspError(outcome.failure)
    return outcome.best


@kept_by_the_problem
def _solved_alone(problem: Problem) -> dict[bool, Outcome]:
    """By `use_tolerances`. A search starts from these, so no law has a part in them."""
    return {}


def _remembered(problem: Problem, use_tolerances: bool, clock: Deadline) -> Outcome:
    if outcome := _solved_alone(problem).get(use_tolerances):
        return outcome
    solve = partial(solve_optimum, problem, use_tolerances=use_tolerances)
    outcome = _outcome(problem, solve, clock)
    if clock.clock_left > 0:
        _solved_alone(problem)[use_tolerances] = outcome
    return outcome


def _held_against(
    outcome: Outcome | None,
    problem: Problem,
    laws: Sequence[Law],
    use_tolerances: bool,
    clock: Deadline,
) -> Outcome:
    successes = [w for w in map(partial(witness_of, problem), laws) if w.success]
    if not successes:
        return outcome or _remembered(problem, use_tolerances, clock)
    witness = min(successes, key=lambda witness: witness.cost)
    if outcome is None:
        solve = partial(solve_optimum, problem, use_tolerances=use_tolerances, flights=[witness])
        return replace(_outcome(problem, solve, clock), flight_cost=witness.cost)
    if outcome.best and not is_in_doubt(outcome.best, witness.cost):
        return outcome
    # From a worse flight it could only come to an optimum that the earlier flight beats.
    if not outcome.best and outcome.flight_cost is not None and outcome.flight_cost <= witness.cost:
        return outcome
    solve = partial(solve_again, problem, outcome.best, [witness], use_tolerances=use_tolerances)
    return replace(_outcome(problem, solve, clock), flight_cost=witness.cost)


def _outcome(problem: Problem, solve: Callable[..., Optimum], clock: Deadline) -> Outcome:
    try:
        return Outcome(solve(time_limit=Deadline.after_work(QUICK_WORK, clock.end)))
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
