"""Put a sketch together line by line."""

from collections.abc import Collection, Iterable

from psp_control.psp.formula.nodes import Const, Formula, Name, call, unused_name
from psp_control.psp.formula.program import Program
from psp_control.psp.search.sketch import Sketch, Slot
from psp_control.simulation.structure.regression import Fit


class Draft:
    def __init__(self, taken: Collection[str]) -> None:
        self.taken = taken  # names that no term may have
        self.slots: dict[str, Slot] = {}
        self.terms: dict[str, Formula] = {}

    def slot(
        self, about: float, low: float, high: float, optional: bool = False, signed: bool = False
    ) -> Formula:
        """A number from `low` to `high` times `about`. A `signed` one may have either sign."""
        return self.any_of(Slot(about * low, about * high, True, optional, signed))

    def any_of(self, slot: Slot) -> Formula:
        name = f"?{len(self.slots)}"
        self.slots[name] = slot
        return Name(name)

    def loosened(self, fit: Fit, low: float, high: float, certain: int = 1) -> Formula:
        """The fit with a slot for each gain. All but its first `certain` parts are optional."""
        pairs = enumerate(zip(fit.gains, fit.parts, strict=True))
        return total(call("*", self.slot(g, low, high, j >= certain), p) for j, (g, p) in pairs)

    def term(self, name: str, formula: Formula) -> Formula:
        name = unused_name(name, {*self.taken, *self.terms})
        self.terms[name] = formula
        return Name(name)

    def sketch(self, commands: Iterable[Formula]) -> Sketch:
        return Sketch(Program(tuple(self.terms), (*self.terms.values(), *commands)), self.slots)


def total(addends: Iterable[Formula]) -> Formula:
    first, *others = [*addends] or [Const(0.0)]
    for addend in others:
        first = call("+", first, addend)
    return first
