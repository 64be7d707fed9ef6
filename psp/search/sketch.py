"""A sketch: a program that theory suggests, with ranges in place of its constants.

A place in the unit cube picks a number from each range. An optional number may come out as 0, and
its part of the program then drops out, so the same place also chooses the terms.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.nodes import (
    Call,
    Const,
    Formula,
    Name,
    call,
    substitute,
    tunable_args,
)
from psp_control.psp.formula.program import Program
from psp_control.psp.search.terms import simplified

_LEFT_OUT = 0.3  # the share of an optional slot's range that stands for 0


class Slot(NamedTuple):
    low: float
    high: float
    by_ratio: bool = True  # spread evenly over the logarithm, so both ends have one sign
    optional: bool = False
    either_sign: bool = False

    def at(self, places: np.ndarray) -> np.ndarray:
        sign = np.sign(places - 0.5) if self.either_sign else 1.0
        places = abs(2 * places - 1) if self.either_sign else places
        if self.optional:
            places = (places - _LEFT_OUT) / (1 - _LEFT_OUT)
        if self.by_ratio:
            values = self.low * (self.high / self.low) ** places
        else:
            values = self.low + (self.high - self.low) * places
        return np.where(places < 0, 0.0, sign * values)


class Sketch(NamedTuple):
    program: Program  # it reads each slot as a name
    slots: Mapping[str, Slot]

    def filled(self, numbers: Mapping[str, float]) -> Program:
        values = {name: Const(number) for name, number in numbers.items()}
        return simplified(self.program.mapped(lambda f: _no_powers_of_0(substitute(f, values))))

    def size_with(self, *chosen: str) -> int:
        """With these optional slots and no others."""
        some_place = np.array(0.87)  # at which no usual range has a round number
        numbers = {name: float(slot.at(some_place)) for name, slot in self.slots.items()}
        idle = [name for name, slot in self.slots.items() if slot.optional and name not in chosen]
        return self.filled(numbers | dict.fromkeys(idle, 0.0)).size

    def middle(self) -> Program:
        """With each slot in the middle of its range, and none that is optional."""
        slots = self.slots.items()
        places = {name: np.array(0.75 if slot.either_sign else 0.5) for name, slot in slots}
        return self.filled({n: 0.0 if s.optional else float(s.at(places[n])) for n, s in slots})

    def runnable(self) -> tuple[Program, list[float | str]]:
        """With a number for each slot, and for each of its constants that slot or its value."""
        stand_ins = dict.fromkeys(self.slots, Const(0.5))
        sources = [source for line in self.program.lines for source in self._sources(line)]
        return self.program.mapped(lambda line: substitute(line, stand_ins)), sources

    def _sources(self, node: Formula) -> Iterator[float | str]:
        if isinstance(node, Const):
            yield node.value
        elif isinstance(node, Name):
            yield from [node.name] * (node.name in self.slots)
        else:
            for arg in tunable_args(node):
                yield from self._sources(arg)


def _no_powers_of_0(node: Formula) -> Formula:
    if not isinstance(node, Call):
        return node
    if node.op == "^" and node.args[1] == Const(0.0):
        return Const(1.0)
    return call(node.op, *map(_no_powers_of_0, node.args))
