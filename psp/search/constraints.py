"""What a formula may be: its size, its functions, and the scale of its numbers."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.function_list import LINEAR
from psp_control.psp.formula.memory import MEMORY_OPERATORS, is_operator, state_count, wrong_number
from psp_control.psp.formula.nodes import (
    CONDITIONS,
    Call,
    Const,
    Formula,
    Recurring,
    walk,
    whole_exponent,
)
from psp_control.psp.formula.sums import terms_of
from psp_control.psp.search.objective import Range, Samples
from psp_control.psp.search.sampling import sampled

_ALWAYS = frozenset({"+", "-", "neg"})
_SATURATING = ("tanh", "atan")
_OVERSIZE = 1.25  # a law may outgrow the limit this much, on its way to being pruned
_MOST_OVERDRIVE = 1e3  # of a command or a soft limit's argument; beyond it is a switch
_MOVING = 0.9  # the quantile of an argument that counts, since most samples may be at rest
_MOST_TURNS = 5.0  # that two terms of an angle may sweep in a flight
LEAST_SHARE = 1e-4  # of a term in its sum, or of a soft limit's range


class Constraints(NamedTuple):
    max_size: int
    functions: frozenset[str] | None = None  # beside sums and constant gains; None allows all
    memory: int = 0  # the most states
    time_constants: tuple[float, float] = (1.0, 100.0)  # that a new filter may start with
    controls: tuple[str, ...] = ()  # the names under which a law reads its last commands
    beside: tuple[Formula, ...] = ()  # a form, whose own states count too
    is_default: bool = False  # whether `max_size` is
    may_grow: bool = False  # whether it then gives way to success
    term_names: tuple[str, ...] = ()  # that the search may give to terms of its own

    @property
    def largest(self) -> int:
        """The most nodes in a population."""
        return math.ceil(self.max_size * _OVERSIZE) + 2

    def allows(self, op: str) -> bool:
        if op in MEMORY_OPERATORS or isinstance(op, Recurring):
            return self.memory > 0
        op = "where" if op in CONDITIONS else op
        return self.functions is None or op in self.functions or op in _ALWAYS

    @property
    def keeps_linear(self) -> bool:
        return self.functions is not None and all(map(_LINEAR.allows, self.functions - {LINEAR}))

    def forbidden_in(self, formulas: Sequence[Formula]) -> str | None:
        """The first operation that the formulas use and may not."""
        if self.memory and state_count([*self.beside, *formulas], self.controls) > self.memory:
            return "more memory"
        if self.functions is None:
            return None
        return next((op for op in self._used_in(formulas) if not self.allows(op)), None)

    def as_plain_as(self, formulas: Sequence[Formula]) -> "Constraints":
        """With no functions but those of these formulas."""
        linear = self._replace(functions=frozenset())
        return self._replace(functions=frozenset(linear._used_in(formulas)))

    def _used_in(self, formulas: Sequence[Formula]) -> Iterator[str]:
        calls = (node for f in formulas for _, node in walk(f) if isinstance(node, Call))
        return (op for node in calls for op in self._needs(node))

    def _needs(self, node: Call) -> list[str]:
        if node.op == "*" and any(map(_is_number, node.args)):
            return []
        if (node.op == "/" and _is_number(node.args[1])) or _is_number(node):
            return []
        if (exponent := whole_exponent(node)) and not self.allows("^"):
            return ["*"] if exponent > 0 else ["^"]  # it is then printed as a product
        return [node.op, *["clip"] * (node.op == "integral" and len(node.args) > 1)]


def is_linear(formulas: Sequence[Formula]) -> bool:
    """Whether they are sums of constant gains on inputs and filters, and of numbers."""
    return all(map(_LINEAR.allows, _LINEAR._used_in(formulas)))


_LINEAR = Constraints(0, frozenset(), memory=1)


def _is_number(formula: Formula) -> bool:
    if not isinstance(formula, Call):
        return isinstance(formula, Const)
    return not is_operator(formula) and all(map(_is_number, formula.args))


def well_scaled(
    formula: Formula, samples: Samples, usual: Range | None, period: float = 0.0
) -> bool:
    """False where tuning has run away, to numbers such as 1e17, or to a time below zero.

    A term has no `usual` range.
    """
    if isinstance(formula, Const):
        return True

    def reach(part: Formula) -> float:
        return float(np.max(abs(sampled(part, samples))))

    if usual and np.median(abs(sampled(formula, samples) - usual.middle)) > (
        _MOST_OVERDRIVE * usual.half
    ):
        return False
    # Terms that cancel over many turns leave an angle to chance off their path.
    if usual and usual.wraps:
        turns = [np.ptp(sampled(term, samples)) / (2 * usual.half) for _, term in terms_of(formula)]
        if sum(swept > _MOST_TURNS for swept in turns) > 1:
            return False
    for _, node in walk(formula):
        if not isinstance(node, Call):
            continue
        if node.op in MEMORY_OPERATORS:
            if wrong_number(node, period) or not all(isinstance(n, Const) for n in node.args[1:]):
                return False
        elif node.op in _SATURATING:
            argument = abs(sampled(node.args[0], samples))
            if np.quantile(argument, _MOVING) > _MOST_OVERDRIVE:
                return False
            if np.max(argument) ** 2 < LEAST_SHARE:
                return False
        elif node.op in ("+", "-", "atan2"):
            # A small number beside a signal may keep a divisor from zero; a small signal is idle.
            for part, other in (node.args, node.args[::-1]):
                share = LEAST_SHARE ** (1 if isinstance(other, Const) else 2)
                idle = reach(part) < share * reach(other)
                if idle and not isinstance(part, Const):
                    return False
    return True
