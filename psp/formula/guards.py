"""Enclose steps that switch. Only the branch taken counts, over the ranges that lead into it."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import reduce
from typing import NamedTuple

from psp_control.psp.formula import interval_math as iv
from psp_control.psp.formula.interval_math import Interval, MayNotBeFinite
from psp_control.psp.formula.nodes import OPPOSITES

Ranges = dict[int, Interval]  # by slot. A slot that is missing may not be finite


class Step(NamedTuple):
    op: str
    args: tuple[int, ...]  # slots
    enclose: Callable[..., Interval]


class Unreachable(Exception):
    """No point of these ranges meets the conditions."""


class Steps(dict[int, Step]):
    """By slot, with operands before their result. `and` and `or` are written with `where`."""

    def trunk(self, slots: Iterable[int]) -> list[tuple[int, Step]]:
        """The steps that the slots need whichever way their switches go."""
        needed, pending = set(), list(slots)
        while pending:
            if (slot := pending.pop()) in self and slot not in needed:
                needed.add(slot)
                pending += self[slot].args[:1] if self[slot].op == "where" else self[slot].args
        return [(slot, self[slot]) for slot in sorted(needed)]

    def enclose(self, steps: Iterable[tuple[int, Step]], ranges: Ranges) -> None:
        """Add each step's range, or narrow the one that is there."""
        for slot, (op, args, enclose) in steps:
            try:
                if op == "where":
                    found = self._switch(slot, ranges)
                else:
                    found = enclose(*[ranges[arg] for arg in args])
            except MayNotBeFinite:
                if slot not in ranges:
                    raise
            else:
                narrow_to(ranges, slot, found)

    def assume(self, condition: int, truth: bool, ranges: Ranges) -> None:
        """Narrow the ranges to where the condition has this value, as far as it can be enclosed."""
        try:
            self.enclose(self.trunk([condition]), ranges)
        except MayNotBeFinite:
            return
        narrow_to(ranges, condition, (float(truth), float(truth)))
        if condition not in self:  # the 0 of an `and`, or the 1 of an `or`
            return
        op, args, _ = self[condition]
        if op == "not":
            self.assume(args[0], not truth, ranges)
        elif op == "where":
            ways = []
            for branch, inside in self._branches(args, ranges):
                with suppress(Unreachable):
                    self.assume(branch, truth, inside)
                    ways.append(inside)
            _keep_the_only(ways, ranges)
        else:
            op = op if truth else OPPOSITES[op]
            small, large = args if op.startswith("<") else args[::-1]
            self._order(small, large, not op.endswith("="), ranges)

    def outcomes(self, switch: int, ranges: Ranges) -> list[Ranges]:
        """The ranges in each branch that may be taken, with the switch's own among them."""
        ways = []
        for branch, inside in self._branches(self[switch].args, ranges):
            with suppress(Unreachable):
                self.enclose(self.trunk([branch]), inside)
                narrow_to(inside, switch, inside[branch])
                ways.append(inside)
        return ways

    def _switch(self, slot: int, ranges: Ranges) -> Interval:
        ways = self.outcomes(slot, ranges)
        _keep_the_only(ways, ranges)
        return reduce(iv.hull, [inside[slot] for inside in ways])

    def _branches(self, args: tuple[int, ...], ranges: Ranges) -> Iterator[tuple[int, Ranges]]:
        for truth, branch in ((True, args[1]), (False, args[2])):
            inside = dict(ranges)
            try:
                self.assume(args[0], truth, inside)
            except Unreachable:
                continue
            yield branch, inside

    def _order(self, small: int, large: int, strictly: bool, ranges: Ranges) -> None:
        def beyond(x: float, towards: float) -> float:
            return math.nextafter(x, towards) if strictly else x

        self._confine(small, (-math.inf, beyond(ranges[large][1], -math.inf)), ranges)
        self._confine(large, (beyond(ranges[small][0], math.inf), math.inf), ranges)
        # Rounding keeps the sign of a difference, and a quotient on its side of 1.
        positive = (beyond(0.0, math.inf), math.inf)
        implied: dict[tuple[str, tuple[int, ...]], Interval] = {
            ("-", (large, small)): positive,
            ("-", (small, large)): iv.negate(positive),
        }
        if ranges[large][0] > 0.0:
            implied["/", (small, large)] = (-math.inf, 1.0)
        if ranges[small][0] > 0.0:
            implied["/", (large, small)] = (1.0, math.inf)
        for slot, step in self.items():
            if (limits := implied.get((step.op, step.args))) is not None:
                with suppress(MayNotBeFinite):
                    self.enclose([(slot, step)], ranges)
                    narrow_to(ranges, slot, limits)

    def _confine(self, slot: int, limits: Interval, ranges: Ranges) -> None:
        """Narrow a slot, and its operand too where no rounding lies between them."""
        narrow_to(ranges, slot, limits)
        op, args = self[slot][:2] if slot in self else ("", ())
        if op == "neg" and args[0] in ranges:
            self._confine(args[0], iv.negate(ranges[slot]), ranges)
        elif op == "abs" and args[0] in ranges:
            (least, most), (low, high) = ranges[slot], ranges[args[0]]
            sides = (-most if low <= -least else least, most if high >= least else -least)
            self._confine(args[0], sides, ranges)


def narrow_to(ranges: Ranges, slot: int, limits: Interval) -> None:
    low, high = ranges[slot] = iv.intersect(limits, ranges[slot]) if slot in ranges else limits
    if low > high:
        raise Unreachable


def _keep_the_only(ways: list[Ranges], ranges: Ranges) -> None:
    """If there is only one way, what holds on it holds throughout."""
    if not ways:
        raise Unreachable
    if len(ways) == 1:
        ranges.update(ways[0])
