"""Formulas as SymPy expressions, built node by node: no text goes to SymPy's parser."""

import math
from collections.abc import Callable
from typing import Any

import sympy

from psp_control.psp.formula.evaluate import PYTHON_COMPARISONS, PYTHON_OPERATORS, interpret
from psp_control.psp.formula.nodes import FUNCTIONS, Formula, names

SYMPY_OPERATIONS: dict[str, Callable[..., Any]] = {
    **PYTHON_OPERATORS,
    **{name: getattr(sympy, name) for name in FUNCTIONS if hasattr(sympy, name)},
    "abs": sympy.Abs,
    "min": sympy.Min,
    "max": sympy.Max,
    "hypot": lambda a, b: sympy.sqrt(a**2 + b**2),
    "clip": lambda x, low, high: sympy.Min(sympy.Max(x, low), high),
    "where": lambda condition, a, b: sympy.Piecewise((a, condition), (b, True)),
    **PYTHON_COMPARISONS,
    "and": sympy.And,
    "or": sympy.Or,
    "not": sympy.Not,
}


def to_sympy(formula: Formula) -> Any:
    symbols = {name: sympy.Symbol(name, real=True) for name in names(formula)}
    return interpret(formula, symbols, SYMPY_OPERATIONS, _number)


def _number(value: float) -> Any:
    if abs(value) == math.pi:
        return sympy.pi if value > 0 else -sympy.pi
    return sympy.Integer(int(value)) if value in range(-8, 9) else sympy.Float(value)
