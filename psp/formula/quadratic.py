"""Enclose quadratic parts of a formula by completing their squares.

x^2 - 2*x*y + y^2 + 0.5 comes close to 0 all along a valley, which bisection would have to tile.
As (x - y)^2 + 0.5 it is positive at a glance. Any part that is not quadratic counts as a variable.
"""

import math
import sys
from collections.abc import Mapping
from contextlib import suppress
from fractions import Fraction
from functools import reduce
from typing import NamedTuple

from psp_control.psp.formula import interval_math as iv
from psp_control.psp.formula.guards import Step
from psp_control.psp.formula.interval_math import Interval, MayNotBeFinite
from psp_control.psp.formula.tape import Part

_Terms = dict[tuple[int, ...], Fraction]  # exact coefficients, by the slots that they multiply
_ROUNDING = 4 * sys.float_info.epsilon  # of one operation, with room for this sum's own rounding


class _Polynomial(NamedTuple):
    terms: _Terms
    error: float  # the most by which rounding moves the formula's value from the polynomial's


def tighten_quadratics(part: Part) -> None:
    """Narrow what the part's tape knows of its sums over the whole box."""
    bounds = part.tape.bounds
    known = {slot: _Polynomial({(): Fraction(x)}, 0.0) for slot, x in part.numbers.items()}
    known |= {slot: _variable(slot) for slot in part.inputs}
    for slot, step in part.trunk:
        known[slot] = _expand(slot, step, known, bounds) or _variable(slot)
        terms, error = known[slot]
        if step.op in ("+", "-") and any(len(term) == 2 for term in terms):
            with suppress(MayNotBeFinite, OverflowError):
                found = iv.add(_complete_squares(terms, bounds), (-error, error))
                bounds[slot] = iv.intersect(bounds[slot], found)


def _variable(slot: int) -> _Polynomial:
    return _Polynomial({(slot,): Fraction(1)}, 0.0)


def _expand(
    slot: int, step: Step, known: Mapping[int, _Polynomial], bounds: Mapping[int, Interval]
) -> _Polynomial | None:
    op, args, _ = step
    if op == "where":
        return None
    if step.enclose is iv.chained_power and bounds[args[1]] == (2.0, 2.0):
        op, args = "*", (args[0], args[0])
    first, last = known[args[0]], known[args[-1]]
    if op == "neg":
        terms, error = _scaled(first.terms, -1), first.error
    elif op in ("+", "-"):
        terms = _sum(first.terms, _scaled(last.terms, 1 if op == "+" else -1))
        error = first.error + last.error
    elif op == "*" and _degree(first.terms) + _degree(last.terms) <= 2:
        terms = _product(first.terms, last.terms)
        first_size, last_size = (iv.magnitude(bounds[arg]) for arg in args)
        error = first.error * (last_size + last.error) + last.error * first_size
    elif op == "/" and list(last.terms) == [()] and last.terms[()] and not last.error:
        terms, error = _scaled(first.terms, 1 / last.terms[()]), first.error / abs(last.terms[()])
    else:
        return None
    error += _ROUNDING * (error + iv.magnitude(bounds[slot])) + iv.UNDERFLOW_ERROR
    return _Polynomial(terms, error) if math.isfinite(error) else None


def _degree(terms: _Terms) -> int:
    return max(map(len, terms), default=0)


def _scaled(terms: _Terms, factor: Fraction | int) -> _Terms:
    return terms if factor == 1 else {term: c * factor for term, c in terms.items()}


def _sum(left: _Terms, right: _Terms) -> _Terms:
    total = left | {term: left.get(term, 0) + c for term, c in right.items()}
    return {term: c for term, c in total.items() if c}


def _product(left: _Terms, right: _Terms) -> _Terms:
    rows = ({tuple(sorted(a + b)): c * d for b, d in right.items()} for a, c in left.items())
    return reduce(_sum, rows, {})


def _complete_squares(terms: _Terms, bounds: Mapping[int, Interval]) -> Interval:
    """Take out c*(x + the rest)^2 for one x after another, the weightiest first."""
    total = (0.0, 0.0)
    while squared := [term[0] for term in terms if len(term) == 2 and term[0] == term[1]]:
        x = max(squared, key=lambda slot: abs(terms[slot, slot]) * iv.magnitude(bounds[slot]) ** 2)
        c = terms[x, x]
        inner = {(x,): Fraction(1)} | {
            tuple(slot for slot in term if slot != x): d / (2 * c)
            for term, d in terms.items()
            if term.count(x) == 1
        }
        total = iv.add(total, iv.multiply(_around(c), iv.square(_enclose(inner, bounds))))
        terms = _sum(terms, _scaled(_product(inner, inner), -c))
    return iv.add(total, _enclose(terms, bounds))


def _enclose(terms: _Terms, bounds: Mapping[int, Interval]) -> Interval:
    products = (
        reduce(iv.multiply, [bounds[slot] for slot in term], _around(c))
        for term, c in terms.items()
    )
    return reduce(iv.add, products, (0.0, 0.0))


def _around(number: Fraction) -> Interval:
    nearest = float(number)
    return math.nextafter(nearest, -math.inf), math.nextafter(nearest, math.inf)
