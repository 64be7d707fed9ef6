"""Interval arithmetic on lanes. A range may be infinite, and NaN where nothing is known.

Rounding is not directed, since these ranges only say where to look and decide no verdict.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

from psp_control.psp.formula import vector_math as vm
from psp_control.psp.formula.lanes import Lanes, select


@dataclass(frozen=True, eq=False)
class Range:
    low: Lanes
    high: Lanes

    @property
    def ends(self) -> tuple[Lanes, ...]:
        """A single one if the range is known to be a point, which saves operations."""
        return (self.low,) if self.low is self.high else (self.low, self.high)

    def __add__(self, other: Range | float) -> Range:
        other = self.like(other)
        return Range(self.low + other.low, self.high + other.high)

    def __neg__(self) -> Range:
        return Range(-self.high, -self.low)

    def __sub__(self, other: Range | float) -> Range:
        other = self.like(other)
        return Range(self.low - other.high, self.high - other.low)

    def __mul__(self, other: Range) -> Range:
        if other is self:
            return whole_power(self, 2)
        for factor, scaled in ((self, other), (other, self)):
            if factor.low is factor.high:
                products = Range(factor.low * scaled.low, factor.low * scaled.high)
                return choose(factor.low < 0.0, Range(products.high, products.low), products)
        return hull(*[a * b for a in self.ends for b in other.ends])

    def __abs__(self) -> Range:
        least = select(self.low > 0.0, self.low, select(self.high < 0.0, -self.high, 0.0))
        return Range(least, vm.maximum(-self.low, self.high))

    def like(self, low: Range | float, high: float | None = None) -> Range:
        """Numbers as a range on the same lanes."""
        if isinstance(low, Range):
            return low
        lanes = self.low.block.lanes
        return Range(lanes(float(low)), lanes(float(low if high is None else high)))


def hull(*values: Lanes) -> Range:
    return Range(reduce(vm.minimum, values), reduce(vm.maximum, values))


def finite_hull(*values: Lanes) -> Range:
    """At half the cost, for values that cannot be NaN."""
    return Range(
        reduce(lambda a, b: select(a < b, a, b), values),
        reduce(lambda a, b: select(a > b, a, b), values),
    )


def union(a: Range, b: Range) -> Range:
    return Range(vm.minimum(a.low, b.low), vm.maximum(a.high, b.high))


def within(x: Range, known: Range) -> Range:
    """Their intersection, which is `known` where nothing is known of x."""
    low = select(x.low > known.low, x.low, known.low)
    return Range(low, select(x.high < known.high, x.high, known.high))


def choose(condition: Lanes, yes: Range, no: Range) -> Range:
    return Range(select(condition, yes.low, no.low), select(condition, yes.high, no.high))


def rising(function: Callable[..., Lanes], *args: Range) -> Range:
    """For a function that falls with none of its arguments."""
    return Range(function(*[x.low for x in args]), function(*[x.high for x in args]))


def clipped(x: Range, low: float, high: float) -> Range:
    return rising(lambda end: vm.clip(end, low, high), x)


def reciprocal(x: Range) -> Range:
    usual = Range(1.0 / x.high, 1.0 / (x.low + 0.0))  # the sum turns -0 into 0
    return choose((x.low < 0.0) & (x.high >= 0.0), x.like(-math.inf, math.inf), usual)


def whole_power(x: Range, exponent: int) -> Range:
    return rising(partial(vm.whole_power, exponent=exponent), x if exponent % 2 else abs(x))


def power(base: Range, exponent: Range) -> Range:
    whole = (exponent.low == exponent.high) & (vm.floor(exponent.low) == exponent.low)
    base = choose(whole, base, clipped(base, 0.0, math.inf))
    bases = (*base.ends, vm.clip(base.low.block.lanes(0.0), base.low, base.high))
    usual = hull(*[vm.power(x, y) for x in bases for y in exponent.ends])
    pole = (base.low < 0.0) & (base.high >= 0.0) & (exponent.low < 0.0)
    return choose(pole, base.like(-math.inf, math.inf), usual)


def _passes(x: Range, angle: float, period: float) -> Lanes:
    """Whether x may hold the angle, or one that is whole periods away."""
    turns = rising(lambda end: vm.floor((end - angle) * (1 / period)), x)
    return ~(turns.high - turns.low == 0.0)


def _wave(function: Callable[[Lanes], Lanes], crest: float, x: Range) -> Range:
    ends = hull(*map(function, x.ends))
    low = select(_passes(x, crest + math.pi, math.tau), -1.0, ends.low)
    return Range(low, select(_passes(x, crest, math.tau), 1.0, ends.high))


def _tan(x: Range) -> Range:
    usual = rising(vm.LANE_OPERATIONS["tan"], x)
    return choose(_passes(x, math.pi / 2, math.pi), x.like(-math.inf, math.inf), usual)


def meets_cut(y: Range, x: Range) -> Lanes:
    """Whether atan2 may jump."""
    return (x.low <= 0.0) & (y.low < 0.0) & (y.high >= 0.0)


def _atan2(y: Range, x: Range) -> Range:
    corners = hull(*[vm.atan2(a, b) for a in y.ends for b in x.ends])
    return choose(meets_cut(y, x), x.like(-math.pi, math.pi), corners)


def _truth(certain: Lanes, impossible: Lanes) -> Range:
    return Range(select(certain, 1.0, 0.0), select(impossible, 0.0, 1.0))


def _rising(name: str, *domain: float) -> Callable[..., Range]:
    function = vm.LANE_OPERATIONS[name]
    if domain:
        return lambda x: rising(function, clipped(x, *domain))
    return partial(rising, function)


RANGE_OPERATIONS: dict[str, Callable[..., Range]] = {
    "+": Range.__add__,
    "-": Range.__sub__,
    "*": Range.__mul__,
    "/": lambda a, b: a * reciprocal(b),
    "^": power,
    "neg": Range.__neg__,
    "abs": Range.__abs__,
    "sin": partial(_wave, vm.sin, math.pi / 2),
    "cos": partial(_wave, vm.cos, 0.0),
    "tan": _tan,
    "asin": _rising("asin", -1.0, 1.0),
    "acos": lambda x: -_rising("asin", -1.0, 1.0)(x) + math.pi / 2,
    "atan2": _atan2,
    "cosh": lambda x: rising(vm.cosh, abs(x)),
    "hypot": lambda a, b: rising(vm.hypot, abs(a), abs(b)),
    **{name: _rising(name, 0.0, math.inf) for name in ("log", "sqrt")},
    **{name: _rising(name) for name in ("atan", "exp", "sinh", "tanh", "sign", "floor")},
    **{name: _rising(name) for name in ("min", "max", "clip")},
    "where": lambda c, yes, no: choose(c.low > 0.0, yes, choose(c.high > 0.0, union(yes, no), no)),
    "<": lambda a, b: _truth(a.high < b.low, a.low >= b.high),
    "<=": lambda a, b: _truth(a.high <= b.low, a.low > b.high),
    ">": lambda a, b: _truth(a.low > b.high, a.high <= b.low),
    ">=": lambda a, b: _truth(a.low >= b.high, a.high < b.low),
    "and": _rising("min"),
    "or": _rising("max"),
    "not": lambda c: -c + 1.0,
}
