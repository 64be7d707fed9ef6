"""Find where formulas jump in a box: at a switch, sign or floor, and at atan2's origin or cut."""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Literal, NamedTuple

import numpy as np

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.guards import Unreachable
from psp_control.psp.formula.interval_math import Interval, MayNotBeFinite, holds_zero
from psp_control.psp.formula.intervals import may_jump
from psp_control.psp.formula.jump_sizes import crossings_of, products_with
from psp_control.psp.formula.nodes import Call, Formula, is_condition, without_wrap
from psp_control.psp.formula.printer import to_text
from psp_control.psp.formula.tape import (
    Box,
    Cell,
    Part,
    Point,
    Tape,
    centre_of,
    narrow,
    nearest_to_zero,
    radius,
)

_EFFORT = 400  # boxes, for each way in which an operation can jump
_ORIGIN_TRIES = 12  # of those boxes, from which a solver looks for the origin of atan2
_NEAR = 1e-9  # of the box's size: a solution this near to the origin is at the origin

Kind = Literal["sign", "floor", "origin", "cut", "switch"]


class Jump(NamedTuple):
    part: Formula
    where: dict[str, float] | None  # None if a jump was neither found nor ruled out
    cause: str
    kind: Kind  # a control that wraps around does not feel a "cut" that reaches it unscaled
    size: float | None = None  # the largest change of a formula that was seen across it


def find_jumps(formulas: Sequence[Formula], box: Box) -> list[Jump]:
    """Each operation that may jump in the box.

    One is left out if it is proved to stay on one side, or if at hundreds of points along its
    border its two sides meet, as in where(x > 0, x, 0) and sqrt(abs(x))*sign(x).
    """
    tape, formulas = Tape(box), [without_wrap(formula) for formula in formulas]
    slots = [tape.record(formula) for formula in formulas]
    jumps: dict[tuple[int, Kind], Jump] = {}
    for inside, slot in _in_force(tape, slots):
        if is_condition(tape.formulas[slot]):
            continue
        for kind in _KINDS.get(tape.steps[slot].op, ()):
            if (slot, kind) not in jumps or jumps[slot, kind].where is None:
                search = _Search(inside, slot, kind)
                with np.errstate(all="ignore"):
                    if (jump := search.run()) and (jump := _measured(jump, search, formulas)):
                        jumps[slot, kind] = jump
    return list(jumps.values())


def _in_force(tape: Tape, slots: Sequence[int]) -> Iterator[tuple[Tape, int]]:
    """Each step that may count, with a tape of the points where it does."""
    for slot, step in tape.steps.trunk(slots):
        yield tape, slot
        for inside, branch in tape.branches(step) if step.op == "where" else ():
            yield from _in_force(inside, [branch])


def _measured(jump: Jump, search: "_Search", formulas: Sequence[Formula]) -> Jump | None:
    """With its size, or None if it has none."""
    if search.sides is None or search.op == "atan2":
        return jump
    assert isinstance(jump.part, Call)
    whole = search.tape.unguarded
    box = {name: whole.bounds[slot] for slot, name in enumerate(whole.names)}
    crossings = crossings_of(jump.part, box, search.sides)
    near = {product for formula in formulas for product in products_with(jump.part, formula)}
    own = np.array([crossings.jumps(product) for product in near])
    counts = np.ones(own.shape[1], dtype=bool)
    for guard in search.tape.guard_formulas():
        counts &= evaluate(guard, dict(zip(box, crossings.before, strict=True))) == 1
    felt = counts & (own > 0).any(axis=0)
    if not felt.any():
        return None if (counts & (own == 0).all(axis=0)).any() else jump
    sizes = np.nan_to_num([crossings.jumps(formula) for formula in formulas], posinf=0).max(axis=0)
    if not (size := float(sizes[felt].max())):
        return jump
    if jump.kind != "switch":
        return jump._replace(size=size)
    point = crossings.before[:, np.argmax(sizes * felt)].tolist()
    cause = jump.cause.replace("jumps", f"jumps by as much as {size:.3g}", 1)
    return jump._replace(where=dict(zip(box, point, strict=True)), cause=cause, size=size)


_KINDS: dict[str, tuple[Kind, ...]] = {
    "where": ("switch",),
    "sign": ("sign",),
    "floor": ("floor",),
    "atan2": ("origin", "cut"),
}


