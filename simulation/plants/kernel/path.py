"""The path inside a step: the cubic with the step's ends and their slopes.

For RK4 that is its own dense output. It is kept for the *coordinates*, the largest parts of the
constraints that are linear in what moves. So the gap between two fast cars is one slow cubic.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from psp_control.psp.formula import vector_math as vm
from psp_control.psp.formula.lanes import Lanes, fma
from psp_control.psp.formula.nodes import Name
from psp_control.simulation.plants.kernel.layout import PIECE
from psp_control.simulation.plants.kernel.model import PER_STEP, delay_names
from psp_control.simulation.plants.kernel.ranges import Range, finite_hull
from psp_control.simulation.plants.kernel.workspace import Workspace


class Step(NamedTuple):
    """A step, or a part of one. The sequences start with t and the states."""

    h: Lanes
    start: Sequence[Lanes]
    end: Sequence[Lanes]
    first_slopes: Sequence[Lanes]
    last_slopes: Sequence[Lanes]
    breaks: Sequence[Lanes] = ()  # the time until which each delay gives its older piece


def held_values(w: Workspace, breaks: Sequence[Lanes]) -> dict[str, Lanes]:
    """What `Model.watched` reads beside its coordinates."""
    values = w.values("now") | {PER_STEP: 1.0 / w.longest_step}
    for k, (name, until) in enumerate(zip(w.model.delays, breaks, strict=True)):
        pieces = [w[age, PIECE * k + j] for age in ("older", "newer") for j in range(PIECE)]
        values |= zip(delay_names(name), [until, w["break", k], *pieces], strict=True)
    return values


def _coordinates_at(
    w: Workspace, held: Mapping[str, Lanes], point: Sequence[Lanes]
) -> dict[Name, Lanes]:
    moved = {name: point[w.model.signals.index(name)] for name in w.model.flowing}
    evaluate = w.evaluator({**held, **moved})
    return {name: evaluate(formula) for name, formula in w.model.watched.coordinates.items()}


def control_points(w: Workspace, step: Step) -> dict[Name, list[Lanes]]:
    """Bézier's four for each coordinate. The path stays between the least and the largest."""
    third, held = step.h * (1 / 3), held_values(w, step.breaks)
    second = [fma(third, k, y) for k, y in zip(step.first_slopes, step.start, strict=False)]
    last_but_one = [fma(-third, k, y) for k, y in zip(step.last_slopes, step.end, strict=False)]
    points = [_coordinates_at(w, held, p) for p in (step.start, second, last_but_one, step.end)]
    return {name: [point[name] for point in points] for name in points[0]}


class Cubic:
    """Of s, the share of the step."""

    def __init__(self, points: Sequence[Lanes]) -> None:
        self._start, change = points[0], points[3] - points[0]
        first, last = 3.0 * (points[1] - points[0]), 3.0 * (points[3] - points[2])
        # A cubic undershoots where motion sets in late, as t^4 does from rest. So it may go back
        # no further than the slopes at the step's start, middle and end could take it.
        middle = 1.5 * change - 0.25 * (first + last)
        slopes = finite_hull(first, middle, last, change.block.lanes(0.0))
        least, most = 3.0 * (change - slopes.high), 3.0 * (change - slopes.low)
        first, last = vm.clip(first, least, most), vm.clip(last, least, most)
        self._terms = first, 3.0 * change - 2.0 * first - last, first + last - 2.0 * change

    def at(self, s: Lanes) -> Lanes:
        linear, square, cube = self._terms
        return fma(fma(fma(cube, s, square), s, linear), s, self._start)

    def over(self, a: Lanes, b: Lanes) -> tuple[Range, Range]:
        """Ranges of the value and of its slope, from a to b."""
        first, last, third = self._blossom(a, a), self._blossom(b, b), (b - a) * (1 / 3)
        inner = fma(third, first, self.at(a)), fma(-third, last, self.at(b))
        values = finite_hull(self.at(a), *inner, self.at(b))
        return values, finite_hull(first, self._blossom(a, b), last)

    def _blossom(self, a: Lanes, b: Lanes) -> Lanes:
        """The slope's control points between a and b are this at (a, a), (a, b) and (b, b)."""
        linear, square, cube = self._terms
        return fma(3.0 * cube, a * b, fma(square, a + b, linear))
