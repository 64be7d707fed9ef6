"""Measure how far formulas move across the border at which one of their parts may jump."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import Call, Formula
from psp_control.psp.formula.tape import Box

_CROSSINGS = 512  # segments through the box, of which those that cross the border count
_HALVINGS = 60
# A change across the border that halves between these two distances from it is a slope, however
# steep, and no jump. They are shares of a segment's length.
_FAR, _NEAR = 1e-6, 1e-13
_ROUNDING = 1e-12  # of a value

_Points = Mapping[str, float]


class Crossings(NamedTuple):
    """Segments that cross the border of a `where`, a `sign` or a `floor`."""

    box: Box
    before: np.ndarray  # over (input, segment), next to the border
    after: np.ndarray
    direction: np.ndarray

    def jumps(self, formula: Formula) -> np.ndarray:
        """On each segment: 0 if the formula is continuous, and NaN if it is not finite."""
        (near, level), (far, _) = (self._change(formula, share) for share in (_NEAR, _FAR))
        return np.where((near <= far / 2) | (near <= _ROUNDING * level), 0.0, near)

    def _change(self, formula: Formula, share: float) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.array(list(self.box.values())).T[:, :, None]
        step = share * self.direction
        first, second = (
            _values(formula, self.box, np.clip(points, low, high))
            for points in (self.before - step, self.after + step)
        )
        return abs(first - second), abs(first)


def crossings_of(part: Call, box: Box, sides: tuple[_Points, _Points]) -> Crossings:
    """`sides` are two points across the border, in the inputs on which that depends."""
    level = part.args[0] if part.op == "where" else part
    random = np.random.default_rng(0)
    low, high = np.array(list(box.values()), dtype=float).T[:, :, None]
    shares = random.random((2, len(box), _CROSSINGS))
    inside = low * (1 - shares) + high * shares
    # A jump is often greatest on a face of the box, or is felt only near 0.
    places = np.broadcast_arrays(inside, inside, low, high, np.clip(0.0, low, high))
    ends = np.choose(random.integers(len(places), size=inside.shape[1:]), places)
    ends[..., ::2] = inside[..., ::2]
    for row, name in enumerate(box):  # an eighth cross where the border is known to be
        known = [[side[name]] for side in sides] if name in sides[0] else ends[0, row, 1::8]
        ends[:, row, 1::8] = known
    first, last = (_values(level, box, points) for points in ends)
    crosses = abs(first - last) > 0
    before, after, first = ends[0][:, crosses], ends[1][:, crosses], first[crosses]
    direction = after - before
    for _ in range(_HALVINGS):
        middle = before / 2 + after / 2
        same = _values(level, box, middle) == first
        before, after = np.where(same, middle, before), np.where(same, after, middle)
    return Crossings(box, before, after, direction)


def products_with(part: Formula, formula: Formula) -> Iterator[Formula]:
    """The largest products that have `part` as a factor, whose other factors may tame its jump."""
    factors = _factors(formula)
    if part in factors:
        yield formula
    for factor in factors:
        for arg in factor.args if isinstance(factor, Call) else ():
            yield from products_with(part, arg)


def _factors(node: Formula) -> list[Formula]:
    if isinstance(node, Call) and node.op in ("*", "/", "neg"):
        return [factor for arg in node.args for factor in _factors(arg)]
    return [node]


def _values(formula: Formula, box: Box, points: np.ndarray) -> np.ndarray:
    return np.broadcast_to(evaluate(formula, dict(zip(box, points, strict=True))), points.shape[1])
