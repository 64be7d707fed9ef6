"""Whether a regulator stays where it has brought its plant, long after the flight has ended."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from psp_control.psp.errors import InputError
from psp_control.psp.formula.nodes import names
from psp_control.psp.law import Law
from psp_control.simulation.analysis.signals import along, recording_of
from psp_control.simulation.analysis.track import lengthened
from psp_control.simulation.plants.flight import (
    compile_law,
    run_law,
    run_programs,
    scorer_for,
    scorer_for_law,
)
from psp_control.simulation.plants.kernel.layout import ENDED
from psp_control.simulation.plants.scoring import Scorer
from psp_control.simulation.plants.simulator import Flights, PhaseResult
from psp_control.simulation.problem.loading import each_case
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.clock import HOLD_LENGTHS
from psp_control.simulation.structure.regulation import regulation_of, why_not
from psp_control.simulation.structure.structure import structure_of

OUT_OF_BOUNDS = "leaves its bounds"
_FLIGHTS = Flights(seed=-2, many=256, disturbed=True)  # Monte Carlo's seeds are never negative
_SAMPLES = 400  # of each long flight
_LEAST_SHARE = 0.95  # of all the flights
_LEAST_KEPT = 0.98  # of those that succeed; noise alone carries a few over a tolerance
_GROWTH = 2.0  # of the distance from the equilibrium, over what it was towards the end
_SLACK = 0.1  # sizes, on top of that
_LAST_PART = 0.25  # of the flight, which counts as towards its end
_RUNAWAY = 2.5  # growth in one length; that of a fourth power of the time is less
_ARRIVED = 0.5  # of the way from the start


@dataclass(frozen=True)
class Hold:
    holds: bool
    share: float  # of all the disturbed flights
    cause: str  # why the law does not hold, as a clause; empty if it does


def holding(problem: Problem, law: Law, flights: Flights) -> np.ndarray:
    """For each flight, whether it holds from its end to five times its length."""
    return _watch(problem, law, flights)[0] == ""


def hold_of(problem: Problem, law: Law, checked: bool = False) -> Hold:
    """The law holds if the undisturbed flight does, and nearly all the disturbed ones.

    That must be so in each case. If `checked`, the step is first shortened to suit the law.
    """
    if len(problem.cases) > 1:
        cases = [case for case in each_case(problem).values() if regulation_of(case)]
        holds = [hold_of(case, law, checked) for case in cases]
        return min(holds, key=lambda hold: (hold.holds, hold.share))
    scorer = scorer_for_law(problem, law) if checked else None
    calm = causes = _watch(problem, law, Flights(), scorer)[0]
    succeeded = np.ones(1, dtype=bool)
    if problem.disturbances.random:
        causes, succeeded = _watch(problem, law, _FLIGHTS, scorer)
    held = causes == ""
    share = float(held.mean())
    if calm[0]:
        return Hold(False, share, f"in the undisturbed flight, {calm[0]}")
    if share >= _LEAST_SHARE and held.sum() >= _LEAST_KEPT * succeeded.sum():
        return Hold(True, share, "")
    commonest = Counter(causes[~held]).most_common(1)[0][0]
    return Hold(False, share, f"{1 - share:.0%} of disturbed flights do not: mostly, {commonest}")


def _long_flights(
    problem: Problem, law: Law, flights: Flights, scorer: Scorer | None = None
) -> PhaseResult:
    """The last phase of flights that go on to five times their length, with their traces."""
    longer, length = lengthened(problem)
    longer = scorer if scorer and length > 1 else longer
    flights = flights._replace(variation=flights.variation._replace(length=length))
    recording = recording_of(longer.simulator, flights, _SAMPLES)
    return run_law(longer, law, flights, False, recording)[-1]


def _watch(
    problem: Problem, law: Law, flights: Flights, scorer: Scorer | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """For each flight why it does not hold, or "", and whether it succeeds at its end."""
    if regulation_of(problem) is None:
        raise InputError(f"{problem.source}: the task does not regulate: {why_not(problem)}.")
    scorer, phase = scorer or scorer_for(problem), problem.phases[-1]
    programs = compile_law(scorer, law)
    flights = flights._replace(variation=flights.variation._replace(length=1.0))
    results = run_programs(scorer, law, programs, flights)
    succeeded, end = scorer.failures(results) == "", results[-1].end[:, :1]

    last = _long_flights(problem, law, flights, scorer)
    assert last.trace is not None
    kernel = lengthened(problem)[0].kernels[-1]
    samples = last.trace[0]
    after = samples[..., 0] >= end

    faults = {"the flight diverges": last.status != ENDED}
    values = along(problem, law, flights, [target.formula for target in phase.targets], samples)
    at_end = results[-1].end[:, scorer.kernels[-1].columns.targets].T
    for target, first, later in zip(phase.targets, at_end, values, strict=True):
        value = np.column_stack([first, later])
        inside = (target.low - target.tolerance <= value) & (
            value <= target.high + target.tolerance
        )
        wanted = f"its target, {target.allowed},"
        faults[f"{target.name} is outside {wanted} at the end"] = ~inside[:, 0]
        faults[f"{target.name} leaves {wanted} after the end"] = (after & ~inside[:, 1:]).any(1)
    excesses = last.end[:, kernel.columns.excess].T
    for limit, band, excess in zip(
        phase.constraints, kernel.constraint_bands, excesses, strict=True
    ):
        faults[f"{limit.name} {OUT_OF_BOUNDS}, {limit.allowed}"] = ~(excess <= band.width)
    with np.errstate(all="ignore"):
        states = samples[..., : kernel.columns.integral]
        faults |= _runs_away(problem, states, end)
        if not structure_of(problem).targets:
            faults |= _drifts(problem, flights, states, end)
    table = np.array(list(faults.values()))
    causes = np.array(["", *faults], dtype=object)
    return causes[(table.argmax(axis=0) + 1) * table.any(axis=0)], succeeded


def _runs_away(problem: Problem, samples: np.ndarray, end: np.ndarray) -> dict[str, np.ndarray]:
    """A state that nothing judges may drift, as a position does, but not ever faster."""
    regulation = regulation_of(problem)
    assert regulation is not None
    trim = regulation.trim
    free = np.flatnonzero(~trim.judged[: len(problem.states)])
    lengths, moved = samples[..., :1] / end[..., None], samples[..., 1 + free]
    moved = abs(moved - moved[:, :1])
    peaks = [moved.max(axis=1, where=lengths <= HOLD_LENGTHS - k, initial=0.0) for k in (2, 1, 0)]
    faster = (peaks[1] > _RUNAWAY * peaks[0]) & (peaks[2] > _RUNAWAY * peaks[1])
    faster &= peaks[2] > _SLACK * trim.sizes[free]
    return {
        f"{problem.state_names[k]} diverges": row for k, row in zip(free, faster.T, strict=True)
    }


def _drifts(
    problem: Problem, flights: Flights, samples: np.ndarray, end: np.ndarray
) -> dict[str, np.ndarray]:
    """Without targets, each judged state is watched by its root-mean-square distance from rest."""
    regulation, plant = regulation_of(problem), structure_of(problem)
    assert regulation is not None
    trim = regulation.trim
    judged = np.flatnonzero(trim.judged)
    lengths = samples[..., 0] / end
    apart = abs(trim.distances(samples[..., 1:]))[..., judged]

    def peak(first: float, last: float) -> np.ndarray:
        return np.where(((first <= lengths) & (lengths <= last))[..., None], apart, 0).max(axis=1)

    def usual(first: float, last: float) -> np.ndarray:
        within = ((first <= lengths) & (lengths <= last))[..., None]
        return np.sqrt((apart**2 * within).sum(axis=1) / np.maximum(1, within.sum(axis=1)))

    sizes = np.maximum(trim.sizes[judged], peak(0, 1))
    allowed = _GROWTH * (peak(1 - _LAST_PART, 1) / sizes).max(axis=1, keepdims=True) + _SLACK
    later = np.array([usual(k, k + 1) for k in range(1, int(HOLD_LENGTHS))])
    drifted = ~(later / sizes <= allowed).all(axis=0)
    journey = np.maximum(apart[:, 0], trim.sizes[judged])
    away = (later[-1] > _ARRIVED * journey) & (plant.start != trim.point)[judged]
    away &= not _goal_varies(problem, flights)
    return {
        f"{name} {fault}": faulty
        for fault, table in (
            ("drifts away from its equilibrium after the end", drifted),
            ("does not come to its equilibrium", away),
        )
        for name, faulty in zip(np.array(plant.names)[judged], table.T, strict=True)
    }


def _goal_varies(problem: Problem, flights: Flights) -> bool:
    """Whether the flights' costs read other set-points than that of the nominal equilibrium."""
    given = zip(problem.parameters.items(), flights.variation.parameters, strict=False)
    varied = {name for (name, nominal), value in given if value != nominal}
    varied |= {s.name for s in problem.disturbances.dispersion if s.active and flights.disturbed}
    varied |= set(problem.cases[problem.case] if len(problem.cases) > 1 else ())
    read = names(problem.running_cost or problem.final_cost)
    return any(name in varied and name in problem.parameters for name in read)
