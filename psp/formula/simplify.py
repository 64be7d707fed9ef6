"""Make a formula smaller without changing its values.

Numbers are folded, like terms and factors are merged, and constant factors move outwards until
they meet. Wherever the formula is finite, the result agrees with it to rounding error.
"""

import math
from functools import reduce
from typing import NamedTuple

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.functions import DEFINITIONS
from psp_control.psp.formula.memory import MEMORY_OPERATORS
from psp_control.psp.formula.nodes import (
    COMPARISONS,
    OPPOSITES,
    Call,
    Const,
    Formula,
    Name,
    call,
    constants_of,
    size,
    whole_exponent,
)

_TYPED_PI = 1e-13  # the relative error of twelve digits of pi

_Product = tuple[tuple[Formula, int], ...]  # factors, with their whole exponents


class _Sum(NamedTuple):
    number: float
    terms: dict[_Product, float]  # with their coefficients, none of them zero


def simplify(formula: Formula) -> Formula:
    try:
        simpler = _write(_read(formula))
    except (ArithmeticError, ValueError):
        return formula
    finite = all(map(math.isfinite, constants_of(simpler)))
    return simpler if finite and size(simpler) <= size(formula) else formula


def _read(node: Formula) -> _Sum:
    if isinstance(node, Const):
        return _Sum(node.value, {})
    if isinstance(node, Name):
        return _term(1.0, node)
    op, args = node.op, [_read(arg) for arg in node.args]
    if op in MEMORY_OPERATORS:
        return _with_memory(op, args[0], node.args[1:])
    if op in ("where", "and", "or") and (decided := _decided(op, args)) is not None:
        return decided
    if not any(arg.terms for arg in args):
        value = float(evaluate(call(op, *[arg.number for arg in args]), {}))
        if not math.isfinite(value):
            raise ValueError("a constant part is not finite")
        return _Sum(value, {})
    if op == "neg":
        return _times(args[0], -1.0)
    if op in "+-":
        return _add(args[0], args[1] if op == "+" else _times(args[1], -1.0))
    if op in "*/":
        return _multiply([(args[0], 1), (args[1], 1 if op == "*" else -1)])
    if exponent := whole_exponent(node):
        return _multiply([(args[0], exponent)])
    return _function(op, args)


def _decided(op: str, args: list[_Sum]) -> _Sum | None:
    """The argument that gives the result, if it is always the same one."""
    if op == "where" and not args[0].terms:
        return args[1] if args[0].number else args[2]
    if args[-1] == args[-2]:
        return args[-1]
    for fixed, other in (args, args[::-1]) if op != "where" else ():
        if not fixed.terms:
            return other if bool(fixed.number) == (op == "and") else fixed
    return None


def _term(coefficient: float, factor: Formula) -> _Sum:
    return _Sum(0.0, {((factor, 1),): coefficient})


def _add(left: _Sum, right: _Sum) -> _Sum:
    terms = dict(left.terms)
    for product, coefficient in right.terms.items():
        terms[product] = terms.get(product, 0.0) + coefficient
    return _Sum(left.number + right.number, {p: c for p, c in terms.items() if c})


def _times(value: _Sum, factor: float) -> _Sum:
    if abs(factor) not in (0, 1) and sum(abs(c) == 1 for c in value.terms.values()) > 1:
        return _term(factor, _write(value))  # multiplying out would add nodes
    return _Sum(value.number * factor, {p: c * factor for p, c in value.terms.items() if factor})


def _split(value: _Sum) -> tuple[float, _Sum]:
    """A positive factor, and what is left. One of its coefficients is then ±1."""
    sizes = [abs(c) for c in value.terms.values()]
    factor = 1.0 if 1 in sizes or not sizes else sizes[0]
    return factor, _Sum(value.number / factor, {p: c / factor for p, c in value.terms.items()})


def _multiply(parts: list[tuple[_Sum, int]]) -> _Sum:
    coefficient = math.prod(value.number**n for value, n in parts if not value.terms)
    varying = [(value, n) for value, n in parts if value.terms]
    if len(varying) == 1 and varying[0][1] == 1:
        return _times(varying[0][0], coefficient)
    powers: dict[Formula, int] = {}
    for value, exponent in varying:
        if len(value.terms) == 1 and not value.number:
            ((product, factor),) = value.terms.items()
        else:
            factor, rest = _split(value)
            if rest.number <= 0 and max(rest.terms.values()) < 0:
                factor, rest = -factor, _times(rest, -1.0)
            product = ((_write(rest), 1),)
        coefficient *= factor**exponent
        for base, n in product:
            powers[base] = powers.get(base, 0) + n * exponent
    product = tuple((base, n) for base, n in _merged(powers).items() if n)
    return _Sum(0.0, {product: coefficient}) if product and coefficient else _Sum(coefficient, {})


