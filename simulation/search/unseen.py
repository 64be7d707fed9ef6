"""Scenarios for a task that follows a reference, so that a law cannot overfit that one.

They are the reference mirrored, larger and faster, and opposite and larger first errors. Each
goes only as far as the classical baseline can fly.
"""

from collections.abc import Iterator
from itertools import groupby

import numpy as np

from psp_control.simulation.analysis.track import Tracker
from psp_control.simulation.baseline.tracker import TrackingBaseline
from psp_control.simulation.plants.kernel.layout import Variation
from psp_control.simulation.plants.simulator import Flights
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.search.scenarios import Kind, Scenario, recovers, within_reach

_TRIAL = Flights(seed=-5, many=64, disturbed=True)  # Monte Carlo's seeds are never negative
_MOSTLY = 0.5  # of the baseline's flights, which have to succeed on a reference that is to be tried
_COST_WEIGHTS = (0.05, 0.02)  # of another reference, and of larger first errors
_PENALTY_WEIGHT = 0.25
_OPPOSITE_WEIGHT = 0.5  # on the cost; high, since suiting one side alone saves much of it
_EARLY = 0.7  # of the reference, so that some of it is left in which to recover
_OFF = 0.1  # of the errors' sizes: a start that is further off the reference has a side


def tracking_scenarios(
    baseline: TrackingBaseline, disturbed: bool, cost_scale: float
) -> list[Scenario]:
    problem = baseline.course.problem
    trial = _TRIAL if disturbed and problem.varies else Flights()
    kinds = [
        *_references(baseline, trial),
        *_opposite(baseline, trial),
        *_first_errors(baseline, trial),
    ]
    return within_reach(problem, kinds, [baseline.law], disturbed, cost_scale)


def _references(baseline: TrackingBaseline, trial: Flights) -> Iterator[Kind]:
    problem = baseline.course.problem
    arrival = () if problem.phases[-1].targets else baseline.first_errors.arrival
    for _, choices in groupby(baseline.references, lambda reference: reference.title):
        for name, settings, variation, _ in choices:
            flights = trial._replace(variation=variation)
            if recovers(problem, baseline.law, flights, arrival).mean() >= _MOSTLY:
                title = f"{name} ({', '.join(f'{n} = {x:.3g}' for n, x in settings.items())})"
                yield Kind(title, variation, _COST_WEIGHTS[0], _PENALTY_WEIGHT, arrival=arrival)
                break


def _opposite(baseline: TrackingBaseline, trial: Flights) -> Iterator[Kind]:
    """From the other side of the reference, which needs neither a symmetry nor a parameter."""
    course, errors = baseline.course, baseline.first_errors
    problem, track = course.problem, Tracker(course, baseline.law).track
    if not abs(track.errors[:, :1]).max(initial=0.0) > _OFF:
        return
    order = len(problem.states)
    shift = 2 * (baseline.motion.start - track.points[:order, 0]) * course.moving([])[:order]
    variation = Variation(start=tuple(shift.tolist()))
    flights = trial._replace(variation=variation)
    if recovers(problem, baseline.law, flights, errors.arrival).mean() >= _MOSTLY:
        title = "the opposite first errors"
        yield Kind(title, variation, _OPPOSITE_WEIGHT, _penalty(problem), arrival=errors.arrival)


def _penalty(problem: Problem) -> float:
    """Another start may break a path constraint at once, and a penalty would reward sheer gain."""
    return 0.0 if problem.phases[-1].constraints else _PENALTY_WEIGHT


def _first_errors(baseline: TrackingBaseline, trial: Flights) -> Iterator[Kind]:
    """In the states that the errors read. And in the other state that moves the errors most."""
    course, law, errors = baseline.course, baseline.law, baseline.first_errors
    problem, tracker = course.problem, Tracker(course, law)

    def excursion(shift: np.ndarray) -> float:
        return float(abs(tracker.from_beside(shift).errors).max(initial=0.0))

    alone, judged = errors.reach(law) * errors.largest, course.judged[: len(problem.states)]
    others = [-shift for shift in alone[~judged] if shift.any()]
    directions = [alone[judged].sum(axis=0), *sorted(others, key=excursion)[-1:]]
    for number, direction in enumerate(directions):
        for place, onwards in [*_hardest_place(baseline) * (number == 0), ("", 0 * direction)]:
            if (shift := errors.share(law, direction, trial, onwards) * direction).any():
                pairs = zip(problem.state_names, shift, strict=True)
                moved = ", ".join(f"{name} {x:+.3g}" for name, x in pairs if x)
                variation = Variation(start=tuple((onwards + shift).tolist()))
                title, weights = (
                    f"larger first errors ({moved}{place})",
                    (_COST_WEIGHTS[1], _penalty(problem)),
                )
                yield Kind(title, variation, *weights, arrival=errors.arrival)
                break


def _hardest_place(baseline: TrackingBaseline) -> list[tuple[str, np.ndarray]]:
    """Where the reference asks for most, as words and as a shift of the start. Not if t moves it.

    Otherwise a law could be gentle only on the straight on which every flight begins.
    """
    course, motion, names = baseline.course, baseline.motion, baseline.course.problem.state_names
    drivers = course.tracking.drivers if course.tracking else ()
    if not drivers or "t" in drivers:
        return []
    commands = motion.points[len(names) :, : round(_EARLY * len(motion.times))]
    place = abs((commands - commands[:, :1]).T / course.sizes[len(names) :]).sum(axis=1).argmax()
    states = motion.points[: len(names), place]
    return [(f", at {drivers[0]} = {states[names.index(drivers[0])]:.3g}", states - motion.start)]
