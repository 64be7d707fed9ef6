"""Flat pieces of the state space that are proved cell by cell: the box, and the starts."""

from dataclasses import dataclass

import numpy as np

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import Const, Formula, Name, call, substitute
from psp_control.simulation.checks.proof import layout
from psp_control.simulation.checks.proof.cells import TRAIL, fill, meet_each
from psp_control.simulation.checks.proof.layout import DEEPEST, FULL, ROUNDING, TINY, Tree
from psp_control.simulation.checks.proof.loop import Loop
from psp_control.simulation.checks.proof.machine import bounded, run
from psp_control.simulation.checks.proof.matrices import Bounds
from psp_control.simulation.checks.proof.tape import Recorder
from psp_control.simulation.problem.model import Problem, Spread

DEVIATIONS = 4.0  # of a normal dispersion, that count as the problem's starts
_SECTION = 1


@dataclass(frozen=True)
class Patch:
    """The points origin + y directions for y in a cube, and all within `thickness` of them."""

    origin: np.ndarray
    directions: np.ndarray  # independent rows; or one of zeros
    thickness: np.ndarray

    @property
    def half_widths(self) -> np.ndarray:
        """Of the box round it."""
        return abs(self.directions).sum(axis=0) + self.thickness

    @property
    def volume(self) -> float:
        flat = len(self.directions) < len(self.origin)
        return 0.0 if flat else float(abs(np.linalg.det(2 * self.directions)))

    def at(self, places: np.ndarray) -> np.ndarray:
        return self.origin + places @ self.directions

    def places(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's y, and whether it lies in the patch."""
        units = self.half_widths
        places = ((points - self.origin) / units) @ np.linalg.pinv(self.directions / units)
        places = np.clip(places, -1.0, 1.0)
        return places, (abs(self.at(places) - points) <= self.thickness).all(axis=1)

    def margin(self) -> np.ndarray:
        """The ellipsoid that is flown with each cell: its thickness, and any rounding."""
        pad = self.thickness + 4 * ROUNDING * (abs(self.origin) + self.half_widths) + TINY
        return np.diag(len(pad) * pad**2)


def box_patch(low: np.ndarray, high: np.ndarray) -> Patch:
    return Patch((low + high) / 2, np.diag((high - low) / 2), ROUNDING * (abs(low) + abs(high)))


def starts_patch(problem: Problem, loop: Loop, least_thickness: np.ndarray) -> Patch:
    """Holds every start that the dispersions can give."""
    draws, starts = _starts(problem, loop)
    recorder = Recorder(draws, {})
    recorder.record(_SECTION, starts, {})
    cube = Bounds(np.zeros(len(draws)), np.ones(len(draws)))
    work, nodes = bounded(recorder.tape(), _SECTION, cube)
    directions = work.gradients[nodes].T
    directions = directions[directions.any(axis=1)]
    thickness = work.values[nodes, layout.ERROR] + least_thickness
    if not len(directions):
        directions = np.zeros((1, len(nodes)))
    elif np.linalg.matrix_rank(directions / (abs(directions).sum(axis=0) + TINY)) < len(directions):
        widths = abs(directions).sum(axis=0) * (1 + ROUNDING)
        directions = np.diag(widths)[widths > 0]
    return Patch(work.values[nodes, layout.CENTRE], directions, thickness)


def sampled_starts(problem: Problem, loop: Loop, count: int) -> np.ndarray:
    """With the dispersions' own distributions, tails included. `count` is a power of 2."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    draws, starts = _starts(problem, loop)
    normal = {_draw_name(s) for s in problem.disturbances.dispersion if s.normal}
    quantiles = qmc.Sobol(len(draws), seed=0).random(count).T
    values = {
        name: ndtri(quantile) / DEVIATIONS if name in normal else 2 * quantile - 1
        for name, quantile in zip(draws, quantiles, strict=True)
    }
    return np.column_stack([np.broadcast_to(evaluate(start, values), count) for start in starts])


def _starts(problem: Problem, loop: Loop) -> tuple[list[str], list[Formula]]:
    """The names of draws within [-1, 1], and each state's start as a formula of them."""
    spreads = {s.name: s for s in problem.disturbances.dispersion if s.active}

    def drawn(name: str, formula: Formula) -> Formula:
        return _dispersed(formula, spreads[name]) if name in spreads else formula

    parameters = {name: drawn(name, Const(value)) for name, value in loop.parameters.items()}
    initial = {state.name: substitute(state.initial, parameters) for state in problem.states}
    draws = [_draw_name(spread) for spread in spreads.values()] or ["draw"]
    return draws, [drawn(name, initial[name]) for name in loop.states]


def _draw_name(spread: Spread) -> str:
    return f"draw {spread.name}"


def _dispersed(value: Formula, spread: Spread) -> Formula:
    draw = call("*", DEVIATIONS if spread.normal else 1.0, Name(_draw_name(spread)))
    change = call("+", call("*", value, spread.relative), spread.absolute)
    return call("+", value, call("*", change, draw))


class Tiling:
    """The cells of a patch that are proved."""

    def __init__(self, patch: Patch, axes: np.ndarray) -> None:
        self.patch, self.axes = patch, np.array(axes, np.int64)
        self.share = 0.0  # of the patch
        self._halves, self._rows = np.zeros((DEEPEST, 2), np.int32), 1

    @property
    def tree(self) -> Tree:
        return Tree(self._halves, self.axes)

    @property
    def complete(self) -> bool:
        return bool((self._halves[0] == FULL).all())

    def cells(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their centres and half-widths in the cube, which are exact."""
        depths = depths_of(codes)
        centres = np.zeros((len(codes), len(self.patch.directions)))
        widths = np.ones_like(centres)
        for depth, axis in enumerate(self.axes[: depths.max(initial=0)]):
            cut = depths > depth
            widths[cut, axis] /= 2
            sides = (codes[cut] >> (depths[cut] - 1 - depth)) & 1
            centres[cut, axis] += (2 * sides - 1) * widths[cut, axis]
        return centres, widths

    def add(self, codes: np.ndarray) -> bool:
        """False if a cell overlaps an earlier one, after which the tiling is of no use."""
        depths = depths_of(codes)
        needed = self._rows + int(depths.sum())
        if needed > len(self._halves):
            self._halves = np.pad(self._halves, ((0, needed), (0, 0)))
        path = np.zeros(DEEPEST + 1, np.int64)
        self._rows = run(fill, self._halves, self._rows, codes.copy(), depths, path)
        self.share += float((0.5**depths).sum())
        return self._rows > 0

    def meets(self, lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
        """Whether each closed box of the cube touches a proved cell."""
        found = np.zeros(len(lows), bool)
        boxes = [np.array(ends, float, order="C") for ends in (lows, highs)]
        run(meet_each, self.tree, *boxes, np.zeros(TRAIL), found)
        return found

    def contains(self, points: np.ndarray) -> np.ndarray:
        places, inside = self.patch.places(points)
        inside[inside] = self.meets(places[inside], places[inside])
        return inside


def depths_of(codes: np.ndarray) -> np.ndarray:
    return np.frexp(codes)[1].astype(np.int64) - 1


def halving_order(patch: Patch, shape: np.ndarray) -> np.ndarray:
    """Each depth halves the axis along which a cell is longest, as the ellipsoid measures it."""
    lengths = np.linalg.norm(patch.directions @ shape[:, : len(patch.origin)].T, axis=1)
    axes = np.zeros(DEEPEST, np.int64)
    for depth in range(DEEPEST):
        axes[depth] = np.argmax(lengths)
        lengths[axes[depth]] /= 2
    return axes