class _Search:
    def __init__(self, tape: Tape, slot: int, kind: Kind) -> None:
        self.tape, self.slot, self.kind = tape, slot, kind
        self.op, self.args, _ = tape.steps[slot]
        self.level = self.args[0] if kind == "switch" else slot  # differs between the two sides
        self.part = Part(tape, [self.level])
        self.sides: tuple[dict[str, float], dict[str, float]] | None = None  # of a border found

    def run(self) -> Jump | None:
        pending, undecided = deque([self.part.whole]), False
        for count in range(_EFFORT):
            if not pending:
                break
            cell = pending.popleft()
            if self._is_ruled_out(cell):
                continue
            if self.kind != "origin":
                point = self._border(cell)
            else:
                point = self._origin(cell) if count % (_EFFORT // _ORIGIN_TRIES) == 0 else None
            if point is not None:
                return self._jump(point)
            halves = self.part.halves(cell)
            undecided |= not halves
            pending += halves
        return self._jump(None) if pending or undecided else None

    def _is_ruled_out(self, cell: Cell) -> bool:
        try:
            return not self._is_possible(self.part.over(cell))
        except MayNotBeFinite:
            return False
        except Unreachable:
            return True

    def _is_possible(self, ranges: dict[int, Interval]) -> bool:
        if self.kind == "switch":
            return ranges[self.level][0] != ranges[self.level][1]
        operands = [ranges[arg] for arg in self.args]
        if self.kind == "origin":
            return all(map(holds_zero, operands))
        if self.kind == "cut":
            y, x = operands
            return x[0] < 0.0 and y[0] < 0.0 <= y[1]
        return may_jump(self.op, ranges[self.slot], *operands)

    def _level(self, point: Point) -> float:
        """What differs between the two sides of a jump. NaN where this tells nothing."""
        values = self.part.at(point)
        if not self.part.counts_at(values):
            return np.nan
        if self.kind != "cut":
            return values[self.level]
        y, x = (values[arg] for arg in self.args)
        return float(y < 0.0) if x < 0.0 and np.isfinite(y) else np.nan

    def _border(self, cell: Cell) -> Point | None:
        levels = {
            level: point for point in _probes(cell) if np.isfinite(level := self._level(point))
        }
        if len(levels) < 2:
            return None
        (level, inside), (_, outside) = list(levels.items())[:2]
        ends = narrow(inside, outside, lambda point: self._level(point) == level)
        if not np.isfinite(self._level(ends[1])):
            return None
        names = [self.tape.names[slot] for slot in self.part.inputs]
        self.sides = dict(zip(names, inside, strict=True)), dict(zip(names, outside, strict=True))
        nearest = min(ends, key=lambda point: abs(self.part.at(point)[self.args[0]]))
        if self.kind == "cut":  # and not the origin, or a pole of y
            angles = [self.part.at(point)[self.slot] for point in ends]
            return nearest if abs(angles[0] - angles[1]) > 1.99 * np.pi else None
        return nearest

    def _origin(self, cell: Cell) -> Point | None:
        for guess in (nearest_to_zero, self._solve):
            point = guess(cell)
            around = [
                (
                    max(low, x - _NEAR * radius((low, high))),
                    min(high, x + _NEAR * radius((low, high))),
                )
                for x, (low, high) in zip(point, self.part.whole, strict=True)
            ]
            if not self.part.counts_at(self.part.at(point)):
                continue
            with suppress(MayNotBeFinite, Unreachable):
                ranges = self.part.over(around)
                operands = Part(self.tape, self.args)
                exact = not any(self.part.at(point)[arg] for arg in self.args)
                if exact or (self._is_possible(ranges) and operands.is_continuous(ranges)):
                    return point
        return None

    def _solve(self, cell: Cell) -> Point:
        """From the cell's centre, bring both operands as near to 0 as the whole box allows."""
        from scipy.optimize import least_squares

        start = np.array(centre_of(cell))
        low, high = np.array(self.part.whole).reshape(-1, 2).T
        reach = high / 2 - low / 2

        def point_at(move: np.ndarray) -> Point:
            return np.clip(start + move * reach, low, high).tolist()

        def operands(move: np.ndarray) -> np.ndarray:
            values = self.part.at(point_at(move))
            return np.array([values[arg] for arg in self.args])

        still = np.zeros(len(start))
        scale = np.abs(operands(still))
        scale[scale == 0.0] = 1.0
        try:
            found = least_squares(
                lambda move: operands(move) / scale, still, xtol=1e-15, gtol=1e-15, max_nfev=40
            )
        except (ValueError, np.linalg.LinAlgError):  # it met a point that is not finite
            return point_at(still)
        return point_at(found.x)

    def _jump(self, point: Point | None) -> Jump:
        first, *others = (to_text(self.tape.formulas[arg]) for arg in self.args)
        verb = "may jump" if point is None else "jumps"
        if self.kind == "switch":
            cause = f"it {verb} at the switch on {first}"
        elif self.kind == "origin":
            cause = f"atan2 {verb} at its origin, where {first} and {others[0]} are both 0"
        elif self.kind == "cut":
            cause = (
                f"atan2 {verb} by a whole turn at its branch cut, "
                f"where {first} is 0 and {others[0]} is negative"
            )
        else:
            level = "0" if self.kind == "sign" else "a whole number"
            cause = f"{self.op} {verb} where {first} is {level}"
        where = None if point is None else self.part.named(point)
        return Jump(self.tape.formulas[self.slot], where, cause, self.kind)


def _probes(cell: Cell) -> Iterator[Point]:
    """The centre, the point nearest to 0, and the middle of each face."""
    centre = centre_of(cell)
    yield centre
    yield nearest_to_zero(cell)
    for i, side in enumerate(cell):
        for end in side:
            yield [*centre[:i], end, *centre[i + 1 :]]
