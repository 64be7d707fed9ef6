"""Look for a broken constraint anywhere along one of SciPy's steps, by branch and bound.

Interval arithmetic only says where to look. A constraint is broken by its value at some time.
"""

import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from psp_control.psp.formula import interval_math as iv
from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.intervals import INTERVAL_OPERATIONS, Interval, MayNotBeFinite
from psp_control.psp.formula.mean_value import SLOPES
from psp_control.psp.formula.nodes import DELAY, Call, Const, Formula, whole_exponent
from psp_control.psp.formula.tables import Table
from psp_control.simulation.plants.reflight.delays import Evaluator, Past
from psp_control.simulation.problem.model import Condition

TOLERANCE = 1e-11  # relative
_DEGREE = 8  # enough for DOP853's dense output
LOOKS = np.linspace(0, 1, _DEGREE + 1)  # at a piece of a step
# From a polynomial's values there to its Bernstein coefficients, between which it stays.
_TO_BERNSTEIN = np.linalg.inv(
    [
        [math.comb(_DEGREE, k) * s**k * (1 - s) ** (_DEGREE - k) for k in range(_DEGREE + 1)]
        for s in LOOKS
    ]
)
_SHORTEST = 1e-9  # of a step, for a piece
# Where bounds stay loose, the search ends after so many pieces of a step, and of a phase.
_MOST_IN_A_STEP, _MOST_IN_A_PHASE = 2_000, 20_000

Along = Callable[[Evaluator, np.ndarray], list[Any]]  # evaluates formulas at times of the step


class _Bounds(NamedTuple):
    """Over a piece of length 1. None where none are known."""

    values: Interval | None
    slopes: Interval | None


def holds(condition: Condition, values: Any) -> bool:
    slack = condition.tolerance + TOLERANCE * np.maximum(1, abs(values))
    return bool(np.all((condition.low - slack <= values) & (values <= condition.high + slack)))


class Watch:
    """One constraint, through one phase."""

    def __init__(self, constraint: Condition, past: Past) -> None:
        self.constraint, self._spare = constraint, _MOST_IN_A_PHASE
        self._leaves = list(dict.fromkeys(_leaves(constraint.formula)))
        self._formulas = past.formulas([constraint.formula, *self._leaves])

    def is_broken(self, along: Along, begin: float, end: float) -> bool:
        pieces, shortest = deque([(begin, end)]), _SHORTEST * (end - begin)
        for _ in range(_MOST_IN_A_STEP):
            a, b = pieces.popleft()
            values, *leaves = along(self._formulas, a + LOOKS * (b - a))
            if not holds(self.constraint, values):
                return True
            if b - a > shortest and self._spare > 0 and not self._is_clear(values, leaves):
                pieces += [(a, (a + b) / 2), ((a + b) / 2, b)]
                self._spare -= 2
            if not pieces:
                break
        return False

    def _is_clear(self, values: Any, leaves: list[Any]) -> bool:
        known = dict(zip(self._leaves, map(_of_samples, leaves), strict=True))
        plain, slopes = _bounds(self.constraint.formula, known)
        if plain and holds(self.constraint, np.array(plain)):
            return True
        if slopes is None:
            return False
        # Between two looks it can pass their values only by going out and coming back.
        reach = max(0.0, min(-slopes[0], slopes[1])) / _DEGREE
        return holds(self.constraint, np.add.outer(values, [-reach, reach]))


def _leaves(node: Formula) -> list[Formula]:
    """The names and the delayed signals, which are smooth along a step."""
    if isinstance(node, Call) and node.op != DELAY:
        return [leaf for arg in node.args for leaf in _leaves(arg)]
    return [] if isinstance(node, Const) else [node]


def _of_samples(samples: Any) -> _Bounds:
    if not np.isfinite(samples).all():
        return _Bounds(None, None)
    if np.ndim(samples) == 0:
        return _Bounds((float(samples),) * 2, iv.ZERO)
    points = _TO_BERNSTEIN @ (samples - samples[0])
    return _Bounds(_hull(points + samples[0]), _hull(_DEGREE * np.diff(points)))


def _hull(values: np.ndarray) -> Interval:
    return float(values.min()), float(values.max())


def _bounds(node: Formula, known: dict[Formula, _Bounds]) -> _Bounds:
    if node not in known:
        known[node] = (
            _of_call(node, known) if isinstance(node, Call) else _of_samples(evaluate(node, {}))
        )
    return known[node]


def _of_call(node: Call, known: dict[Formula, _Bounds]) -> _Bounds:
    args = [_bounds(arg, known) for arg in node.args]
    ranges = [arg.values for arg in args if arg.values]
    if node.op == "where" and args[0].values in (iv.ZERO, iv.ONE):
        return args[1 if args[0].values == iv.ONE else 2]
    if len(ranges) < len(args):
        return _Bounds(None, None)
    if all(arg.slopes == iv.ZERO for arg in args) and all(low == high for low, high in ranges):
        return _of_samples(_at_point(node, [low for low, _ in ranges]))
    values = None
    with suppress(MayNotBeFinite):
        if isinstance(node.op, Table):
            values, *partials = _of_table(node.op, ranges)
        else:
            operation = iv.chained_power if whole_exponent(node) else INTERVAL_OPERATIONS[node.op]
            values = operation(*ranges)
        terms = [iv.ZERO]
        for k, (_, inner) in enumerate(args):
            if inner is None:
                raise MayNotBeFinite
            if inner != iv.ZERO:
                outer = partials[k] if isinstance(node.op, Table) else SLOPES[node.op][k](*ranges)
                terms.append(iv.multiply(outer, inner))
        return _Bounds(values, reduce(iv.add, terms))
    return _Bounds(values, None)


def _at_point(node: Call, numbers: list[float]) -> float:
    return float(evaluate(node._replace(args=tuple(map(Const, numbers))), {}))


def _of_table(table: Table, box: list[Interval]) -> list[Interval]:
    """Its values, and then its partial derivatives."""
    cells = [
        np.maximum(corners.searchsorted(side, side="right") - 1, 0)
        for corners, side in zip(table.corners, box, strict=True)
    ]
    covered = table.cell_bounds[tuple(slice(first, last + 1) for first, last in cells)]
    values, *partials = (_hull(covered[..., n, :]) for n in range(1 + len(box)))
    if table.method == "previous" and values[0] < values[1]:
        return [values, *[(-math.inf, math.inf)] * len(box)]
    # The mean-value form shrinks with the box, which the bounds of whole cells do not.
    near = (float(table(*[low for low, _ in box])),) * 2
    for partial, (low, high) in zip(partials, box, strict=True):
        near = iv.add(near, iv.multiply(partial, (0.0, high - low)))
    values = iv.intersect(values, near)
    beyond = [
        low < axis[0] or high > axis[-1] for (low, high), axis in zip(box, table.axes, strict=True)
    ]
    return [
        values,
        *[iv.hull(p, iv.ZERO) if flat else p for p, flat in zip(partials, beyond, strict=True)],
    ]
