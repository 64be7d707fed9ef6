"""The mean-value form: f(x) lies in f(c) + slopes*(x - c).

Plain intervals forget that the two x of x^2 - 2*x*y are the same, and their excess only halves with
the box. This form's excess falls fourfold. Each step's rounding counts as one more input.
"""

from collections.abc import Callable, Mapping
from functools import partial

from psp_control.psp.formula import intervals as iv
from psp_control.psp.formula.intervals import Interval, MayNotBeFinite
from psp_control.psp.formula.nodes import CONDITIONS
from psp_control.psp.formula.tape import Part

_ZERO, _ONE, _MINUS_ONE = (0.0, 0.0), (1.0, 1.0), (-1.0, -1.0)


def _if_less(a: Interval, b: Interval) -> Interval:
    return _ONE if a[1] <= b[0] else _ZERO if a[0] > b[1] else (0.0, 1.0)


def _unless_less(a: Interval, b: Interval) -> Interval:
    return iv.subtract(_ONE, _if_less(a, b))


def _flat(result: Interval) -> Interval:
    if result[0] != result[1]:
        raise MayNotBeFinite
    return _ZERO


def _of_condition(op: str, *operands: Interval) -> Interval:
    return _flat(iv.INTERVAL_OPERATIONS[op](*operands))


def _of_asin(x: Interval) -> Interval:
    return iv.divide(_ONE, iv.sqrt(iv.subtract(_ONE, iv.square(x))))


def _of_angle(top: Interval, y: Interval, x: Interval) -> Interval:
    if iv.meets_cut(y, x):
        raise MayNotBeFinite
    return iv.divide(top, iv.add(iv.square(x), iv.square(y)))


def _of_length(length: Interval, side: Interval) -> Interval:
    return (-1.0, 1.0) if length[0] <= 0.0 else iv.divide(side, length)


# For each operand, the slope with respect to it, from the ranges of all the operands.
SLOPES: dict[str, tuple[Callable[..., Interval], ...]] = {
    "+": (lambda a, b: _ONE, lambda a, b: _ONE),
    "-": (lambda a, b: _ONE, lambda a, b: _MINUS_ONE),
    "*": (lambda a, b: b, lambda a, b: a),
    "/": (
        lambda a, b: iv.divide(_ONE, b),
        lambda a, b: iv.negate(iv.divide(iv.divide(a, b), b)),
    ),
    "^": (
        lambda a, b: iv.multiply(b, iv.power(a, iv.subtract(b, _ONE))),
        lambda a, b: iv.multiply(iv.power(a, b), iv.log(a)),
    ),
    "neg": (lambda x: _MINUS_ONE,),
    "sin": (lambda x: iv.cos(x),),
    "cos": (lambda x: iv.negate(iv.sin(x)),),
    "tan": (lambda x: iv.add(_ONE, iv.square(iv.tan(x))),),
    "asin": (_of_asin,),
    "acos": (lambda x: iv.negate(_of_asin(x)),),
    "atan": (lambda x: iv.divide(_ONE, iv.add(_ONE, iv.square(x))),),
    "atan2": (lambda y, x: _of_angle(x, y, x), lambda y, x: _of_angle(iv.negate(y), y, x)),
    "exp": (lambda x: iv.exp(x),),
    "log": (lambda x: iv.divide(_ONE, x),),
    "sqrt": (lambda x: iv.divide((0.5, 0.5), iv.sqrt(x)),),
    "abs": (lambda x: _ONE if x[0] >= 0.0 else _MINUS_ONE if x[1] <= 0.0 else (-1.0, 1.0),),
    "sign": (lambda x: _flat(iv.sign(x)),),
    "floor": (lambda x: _flat(iv.floor(x)),),
    "sinh": (lambda x: iv.cosh(x),),
    "cosh": (lambda x: iv.sinh(x),),
    "tanh": (lambda x: iv.subtract(_ONE, iv.square(iv.tanh(x))),),
    "hypot": (
        lambda a, b: _of_length(iv.hypot(a, b), a),
        lambda a, b: _of_length(iv.hypot(a, b), b),
    ),
    "min": (lambda a, b: _if_less(a, b), lambda a, b: _unless_less(a, b)),
    "max": (lambda a, b: _unless_less(a, b), lambda a, b: _if_less(a, b)),
    "clip": (
        lambda x, a, b: iv.multiply(_unless_less(x, a), _if_less(iv.maximum(x, a), b)),
        lambda x, a, b: iv.multiply(_if_less(x, a), _if_less(iv.maximum(x, a), b)),
        lambda x, a, b: _unless_less(iv.maximum(x, a), b),
    ),
    "where": (lambda c, a, b: _flat(c), lambda c, a, b: c, lambda c, a, b: iv.subtract(_ONE, c)),
    **{op: (partial(_of_condition, op),) * count for op, count in CONDITIONS.items()},
}


def mean_value_form(
    part: Part, target: int, ranges: Mapping[int, Interval], centre: Mapping[int, float]
) -> tuple[Interval, list[Interval]]:
    """An enclosure of the slot `target`, and its slope for each input, by one pass backwards.

    `ranges` enclose the slots over a cell, and `centre` has their values at a point of it. Raises
    `MayNotBeFinite` if a slope has no bound.
    """
    slopes = {target: _ONE}
    rounding = 0.0
    for slot, (op, args, _) in reversed(part.steps):
        if slot not in slopes:
            continue
        if op == "where":
            taken = args[1] if _known(ranges, args[0])[0] else args[2]
            _flat(ranges[args[0]])
            slopes[taken] = iv.add(slopes.get(taken, _ZERO), slopes[slot])
            continue
        operands = [_known(ranges, arg) for arg in args]
        error = iv.POWER_ERROR * iv.magnitude(_known(ranges, slot)) + iv.UNDERFLOW_ERROR
        rounding += 2 * error * iv.magnitude(slopes[slot])  # once at the centre, and once at x
        for arg, slope_of in zip(args, SLOPES[op], strict=True):
            if arg not in part.numbers:
                local = slope_of(*operands)
                slope = slopes[slot] if local is _ONE else iv.multiply(slopes[slot], local)
                slopes[arg] = iv.add(slopes[arg], slope) if arg in slopes else slope
    total = iv.add((centre[target], centre[target]), (-rounding, rounding))
    gradient = [slopes.get(slot, _ZERO) for slot in part.inputs]
    for slot, slope in zip(part.inputs, gradient, strict=True):
        offset = iv.subtract(ranges[slot], (centre[slot], centre[slot]))
        total = iv.add(total, iv.multiply(slope, offset))
    return iv.intersect(total, ranges[target]), gradient


def _known(ranges: Mapping[int, Interval], slot: int) -> Interval:
    if slot not in ranges:  # it is in a branch that could not be enclosed over this cell
        raise MayNotBeFinite
    return ranges[slot]