def _real_power(factor: Formula) -> tuple[Formula, float] | None:
    """Its base and exponent, if that is no whole number. The base is then never negative."""
    if isinstance(factor, Call) and factor.op == "^" and isinstance(factor.args[1], Const):
        exponent = factor.args[1].value
        return (factor.args[0], exponent) if exponent % 1 else None
    return None


def _merged(powers: dict[Formula, int]) -> dict[Formula, int]:
    """With x^0.3/x^0.8 as one power."""
    by_base: dict[Formula, dict[Formula, float]] = {}
    for factor, n in powers.items():
        if power := _real_power(factor):
            by_base.setdefault(power[0], {})[factor] = n * power[1]
    for base, exponents in by_base.items():
        exponents |= {base: powers[base]} if base in powers else {}
        if len(exponents) > 1 and (total := sum(exponents.values())) % 1:
            others = {factor: n for factor, n in powers.items() if factor not in exponents}
            powers = {call("^", base, total): 1, **others}
    return powers


def _with_memory(op: str, signal: _Sum, numbers: tuple[Formula, ...]) -> _Sum:
    """The operators are linear, but for a clamped integral. A filter starts at its signal."""
    if op == "integral" and numbers:
        return _term(1.0, call(op, _write(signal), *numbers))
    if not signal.terms and (op in ("lag", "notch", "derivative") or not signal.number):
        return _Sum(0.0, {}) if op == "derivative" else signal
    factor, rest = _split(signal._replace(number=0.0) if op == "derivative" else signal)
    return _term(factor, call(op, _write(rest), *numbers))


def _function(op: str, args: list[_Sum]) -> _Sum:
    last = args[-1]
    factor, rest = _split(next(arg for arg in args if arg.terms))
    if op == "sqrt" and isinstance(square := _write(rest), Call) and whole_exponent(square) == 2:
        return _term(math.sqrt(factor), call("abs", square.args[0]))
    if op == "atan2" and not last.terms and last.number > 0:
        return _term(1.0, call("atan", _write(_times(args[0], 1 / last.number))))
    if op == "abs" and isinstance(inner := _write(rest), Call) and inner.op in ("abs", "sqrt"):
        return _term(factor, inner)
    if op in ("abs", "sqrt"):
        return _term(factor if op == "abs" else math.sqrt(factor), call(op, _write(rest)))
    if op == "^" and not last.terms and (power := _real_power(_write(rest))):
        return _term(factor**last.number, call(op, power[0], power[1] * last.number))
    if op == "^" and not last.terms:
        return _term(factor**last.number, call(op, _write(rest), last.number))
    half_turns = round(last.number / math.pi) if op in ("sin", "cos") else 0
    if half_turns and math.isclose(last.number, half_turns * math.pi, rel_tol=_TYPED_PI):
        return _term(-1.0 if half_turns % 2 else 1.0, call(op, _write(last._replace(number=0.0))))
    if op == "log":
        return _term(1.0, call(op, _write(rest)))._replace(number=math.log(factor))
    if op == "not" and isinstance(inner := _write(last), Call):
        if inner.op == "not":
            return _term(1.0, inner.args[0])
        if inner.op in OPPOSITES:
            return _term(1.0, call(OPPOSITES[inner.op], *inner.args))
    units = DEFINITIONS[op].units if op in DEFINITIONS else ""
    if units.endswith("shared") or op in COMPARISONS:  # all its arguments may be scaled alike
        scaled = [
            _Sum(arg.number / factor, {p: c / factor for p, c in arg.terms.items()}) for arg in args
        ]
        if sum(size(_write(a)) - size(_write(b)) for a, b in zip(args, scaled, strict=True)) > 0:
            return _term(factor if units == "shared" else 1.0, call(op, *map(_write, scaled)))
    return _term(1.0, call(op, *map(_write, args)))


def _write(value: _Sum) -> Formula:
    parts = list(value.terms.items())
    if value.number or not parts:
        parts.append(((), value.number))
    # A positive term goes first, which saves a minus sign.
    parts.insert(0, parts.pop(next((i for i, (_, c) in enumerate(parts) if c > 0), 0)))
    total = _write_product(*parts[0])
    for product, coefficient in parts[1:]:
        total = call(
            "+" if coefficient > 0 else "-", total, _write_product(product, abs(coefficient))
        )
    return total


def _write_product(product: _Product, coefficient: float) -> Formula:
    above = [base if n == 1 else call("^", base, n) for base, n in product if n > 0]
    below = [base if n == -1 else call("^", base, -n) for base, n in product if n < 0]
    if coefficient == -1 and above:
        above[0] = call("neg", above[0])
    elif coefficient != 1 or not above:
        above.insert(0, Const(coefficient))
    top = reduce(_product_of, above)
    return call("/", top, reduce(_product_of, below)) if below else top


def _product_of(left: Formula, right: Formula) -> Formula:
    return call("*", left, right)
