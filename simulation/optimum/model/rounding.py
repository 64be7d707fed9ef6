"""Formulas as CasADi expressions, with chosen corners rounded off."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from psp_control.psp.formula.evaluate import PYTHON_COMPARISONS, PYTHON_OPERATORS
from psp_control.psp.formula.nodes import (
    COMPARISONS,
    DELAY,
    Call,
    Const,
    Formula,
    Name,
    call,
    walk,
    whole_exponent,
    without_clip,
)
from psp_control.psp.formula.tables import Table
from psp_control.simulation.optimum.model.bends import (
    blend,
    rounded_max,
    rounded_root,
    rounded_sign,
)
from psp_control.simulation.optimum.model.lookups import look_up

Widths = Mapping[Formula, float]  # by corner, in the units of its `distance`; a table's is relative

_SAME_NAME = ("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "exp", "log", "sign", "floor")
OPERATIONS: dict[str, Callable[..., Any]] = {
    **PYTHON_OPERATORS,
    "sqrt": lambda x: ca.sqrt(x + 1e-40),  # keeps the slope of a speed finite at rest
    "abs": ca.fabs,
    "hypot": lambda a, b: ca.sqrt(a * a + b * b + 1e-40),
    "sinh": ca.sinh,
    "cosh": ca.cosh,
    "tanh": ca.tanh,
    "min": ca.fmin,
    "max": ca.fmax,
    "clip": lambda x, low, high: ca.fmin(ca.fmax(x, low), high),
    "wrap": lambda x: ca.atan2(ca.sin(x), ca.cos(x)),
    **{name: getattr(ca, name) for name in _SAME_NAME},
    # A rounded comparison lies between 0 and 1, so the logic is that of shares.
    **PYTHON_COMPARISONS,
    "where": blend,
    "and": lambda a, b: blend(a, b, 0),
    "or": lambda a, b: blend(a, 1, b),
    "not": lambda a: 1 - a,
}
_CORNERS = ("abs", "sign", "min", "max", *COMPARISONS)
_NOT_FINITE_EVERYWHERE = ("/", "^", "sqrt", "log", "asin", "acos", "atan2")


def corners_of(formulas: Iterable[Formula]) -> list[Call]:
    nodes = (node for formula in formulas for _, node in walk(without_clip(formula)))
    return list(
        dict.fromkeys(
            node
            for node in nodes
            if isinstance(node, Call) and (node.op in _CORNERS or is_norm(node) or is_lookup(node))
        )
    )


def distance(corner: Call) -> Formula:
    """What is 0 at the corner."""
    if corner.op in ("min", "max", *COMPARISONS):
        return call("-", *corner.args)
    return corner if is_norm(corner) else corner.args[0]


def is_lookup(node: Call) -> bool:
    return isinstance(node.op, Table)


def is_norm(formula: Formula) -> bool:
    if not isinstance(formula, Call):
        return False
    is_root = formula.op == "sqrt" or (formula.op == "^" and formula.args[1] == Const(0.5))
    return formula.op == "hypot" or (is_root and _is_sum_of_squares(formula.args[0]))


def _is_sum_of_squares(formula: Formula) -> bool:
    """Weights are taken to be positive, since the root of the sum would otherwise be NaN."""
    if not isinstance(formula, Call):
        return False
    first, last = formula.args[0], formula.args[-1]
    if formula.op == "+":
        return _is_sum_of_squares(first) and _is_sum_of_squares(last)
    if formula.op == "*":
        return first == last or _is_sum_of_squares(first) or _is_sum_of_squares(last)
    if formula.op == "/":
        return _is_sum_of_squares(first)
    return whole_exponent(formula) in (2, 4, 6, 8)


def to_casadi(formula: Formula, symbols: Mapping[str, ca.SX], widths: Widths) -> ca.SX:
    def fold(node: Formula) -> ca.SX:
        if isinstance(node, Const):
            return ca.SX(node.value)
        if isinstance(node, Name):
            return symbols[node.name]
        if node.op == DELAY:  # trial flights ignore it. The solver has `dead_time.py`
            return fold(node.args[0])
        if node.op == "where":
            condition, *branches = node.args
            return _switch(fold(condition), *(_branch(b, symbols, widths) for b in branches))
        args = [fold(arg) for arg in node.args]
        if isinstance(node.op, Table):
            return look_up(node.op, args, widths.get(node, 0.0))
        if widths and node.op not in "+-*/" and node in widths:
            return _rounded(node.op, args, widths[node])
        return OPERATIONS[node.op](*args)

    return fold(without_clip(formula))


class _Branch(NamedTuple):
    value: ca.SX
    finite: ca.SX | bool


def _branch(formula: Formula, symbols: Mapping[str, ca.SX], widths: Widths) -> _Branch:
    """Where it is not finite, it is cut off from what it reads, or its slope would spoil theirs."""
    value = to_casadi(formula, symbols, widths)
    calls = (node for _, node in walk(formula) if isinstance(node, Call))
    if not any(node.op in _NOT_FINITE_EVERYWHERE for node in calls):
        return _Branch(value, True)
    finite, read = ca.fabs(value) < ca.inf, ca.veccat(ca.SX(0, 1), *ca.symvar(value))
    return _Branch(ca.substitute(value, read, ca.if_else(finite, read, 0 * read)), finite)


def _switch(share: ca.SX, taken: _Branch, other: _Branch) -> ca.SX:
    """Within a rounded switch, a branch that is not finite leaves all to the other."""
    inside = ca.logic_and(share > 0, share < 1)
    mixed = ca.if_else(taken.finite, ca.if_else(other.finite, share, 1), 0)
    first, second = (ca.if_else(b.finite, b.value, np.nan) for b in (taken, other))
    return blend(ca.if_else(inside, mixed, share), first, second)


def _rounded(op: str, args: list[ca.SX], width: float) -> ca.SX:
    first, last = args[0], args[-1]
    if op in COMPARISONS:
        return (1 + rounded_sign(first - last if ">" in op else last - first, width)) / 2
    if op == "sign":
        return rounded_sign(first, width)
    if op == "max":
        return rounded_max(first, last, width)
    if op == "min":
        return -rounded_max(-first, -last, width)
    square = {"abs": first**2, "hypot": first**2 + last**2}.get(op, first)
    return rounded_root(square, OPERATIONS[op](*args), width)
