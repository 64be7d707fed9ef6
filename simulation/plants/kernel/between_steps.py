"""Find each constraint's worst excess inside a step. docs/method/kernel.md gives the method.

Interval arithmetic on the whole step clears most steps. The others are searched by branch and
bound. Bounds only say where to look: an excess is always the value at a point of the path.
"""

import math
import operator
from collections.abc import Mapping, Sequence
from functools import reduce

from psp_control.psp.formula import vector_math as vm
from psp_control.psp.formula.lanes import Lanes, Operand, fma, select
from psp_control.psp.formula.nodes import Name, names
from psp_control.simulation.plants.kernel.enclosure import Enclosure
from psp_control.simulation.plants.kernel.judging import excess_of, meets_window
from psp_control.simulation.plants.kernel.path import (
    Cubic,
    Step,
    control_points,
    held_values,
)
from psp_control.simulation.plants.kernel.ranges import Range, finite_hull
from psp_control.simulation.plants.kernel.workspace import Row, Workspace

# Shares of a constraint's tolerance, or of its worst excess so far if that is larger.
_FINE = 1e-6  # to which a peak is located, so that tuning sees a smooth excess
_ROUGH = 0.01  # that may hide where three points show no peak, unless it would fail the flight
_ROOM = 0.1  # to which the room is known while a flight keeps clear of the limit
# An excess under this many tolerances hardly moves the merit, so it is located less finely. That
# spares the steps of a constraint which a flight keeps by itself, such as a quaternion's norm.
_SLIGHT, _FINE_IF_SLIGHT = 0.25, 1e-4

_ROUNDING = 1e-6  # tolerances that a point inside a step is let off, so a flight may ride its limit
_SHORTEST = 1e-9  # of a step: the shortest piece, and the gap that keeps rounded times inside it
# Loose bounds must not stall the search. After so many pieces of a step the shortest one grows,
# tenfold in each further so many, up to a share of the step.
_PATIENCE, _SHORTEST_IF_LOOSE = 500, 1e-3


def watch(w: Workspace, step: Step, lanes: Lanes) -> None:
    """Raise the worst excesses of these lanes to those inside the step."""
    model, exact = w.model, w.option("stride") == 1
    if not model.watched.constraints:
        return
    # Coarse flights make do with the ends of their steps, which a window may fall between.
    with w.block.if_any(exact | bool(model.windowed)):
        points = control_points(w, step)
        bounds = _bounds(w, step, {name: finite_hull(*four) for name, four in points.items()})
        suspects = [
            lanes & _applies(w, j, step) & ~_is_clear(w, j, bound) for j, bound in bounds.items()
        ]
        with w.block.if_any(reduce(operator.or_, suspects)):
            w.fill("searched", [select(suspect, 1.0, 0.0) for suspect in suspects])
            w.fill("control_point", [value for four in points.values() for value in four])
            w.fill("span", [step.start[0], step.h, *step.breaks])
            w.call(search)


def may_hide_failure(w: Workspace, step: Step, damped: Sequence[Lanes]) -> Lanes:
    """Whether a flight might fail by fast modes, which a stiff step's path leaves out.

    `damped` says how far they may move t and each state.
    """
    model, usual, wider = w.model, {}, {}
    box = {
        Name(name): Range(y - reach, y + reach)
        for name, y, reach in zip(model.signals, step.start, damped, strict=False)
        if name in model.flowing
    }
    enclosure = Enclosure(w.evaluator(held_values(w, step.breaks)), box)
    for name, four in control_points(w, step).items():
        moved = enclosure.range(model.watched.coordinates[name]) - Range(four[0], four[0])
        usual[name] = finite_hull(*four)
        wider[name] = usual[name] + moved
    hidden, bounds = w.block.lanes(False), _bounds(w, step, usual)
    for j, bound in _bounds(w, step, wider).items():
        matters = bound > fma(_ROUGH, _tolerance(w, j), bounds[j])
        hidden |= matters & _would_fail(w, j, bound) & _applies(w, j, step)
    return hidden & (w.option("stride") == 1)


def _bounds(w: Workspace, step: Step, box: Mapping[Name, Range]) -> dict[int, Lanes]:
    enclosure = Enclosure(w.evaluator(held_values(w, step.breaks)), box)
    return {j: _excess(w, j, enclosure.range(f)) for j, f in w.model.watched.constraints.items()}


def _applies(w: Workspace, j: int, step: Step) -> Lanes:
    if j in w.model.windowed:
        return meets_window(w, j, step.start[0], step.end[0])
    return w.option("stride") == 1


def _worst(w: Workspace, j: int) -> Row:
    return ("passed", j) if w.model.in_parts else ("next", w.model.columns.excess.start + j)


def _tolerance(w: Workspace, j: int) -> Lanes:
    return w.setting(f"constraint_width{j}")


