"""A step in parts: cut where a delayed signal may jump, and as a stiff plant's error demands."""

import math
from collections.abc import Callable, Sequence

from psp_control.psp.formula import vector_math as vm
from psp_control.psp.formula.lanes import Lanes, fma, select
from psp_control.simulation.plants.kernel import history
from psp_control.simulation.plants.kernel.between_steps import may_hide_failure, watch
from psp_control.simulation.plants.kernel.judging import before_sample, judge
from psp_control.simulation.plants.kernel.path import Step
from psp_control.simulation.plants.kernel.poles import jumps_pole
from psp_control.simulation.plants.kernel.resolution import mark_unresolved
from psp_control.simulation.plants.kernel.rosenbrock import Rates, rosenbrock_step
from psp_control.simulation.plants.kernel.workspace import Workspace

_MOST_PARTS = 1000  # tried in one step, after which the flight has diverged
_SAFETY, _LEAST_CHANGE, _MOST_CHANGE = 0.8, 0.1, 5.0  # factors on a stiff part's length
# Of a stiff step, or of its rest after a delayed jump. A new command stirs the fast modes, and a
# second part damps what the first leaves of them.
_FIRST_PART = 0.5
_MOST_TRACED_PARTS = 200  # of one step, that may go into following a fast mode near a limit


def substep(w: Workspace) -> Lanes:
    """Move `next` on by one part. Returns which lanes have more of the step left."""
    model = w.model
    with w.block.if_any(w.counter == 0):
        _begin(w)
    covered, active = w["covered"], w["covered"] < w["to_cover"]
    goal, begun = w["to_cover"], w["now", 0]
    lags = [w["part_lag", k] for k in range(len(model.delays))]
    for lag in lags:
        goal = select((covered < lag) & (lag < goal), lag, goal)
    if model.stiff:
        goal = vm.minimum(goal, covered + w["trial"])

    def values_at(point: Sequence[Lanes]) -> dict[str, Lanes]:
        moved = dict(zip(model.signals, point, strict=False))
        return w.values("now") | moved | w.delayed(point[0], [covered < lag for lag in lags])

    def rates(point: Sequence[Lanes]) -> list[Lanes]:
        values = values_at(point)
        return [*map(w.evaluator(w.felt(values)), model.rates), *history.signals(w, values)]

    rows = [("next", j) for j in range(len(model.rates))] + [("area", k) for k in range(len(lags))]
    start, h, unresolved = [w[row] for row in rows], goal - covered, w["unresolved"] > 0.0
    breaks = [select(covered < lag, math.inf, -math.inf) for lag in lags]
    if model.stiff:
        part, accepted = _stiff_part(w, rates, values_at, start, h, breaks)
        accepted &= active
        for lag in lags:
            anew = vm.minimum(w["trial"], (w["to_cover"] - goal) * _FIRST_PART)
            w.update("trial", accepted & (goal == lag), anew)
    else:
        end, bends, points = _rk4_part(rates, start, h, len(model.signals))
        part = Step(h, start, end, rates(start), rates(points[-1]), breaks)
        accepted = active
    for row, value in zip(rows, [begun + goal, *part.end[1:]], strict=True):
        w.update(row, accepted, value)
    w.update("covered", accepted, goal)
    if not model.stiff:
        mark_unresolved(w, h, bends, [values_at(point) for point in points], rates(start))
        unresolved |= active & (w["unresolved"] > 0.0)
    left = w["covered"] < w["to_cover"]
    unresolved |= left & (w.counter >= _MOST_PARTS)
    w["unresolved"] = select(unresolved, 1.0, 0.0)
    watch(w, part, accepted & ~unresolved)
    with w.block.if_any(~left):
        judge(w)
        w.fill("leaving", history.signals(w, before_sample(w)))
    return left & (w.counter < _MOST_PARTS)


def _begin(w: Workspace) -> None:
    """A lane that has stopped keeps its last step, for locating its event."""
    moving = w.flying | (w["locating"] > 0.0)
    for j in range(len(w.model.rates)):
        w.update(("next", j), moving, w["now", j])
    for j, excess in enumerate(w.group("now")[w.model.columns.excess]):
        w.update(("passed", j), moving, excess)
    w.update("unresolved", moving, 0.0)
    w["covered"], w["to_cover"] = 0.0, select(moving, w["h"], 0.0)
    w["trial"] = w["h"] * _FIRST_PART
    w.fill("entering", history.signals(w, w.values("now")))
    w.fill("area", [0.0] * len(w.model.delays))


def _rk4_part(
    rates: Rates, start: list[Lanes], h: Lanes, signals: int
) -> tuple[list[Lanes], dict[int, Lanes], list[list[Lanes]]]:
    """Its end, the states' bends, and its stages."""
    points, slopes = [start], [rates(start)]
    for reach in (0.5 * h, 0.5 * h, h):
        points.append([fma(reach, k, y) for k, y in zip(slopes[-1], start, strict=True)])
        slopes.append(rates(points[-1]))
    end, bends = [], {}
    for j, (a, b, c, d) in enumerate(zip(*slopes, strict=True)):
        end.append(fma(h * (1 / 6), fma(2.0, b + c, a) + d, start[j]))
        if 0 < j < signals:
            bends[j] = (a + d) - (b + c)
    return end, bends, points


def _stiff_part(
    w: Workspace,
    rates: Rates,
    values_at: Callable[[Sequence[Lanes]], dict[str, Lanes]],
    start: list[Lanes],
    h: Lanes,
    breaks: list[Lanes],
) -> tuple[Step, Lanes]:
    """The part, and where that is to be kept. It also chooses the length of the next trial."""
    sizes = [w.setting(f"size{j}") for j in range(1, len(w.model.signals))]
    end, error, without_fast_modes, time_constants = rosenbrock_step(rates, start, h, sizes)
    part = Step(h, start, end, (), (), breaks)
    if w.model.watched.constraints:
        # A fast mode's slope lasts for an instant, and would throw the cubic far off the path.
        chord = [(b - a) / h for a, b in zip(start, end, strict=True)]
        first, last = (
            _plus(chord, without_fast_modes(_minus(rates(point), chord))) for point in (start, end)
        )
        part = part._replace(first_slopes=first, last_slopes=last)
        fast = zip(_minus(rates(start), first), time_constants, strict=True)
        damped = [abs(slope) * time for slope, time in fast]
        traced = may_hide_failure(w, part, damped) & (w.counter < _MOST_TRACED_PARTS)
        error = select(traced, math.inf, error)
    error = select(jumps_pole(w, values_at(start), values_at(end), rates(start)), math.inf, error)
    change = vm.clip(_SAFETY / vm.sqrt(vm.sqrt(error)), _LEAST_CHANGE, _MOST_CHANGE)
    accepted = error <= 1.0
    trial = h * select(error == error, change, _LEAST_CHANGE)
    w["trial"] = select(accepted & (change > 1.0), vm.maximum(trial, w["trial"]), trial)
    for slope in rates(start):  # no shorter part mends these, so the flight is to fail on them
        accepted |= ~(abs(slope) < math.inf)
    return part, accepted


def _plus(left: Sequence[Lanes], right: Sequence[Lanes]) -> list[Lanes]:
    return [a + b for a, b in zip(left, right, strict=True)]


def _minus(left: Sequence[Lanes], right: Sequence[Lanes]) -> list[Lanes]:
    return [a - b for a, b in zip(left, right, strict=True)]
