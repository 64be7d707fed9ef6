"""Evaluate a formula with NumPy, which defines what every operation means, or another algebra."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from psp_control.psp.formula.functions import DEFINITIONS
from psp_control.psp.formula.nodes import DELAY, Const, Formula, Name, Recurring
from psp_control.psp.formula.tables import Table

# For an algebra that overloads Python's operators, such as SymPy or CasADi.
PYTHON_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "neg": operator.neg,
}
PYTHON_COMPARISONS: dict[str, Callable[..., Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def _where(condition: Any, yes: Any, no: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition, yes, no))[()]


def _comparison(holds: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, holds(a, b))[()]


NUMPY_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.float_power,  # np.power turns x^0.5 into sqrt, which differs at -inf
    "neg": np.negative,
    **{name: function.numpy for name, function in DEFINITIONS.items()},
    "where": _where,
    **{op: _comparison(holds) for op, holds in PYTHON_COMPARISONS.items()},
    "and": lambda a, b: _where(a, b, 0.0),
    "or": lambda a, b: _where(a, 1.0, b),
    "not": lambda a: np.subtract(1.0, a),
}


def evaluate(formula: Formula, values: Mapping[str, Any]) -> Any:
    """The formula's value for scalars or arrays. NaN and infinity pass through silently."""
    with np.errstate(all="ignore"):
        return interpret(formula, values, NUMPY_OPERATIONS)


def interpret(
    formula: Formula,
    values: Mapping[str, Any],
    operations: Mapping[str, Callable[..., Any]],
    number: Callable[[float], Any] = float,
) -> Any:
    """Fold the tree with the given operations: those of SymPy or CasADi, say.

    A table that is not among them is evaluated by NumPy. A delay gives its signal, as at rest,
    and an operator in a loop its first value.
    """
    if isinstance(formula, Const):
        return number(formula.value)
    if isinstance(formula, Name):
        return values[formula.name]
    if isinstance(formula.op, Recurring):
        return number(0.0)
    args = [interpret(arg, values, operations, number) for arg in formula.args]
    if (operation := operations.get(formula.op)) is not None:
        return operation(*args)
    if formula.op == DELAY:
        return args[0]
    if isinstance(formula.op, Table):
        return formula.op(*args)
    raise KeyError(formula.op)
