"""The functions of the formula language, with one entry that says all about each.

Every back end of this package builds its table from here. Longer algorithms are in `interval_math`
and `vector_math`. tests/psp/formula/test_back_ends.py checks that all mean the same by an entry.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from psp_control.psp.formula import interval_math as iv
from psp_control.psp.formula.interval_math import MINUS_ONE, ONE, Interval

# What a function does to units: it gives a pure number or an angle, keeps its first argument's
# unit, gives the unit that all its arguments must share, or takes its root.
Units = Literal["pure", "angle", "kept", "shared", "angle of shared", "root"]


@dataclass(frozen=True)
class Function:
    """Where a back end's field is left out, that back end has a function of the same name."""

    numpy: Callable[..., Any]  # defines it
    interval: Callable[..., Interval]
    derivatives: tuple[
        Callable[..., Interval], ...
    ]  # by each argument, from the ranges of them all
    units: Units
    arguments: str = "x"
    lanes: Callable[..., Any] | None = None  # gets `vector_math` first, which is slow to import
    sympy: str | Callable[..., Any] | None = None  # a name in SymPy, or a function that gets SymPy
    c: str | None = None  # C's and MATLAB's templates define the names that start with psp_
    matlab: str | None = None
    latex: str | tuple[str, str] | None = None  # a command, or what goes before and after
    keeps_zero: bool = False  # it is 0 where its argument is
    exact: bool = False  # it never rounds

    @property
    def arity(self) -> int:
        return len(self.derivatives)


def _asin_slope(x: Interval) -> Interval:
    return iv.divide(ONE, iv.sqrt(iv.subtract(ONE, iv.square(x))))


def _angle_slope(top: Interval, y: Interval, x: Interval) -> Interval:
    if iv.meets_cut(y, x):
        raise iv.MayNotBeFinite
    return iv.divide(top, iv.add(iv.square(x), iv.square(y)))


def _length_slope(side: Interval, other: Interval) -> Interval:
    length = iv.hypot(side, other)
    return (-1.0, 1.0) if length[0] <= 0.0 else iv.divide(side, length)


def _if_less(a: Interval, b: Interval) -> Interval:
    return ONE if a[1] <= b[0] else iv.ZERO if a[0] > b[1] else (0.0, 1.0)


def _unless_less(a: Interval, b: Interval) -> Interval:
    return iv.subtract(ONE, _if_less(a, b))


def _wrapped(x: Any, floor: Callable[[Any], Any]) -> Any:
    return x - math.tau * floor(x / math.tau + 0.5)


def _turns(x: Interval) -> Interval:
    return iv.floor(iv.add(iv.divide(x, (math.tau, math.tau)), (0.5, 0.5)))


def _wrapped_range(x: Interval) -> Interval:
    """Rounding may leave a large angle a little beyond a half turn."""
    if (turns := _turns(x))[0] == turns[1]:
        return iv.subtract(x, iv.multiply((math.tau, math.tau), turns))
    reach = math.pi + 4 * math.ulp(iv.magnitude(x))
    return -reach, reach


