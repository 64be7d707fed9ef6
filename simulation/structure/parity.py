"""Which names can change sign together, so that given formulas keep theirs or change it too.

A set of names stands for the product of their signs. Every formula that has a sign at all has
that of such a set, and each of its operations asks that some set have the sign +1. Those are
linear equations modulo 2, which are kept as the bits of whole numbers.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.memory import MEMORY_OPERATORS
from psp_control.psp.formula.nodes import (
    DELAY,
    Call,
    Const,
    Formula,
    Name,
    Recurring,
    call,
    names,
    whole_exponent,
)
from psp_control.psp.formula.tables import Table

EVEN = 0
_ODD_FUNCTIONS = ("neg", "sin", "tan", "asin", "atan", "sinh", "tanh", "sign", "wrap")
_EVEN_FUNCTIONS = ("cos", "cosh", "abs", "hypot")


class Parities:
    """`flippable` names may change sign. All other names and all numbers keep theirs."""

    def __init__(self, flippable: Sequence[str], values: dict[str, float]) -> None:
        self._bits = {name: 1 << place for place, name in enumerate(flippable)}
        self._values = values  # of the parameters, to tell a pair of opposite limits
        self._equations: dict[int, int] = {}  # by their highest bit, which no other one holds
        self._known: dict[Formula, int | None] = {}
        self._looped: dict[int, int | None] = {}

    def of(self, formula: Formula) -> int | None:
        """The names whose signs it takes. None for a zero, which has either sign."""
        if isinstance(formula, Const):
            return EVEN if formula.value else None
        if isinstance(formula, Name):
            return self._bits.get(formula.name, EVEN)
        if isinstance(formula.op, Recurring):
            return self._in_a_loop(formula.op, formula.args)
        if formula not in self._known:
            self._known[formula] = self._of_call(formula)
        return self._known[formula]

    def _in_a_loop(self, op: Recurring, operators: Sequence[Formula]) -> int | None:
        """Each starts as a zero, and a sign spreads to one more of them in every pass."""
        if operators and op.place not in self._looped:
            for _ in range(len(operators) + 1):
                self._known.clear()
                self._looped |= {k: self.of(operator) for k, operator in enumerate(operators)}
        return self._looped.get(op.place)

    def alike(self, *formulas: Formula) -> int | None:
        """Ask that they all take the same sign."""
        found = [parity for parity in map(self.of, formulas) if parity is not None]
        for parity in found[1:]:
            self._require(parity ^ found[0])
        return found[0] if found else None

    def even(self, *formulas: Formula) -> int:
        """Ask that they keep their values."""
        self.alike(Const(1.0), *formulas)
        return EVEN

    def solutions(self) -> list[set[str]]:
        """Independent sets of names that may change sign. Any other such set combines them."""
        found = []
        for free in self._bits.values():
            if free not in self._equations:
                flips = free + sum(own for own, bits in self._equations.items() if bits & free)
                found.append({name for name, bit in self._bits.items() if bit & flips})
        return found

    def allows(self, flipped: Iterable[str]) -> bool:
        flips = sum(self._bits[name] for name in flipped)
        return not any((bits & flips).bit_count() % 2 for bits in self._equations.values())

    def sign(self, formula: Formula, flipped: Iterable[str]) -> int:
        flips = sum(self._bits[name] for name in flipped)
        return -1 if ((self.of(formula) or EVEN) & flips).bit_count() % 2 else 1

    def _require(self, bits: int) -> None:
        for own, equation in self._equations.items():
            bits ^= equation if bits & own else 0
        if bits:
            highest = 1 << (bits.bit_length() - 1)
            for own, equation in self._equations.items():
                self._equations[own] ^= bits if equation & highest else 0
            self._equations[highest] = bits

    def _of_call(self, node: Call) -> int | None:
        op, args = node.op, node.args
        if isinstance(op, Table):
            return self._of_table(op, args)
        if op in ("+", "-"):
            return self.alike(*args)
        if op in ("*", "/"):
            first, second = map(self.of, args)
            return None if first is None or second is None else first ^ second
        if op == "integral" and len(args) > 1:
            return self.of(call("clip", *args))
        if op in _ODD_FUNCTIONS or op in MEMORY_OPERATORS:
            return self.of(args[0])
        if op in _EVEN_FUNCTIONS or ((power := whole_exponent(node)) and power % 2 == 0):
            list(map(self.of, args))  # each must still have a sign
            return EVEN
        if whole_exponent(node):
            return self.of(args[0])
        if op in ("atan2", DELAY):
            self.even(args[1])
            return self.alike(args[0], *args[2:])
        if op == "where":
            self.even(args[0])
            return self.alike(*args[1:])
        if op in ("min", "max", "clip") and (limited := self._of_limited(node)):
            return self.alike(*limited)
        return self.even(*args)

    def _of_limited(self, node: Call) -> list[Formula]:
        """For a value between limits that mirror each other, all that takes its sign."""
        if node.op == "clip":
            choices = [node.args]
        else:
            inner = "max" if node.op == "min" else "min"
            choices = [
                (value, other, limit)
                for part, limit in (node.args, node.args[::-1])
                if isinstance(part, Call) and part.op == inner
                for value, other in (part.args, part.args[::-1])
            ]
        for value, one, other in choices:
            if mirrored := self._mirror_images(one, other, value):
                return mirrored
        return []

    def _mirror_images(self, one: Formula, other: Formula, value: Formula) -> list[Formula]:
        """Limits a - b and a + b mirror each other if a takes the value's sign and b keeps its."""
        if self._opposite(one, other):
            self.even(one)
            return [value]
        if not (isinstance(one, Call) and isinstance(other, Call) and one.op == other.op):
            return []
        if one.op in ("*", "/") and one.args[1] == other.args[1]:
            self.even(one.args[1])
            return self._mirror_images(one.args[0], other.args[0], value)
        if one.op in ("+", "-") and one.args[1] == other.args[1]:
            found = self._mirror_images(one.args[0], other.args[0], value)
            return found and [*found, one.args[1]]
        return []

    def _opposite(self, one: Formula, other: Formula) -> bool:
        if call("neg", one) == other or call("neg", other) == one:
            return True
        if not set(self._values).issuperset([*names(one), *names(other)]):
            return False
        return bool(evaluate(one, self._values) == -evaluate(other, self._values))

    def _of_table(self, table: Table, args: Sequence[Formula]) -> int:
        """A table may be odd or even along an axis, as that of a tyre or a wing is."""
        parity = EVEN
        for number, (axis, arg) in enumerate(zip(table.axes, args, strict=True)):
            turned = np.flip(table.values, number)
            centred = table.method != "previous" and np.array_equal(axis, -axis[::-1])
            if centred and np.array_equal(turned, -table.values):
                parity ^= self.of(arg) or EVEN
            elif centred and np.array_equal(turned, table.values):
                self.of(arg)
            else:
                self.even(arg)
        return parity
