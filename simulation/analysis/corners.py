"""A loop's margins at the worst of the dispersed parameters."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.nodes import names
from psp_control.simulation.analysis.linearisation import Sides
from psp_control.simulation.analysis.margins import Margins, margins_of
from psp_control.simulation.problem.model import Problem

FIGURES = ("gain_margin", "phase_margin", "delay_margin", "disk_margin", "sensitivity_peak")
DEVIATIONS = 3.0  # of a normal dispersion, at which its range is taken to end
ALL_CORNERS = 5  # parameters; with more, the worst corner is searched for
_MOST_POINTS = 120  # beyond those that move one parameter at a time
_LEVELS = (-1.0, -0.5, 0.0, 0.5, 1.0)  # of a parameter's range, from its middle
_SAME = 1e-5  # relative, in a figure

# For values of some parameters, the loop at rest or along its flight. Empty if none is found.
Probe = Callable[[Mapping[str, float]], Sequence[Sides]]


class Ranges(NamedTuple):
    """Of what is dispersed and can change a linear model."""

    names: list[str]
    nominal: np.ndarray
    reach: np.ndarray

    def at(self, levels: Iterable[float]) -> dict[str, float]:
        """Each level runs from -1 to 1."""
        values = self.nominal + self.reach * np.array(list(levels))
        return dict(zip(self.names, values.tolist(), strict=True))


def ranges_of(problem: Problem, stores: Iterable[str] = ()) -> Ranges:
    """`stores` are states that keep their start in the linear model, such as a mass."""
    phase, start, stores = problem.phases[-1], problem.start(), set(stores)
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


UNSTABLE = "is unstable"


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


def worst_of(
    problem: Problem, probe: Probe, ranges: Ranges, most_points: int = _MOST_POINTS
) -> Worst:
    search, count = _Search(probe, ranges, problem.control_names), len(ranges.names)
    nominal = search.at(np.zeros(count))
    if not count or nominal.trouble:
        method = "The loop has no margins to begin with." if nominal.trouble else ""
        return search.worst(method or "No dispersed parameter enters the loop.")
    ends = [[search.at(side * axis) for side in (-1, 1)] for axis in np.eye(count)]
    search.budget = len(search.tried) + most_points
    telling = [k for k, pair in enumerate(ends) if any(search.differ(c, nominal) for c in pair)]
    telling = list(range(count)) if count < ALL_CORNERS else telling
    judged = [f for f in FIGURES if f in {*problem.requirements.margins, *FIGURES[:2]}]
    goals = list(itertools.product(judged, problem.control_names))
    if 2 ** len(telling) <= min(2**ALL_CORNERS, most_points):
        method = f"Every corner of the ranges of {', '.join(ranges.names[k] for k in telling)}"
        for signs in itertools.product((-1.0, 1.0), repeat=len(telling)):
            search.at(np.array(signs) @ np.eye(count)[telling])
    else:
        method = f"Each of {count} parameters alone, and all at their worse ends together"
        for goal in itertools.product(FIGURES, problem.control_names):
            search.at(np.array([1.0 - 2 * (a.merit(*goal) < b.merit(*goal)) for a, b in ends]))
    for goal in goals:
        search.descend(goal, telling)
    return search.worst(
        f"{method}; then, from the worst, one parameter at a time across its range: "
        f"{len(search.tried)} points in all."
    )


class _Search:
    def __init__(self, probe: Probe, ranges: Ranges, controls: list[str]) -> None:
        self.probe, self.ranges, self.controls = probe, ranges, controls
        self.tried: dict[tuple[float, ...], Corner] = {}
        self.budget = math.inf

    def worst(self, method: str) -> Worst:
        return Worst(list(self.tried.values()), self.controls, method)

    def at(self, levels: np.ndarray) -> Corner:
        if (key := tuple(levels.tolist())) not in self.tried:
            self.tried[key] = corner_at(self.probe, self.ranges.at(key), self.controls)
        return self.tried[key]

    def differ(self, one: Corner, other: Corner) -> bool:
        goals = itertools.product(FIGURES, self.controls)
        return not all(math.isclose(one.merit(*g), other.merit(*g), rel_tol=_SAME) for g in goals)

    def descend(self, goal: tuple[str, str], axes: list[int]) -> None:
        """The worst may lie inside the ranges, as where a resonance meets a delay's phase."""
        centre = None
        while True:
            best = min(self.tried, key=lambda key: self.tried[key].merit(*goal))
            worse = centre is None or self.tried[best].merit(*goal) < (1 - _SAME) * centre
            if not worse or self.tried[best].trouble:
                return
            centre = self.tried[best].merit(*goal)
            for axis, level in itertools.product(axes, _LEVELS):
                if len(self.tried) < self.budget:
                    self.at(np.array([*best[:axis], level, *best[axis + 1 :]]))


def corner_at(probe: Probe, parameters: dict[str, float], controls: Sequence[str]) -> Corner:
    points = [_frozen(sides, parameters, controls) for sides in probe(parameters)]
    if not points:
        return Corner(parameters, None, "does not settle")
    if troubled := [point for point in points if point.trouble]:
        return min(troubled, key=lambda point: point.trouble != UNSTABLE)
    least = Margins.least([point.margins for point in points if point.margins])
    return Corner(parameters, least, points=tuple(points))


def _frozen(sides: Sides, parameters: dict[str, float], controls: Sequence[str]) -> Corner:
    with np.errstate(all="ignore"):
        if any(loop.known and not loop.stable() for loop in sides.loops):
            return Corner(parameters, None, UNSTABLE, sides.time)
        if not sides.loops or not all(loop.known for loop in sides.loops):
            return Corner(parameters, None, "has no linear model", sides.time)
        return Corner(parameters, margins_of(sides.loops, controls), "", sides.time)
