"""Formulas as a list of steps, to evaluate any part of them at points and over boxes."""

import copy
import operator
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence

from psp_control.psp.formula.evaluate import NUMPY_OPERATIONS
from psp_control.psp.formula.guards import Step, Steps, Unreachable
from psp_control.psp.formula.interval_math import Interval, MayNotBeFinite, chained_power
from psp_control.psp.formula.intervals import INTERVAL_OPERATIONS, may_jump
from psp_control.psp.formula.nodes import Const, Formula, Name, call, whole_exponent

Box = Mapping[str, tuple[float, float]]
Point = list[float]  # a value for each input of a Part
Cell = list[Interval]  # a range for each input of a Part

# Python's operators give the same doubles as NumPy's, and are faster on single numbers.
_POINT_OPERATIONS = NUMPY_OPERATIONS | {"+": operator.add, "-": operator.sub, "*": operator.mul}


class Tape:
    """Each input, number and distinct operation has a slot. Operands come before their result."""

    def __init__(self, box: Box) -> None:
        self.names = list(box)
        self.formulas: list[Formula] = [Name(name) for name in box]
        self.steps = Steps()
        self.guards: tuple[tuple[int, bool], ...] = ()  # conditions, and the values they have here
        self.unguarded = self
        # What is known to hold over the whole box. A step that is missing may not be finite.
        self.bounds = {slot: _range_of(name, *box[name]) for slot, name in enumerate(box)}
        self._slots: dict[object, int] = {name: slot for slot, name in enumerate(box)}
        # A term that is written out stands many times as one object. Keeping it keeps its id.
        self._recorded: dict[int, tuple[int, Formula]] = {}

    def record(self, node: Formula) -> int:
        if isinstance(node, Name):
            return self._slots[node.name]
        if isinstance(node, Const):
            slot = self._slot(node.value, node)
            self.bounds[slot] = (float(node.value), float(node.value))
            return slot
        if id(node) in self._recorded:
            return self._recorded[id(node)][0]
        args = tuple([self.record(arg) for arg in node.args])
        if node.op in ("and", "or"):
            branches = (args[1], self.record(Const(float(node.op == "or"))))
            args = (args[0], *(branches if node.op == "and" else branches[::-1]))
            step = Step("where", args, INTERVAL_OPERATIONS["where"])
        elif node.op == "*" and args[0] == args[1]:  # a square is never negative
            step = Step("^", (args[0], self.record(Const(2.0))), chained_power)
        elif node.op == "^" and whole_exponent(node):
            step = Step("^", args, chained_power)
        else:
            step = Step(node.op, args, INTERVAL_OPERATIONS[node.op])
        slot = self._slot(step, node)
        self.steps[slot], self._recorded[id(node)] = step, (slot, node)
        return slot

    def branches(self, switch: Step) -> Iterator[tuple["Tape", int]]:
        """The slot of each branch that may be taken, with a tape of the points that take it."""
        condition, yes, no = switch.args
        for truth, branch in ((True, yes), (False, no)):
            inside = copy.copy(self)
            inside.bounds, inside.guards = dict(self.bounds), (*self.guards, (condition, truth))
            try:
                self.steps.assume(condition, truth, inside.bounds)
            except Unreachable:
                continue
            yield inside, branch

    def guard_formulas(self) -> tuple[Formula, ...]:
        conditions = [(self.formulas[slot], truth) for slot, truth in self.guards]
        return tuple(formula if truth else call("not", formula) for formula, truth in conditions)

    def _slot(self, key: object, node: Formula) -> int:
        slot = self._slots.setdefault(key, len(self.formulas))
        if slot == len(self.formulas):
            self.formulas.append(node)
        return slot

    def centre(self) -> dict[str, float]:
        return {name: middle(*self.bounds[slot]) for slot, name in enumerate(self.names)}


