"""Find a step that suits one law.

A problem's step is calibrated with constant controls, and a law may take the plant where that step
is too long. So the law is flown at half the step too, which is halved until the two agree.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from psp_control.simulation.plants.comparison import Ends, cost_sizes, disagreement
from psp_control.simulation.plants.scoring import Scorer
from psp_control.simulation.plants.simulator import Flights, PhaseResult
from psp_control.simulation.problem.timing import longest_delay, why_not_stiff

Pilot = Callable[[Scorer, Flights], Sequence[PhaseResult]]  # flies one law

_WORK = 1_000_000  # steps of all disturbed flights in one comparison, at the longer step
_FEWEST_FLIGHTS, _MOST_FLIGHTS = 64, 2048
_MOST_STEPS = 2**17  # of a flight, unless the calibration itself asks for more
_MOST_KEPT = 2**13  # steps of all delays together, which take 12 MB
_MOST_HALVINGS = 6  # beyond these the stiff method is cheaper, if it can fly the problem
_STIFF_HALVINGS = 2  # it controls its own error, so these only serve events and constraints
_FMU_HALVINGS = 2  # its steps are dear
_PATIENCE, _PROGRESS = 3, 0.55  # halvings that may pass before the error has to shrink so much
_RETRIED = 8  # broken flights that are flown at the shortest step, to see if it mends them
_RUNAWAY = 100.0  # sizes; a flight that breaks with a state so large did blow up
_MATERIAL_SAVING = 2e-3  # of the mean cost, that a law may owe to the step
_MATERIAL_ERROR = 5.0  # times what the halving aims at, before an undisturbed flight gets a warning


class StepCheck(NamedTuple):
    scorer: Scorer  # with the step and the method to use
    warning: str = ""  # how the figures still depend on the step, if they do


class _Comparison(NamedTuple):
    scorer: Scorer  # with the longer step
    error: float
    flown: list[tuple[Flights, Ends, Ends]]  # undisturbed, and then disturbed if that differs


def checked_step(scorer: Scorer, pilot: Pilot) -> StepCheck:
    """It depends on the problem and the law alone, so every command flies the law alike.

    A step that the problem file gives is kept, and gets the warning if it is too long.
    """
    simulator, problem = scorer.simulator, scorer.simulator.problem
    if not simulator.has_a_free_step:
        return StepCheck(scorer)
    if problem.step is not None:
        found = _compared(scorer, pilot)
        return StepCheck(scorer, _warning(found, "Shorten simulation.step, or remove it."))
    may_turn_stiff = not (simulator.stiff or problem.method or why_not_stiff(problem))
    found = _halved(scorer, pilot)
    dear = found.scorer.simulator.step * 2**_MOST_HALVINGS < simulator.step
    # Halving helped to the last, and was not enough. In chaos it stops helping sooner.
    last = found.scorer.simulator.step <= simulator.step / 2 ** _affordable_halvings(scorer)
    short_of_it = last and found.error > 1
    if may_turn_stiff and (dear or short_of_it or _stopped_at_a_wall(found)):
        other = _halved(scorer.refined(0, stiff=True), pilot)
        mended, tie = _broken_share(found) - _broken_share(other), dear or short_of_it
        if other.error <= 1 and (mended > 0 or (mended == 0 and tie)):
            found = other
    mend = "No shorter step settles this. Look for chaos, or for a jump that the flight slides on."
    mend = "Give a shorter simulation.step, or the FMU a better solver." if problem.wiring else mend
    return StepCheck(found.scorer, _warning(found, mend))


def gains_by_step(scorer: Scorer, pilot: Pilot, flights: Flights) -> bool:
    """Whether these flights do materially worse at half the step. It flies them at both."""
    if scorer.simulator.problem.step is not None:
        return False
    flights = flights._replace(stride=1)
    rough, fine = (Ends.of(s, pilot(s, flights)) for s in (scorer, scorer.refined(1)))
    lost, won = ~rough.failed & fine.failed, rough.failed & ~fine.failed
    if lost.sum() > won.sum() and disagreement(scorer, rough, fine, len(fine.cost) > 1) > 1:
        return True
    return _saving(scorer, rough, fine) > _MATERIAL_SAVING


def _saving(scorer: Scorer, rough: Ends, fine: Ends) -> float:
    """The share of their cost that the longer step saves the flights which succeed at both."""
    kept = ~rough.failed & ~fine.failed
    if not kept.any():
        return 0.0
    return float(
        np.sum(fine.cost[kept] - rough.cost[kept]) / cost_sizes(scorer, fine.cost[kept]).sum()
    )


def _halved(scorer: Scorer, pilot: Pilot) -> _Comparison:
    """The first step that agrees with its half, or else the first that is nearly the best."""
    tried, most = list[_Comparison](), _affordable_halvings(scorer)
    for halvings in range(most + 1):
        found = _compared(scorer.refined(halvings), pilot)
        if halvings < most and _mendable(found, scorer.refined(most), pilot):
            tried = []
            continue
        if found.error <= 1:
            return found
        tried.append(found)
        errors = [comparison.error for comparison in tried]
        if min(errors[-_PATIENCE:]) >= _PROGRESS * min(errors[:-_PATIENCE], default=math.nan):
            break
    return next(found for found in tried if _PROGRESS * found.error <= min(errors))


def _compared(scorer: Scorer, pilot: Pilot) -> _Comparison:
    problem, finer = scorer.simulator.problem, scorer.refined(1)
    batches = [Flights(many=max(1, len(problem.cases)))]
    if problem.disturbances.random:
        many = np.clip(_WORK // scorer.simulator.most_steps, _FEWEST_FLIGHTS, _MOST_FLIGHTS)
        many = _FEWEST_FLIGHTS if problem.wiring else many
        batches.append(Flights(many=int(many), disturbed=True))
    flown = [
        (f, Ends.of(scorer, pilot(scorer, f)), Ends.of(finer, pilot(finer, f))) for f in batches
    ]
    error = max(disagreement(scorer, rough, fine, f.disturbed) for f, rough, fine in flown)
    return _Comparison(scorer, error, flown)


def _mendable(found: _Comparison, shortest: Scorer, pilot: Pilot) -> bool:
    """Whether a flight that broke gets through at the shortest step."""
    for flights, rough, _ in found.flown:
        if numbers := tuple(np.flatnonzero(rough.broken)[:_RETRIED].tolist()):
            again = pilot(shortest, flights._replace(numbers=numbers))
            if not Ends.of(shortest, again).broken.all():
                return True
    return False


def _stopped_at_a_wall(found: _Comparison) -> bool:
    """Whether a flight diverged without running away, as in a layer too thin for any RK4 step."""
    bounds = _RUNAWAY * found.scorer.simulator.sizes[-1]
    return any(kernel.has_divisors for kernel in found.scorer.kernels) and any(
        np.any(rough.diverged & np.all(abs(rough.states) < bounds, axis=1))
        for _, rough, _ in found.flown
    )


def _broken_share(found: _Comparison) -> float:
    return sum(float(rough.broken.mean()) for _, rough, _ in found.flown)


def _affordable_halvings(scorer: Scorer) -> int:
    simulator, problem = scorer.simulator, scorer.simulator.problem
    room = _MOST_STEPS / simulator.most_steps
    if kept := len(problem.delays) * longest_delay(problem, {}, 1.0) / simulator.step:
        room = min(room, _MOST_KEPT / kept)
    halvings = max(0, math.floor(math.log2(room)))
    halvings = min(halvings, _FMU_HALVINGS) if problem.wiring else halvings
    return min(halvings, _STIFF_HALVINGS) if simulator.stiff else halvings


def _warning(found: _Comparison, mend: str) -> str:
    changes = [_change(found.scorer, *flown) for flown in found.flown]
    if not (change := next(filter(None, changes), "")):
        return ""
    step = found.scorer.simulator.step
    return f"These figures depend on the step of {step:g}: at half of it, {change}. {mend}"


def _change(scorer: Scorer, flights: Flights, rough: Ends, fine: Ends) -> str:
    """What the shorter step changes of the figures that are reported, if anything."""
    error = disagreement(scorer, rough, fine, flights.disturbed)
    if error <= 1:
        return ""
    if flights.disturbed:
        more, saving = int(fine.failed.sum() - rough.failed.sum()), _saving(scorer, rough, fine)
        if more:
            return f"{abs(more)} {'more' if more > 0 else 'fewer'} of {flights.many} flights fail"
        return (
            f"the mean cost changes by {100 * saving:+.2g} %"
            if abs(saving) > _MATERIAL_SAVING
            else ""
        )
    if np.any(rough.failed != fine.failed):
        return "an undisturbed flight has another outcome"
    if error <= _MATERIAL_ERROR:
        return ""
    with np.errstate(all="ignore"):
        worst = np.argmax(np.nan_to_num(abs(rough.cost - fine.cost)))
    new, old = f"{fine.cost[worst]:.5g}", f"{rough.cost[worst]:.5g}"
    return f"an undisturbed flight {'ends elsewhere' if new == old else f'costs {new}, not {old}'}"
