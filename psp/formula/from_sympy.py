"""SymPy expressions as formulas, read node by node."""

import math
import re
from collections.abc import Callable, Collection, Sequence
from functools import partial, reduce
from typing import Any

import sympy
from sympy.core.function import AppliedUndef
from sympy.logic.boolalg import BooleanFunction

from psp_control.psp.errors import InputError
from psp_control.psp.formula.functions import DEFINITIONS
from psp_control.psp.formula.nodes import COMPARISONS, DELAY, FUNCTIONS, Const, Formula, Name, call
from psp_control.psp.formula.printer import to_text
from psp_control.psp.formula.tokens import is_name, plain

_LONGEST_CHAIN = 50  # operands; a longer sum is halved, to stay within the parser's depth

_TRANSLATIONS: dict[str, Callable[..., Formula]] = {
    **{
        spelt: partial(call, name)
        for name, function in DEFINITIONS.items()
        if isinstance(spelt := function.sympy or name, str)
    },
    "Min": lambda *args: _chain("min", args),
    "Max": lambda *args: _chain("max", args),
    "sec": lambda x: call("/", 1, call("cos", x)),
    "csc": lambda x: call("/", 1, call("sin", x)),
    "cot": lambda x: call("/", call("cos", x), call("sin", x)),
    "ceiling": lambda x: call("neg", call("floor", call("neg", x))),
    "Mod": lambda a, b: call("-", a, call("*", b, call("floor", call("/", a, b)))),
    "UnevaluatedExpr": lambda x: x,
}
_MENDS = {
    "Integral": "Make the integral a state, with the integrand as its rate.",
    "Derivative": "Work it out first, with .doit().",
    "Quantity": "Give plain numbers, and put the unit under the key `unit`.",
}


