"""Compute the optimum of a problem by one of the methods, and trust it only once re-flown."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from psp_control.psp.errors import InputError, PspError, suggest
from psp_control.psp.law import Law
from psp_control.simulation.optimum.advice import why_no_start_converged
from psp_control.simulation.optimum.checking.verification import verify
from psp_control.simulation.optimum.deadline import Deadline, OutOfTime
from psp_control.simulation.optimum.describe import describe
from psp_control.simulation.optimum.methods.collocation import HIGH_ORDER, TRAPEZOID
from psp_control.simulation.optimum.methods.flat_outputs import find_flat_outputs
from psp_control.simulation.optimum.methods.flatness import solve_flat
from psp_control.simulation.optimum.methods.parametrization import parametrize
from psp_control.simulation.optimum.methods.pontryagin import check_switching, solve_switching
from psp_control.simulation.optimum.methods.refinement import refine
from psp_control.simulation.optimum.methods.sampled import check_sampled
from psp_control.simulation.optimum.model.equations import Equations
from psp_control.simulation.optimum.model.scaling import Scales
from psp_control.simulation.optimum.model.trajectory import Trajectory
from psp_control.simulation.optimum.nlp.blas import one_blas_thread
from psp_control.simulation.optimum.nlp.program import Misfit, NoSolution
from psp_control.simulation.optimum.solution import Evidence, LocalOptimum, Optimum, is_cheaper
from psp_control.simulation.optimum.starts.coarse import Coarse, CoarseProblem
from psp_control.simulation.optimum.starts.flown import Witness, optimum_as_witness, witness_of
from psp_control.simulation.optimum.starts.multistart import Multistart, Spread
from psp_control.simulation.problem.model import Problem

METHODS = ("collocation", "trapezoid", "flatness", "parametrization", "pontryagin")
MOST_INTERVALS = 5000
TIME_LIMIT = 150  # seconds


def solve_optimum(
    problem: Problem,
    method: str = "collocation",
    *,
    use_tolerances: bool = False,
    intervals: int | None = None,
    starts: int | None = None,
    time_limit: float | Deadline = TIME_LIMIT,
    laws: Sequence[Law] = (),
    spread: Spread = map,
    flights: Sequence[Witness] = (),
) -> Optimum:
    """The best open-loop flight, with no disturbances and controls that may change at any time.

    `use_tolerances` widens every target and constraint by its tolerance, which gives the cost
    that no law can beat. `intervals` fixes the number of mesh intervals, or pieces, in each phase.
    `starts` is the number of first guesses to try. All work stops after `time_limit` seconds.
    `flights`, and those of `laws`, are further starts, and the result must not lose to one.
    `spread` is the `map` that runs the starts.

    Raises InputError if the method does not fit the problem, and PspError if no solution
    converges and survives its re-flight.
    """
    if method not in METHODS:
        raise InputError(f"--method {method}: unknown. {suggest(method, METHODS)}")
    if intervals is not None and not 1 <= intervals <= MOST_INTERVALS:
        raise InputError(f"--intervals {intervals}: expected 1 to {MOST_INTERVALS}.")
    if starts is not None and starts < 1:
        raise InputError(f"--starts {starts}: expected 1 or more.")
    if not isinstance(time_limit, Deadline):
        check_time_limit(time_limit)
        time_limit = Deadline.after(time_limit)
    with _solving(problem, method):
        search = _search(problem, method, use_tolerances, intervals, time_limit)
        search.explore(starts, [*flights, *(witness_of(problem, law) for law in laws)], spread)
        if best := search.best():
            return _held_against(search, best)
    raise _failure(search, method)


def check_time_limit(seconds: float) -> None:
    if not 0 < seconds < np.inf:
        raise InputError(f"--time-limit {seconds:g}: expected a number of seconds above 0.")


def is_in_doubt(best: Optimum, cost: float) -> bool:
    """Whether a successful flight of this cost beats the optimum, and has not been looked into."""
    known = best.evidence.best_flight
    return is_cheaper(cost, best.cost if known is None else min(best.cost, known))


def solve_again(
    problem: Problem,
    known: Optimum | None,
    witnesses: Sequence[Witness],
    *,
    use_tolerances: bool,
    time_limit: Deadline,
) -> Optimum:
    """The better of a known optimum and that from these flights. Raises as `solve_optimum` does."""
    with _solving(problem, METHODS[0]):
        search = _search(problem, METHODS[0], use_tolerances, None, time_limit)
        search.start_from(witnesses)
        found = search.best()
        if best := (_merged(known, found) if known and found else known or found):
            return _held_against(search, best)
    raise _failure(search, METHODS[0])


@contextmanager
def _solving(problem: Problem, method: str) -> Iterator[None]:
    try:
        # Trial flights overflow as a matter of course, and the matrices are too small for threads.
        with np.errstate(all="ignore"), one_blas_thread():
            yield
    except Misfit as misfit:
        raise InputError(
            f"{problem.source}: --method {method} does not fit this problem: {misfit}. "
            "Use --method collocation, which fits any."
        ) from None


def _search(
    problem: Problem, method: str, use_tolerances: bool, intervals: int | None, deadline: Deadline
) -> Multistart:
    task = CoarseProblem(problem, use_tolerances, method, deadline)
    if task.plain.discrete:
        if method != "collocation":
            raise Misfit("it cannot step states with `next`")
        check_sampled(task.plain)
    if method not in ("collocation", "trapezoid"):
        if problem.delays:
            raise Misfit("it has no way to look back in time, as a delay needs")
        if any(c.windowed for phase in problem.phases for c in phase.constraints):
            raise Misfit("it cannot keep a constraint for only a part of the time")
    equations, finish = task.equations, _finisher(task.equations, method, intervals)

    def verified(coarse: Coarse) -> Optimum:
        solution = finish(coarse.scales, coarse.solution)
        reflight = verify(equations, coarse.scales, solution)
        if reflight.fault:
            deadline.check()
            mend = (
                "Try more --intervals" if intervals else "Try a --law that flies it, or --intervals"
            )
            raise NoSolution(
                f"the solution does not survive its re-flight: {reflight.fault}. {mend}"
            )
        best = describe(equations, method, solution, reflight)
        with_levels = {c.name for phase in problem.phases for c in phase.controls if c.levels}
        return replace(
            best,
            controls={name: best.controls[name] for name in problem.control_names},
            relaxed=[name for name in problem.control_names if name in with_levels],
        )

    # On a mesh that the user chose, a further start would be rejected for the same reason.
    return Multistart(task, verified, final_mesh=intervals is not None)


def _failure(search: Multistart, method: str) -> PspError:
    problem = search.task.problem
    if search.cut_short:
        so_far = [*search.rejections, *search.failures]
        cause = f" So far: {so_far[0]}." if so_far else ""
        return OutOfTime(
            f"{problem.source}: no optimum found within the time limit. Raise --time-limit.{cause}"
        )
    if search.rejections:
        return PspError(f"{problem.source}: no optimum by {method}: {search.rejections[0]}.")
    return PspError(f"{problem.source}: {why_no_start_converged(problem, search.failures)}")


def _held_against(search: Multistart, best: Optimum) -> Optimum:
    """Refuse an optimum that a flight beats by more than the tolerances can explain."""
    successes = [witness for witness in search.witnesses if witness.success]
    if not successes:
        return best
    witness = min(successes, key=lambda witness: witness.cost)
    task, cost = search.task, witness.cost
    if is_cheaper(cost, best.cost):
        if (explained := _explained_by_tolerances(search, best, witness)) is None:
            if task.deadline.seconds_left <= 0:
                search.cut_short = True
                raise _failure(search, best.method)
            raise PspError(
                f"{task.problem.source}: no optimum found: the best solution costs "
                f"{best.cost:.7g}, but {witness.origin} succeeds at {cost:.7g}. Solving from that "
                "flight did not mend it. Try more --starts, or a shorter simulation.step if the "
                "flight is inexact."
            )
        best = explained
    return replace(best, evidence=replace(best.evidence, best_flight=cost))


def _explained_by_tolerances(search: Multistart, best: Optimum, witness: Witness) -> Optimum | None:
    """The optimum, perhaps a better one, if the flight beats it only by using the tolerances."""
    task = search.task
    conditions = (c for phase in task.problem.phases for c in (*phase.targets, *phase.constraints))
    if task.use_tolerances or not any(condition.tolerance for condition in conditions):
        return None

    def widened(start: Witness) -> Optimum | None:
        loose = _search(task.problem, METHODS[0], True, None, task.deadline)
        loose.start_from([start], look_around=False)
        bound = loose.best()
        return bound if bound and not is_cheaper(witness.cost, bound.cost) else None

    if widened(optimum_as_witness(best)):
        return best
    # So the flight goes another way. That way must be tried with exact targets too.
    if (bound := widened(witness)) is None:
        return None
    exact = search.afresh()
    exact.start_from([optimum_as_witness(bound)], look_around=False)
    found = exact.best()
    return found and _merged(best, replace(found, evidence=Evidence(1, [witness.origin])))


def _merged(known: Optimum, found: Optimum) -> Optimum:
    best, other = (found, known) if is_cheaper(found.cost, known.cost) else (known, found)
    reached_by = best.evidence.reached_by
    others = [*best.evidence.other_optima, *other.evidence.other_optima]
    if is_cheaper(best.cost, other.cost):
        others.append(LocalOptimum(other.cost, other.time, len(other.evidence.reached_by)))
    else:
        reached_by = [*reached_by, *other.evidence.reached_by]
    starts = known.evidence.starts + found.evidence.starts
    others.sort(key=lambda local: local.cost)
    evidence = replace(best.evidence, starts=starts, reached_by=reached_by, other_optima=others)
    return replace(best, evidence=evidence)


def _finisher(
    equations: Equations, method: str, intervals: int | None
) -> Callable[[Scales, Trajectory], Trajectory]:
    """What takes a coarse solution to the method's own. Raises Misfit before any long work."""
    if method == "flatness":
        outputs = [find_flat_outputs(equations, n) for n in range(len(equations.phases))]
        return partial(solve_flat, equations, outputs, pieces=intervals)
    if method == "parametrization":
        return partial(parametrize, equations, pieces=intervals)
    if method == "pontryagin":
        if intervals is not None:
            raise InputError("--intervals: --method pontryagin has no mesh. Leave it out.")
        check_switching(equations)
        return partial(solve_switching, equations)
    nodes = TRAPEZOID if method == "trapezoid" else HIGH_ORDER
    return partial(refine, equations, nodes=nodes, intervals=intervals)
