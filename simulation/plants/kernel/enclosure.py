"""Enclose a formula, and its derivative along a path, from the ranges of what moves."""

import math
import operator
from collections.abc import Callable, Mapping
from functools import reduce

from psp_control.psp.formula.lanes import Lanes
from psp_control.psp.formula.nodes import (
    CONDITIONS,
    Call,
    Formula,
    Name,
    call,
    names,
    whole_exponent,
)
from psp_control.psp.formula.tables import Table
from psp_control.simulation.plants.kernel.ranges import (
    RANGE_OPERATIONS,
    Range,
    choose,
    meets_cut,
    power,
    reciprocal,
    union,
    whole_power,
    within,
)
from psp_control.simulation.plants.kernel.table_ranges import table_gradient, table_range

_SIN, _COS, _COSH, _SINH, _SQRT, _LOG = map(
    RANGE_OPERATIONS.__getitem__, ("sin", "cos", "cosh", "sinh", "sqrt", "log")
)


def _unless(jumps: Lanes, derivative: Range) -> Range:
    return choose(jumps, derivative.like(math.nan), derivative)


def _unbounded(x: Range) -> Lanes:
    return ~(x.high - x.low < math.inf)


def _flat(result: Range, *args: Range) -> Range:
    return _unless(result.low != result.high, result.like(0.0))


def _arcsine(result: Range, x: Range) -> Range:
    return reciprocal(_SQRT(-(x * x) + 1.0))


def _angle(top: Range, y: Range, x: Range) -> Range:
    return _unless(meets_cut(y, x), top * reciprocal(x * x + y * y))


def _cosine(side: Range, length: Range) -> Range:
    return within(side * reciprocal(length), side.like(-1.0, 1.0))


# The partial derivative by each argument, from the ranges of the result and of the arguments.
PARTIALS: dict[str, tuple[Callable[..., Range], ...]] = {
    "+": (lambda r, a, b: r.like(1.0),) * 2,
    "-": (lambda r, a, b: r.like(1.0), lambda r, a, b: r.like(-1.0)),
    "*": (lambda r, a, b: b, lambda r, a, b: a),
    "/": (
        lambda r, a, b: reciprocal(b),
        lambda r, a, b: _unless(_unbounded(r), -(r * reciprocal(b))),
    ),
    "^": (
        lambda r, a, b: _unless(_unbounded(r), b * power(a, b - 1.0)),
        lambda r, a, b: r * _LOG(a),
    ),
    "neg": (lambda r, x: r.like(-1.0),),
    "abs": (lambda r, x: _either(x.low >= 0.0, x.high <= 0.0, x.like(1.0), x.like(-1.0)),),
    "sin": (lambda r, x: _COS(x),),
    "cos": (lambda r, x: -_SIN(x),),
    "tan": (lambda r, x: _unless(_unbounded(r), r * r + 1.0),),
    "asin": (_arcsine,),
    "acos": (lambda r, x: -_arcsine(r, x),),
    "atan": (lambda r, x: reciprocal(x * x + 1.0),),
    "atan2": (lambda r, y, x: _angle(x, y, x), lambda r, y, x: _angle(-y, y, x)),
    "exp": (lambda r, x: r,),
    "log": (lambda r, x: reciprocal(x),),
    "sqrt": (lambda r, x: reciprocal(r + r),),
    "sinh": (lambda r, x: _COSH(x),),
    "cosh": (lambda r, x: _SINH(x),),
    "tanh": (lambda r, x: -(r * r) + 1.0,),
    "hypot": (lambda r, a, b: _cosine(a, r), lambda r, a, b: _cosine(b, r)),
    **dict.fromkeys(("sign", "floor"), (_flat,)),
    **{op: (_flat,) * count for op, count in CONDITIONS.items()},
}


def _either(first: Lanes, second: Lanes, a: Range, b: Range) -> Range:
    return choose(first, a, choose(second, b, union(a, b)))


class Enclosure:
    """`ranges` and `slopes` are those of the names that move. `evaluate` gives all the rest."""

    def __init__(
        self,
        evaluate: Callable[[Formula], Lanes],
        ranges: Mapping[Name, Range],
        slopes: Mapping[Name, Range] | None = None,
    ) -> None:
        self._evaluate, self._moving = evaluate, {name.name for name in ranges}
        self._ranges = dict[Formula, Range](ranges.items())
        self._slopes = dict[Formula, Range]((slopes or {}).items())

    def range(self, node: Formula) -> Range:
        if node not in self._ranges:
            if isinstance(node, Call) and self._moves(node):
                self._ranges[node] = _range(node, list(map(self.range, node.args)))
            else:
                self._ranges[node] = Range(*[self._evaluate(node)] * 2)
        return self._ranges[node]

    def slope(self, node: Formula) -> Range:
        """NaN where the formula may jump."""
        if node not in self._slopes:
            if isinstance(node, Call) and self._moves(node):
                self._slopes[node] = self._slope(node)
            else:
                self._slopes[node] = self.range(node).like(0.0)
        return self._slopes[node]

    def _moves(self, node: Formula) -> bool:
        return not self._moving.isdisjoint(names(node))

    def _slope(self, node: Call) -> Range:
        args = list(map(self.range, node.args))
        if isinstance(node.op, Table):
            return self._chained(node, table_gradient(node.op, args).__getitem__)
        if node.op == "clip":
            return self.slope(call("min", call("max", *node.args[:2]), node.args[2]))
        if node.op in ("min", "max"):
            a, b = args if node.op == "min" else args[::-1]
            return _either(a.high <= b.low, b.high <= a.low, *map(self.slope, node.args))
        if node.op == "where":
            taken = choose(args[0].low > 0.0, *map(self.slope, node.args[1:]))
            return _unless(args[0].low != args[0].high, taken)
        if (n := whole_exponent(node)) and n > 1:
            return self._chained(node, lambda _: args[1] * whole_power(args[0], n - 1))
        return self._chained(node, lambda k: PARTIALS[node.op][k](self.range(node), *args))

    def _chained(self, node: Call, partial: Callable[[int], Range]) -> Range:
        terms = []
        for k, arg in enumerate(node.args):
            if self._moves(arg):
                inner = self.slope(arg)
                still = (inner.low == 0.0) & (inner.high == 0.0)  # even under an infinite partial
                terms.append(choose(still, inner, partial(k) * inner))
        return reduce(operator.add, terms)


def _range(node: Call, args: list[Range]) -> Range:
    if isinstance(node.op, Table):
        return table_range(node.op, args)
    if (n := whole_exponent(node)) and n > 0:
        return whole_power(args[0], n)
    return RANGE_OPERATIONS[node.op](*args)
