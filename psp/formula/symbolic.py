"""Formulas as SymPy expressions, built node by node: no text goes to SymPy's parser."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import sympy

from psp_control.psp.formula.evaluate import PYTHON_COMPARISONS, PYTHON_OPERATORS, interpret
from psp_control.psp.formula.functions import DEFINITIONS
from psp_control.psp.formula.nodes import Formula, names


def _in_sympy(name: str) -> Callable[..., Any]:
    spelt = DEFINITIONS[name].sympy or name
    return getattr(sympy, spelt) if isinstance(spelt, str) else partial(spelt, sympy)


SYMPY_OPERATIONS: dict[str, Callable[..., Any]] = {
    **PYTHON_OPERATORS,
    **{name: _in_sympy(name) for name in DEFINITIONS},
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
