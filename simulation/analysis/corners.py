"""A loop's margins at the worst of the dispersed parameters."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.nodes import names
from psp_control.simulation.analysis.loop import Effort, Frozen, Loop, Stability
from psp_control.simulation.analysis.margins import Margins
from psp_control.simulation.problem.model import MARGINS
from psp_control.simulation.structure.course import Course

DEVIATIONS = 3.0  # of a normal dispersion, at which its range is taken to end
ALL_CORNERS = 5  # parameters; with more, corners are drawn at random
_INSIDE_FOR_EACH, _MOST_INSIDE = 6, 24  # points that are spread inside the ranges
# Points of the descent from the worst. Each one of a loop that varies in time takes a flight.
_DESCENT, _DESCENT_IN_FLIGHT = 120, 40
# Of a parameter's range, from its middle. A peak that is narrower than an eighth of it may hide.
_LEVELS = np.linspace(-1, 1, 9).tolist()
_FINER = (0.12, 0.05, 0.02)  # steps of the last descent
_SAME = 1e-5  # relative, in a figure


class Ranges(NamedTuple):
    """Of what is dispersed and can change a linear model."""

    names: list[str]
    nominal: np.ndarray
    reach: np.ndarray

    def at(self, levels: Iterable[float]) -> dict[str, float]:
        """Each level runs from -1 to 1."""
        values = self.nominal + self.reach * np.array(list(levels))
        return dict(zip(self.names, values.tolist(), strict=True))


def ranges_of(course: Course) -> Ranges:
    """The start of a store, such as a mass, counts as a parameter."""
    problem, trim = course.problem, course.trim
    phase, start = problem.phases[-1], problem.start()
    stores = set(itertools.compress(course.plant.names, trim.frozen if trim else ()))
    formulas = [*phase.rates, *phase.nexts.values(), *problem.inputs.values()]
    formulas += [state.initial for state in problem.states if state.name in stores]
    read = {name for formula in formulas for name in names(formula)}
    read &= stores | set(problem.parameters)
    reaches = {
        s.name: (s.absolute + s.relative * abs(start[s.name])) * (DEVIATIONS if s.normal else 1.0)
        for s in problem.disturbances.dispersion
        if s.name in read
    }
    found = [name for name, reach in reaches.items() if reach]
    return Ranges(found, np.array([start[n] for n in found]), np.array([reaches[n] for n in found]))


class Corner(NamedTuple):
    """A point in the ranges of the dispersed parameters."""

    parameters: dict[str, float]
    margins: Margins | None
    trouble: str = ""  # why it has no margins, as words that can follow "the loop"
    time: float | None = None  # of that trouble, along a flight
    points: tuple["Corner", ...] = ()  # along a flight, the same for each time

    def time_of(self, figure: str, control: str) -> float | None:
        """When along its flight the figure is worst."""
        return min(self.points, key=lambda point: point.merit(figure, control), default=self).time

    def figure(self, figure: str, control: str) -> float:
        """A gain margin as the lesser of its two factors. Without margins, the worst there is."""
        if self.margins is None:
            return {"gain_margin": 1.0, "sensitivity_peak": math.inf}.get(figure, 0.0)
        if figure != "gain_margin":
            return float(getattr(self.margins, figure)[control])
        low, high = self.margins.gain_margin[control]
        return min(1 / low if low else math.inf, high)

    def merit(self, figure: str, control: str) -> float:
        """Larger is better, for every figure."""
        value = self.figure(figure, control)
        return 1 / value if figure == "sensitivity_peak" else value


UNSTABLE, NO_MODEL = "is unstable", "has no linear model that can decide"


@dataclass(frozen=True)
class Worst:
    tried: list[Corner]  # the nominal point first
    controls: list[str]
    method: str  # how the points were chosen, as a sentence

    @property
    def troubled(self) -> Corner | None:
        """The first point without margins, an unstable one before any other."""
        found = [corner for corner in self.tried if corner.trouble]
        return min(found, key=lambda corner: corner.trouble != UNSTABLE, default=None)

    @property
    def margins(self) -> Margins | None:
        """The least of each figure. None if some point has none."""
        found = [corner.margins for corner in self.tried if corner.margins]
        return None if self.troubled else Margins.least(found)

    def least(self, figure: str, control: str | None = None) -> tuple[Corner, str]:
        """The point and the control at which a figure is worst."""
        corners = [self.troubled] if self.troubled else self.tried
        pairs = itertools.product(corners, [control] if control else self.controls)
        return min(pairs, key=lambda pair: pair[0].merit(figure, pair[1]))


def worst_of(loop: Loop) -> Worst:
    """Parameters may matter only together, or be worst inside their ranges."""
    ranges, problem = ranges_of(loop.course), loop.problem
    search, count = _Search(loop, ranges), len(ranges.names)
    if not count or search.nominal.trouble:
        method = "The loop has no margins to begin with." if search.nominal.trouble else ""
        return search.worst(method or "No dispersed parameter enters the loop.")
    judged = [f for f in MARGINS if f in {*problem.requirements.margins, *MARGINS[:2]}]
    goals = list(itertools.product(judged, problem.control_names))
    method = f"Every corner of the ranges of {', '.join(ranges.names)}"
    if count > ALL_CORNERS:
        method = f"Each of {count} parameters alone, all at their worse ends, some other corners"
        ends = [[search.at(side * axis) for side in (-1, 1)] for axis in np.eye(count)]
        for goal in itertools.product(
            [f for f in MARGINS if f != "bandwidth" or f in judged], problem.control_names
        ):
            search.at(np.array([1.0 - 2 * (a.merit(*goal) < b.merit(*goal)) for a, b in ends]))
    for levels in (*corners_of(count), *_inside(count)):
        search.at(levels)
    search.budget = len(search.tried) + (_DESCENT_IN_FLIGHT if loop.points else _DESCENT)
    for goal in goals:
        search.descend(goal)
    for goal in itertools.product(
        dict.fromkeys([*judged, *["delay_margin"] * bool(loop.precision)]), problem.control_names
    ):
        search.confirm(goal)
    return search.worst(
        f"{method}, and points inside; then, from the worst, one parameter at a time: "
        f"{len(search.tried)} points in all."
    )


def corners_of(count: int) -> np.ndarray:
    """As rows of levels. Those that are drawn have each pair of ends, with near certainty."""
    if count <= ALL_CORNERS:
        return np.array(list(itertools.product((-1.0, 1.0), repeat=count)))
    return np.random.default_rng(0).choice([-1.0, 1.0], (2**ALL_CORNERS, count))


def _inside(count: int) -> np.ndarray:
    """A Latin hypercube, so that each parameter alone is tried across its range too."""
    points = min(max(2, count) * _INSIDE_FOR_EACH, _MOST_INSIDE)
    levels = np.tile(np.linspace(-1, 1, points + 2)[1:-1], (count, 1))
    return np.random.default_rng(0).permuted(levels, axis=1).T


class _Search:
    def __init__(self, loop: Loop, ranges: Ranges) -> None:
        self.loop, self.ranges, self.budget = loop, ranges, math.inf
        middle = (0.0,) * len(ranges.names)
        self.nominal = corner_of(loop, ranges.at(middle))
        self.tried, self._confirmed = {middle: self.nominal}, {middle}

    def worst(self, method: str) -> Worst:
        return Worst(list(self.tried.values()), self.loop.problem.control_names, method)

    def at(self, levels: np.ndarray) -> Corner:
        if (key := tuple(levels.tolist())) not in self.tried:
            self._try(key, Effort.CORNER)
        return self.tried[key]

    def _try(self, key: tuple[float, ...], effort: Effort) -> None:
        parameters = self.ranges.at(key)
        self.tried[key] = corner_of(self.loop.at(parameters, effort), parameters)

    def _least(self, goal: tuple[str, str]) -> tuple[tuple[float, ...], float]:
        key = min(self.tried, key=lambda key: self.tried[key].merit(*goal))
        return key, self.tried[key].merit(*goal)

    def descend(self, goal: tuple[str, str]) -> None:
        """The worst may lie inside the ranges, as where a resonance meets a delay's phase."""
        for step in (None, *_FINER):
            before, (best, merit) = math.inf, self._least(goal)
            while merit < (1 - _SAME) * before and not self.tried[best].trouble:
                for axis, own in enumerate(best):
                    beside = _LEVELS if step is None else (own - step, own + step)
                    for level in [
                        x for x in beside if abs(x) <= 1 and len(self.tried) < self.budget
                    ]:
                        self.at(np.array([*best[:axis], round(level, 9), *best[axis + 1 :]]))
                before, (best, merit) = merit, self._least(goal)
            if step and all(abs(level) == 1 for level in best):
                return

    def confirm(self, goal: tuple[str, str]) -> None:
        """The figure that is reported gets the nominal loop's effort."""
        if (key := self._least(goal)[0]) not in self._confirmed:
            self._confirmed.add(key)
            self._try(key, Effort.FULL)


def corner_of(loop: Loop, parameters: dict[str, float]) -> Corner:
    frozen, stability = loop.all_points, loop.stability
    if stability == Stability.UNSTABLE:
        return Corner(parameters, None, UNSTABLE, loop.worst.time if loop.worst else None)
    if stability != Stability.STABLE:
        return Corner(parameters, None, NO_MODEL if frozen else "does not settle")
    points = [_at_point(point, parameters) for point in frozen]
    if troubled := [point for point in points if point.trouble]:
        return troubled[0]
    least = Margins.least([point.margins for point in points if point.margins])
    return Corner(parameters, least, points=tuple(points))


def _at_point(point: Frozen, parameters: dict[str, float]) -> Corner:
    if not all(sides.stable() for sides in point.beside):
        return Corner(parameters, None, UNSTABLE, point.time)
    beside = [point.meter(sides.loops) for sides in point.beside]
    return Corner(
        parameters, Margins.least([*filter(None, [point.margins]), *beside]), "", point.time
    )