class Part:
    """The steps that some slots depend on, and the inputs that those read."""

    def __init__(self, tape: Tape, slots: Sequence[int]) -> None:
        needed, pending = set(), [*slots, *(condition for condition, _ in tape.guards)]
        while pending:
            if (slot := pending.pop()) not in needed:
                needed.add(slot)
                pending += tape.steps[slot].args if slot in tape.steps else ()
        self.tape, self.slots, self.trunk = tape, slots, tape.steps.trunk(slots)
        self.steps = [(slot, tape.steps[slot]) for slot in sorted(needed) if slot in tape.steps]
        self.inputs = sorted(slot for slot in needed if slot < len(tape.names))
        self.numbers = {
            slot: tape.bounds[slot][0] for slot in needed.difference(tape.steps, self.inputs)
        }
        self.whole: Cell = [tape.bounds[slot] for slot in self.inputs]

    def at(self, point: Point) -> dict[int, float]:
        """The value of each slot. The caller silences NumPy's warnings."""
        values = self.numbers | dict(zip(self.inputs, point, strict=True))
        for slot, (op, args, _) in self.steps:
            values[slot] = float(_POINT_OPERATIONS[op](*[values[arg] for arg in args]))
        return values

    def counts_at(self, values: Mapping[int, float]) -> bool:
        """Whether the point with these values meets the tape's guards."""
        return all(values[condition] == truth for condition, truth in self.tape.guards)

    def counts_throughout(self, cell: Cell) -> bool:
        """Whether every point of the cell does."""
        steps = self.tape.steps
        ranges = self.tape.unguarded.bounds | dict(zip(self.inputs, cell, strict=True))
        ranges |= {slot: (number, number) for slot, number in self.numbers.items()}
        for condition, truth in self.tape.guards:
            try:
                steps.enclose(steps.trunk([condition]), ranges)
            except MayNotBeFinite:
                return False
            if ranges[condition] != (truth, truth):
                return False
        return True

    def over(self, cell: Cell) -> dict[int, Interval]:
        """An enclosure of each slot, never wider than what is known for the whole box.

        It holds where the tape's guards do. Raises `Unreachable` if that is nowhere in the cell.
        """
        ranges = self.tape.bounds | dict(zip(self.inputs, cell, strict=True))
        for condition, truth in self.tape.guards:
            self.tape.steps.assume(condition, truth, ranges)
        self.tape.steps.enclose(self.trunk, ranges)
        return ranges

    def is_continuous(self, ranges: Mapping[int, Interval]) -> bool:
        pending = list(self.slots)
        while pending:
            for slot, (op, args, _) in self.tape.steps.trunk([pending.pop()]):
                needed = args[:1] if op == "where" else args
                if not all(own in ranges for own in (slot, *needed)):
                    return False
                if may_jump(op, ranges[slot], *[ranges[arg] for arg in needed]):
                    return False
                if op == "where":
                    pending.append(args[1] if ranges[args[0]][0] else args[2])
        return True

    def named(self, point: Point) -> dict[str, float]:
        """A point of the whole box. Inputs that this part does not read are in the middle."""
        names = [self.tape.names[slot] for slot in self.inputs]
        return self.tape.centre() | dict(zip(names, point, strict=True))

    def halves(self, cell: Cell, weights: Sequence[float] | None = None) -> list[Cell]:
        """Cut across the side with the greatest weight, or else the one that was cut least.

        There are no halves if the ends of every side are neighbouring doubles.
        """
        sides = [i for i, (low, high) in enumerate(cell) if low < cut_point(low, high) < high]
        if not sides:
            return []
        if weights is not None and any(weights[i] for i in sides):
            side = max(sides, key=weights.__getitem__)
        else:
            side = max(sides, key=lambda i: radius(cell[i]) / (radius(self.whole[i]) or 1.0))
        low, high = cell[side]
        cut = cut_point(low, high)
        return [[*cell[:side], half, *cell[side + 1 :]] for half in ((low, cut), (cut, high))]


def enclosure_of(formula: Formula, box: Box) -> Interval:
    """By one pass of interval arithmetic, which may raise `MayNotBeFinite`."""
    tape = Tape(box)
    part = Part(tape, [slot := tape.record(formula)])
    return part.over(part.whole)[slot]


def _range_of(name: str, low: float, high: float) -> Interval:
    if not low <= high:
        raise ValueError(f"the range of {name}, {low} to {high}, is empty")
    return max(float(low), -sys.float_info.max), min(float(high), sys.float_info.max)


def middle(low: float, high: float) -> float:
    return min(max(low / 2 + high / 2, low), high)


def radius(side: Interval) -> float:
    return side[1] / 2 - side[0] / 2


def cut_point(low: float, high: float) -> float:
    """Faults gather at 0, which halving alone would take a thousand steps to reach."""
    return 0.0 if low < 0.0 < high else middle(low, high)


def centre_of(cell: Cell) -> Point:
    return [middle(*side) for side in cell]


def nearest_to_zero(cell: Cell) -> Point:
    return [min(max(0.0, low), high) for low, high in cell]


def cell_between(first: Point, second: Point) -> Cell:
    return [(min(a, b), max(a, b)) for a, b in zip(first, second, strict=True)]


def narrow(
    inside: Point, outside: Point, is_inside: Callable[[Point], bool]
) -> tuple[Point, Point]:
    """Bisect between two points until they are neighbours, one on each side of a border."""
    for _ in range(2 * sys.float_info.mant_dig):  # enough for a border 1e-16 of the way along
        between = [
            cut_point(a, b) if a < b else cut_point(b, a)
            for a, b in zip(inside, outside, strict=True)
        ]
        if between in (inside, outside):
            break
        inside, outside = (between, outside) if is_inside(between) else (inside, between)
    return inside, outside
