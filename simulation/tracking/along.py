"""The loop along its flight: its linear model frozen at points on the way, and errors' growth."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.nodes import substitute
from psp_control.psp.law import Law
from psp_control.simulation.analysis.linear import LinearLoop
from psp_control.simulation.analysis.linearisation import Linearisation, Operating, Sides
from psp_control.simulation.analysis.margins import Margins, margins_of
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.tracking.course import Course, course_of
from psp_control.simulation.tracking.frame import turning
from psp_control.simulation.tracking.track import Growth, Track, Tracker

POINTS = 24  # of an analysis
_FOR_EACH_BUSY_POINT = 4  # points; a further one goes where the command moves fastest among them
_ON_THE_REFERENCE = 0.1  # of the errors' sizes, which is about a tolerance
_ABOVE_ITS_LEVEL = 2.0  # times the errors of the flight's second half


class Frozen(NamedTuple):
    """The loop as it would be if the flight stood still at this time."""

    time: float
    sides: Sides
    margins: Margins | None = None  # None unless it is stable, and they were asked for

    @property
    def loop(self) -> LinearLoop | None:
        return self.sides.worst

    @property
    def stable(self) -> bool:
        return self.sides.stable()

    @property
    def spectral_radius(self) -> float:
        return self.loop.spectral_radius if self.loop else np.inf


@dataclass(frozen=True)
class AlongFlight:
    course: Course = field(repr=False)
    growth: Growth | None  # None if the flight is too short, or not finite
    points: list[Frozen] = field(repr=False)  # in order of time, once it is on the reference
    strays: bool = False  # from the reference, so that these are the figures of another motion

    @property
    def judged(self) -> bool:
        """Guidance is not, since its gains have to grow towards the end."""
        return self.course.tracking is not None

    @property
    def worst(self) -> Frozen | None:
        return max(self.points, key=lambda point: point.spectral_radius, default=None)

    @property
    def unstable(self) -> list[Frozen]:
        return [point for point in self.points if not point.stable]

    @property
    def margins(self) -> Margins | None:
        """The least at the stable points."""
        found = [point.margins for point in self.points if point.margins]
        return Margins.least(found) if found else None


def along_flight(problem: Problem, law: Law) -> AlongFlight | None:
    """None unless the task follows a reference, or is guidance that ends at an event."""
    if (course := course_of(problem, law)) is None:
        return None
    tracker, names = Tracker(course, law, {}), problem.control_names
    points = [
        point._replace(margins=margins_of(point.sides.loops, names)) if point.stable else point
        for point in frozen_points(tracker, POINTS)
    ]
    return AlongFlight(course, tracker.growth(), points, tracker.track.strays)


def frozen_loops(
    course: Course, law: Law, parameters: Mapping[str, float] | None = None, count: int = POINTS
) -> list[Frozen]:
    """Along the flight that has these values of some parameters."""
    return frozen_points(Tracker(course, law, parameters or {}), count)


def stable_at(
    points: Sequence[Frozen], controls: Sequence[str], gains: Mapping[str, tuple[float, float]]
) -> bool:
    """Also with the gain of each control in `gains` alone times either factor."""
    names = np.array(controls)
    factors = [np.where(names == name, f, 1.0) for name, pair in gains.items() for f in pair]
    return bool(points) and all(p.sides.stable(row) for row in [None, *factors] for p in points)


def least_margins(points: Sequence[Frozen], controls: Sequence[str]) -> Margins | None:
    """At the stable points."""
    loops = [loop for point in points if point.stable for loop in point.sides.loops]
    return margins_of(loops, controls) if loops else None


def frozen_points(tracker: Tracker, count: int) -> list[Frozen]:
    """The controls' bounds are left out: a loop that is stable only by saturating is not."""
    course, law, track = tracker.course, tracker.law, tracker.track
    if len(track.times) < 2:
        return []
    problem, order, places = (
        course.problem,
        len(course.problem.states),
        _places(course, track, count),
    )

    def at_places(rows: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        return np.array([np.interp(places, np.arange(len(row)), row) for row in rows])

    (times,), points = at_places([track.times]), at_places(track.points)
    remembered = at_places(list(track.remembered.values())).reshape(-1, len(places))
    moving = course.moving([substitute(f, problem.definitions) for f in law.formulas])
    about = Operating(points[:, -1], course.sizes)
    model = Linearisation(problem, law, about, moving, course.errors, clipped=False)
    turns: Sequence[np.ndarray | None] | np.ndarray = [None] * len(times)
    if course.tracking:
        turns = turning(
            problem, course.errors, times, points, course.sizes, moving, tracker.parameters
        )
    changed = {n: x for n, x in tracker.parameters.items() if x != problem.parameters[n]}
    found = []
    for time, point, memory, turn in zip(times, points.T, remembered.T, turns, strict=True):
        recalled = dict(zip(track.remembered, memory, strict=True))
        whole = model.point(point[:order], point[order:], recalled)
        found.append(Frozen(float(time), model.at(whole, time, changed, turn)))
    return found


def _places(course: Course, track: Track, count: int) -> np.ndarray:
    """Numbers of samples, spread evenly. And halfway between the samples of the fastest changes.

    A loop that cycles about an unstable motion spends its samples on either side of it.
    """
    last, first = len(track.times) - 1, _captured(track) if course.tracking else 0
    places = np.linspace(first, last, count).round()
    if not course.tracking:
        return np.unique(places)
    order = len(course.problem.states)
    speeds = abs(np.diff(track.points[order:]) / course.sizes[order:, None]).sum(axis=0)
    stretches = np.array_split(np.arange(first, last), max(1, count // _FOR_EACH_BUSY_POINT))
    busiest = [steps[speeds[steps].argmax()] for steps in stretches if speeds[steps].any()]
    # A command is held for a period, so the sample that it answers lies that much earlier.
    held = max(1.0, course.problem.period / (track.times[1] - track.times[0]))
    return np.unique([*places, *np.maximum(np.array(busiest) + 1 - held / 2, 0)])


def _captured(track: Track) -> int:
    """The sample from which the first errors are gone, which is in the flight's first half.

    Before it the loop is far from its motion, where frozen poles tell nothing about either.
    """
    sizes, half = abs(track.errors).max(axis=0), len(track.times) // 2
    away = sizes[:half] > max(_ON_THE_REFERENCE, _ABOVE_ITS_LEVEL * sizes[half:].max())
    return int(np.flatnonzero(away)[-1]) + 1 if away.any() else 0
