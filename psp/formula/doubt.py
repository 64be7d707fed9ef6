"""Settle by branch and bound whether one operation is finite, over the inputs that it reads."""

import heapq
import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from functools import reduce
from typing import NamedTuple

from psp_control.psp.formula.definite import definite_form
from psp_control.psp.formula.evaluate import NUMPY_OPERATIONS
from psp_control.psp.formula.functions import DEFINITIONS
from psp_control.psp.formula.guards import Unreachable, narrow_to
from psp_control.psp.formula.interval_math import (
    Interval,
    MayNotBeFinite,
    holds_zero,
    hull,
    magnitude,
)
from psp_control.psp.formula.mean_value import mean_value_form
from psp_control.psp.formula.nodes import call
from psp_control.psp.formula.printer import to_text
from psp_control.psp.formula.quadratic import tighten_quadratics
from psp_control.psp.formula.tape import (
    Cell,
    Part,
    Point,
    Tape,
    cell_between,
    centre_of,
    narrow,
    nearest_to_zero,
    radius,
)

# These are 0 wherever the operands at these positions are, so (x - 0.3)^2 is 0 where x - 0.3
# changes sign. A power belongs here too if its exponent is positive.
_ZERO_WITH = {
    "*": (0, 1),
    **dict.fromkeys(("/", "neg"), (0,)),
    **{name: (0,) for name, function in DEFINITIONS.items() if function.keeps_zero},
}
_OUT_OF_FORCE = 1e300  # the margin of a point that takes another branch


class Fault(Exception):
    def __init__(self, point: Point, cause: str) -> None:
        self.point, self.cause = point, cause


class _Open(NamedTuple):
    """A cell that is still in doubt."""

    margin: float
    halves: list[Cell]


