"""Particle swarm programming's decoder: a vector in [0, 1] becomes tokens, text and a formula."""

from collections.abc import Sequence
from typing import NamedTuple

from psp_control.psp.formula.nodes import FUNCTIONS, Const, Formula, substitute
from psp_control.psp.formula.parser import parse

_VARIABLES, _OPERATORS, _BRACKETS, _CONSTANTS = range(4)
_SHARES = (0.30, 0.25, 0.10, 0.35)


class Grammar(NamedTuple):
    variables: Sequence[Formula]
    operators: Sequence[str]
    functions: Sequence[str]  # "(" is a plain bracket, and "pow" squares what it encloses
    largest_constant: float
    shares: Sequence[float] = _SHARES


def decode(particle: Sequence[float], grammar: Grammar) -> Formula:
    text, operands = expression(particle, grammar)
    return substitute(parse(text, operands), operands)


def expression(particle: Sequence[float], grammar: Grammar) -> tuple[str, dict[str, Formula]]:
    """The text, and what its operands stand for.

    The first component sets the number of tokens, and each other one picks a token. The last token
    cannot open a bracket, a trailing operator is dropped, and open brackets are closed. So the text
    is always a formula.
    """
    count = 1 + _index(particle[0], len(particle) - 1)
    tokens: list[str] = []
    closers: list[str] = []
    operands: dict[str, Formula] = {}
    wants_operand = True
    for position in range(1, count + 1):
        if wants_operand:
            groups = [_VARIABLES, _BRACKETS, _CONSTANTS]
        else:
            groups = [_OPERATORS, _BRACKETS] if closers else [_OPERATORS]
        if position == count and wants_operand:
            groups.remove(_BRACKETS)
        elif position == count:
            break
        group, place = _pick(particle[position], groups, grammar.shares)
        if group == _VARIABLES:
            tokens.append(f"x{position}")
            operands[tokens[-1]] = grammar.variables[_index(place, len(grammar.variables))]
        elif group == _CONSTANTS:
            tokens.append(f"c{position}")
            operands[tokens[-1]] = Const((2 * place - 1) * grammar.largest_constant)
        elif group == _OPERATORS:
            tokens.append(grammar.operators[_index(place, len(grammar.operators))])
        elif wants_operand:
            function = grammar.functions[_index(place, len(grammar.functions))]
            tokens.append("(" if function in ("(", "pow") else f"{function}(")
            closers.append(")^2" if function == "pow" else ")")
            closers += [","] * (FUNCTIONS.get(function, 1) - 1)
            continue
        else:
            tokens.append(closers.pop())
        wants_operand = group == _OPERATORS or tokens[-1] == ","
    return " ".join(tokens + [",1" if c == "," else c for c in reversed(closers)]), operands


def _pick(component: float, groups: list[int], shares: Sequence[float]) -> tuple[int, float]:
    """The group, and the place inside it. Forbidden groups' lengths are shared out equally."""
    extra = (1 - sum(shares[group] for group in groups)) / len(groups)
    for group in groups:
        length = shares[group] + extra
        if component < length or group == groups[-1]:
            break
        component -= length
    return group, min(float(component / length), 1.0)


def _index(place: float, count: int) -> int:
    return min(int(place * count), count - 1)