DEFINITIONS = {
    "sin": Function(np.sin, iv.sin, (iv.cos,), "pure", latex=r"\sin", keeps_zero=True),
    "cos": Function(np.cos, iv.cos, (lambda x: iv.negate(iv.sin(x)),), "pure", latex=r"\cos"),
    "tan": Function(
        np.tan,
        iv.tan,
        (lambda x: iv.add(ONE, iv.square(iv.tan(x))),),
        "pure",
        lanes=lambda m, x: m.sin(x) / m.cos(x),
        latex=r"\tan",
        keeps_zero=True,
    ),
    "asin": Function(
        np.arcsin,
        partial(iv.at_ends, math.asin),
        (_asin_slope,),
        "angle",
        lanes=lambda m, x: m.atan2(x, m.sqrt((1.0 - x) * (1.0 + x))),
        matlab="psp_asin",
        latex=r"\arcsin",
        keeps_zero=True,
    ),
    "acos": Function(
        np.arccos,
        partial(iv.at_ends, math.acos),
        (lambda x: iv.negate(_asin_slope(x)),),
        "angle",
        lanes=lambda m, x: m.atan2(m.sqrt((1.0 - x) * (1.0 + x)), x),
        matlab="psp_acos",
        latex=r"\arccos",
    ),
    "atan": Function(
        np.arctan,
        partial(iv.at_ends, math.atan),
        (lambda x: iv.divide(ONE, iv.add(ONE, iv.square(x))),),
        "angle",
        latex=r"\arctan",
        keeps_zero=True,
    ),
    "exp": Function(np.exp, iv.exp, (iv.exp,), "pure", latex=r"\exp"),
    "log": Function(
        np.log, iv.log, (partial(iv.divide, ONE),), "pure", matlab="psp_log", latex=r"\ln"
    ),
    "sqrt": Function(
        np.sqrt,
        iv.sqrt,
        (lambda x: iv.divide((0.5, 0.5), iv.sqrt(x)),),
        "root",
        matlab="psp_sqrt",
        latex=(r"\sqrt{", "}"),
        keeps_zero=True,
    ),
    "abs": Function(
        np.abs,
        iv.absolute,
        (lambda x: ONE if x[0] >= 0.0 else MINUS_ONE if x[1] <= 0.0 else (-1.0, 1.0),),
        "kept",
        lanes=lambda m, x: abs(x),
        sympy="Abs",
        c="fabs",
        latex=(r"\left|", r"\right|"),
        keeps_zero=True,
        exact=True,
    ),
    "sign": Function(
        np.sign,
        iv.sign,
        (lambda x: iv.flat(iv.sign(x)),),
        "pure",
        lanes=lambda m, x: m.select(x > 0.0, 1.0, m.select(x < 0.0, -1.0, abs(x))),
        c="psp_sign",
        keeps_zero=True,
        exact=True,
    ),
    "floor": Function(
        np.floor,
        iv.floor,
        (lambda x: iv.flat(iv.floor(x)),),
        "kept",
        latex=(r"\left\lfloor ", r"\right\rfloor "),
        exact=True,
    ),
    "wrap": Function(  # exported code has it written out
        lambda x: _wrapped(x, np.floor),
        _wrapped_range,
        (lambda x: iv.add(ONE, iv.flat(_turns(x))),),
        "kept",
        lanes=lambda m, x: _wrapped(x, m.floor),
        sympy=lambda sp, x: _wrapped(x, sp.floor),
        keeps_zero=True,
    ),
    "sinh": Function(np.sinh, iv.sinh, (iv.cosh,), "pure", latex=r"\sinh", keeps_zero=True),
    "cosh": Function(np.cosh, iv.cosh, (iv.sinh,), "pure", latex=r"\cosh"),
    "tanh": Function(
        np.tanh,
        iv.tanh,
        (lambda x: iv.subtract(ONE, iv.square(iv.tanh(x))),),
        "pure",
        latex=r"\tanh",
        keeps_zero=True,
    ),
    "atan2": Function(
        np.arctan2,
        iv.atan2,
        (lambda y, x: _angle_slope(x, y, x), lambda y, x: _angle_slope(iv.negate(y), y, x)),
        "angle of shared",
        "y, x",
    ),
    "hypot": Function(
        np.hypot,
        iv.hypot,
        (_length_slope, lambda a, b: _length_slope(b, a)),
        "shared",
        "a, b",
        sympy=lambda sp, a, b: sp.sqrt(a**2 + b**2),
    ),
    "min": Function(
        np.minimum,
        iv.minimum,
        (_if_less, _unless_less),
        "shared",
        "a, b",
        lanes=lambda m, a, b: m.minimum(a, b),
        sympy="Min",
        c="psp_min",
        matlab="psp_min",
        latex=r"\min",
        exact=True,
    ),
    "max": Function(
        np.maximum,
        iv.maximum,
        (_unless_less, _if_less),
        "shared",
        "a, b",
        lanes=lambda m, a, b: m.maximum(a, b),
        sympy="Max",
        c="psp_max",
        matlab="psp_max",
        latex=r"\max",
        exact=True,
    ),
    "clip": Function(  # exported code has it written out
        lambda x, low, high: np.minimum(np.maximum(x, low), high),
        lambda x, low, high: iv.minimum(iv.maximum(x, low), high),
        (
            lambda x, a, b: iv.multiply(_unless_less(x, a), _if_less(iv.maximum(x, a), b)),
            lambda x, a, b: iv.multiply(_if_less(x, a), _if_less(iv.maximum(x, a), b)),
            lambda x, a, b: _unless_less(iv.maximum(x, a), b),
        ),
        "shared",
        "x, low, high",
        lanes=lambda m, x, low, high: m.minimum(m.maximum(x, low), high),
        sympy=lambda sp, x, low, high: sp.Min(sp.Max(x, low), high),
        exact=True,
    ),
}