class SympyReader:
    """One for each problem, so that two symbols never come to share a name."""

    def __init__(self, tables: Collection[str] = ()) -> None:
        self.tables = tables
        self.spellings: dict[str, str] = {}  # SymPy's, by our names
        self.dummies: dict[str, Any] = {}  # by our names. Two of one spelling are still two

    def text(self, expression: Any) -> str:
        """A formula, a comparison or an infinite bound, as a problem file has it."""
        if expression in (sympy.oo, -sympy.oo):
            return str(float(expression))
        if isinstance(expression, sympy.Rel):
            return f"{self.text(expression.lhs)} {expression.rel_op} {self.text(expression.rhs)}"
        return to_text(self.formula(expression))

    def name(self, symbol: Any) -> str:
        """x and x(t) are x, and the derivatives of x(t) are x_dot, x_ddot and so on."""
        if not _is_variable(symbol):
            raise InputError(f"{str(symbol)[:60]} cannot be a name. Give text or a symbol.")
        if isinstance(symbol, sympy.Derivative):
            name = f"{self.name(symbol.expr)}_{'d' * symbol.derivative_count}ot"
            spelling = name
        else:
            spelling = str(symbol) if isinstance(symbol, sympy.Dummy) else symbol.name
            name = plain(re.sub(r"[\\{}]", "", spelling))  # as in \theta_{1}
        if not is_name(name) or name in ("pi", "π"):
            raise InputError(
                f"the symbol {spelling!r} needs another name: a letter or _, then letters, digits "
                "or _, and not pi."
            )
        if (other := self.spellings.setdefault(name, spelling)) != spelling:
            raise InputError(
                f"the symbols {other} and {spelling} would both be {name}. Rename one."
            )
        dummy = symbol if isinstance(symbol, sympy.Dummy) else None
        if self.dummies.setdefault(name, dummy) != dummy:
            raise InputError(
                f"two different symbols are both called {spelling}, as a Dummy equals no other. "
                "Rename one."
            )
        return name

    def formula(self, node: Any) -> Formula:
        kind = type(node).__name__
        if _is_variable(node):
            return Name(self.name(node))
        if node.is_Atom and node.is_number:
            return _number(node)
        if node.is_Add:
            return self._sum(node.as_ordered_terms())
        if node.is_Mul or node.is_Pow:
            return self._product(node)
        if isinstance(node, AppliedUndef):
            return self._users_function(node)
        if isinstance(node, sympy.Heaviside):
            signal, at_zero = [*node.args, sympy.S.Half][:2]
            return _step(self.formula(signal), self.formula(at_zero))
        if isinstance(node, sympy.Piecewise):
            return self._piecewise(node)
        if kind not in _TRANSLATIONS:
            mend = _MENDS.get(kind, f"Write it with {', '.join(FUNCTIONS)}, or as a table.")
            raise InputError(f"formulas have no function {kind}, as in {str(node)[:80]}. {mend}")
        return _TRANSLATIONS[kind](*map(self.formula, node.args))

    def _piecewise(self, node: Any) -> Formula:
        *pieces, (last, otherwise) = node.args
        covered = sympy.Or(*[condition for _, condition in node.args])
        if otherwise != sympy.true and sympy.simplify(covered) != sympy.true:
            raise InputError(
                f"{str(node)[:80]} may have no value. End it with a piece (value, True)."
            )
        formula = self.formula(last)
        for value, condition in reversed(pieces):
            formula = call("where", self._condition(condition), self.formula(value), formula)
        return formula

    def _condition(self, node: Any) -> Formula:
        if isinstance(node, sympy.Rel):
            sides = self.formula(node.lhs), self.formula(node.rhs)
            if node.rel_op in COMPARISONS:
                return call(node.rel_op, *sides)
            equal = call("and", call("<=", *sides), call(">=", *sides))
            return equal if node.rel_op == "==" else call("not", equal)
        if isinstance(node, sympy.And | sympy.Or):
            word, parts = type(node).__name__.lower(), map(self._condition, reversed(node.args))
            return reduce(lambda rest, first: call(word, first, rest), parts)
        if isinstance(node, sympy.Not):
            return call("not", self._condition(node.args[0]))
        if isinstance(node, BooleanFunction) and (plainer := node.to_nnf()) != node:
            return self._condition(plainer)
        raise InputError(f"{str(node)[:80]} is no condition. Compare with <, <=, > or >=.")

    def _sum(self, terms: Sequence[Any]) -> Formula:
        if len(terms) > _LONGEST_CHAIN:
            half = len(terms) // 2
            return call("+", self._sum(terms[:half]), self._sum(terms[half:]))
        total = self.formula(terms[0])
        for term in terms[1:]:
            negative = term.as_coeff_Mul()[0].is_negative
            total = call("-" if negative else "+", total, self.formula(-term if negative else term))
        return total

    def _product(self, node: Any) -> Formula:
        coefficient, factors = node.as_coeff_mul()
        above = [_number(abs(coefficient.numerator))] if abs(coefficient.numerator) != 1 else []
        below = [_number(coefficient.denominator)] if coefficient.denominator != 1 else []
        for factor in factors:
            if not factor.is_Pow:
                above.append(self.formula(factor))
            elif factor.exp.is_Number and factor.exp.is_negative:
                below.append(self._power(factor.base, -factor.exp))
            else:
                above.append(self._power(factor.base, factor.exp))
        above = above or [Const(1.0)]
        if coefficient < 0:
            above[0] = call("neg", above[0])
        return call("/", _chain("*", above), _chain("*", below)) if below else _chain("*", above)

    def _power(self, base: Any, exponent: Any) -> Formula:
        if exponent == 1:
            return self.formula(base)
        if exponent == sympy.S.Half:
            return call("sqrt", self.formula(base))
        return call("^", self.formula(base), self.formula(exponent))

    def _users_function(self, node: Any) -> Formula:
        """A table, a delay, or x(t - T)."""
        if node.name in (*self.tables, DELAY):
            return call(node.name, *map(self.formula, node.args))
        for time in filter(_is_time, node.free_symbols if len(node.args) == 1 else ()):
            if not (ago := time - node.args[0]).has(time):
                return call(DELAY, self.formula(node.func(time)), self.formula(ago))
        raise InputError(
            f"formulas have no function {node.name}, as in {str(node)[:80]}. Substitute its "
            "formula, or give it under `tables`. A state or a control is a function of t alone."
        )


def _is_time(node: Any) -> bool:
    return isinstance(node, sympy.Symbol) and node.name == "t"


def _is_variable(node: Any) -> bool:
    if isinstance(node, sympy.Derivative):
        of_time = all(map(_is_time, node.variables))
        return of_time and isinstance(node.expr, AppliedUndef) and _is_variable(node.expr)
    if isinstance(node, AppliedUndef):
        return len(node.args) == 1 and _is_time(node.args[0])
    return isinstance(node, sympy.Symbol)


def _number(number: Any) -> Formula:
    number = sympy.S(number)
    if not number.is_real or not math.isfinite(float(number)):
        raise InputError(f"{str(number)[:40]} is no finite real number.")
    return Const(float(number))


def _chain(op: str, operands: Sequence[Formula]) -> Formula:
    return reduce(partial(call, op), operands)


def _step(x: Formula, at_zero: Formula) -> Formula:
    side = call("sign", x)
    if at_zero == Const(0.5):
        return call("/", call("+", 1, side), 2)
    return call("+", call("max", side, 0), call("*", at_zero, call("-", 1, call("abs", side))))
