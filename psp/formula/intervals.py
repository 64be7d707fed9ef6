"""The operations of a formula, on intervals. `interval_math` says what an interval promises."""

import math
from collections.abc import Callable

from psp_control.psp.formula import interval_math as iv
from psp_control.psp.formula.functions import DEFINITIONS
from psp_control.psp.formula.interval_math import Interval, MayNotBeFinite
from psp_control.psp.formula.nodes import COMPARISONS

__all__ = ["INTERVAL_OPERATIONS", "Interval", "MayNotBeFinite", "may_jump"]

INTERVAL_OPERATIONS: dict[str, Callable[..., Interval]] = {
    "+": iv.add,
    "-": iv.subtract,
    "*": iv.multiply,
    "/": iv.divide,
    "^": iv.power,
    "neg": iv.negate,
    **{name: function.interval for name, function in DEFINITIONS.items()},
    "where": iv.where,  # of two finite branches. `guards` looks only at the one that is taken
    "<": iv.less,
    "<=": iv.at_most,
    ">": lambda x, y: iv.less(y, x),
    ">=": lambda x, y: iv.at_most(y, x),
    "and": iv.minimum,
    "or": iv.maximum,
    "not": lambda x: (1.0 - x[1], 1.0 - x[0]),
}


def may_jump(op: str, result: Interval, *args: Interval) -> bool:
    if op == "atan2":
        return iv.meets_cut(*args)
    if op == "where":
        return args[0][0] != args[0][1]
    if op == "wrap":
        return result[1] - result[0] >= math.tau
    return op in ("sign", "floor", *COMPARISONS) and result[0] != result[1]
