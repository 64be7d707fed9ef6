"""What the targets ask for, as errors that are smooth where they vanish."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from psp_control.psp.formula.nodes import Call, Const, Formula, call, whole_exponent
from psp_control.simulation.problem.model import Condition


class Aim(NamedTuple):
    """`error` is 0 in the middle of a target, and about `tolerance` at its edge."""

    error: Formula
    tolerance: float


def aims_of(targets: Iterable[Condition]) -> list[Aim]:
    """A band aims at its middle, and a norm at 0 in each part. A bare limit has no aim."""
    aims = []
    for target in targets:
        reach = target.high + target.tolerance
        parts = parts_of_norm(target.formula, reach) if target.low <= 0 < reach < math.inf else []
        if parts:
            aims += parts
        elif math.isfinite(target.high - target.low):
            error = call("-", target.formula, (target.low + target.high) / 2)
            aims.append(Aim(error, (target.high - target.low) / 2 + target.tolerance))
    return aims


def parts_of_norm(formula: Formula, reach: float) -> list[Aim]:
    """The parts that vanish with a norm or a sum of squares. Empty, if it is no such thing.

    Each has the value at which it alone would bring the formula to `reach`.
    """
    if not isinstance(formula, Call):
        return []
    first, last = formula.args[0], formula.args[-1]
    if formula.op in ("+", "max"):
        sides = [parts_of_norm(side, reach) for side in formula.args]
        return sides[0] + sides[1] if all(sides) else []
    if formula.op in ("abs", "hypot"):
        return [aim for a in formula.args for aim in parts_of_norm(a, reach) or [Aim(a, reach)]]
    if formula.op == "sqrt" or (formula.op == "^" and last == Const(0.5)):
        return parts_of_norm(first, reach * reach)
    power = 2 if formula.op == "*" and first == last else whole_exponent(formula) or 0
    if power > 0 and power % 2 == 0:
        root = reach ** (1 / power)
        return parts_of_norm(first, root) or [Aim(first, root)]
    if formula.op == "*" and isinstance(first, Const) and first.value > 0:
        return parts_of_norm(last, reach / first.value)
    if formula.op in ("*", "/") and isinstance(last, Const) and last.value > 0:
        return parts_of_norm(first, reach / last.value if formula.op == "*" else reach * last.value)
    return []