class Doubt:
    """One operation that may not be finite, though its operands are."""

    def __init__(self, tape: Tape, slot: int) -> None:
        self.tape, self.slot = tape, slot
        self.op, self.args, self.enclose = tape.steps[slot]
        # The operand that has a limit, if any has.
        self.critical = self.args[1] if self.op == "/" else self.args[0]
        # A division that is in doubt only by its divisor need not look at its numerator's inputs.
        self.by_zero = self.op == "/" and holds_zero(tape.bounds[self.critical])
        self.operands = [self.critical] if self.by_zero else list(self.args)
        self.pole = self._pole()
        self.factors = [] if self.pole is None else self._factors(self.pole)
        self.part = Part(tape, self.operands + self.factors)
        self.boxes = 0
        self.only_underflow = False  # is in doubt
        self.least_margin = math.inf
        self.seen: dict[tuple[int, bool], Point] = {}  # by factor, and whether it is positive there

    def _pole(self) -> int | None:
        """The slot that must not be 0."""
        if self.op == "tan":
            cosine = self.tape.record(call("cos", self.tape.formulas[self.critical]))
            self.tape.bounds.setdefault(cosine, (-1.0, 1.0))
            return cosine
        inverse = self.op == "^" and self.tape.bounds[self.args[1]][1] < 0.0
        return self.critical if inverse or self.op in ("/", "log") else None

    def _factors(self, slot: int) -> list[int]:
        """Slots whose zeros are zeros of `slot`, itself first."""
        found = [slot]
        if step := self.tape.steps.get(slot):
            positive_power = step.op == "^" and self.tape.bounds[step.args[1]][0] > 0.0
            for position in (0,) if positive_power else _ZERO_WITH.get(step.op, ()):
                found += self._factors(step.args[position])
        return list(dict.fromkeys(found))

    def settle(self, effort: int) -> Interval | None:
        """The operation's enclosure, or None if the effort runs out. Raises a `Fault` it finds.

        It raises `Unreachable` if no point leads into the operation's branch.
        The cell that comes nearest to a fault is cut first. The whole box is always probed, so an
        obvious pole is found even when an earlier doubt has used up the effort.
        """
        low, high, settled = math.inf, -math.inf, True
        order = itertools.count()
        pending = [(0.0, next(order), [self.part.whole])]
        while pending:
            if self.boxes >= max(effort, 1):
                return None
            for cell in heapq.heappop(pending)[2]:
                self.boxes += 1
                try:
                    outcome = self._examine(cell)
                except Unreachable:
                    continue
                if not isinstance(outcome, _Open):
                    low, high = min(low, outcome[0]), max(high, outcome[1])
                elif outcome.halves:
                    heapq.heappush(pending, (_coarse(outcome.margin), next(order), outcome.halves))
                else:
                    self._refute_if_zero(cell, centre_of(cell), self.pole)
                    settled = False
        if settled and low > high:
            raise Unreachable
        return (low, high) if settled else None

    def _examine(self, cell: Cell) -> Interval | _Open:
        """Try ever dearer ways to enclose the operation over a cell, and probe it on the way."""
        ranges = self.part.over(cell)
        if found := self._enclosure(ranges):
            return found
        centre = self._probe(centre_of(cell))
        gradients = self._tighten(ranges, centre) if self.part.counts_throughout(cell) else []
        if found := self._enclosure(ranges):
            return found
        probes = [(self._margin(self._probe(point)), point) for point in _extremes(cell, gradients)]
        margin, point = min((self._margin(centre), centre_of(cell)), *probes)
        if margin < self.least_margin:
            self.least_margin = margin
            self._refute_if_zero(cell_between(point, point), point, self.pole)
        if cell is self.part.whole:
            tighten_quadratics(self.part)
            self._tighten_definite()
            if found := self._enclosure(self.part.over(cell)):
                return found
        return _Open(margin, self.part.halves(cell, _spreads(cell, gradients)))

    def _enclosure(self, ranges: dict[int, Interval]) -> Interval | None:
        steps, ways = self.tape.steps, [ranges]
        try:
            if self.critical in steps and steps[self.critical].op == "where":
                ways = steps.outcomes(self.critical, ranges) or ways  # it may leap over a pole
            return reduce(hull, [self.enclose(*[way[arg] for arg in self.args]) for way in ways])
        except MayNotBeFinite:
            return None

    def _tighten(
        self, ranges: dict[int, Interval], centre: dict[int, float]
    ) -> list[list[Interval]]:
        """Narrow the operands' ranges. Gives their gradients, or none if one has no bound."""
        gradients = []
        varying = [slot for slot in self.operands if slot not in self.part.numbers]
        for slot in varying:
            with suppress(MayNotBeFinite):
                ranges[slot], gradient = mean_value_form(self.part, slot, ranges, centre)
                gradients.append(gradient)
        return gradients if len(gradients) == len(varying) else []

    def _tighten_definite(self) -> None:
        if self.op in ("sqrt", "^") and (form := definite_form(self.part, self.critical)):
            self.only_underflow = not form.survives_underflow()
            if not self.only_underflow:
                narrow_to(self.tape.bounds, self.critical, (0.0, math.inf))

    def _probe(self, point: Point) -> dict[int, float]:
        values = self.part.at(point)
        if not self.part.counts_at(values):
            return values
        if not math.isfinite(self._result(values)):
            raise Fault(point, self._cause(values))
        for factor in self.factors:
            positive = values[factor] > 0.0
            if (factor, positive) not in self.seen:
                self.seen[factor, positive] = point
                if (factor, not positive) in self.seen:
                    self._cross(factor)
        return values

    def _cross(self, factor: int) -> None:
        """The factor has both signs, so it is 0 in between, unless it jumps."""
        ends = narrow(
            self.seen[factor, True],
            self.seen[factor, False],
            lambda point: self.part.at(point)[factor] > 0.0,
        )
        nearest = min(ends, key=lambda point: abs(self.part.at(point)[factor]))
        self._probe(nearest)
        self._refute_if_zero(cell_between(*ends), nearest, factor)

    def _refute_if_zero(self, cell: Cell, point: Point, slot: int | None) -> None:
        """For a cell so small that only rounding or a jump can keep a zero in its enclosure."""
        if slot is None or not self.part.counts_throughout(cell):
            return
        ranges = self.part.over(cell)
        if holds_zero(ranges[slot]) and Part(self.tape, [slot]).is_continuous(ranges):
            raise Fault(point, self._cause_at_pole())

    def _result(self, values: dict[int, float]) -> float:
        if self.by_zero:
            return math.inf if values[self.critical] == 0.0 else 1.0
        return float(NUMPY_OPERATIONS[self.op](*[values[arg] for arg in self.args]))

    def _margin(self, values: dict[int, float]) -> float:
        """Smaller is nearer to a fault."""
        if not self.part.counts_at(values):
            return _OUT_OF_FORCE
        if self.pole is not None:
            return abs(values[self.pole])
        if self.op in ("asin", "acos"):
            return 1.0 - abs(values[self.critical])
        if self.op in ("sqrt", "^") and self.tape.bounds[self.critical][0] < 0.0:
            return values[self.critical]
        return -abs(self._result(values))

    def _action(self) -> str:
        operand = to_text(self.tape.formulas[self.critical])
        if self.op == "/":
            return f"it divides by {operand}"
        if self.op == "^":
            return f"it raises {operand} to the power {to_text(self.tape.formulas[self.args[1]])}"
        return f"it takes {_TAKES.get(self.op, self.op)} of {operand}"

    def _cause_at_pole(self) -> str:
        if self.op == "^":
            return f"{self._action()}, and so divides by 0 there"
        return f"{self._action()}, which is {'a right angle' if self.op == 'tan' else 0} there"

    def _cause(self, values: dict[int, float]) -> str:
        value = values[self.critical]
        if value == 0.0:
            return self._cause_at_pole()
        if not math.isnan(self._result(values)):
            return f"{to_text(self.tape.formulas[self.slot])} overflows there"
        if self.op == "^":
            return f"{self._action()}, and the base is negative there ({value:.6g})"
        limit = "outside -1 to 1" if self.op in ("asin", "acos") else "negative"
        return f"{self._action()}, which is {limit} there ({value:.6g})"

    def worry(self) -> str:
        if self.only_underflow:
            return (
                f"{self._action()}, which is never negative in exact arithmetic, but can round to "
                "below 0 where its terms underflow. abs(...) around it cures that"
            )
        if self.op in ("/", "^", *_TAKES):
            return f"{self._action()}, and that could be neither proved safe nor refuted"
        return f"{to_text(self.tape.formulas[self.slot])} may overflow"


_TAKES = {
    "sqrt": "the square root",
    "log": "the logarithm",
    "tan": "the tangent",
    "asin": "the arcsine",
    "acos": "the arccosine",
}


def _coarse(margin: float) -> float:
    """To a power of two, so that rounding noise does not decide which cell comes first."""
    mantissa, exponent = math.frexp(margin)
    return math.ldexp(math.copysign(0.5, mantissa), exponent) if margin else 0.0


def _extremes(cell: Cell, gradients: list[list[Interval]]) -> Iterator[Point]:
    """Where faults are likeliest: near 0, and where the operands should be least and greatest."""
    yield nearest_to_zero(cell)
    for gradient in gradients or [[(1.0, 1.0)] * len(cell)]:
        rises = [low + high > 0.0 for low, high in gradient]
        yield [side[up] for side, up in zip(cell, rises, strict=True)]
        yield [side[not up] for side, up in zip(cell, rises, strict=True)]


def _spreads(cell: Cell, gradients: list[list[Interval]]) -> list[float] | None:
    """How much each side of the cell can move the operand, if there is just one."""
    if len(gradients) != 1:
        return None
    return [magnitude(slope) * radius(side) for slope, side in zip(gradients[0], cell, strict=True)]