def _excess(w: Workspace, j: int, values: Range) -> Lanes:
    return fma(-_ROUNDING, _tolerance(w, j), excess_of(w, j, values.low, values.high))


def _above_worst(w: Workspace, j: int, share: Operand) -> Lanes:
    worst, tolerance = w[_worst(w, j)], _tolerance(w, j)
    return fma(share, select(abs(worst) > tolerance, abs(worst), tolerance), worst)


def _would_fail(w: Workspace, j: int, excess: Lanes) -> Lanes:
    """Whether it would fail a flight that has not failed yet."""
    return (w[_worst(w, j)] <= _tolerance(w, j)) & (excess > _tolerance(w, j))


def _is_clear(w: Workspace, j: int, bound: Lanes) -> Lanes:
    has_room = (bound <= 0.0) & (bound <= _above_worst(w, j, _ROOM))
    return has_room | (bound <= w[_worst(w, j)])


def search(w: Workspace) -> None:
    """March through the step in pieces, halving one that is in doubt and doubling the next."""
    for k, (j, formula) in enumerate(w.model.watched.constraints.items()):
        with w.block.if_any(w["searched", k] > 0.0):
            begun, h, *breaks = w.group("span")
            points, read = w.group("control_point"), names(formula)
            cubics = {
                name: Cubic(points[4 * n : 4 * n + 4])
                for n, name in enumerate(w.model.watched.coordinates)
                if name.name in read
            }
            first, last = w.block.lanes(_SHORTEST), w.block.lanes(1.0 - _SHORTEST)
            if j in w.model.windowed:
                edges = ((w.setting(f"{edge}{j}") - begun) / h for edge in ("after", "before"))
                first, last = [vm.clip(edge, first, last) for edge in edges]
            searched = (w["searched", k] > 0.0) & (w[_worst(w, j)] < math.inf) & (h > 0.0)
            for cubic in cubics.values():
                searched &= abs(cubic.at(last)) < math.inf
            w.fill("piece", [first, select(searched, 1.0, 0.0), 0.0])
            held = held_values(w, breaks)
            for _ in w.block.while_any(lambda: w["piece", 1] > 0.0):
                _try_piece(w, j, cubics, held, last)


def _try_piece(
    w: Workspace, j: int, cubics: Mapping[Name, Cubic], held: Mapping[str, Lanes], last: Lanes
) -> None:
    """The rows of `piece` are its start, its length or 0 at the end, and how many were tried."""
    formula, (a, length, tried) = w.model.watched.constraints[j], w.group("piece")
    active, b = length > 0.0, vm.minimum(a + length, last)
    excesses = []
    for s in (a, 0.5 * (a + b), b):
        value = w.evaluator({**held, **{n.name: c.at(s) for n, c in cubics.items()}})(formula)
        excesses.append(_excess(w, j, Range(value, value)))
        w.update(_worst(w, j), active & (excesses[-1] > w[_worst(w, j)]), excesses[-1])
    at_a, at_middle, at_b = excesses
    ends, over = vm.maximum(at_a, at_b), {name: c.over(a, b) for name, c in cubics.items()}
    ranges, slopes = ({name: both[k] for name, both in over.items()} for k in (0, 1))
    enclosure = Enclosure(w.evaluator(held), ranges, slopes)
    plain = _excess(w, j, enclosure.range(formula))
    sloped = fma(b - a, _overshoot(enclosure.slope(formula)), ends)
    bound = select((sloped < plain) | (plain != plain), sloped, plain)
    # A concave peak rises above its chord by at most twice what its middle does.
    peak = ends + (2.0 * at_middle - at_a - at_b)
    slight = bound <= _SLIGHT * _tolerance(w, j)
    fine = _above_worst(w, j, select(slight, _FINE_IF_SLIGHT, _FINE))
    rough = slight | ((bound <= _above_worst(w, j, _ROUGH)) & ~_would_fail(w, j, bound))
    flat = (sloped == sloped) & (peak <= fine)  # three points say nothing of a jump
    settled = _is_clear(w, j, bound) | (rough & ((bound <= fine) | flat))
    growth = vm.exp((tried - _PATIENCE) * (math.log(10) / _PATIENCE))
    shortest = vm.clip(_SHORTEST * growth, _SHORTEST, _SHORTEST_IF_LOOSE)
    onward = settled | ~(vm.minimum(length, b - a) > shortest)
    length = select(onward, vm.maximum(2.0 * length, shortest), 0.5 * (b - a))
    done = ~active | (onward & ~(b < last))
    w.fill("piece", [select(onward, b, a), select(done, 0.0, length), tried + 1.0])


def _overshoot(slope: Range) -> Lanes:
    """How far a function with these slopes can pass its values at 0 and 1, between them."""
    monotone = (slope.low >= 0.0) | (slope.high <= 0.0)
    return select(monotone, 0.0, 1.0 / (1.0 / slope.high - 1.0 / slope.low))
