"""The mean-value form: f(x) lies in f(c) + gradient*(x - c).

Plain intervals forget that the two x of x^2 - 2*x*y are the same, and their excess only halves with
the box. This form's excess falls fourfold. Each step's rounding counts as one more input.
"""

from collections.abc import Callable, Mapping
from functools import partial

from psp_control.psp.formula import interval_math as iv
from psp_control.psp.formula.functions import DEFINITIONS
from psp_control.psp.formula.interval_math import MINUS_ONE, ONE, ZERO, Interval, MayNotBeFinite
from psp_control.psp.formula.intervals import INTERVAL_OPERATIONS
from psp_control.psp.formula.nodes import CONDITIONS
from psp_control.psp.formula.tape import Part


def _of_condition(op: str, *operands: Interval) -> Interval:
    return iv.flat(INTERVAL_OPERATIONS[op](*operands))


# For each operand, the slope with respect to it, from the ranges of all the operands.
SLOPES: dict[str, tuple[Callable[..., Interval], ...]] = {
    "+": (lambda a, b: ONE, lambda a, b: ONE),
    "-": (lambda a, b: ONE, lambda a, b: MINUS_ONE),
    "*": (lambda a, b: b, lambda a, b: a),
    "/": (
        lambda a, b: iv.divide(ONE, b),
        lambda a, b: iv.negate(iv.divide(iv.divide(a, b), b)),
    ),
    "^": (
        lambda a, b: iv.multiply(b, iv.power(a, iv.subtract(b, ONE))),
        lambda a, b: iv.multiply(iv.power(a, b), iv.log(a)),
    ),
    "neg": (lambda x: MINUS_ONE,),
    **{name: function.derivatives for name, function in DEFINITIONS.items()},
    "where": (lambda c, a, b: iv.flat(c), lambda c, a, b: c, lambda c, a, b: iv.subtract(ONE, c)),
    **{op: (partial(_of_condition, op),) * count for op, count in CONDITIONS.items()},
}


def mean_value_form(
    part: Part, target: int, ranges: Mapping[int, Interval], centre: Mapping[int, float]
) -> tuple[Interval, list[Interval]]:
    """An enclosure of the slot `target`, and its slope for each input, by one pass backwards.

    `ranges` enclose the slots over a cell, and `centre` has their values at a point of it. Raises
    `MayNotBeFinite` if a slope has no bound.
    """
    adjoints = {target: ONE}
    rounding = 0.0
    for slot, (op, args, _) in reversed(part.steps):
        if slot not in adjoints:
            continue
        if op == "where":
            taken = args[1] if _known(ranges, args[0])[0] else args[2]
            iv.flat(ranges[args[0]])
            adjoints[taken] = iv.add(adjoints.get(taken, ZERO), adjoints[slot])
            continue
        operands = [_known(ranges, arg) for arg in args]
        error = iv.POWER_ERROR * iv.magnitude(_known(ranges, slot)) + iv.UNDERFLOW_ERROR
        rounding += 2 * error * iv.magnitude(adjoints[slot])  # once at the centre, and once at x
        for arg, slope_of in zip(args, SLOPES[op], strict=True):
            if arg not in part.numbers:
                local = slope_of(*operands)
                slope = adjoints[slot] if local is ONE else iv.multiply(adjoints[slot], local)
                adjoints[arg] = iv.add(adjoints[arg], slope) if arg in adjoints else slope
    total = iv.add((centre[target], centre[target]), (-rounding, rounding))
    gradient = [adjoints.get(slot, ZERO) for slot in part.inputs]
    for slot, slope in zip(part.inputs, gradient, strict=True):
        offset = iv.subtract(ranges[slot], (centre[slot], centre[slot]))
        total = iv.add(total, iv.multiply(slope, offset))
    return iv.intersect(total, ranges[target]), gradient


def _known(ranges: Mapping[int, Interval], slot: int) -> Interval:
    if slot not in ranges:  # it is in a branch that could not be enclosed over this cell
        raise MayNotBeFinite
    return ranges[slot]
