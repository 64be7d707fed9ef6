"""The tasks that end a flight: accept or stop, keep the nearest point, report."""

import math

from psp_control.psp.formula import vector_math as vm
from psp_control.psp.formula.lanes import Lanes, fma, select, to_real
from psp_control.psp.formula.nodes import Const
from psp_control.simulation.plants.kernel import history
from psp_control.simulation.plants.kernel.judging import judge
from psp_control.simulation.plants.kernel.layout import (
    CROSSING,
    DIVERGED,
    ENDED,
    NOT_FINITE,
    OUT_OF_TIME,
    PLANT_NOT_FINITE,
)
from psp_control.simulation.plants.kernel.locating import keep_step, note
from psp_control.simulation.plants.kernel.misses import dot, in_tolerances, misses_after_step
from psp_control.simulation.plants.kernel.workspace import Workspace

_STEPS_TO_GO = 16.0  # a coarse step is this fraction of the estimated time to go


def begin(w: Workspace) -> None:
    """Judge the start itself, once the first controls are known."""
    w.fill("next", w.group("now"))
    judge(w)
    w.fill("now", w.group("next"))
    w.fill("nearest", w.group("next"))
    note(w, w.flying)
    w["event"], misses = w["next_event"], misses_after_step(w)
    w.fill("miss", misses)
    w["least"] = _distance(w, misses)


def _sum(terms: list[Lanes]) -> Lanes:
    """In pairs, which can be added side by side."""
    half = len(terms) // 2
    return _sum(terms[:half]) + _sum(terms[half:]) if half else terms[0]


def _distance(w: Workspace, misses: list[Lanes]) -> Lanes:
    squared = dot(w, misses, misses)
    if not w.model.on_grid:
        return squared
    return select(w.option("stride") == 1, _sum([abs(m) for m in misses]), squared)


def track(w: Workspace) -> None:
    """Keep the point nearest to the targets, and choose the length of the next coarse step."""
    model, misses = w.model, misses_after_step(w)
    changes = [miss - w["miss", j] for j, miss in enumerate(misses)]
    w.fill("miss", misses)
    inverse = 1.0 / (dot(w, changes, changes) + 1e-300)
    back = vm.clip(dot(w, changes, misses) * inverse, 0.0, 1.0)  # the share of the step to go back
    if model.on_grid:
        back = select(w.option("stride") == 1, 0.0, back)
    if model.nexts:  # a discrete state takes none of the values along its chord
        back = w.block.lanes(0.0)
    least = _distance(w, [fma(-back, c, miss) for c, miss in zip(changes, misses, strict=True)])
    flying = w.flying & (w["unresolved"] == 0.0)
    if model.event:
        flying &= w["next_event"] > 0.0
    nearer = flying & (least < w["least"])
    for j in model.moving:
        w.update(("nearest", j), nearer, fma(back, w["now", j] - w["next", j], w["next", j]))
    w.update(("nearest", model.columns.variation), nearer, w["now", model.columns.variation])
    note(w, nearer)
    if model.ends_nearest:
        keep_step(w, nearer, back, misses, changes)
        passed = flying & (w["least"] <= 1.0) & ~nearer & (w["steps"] > 0.0)
        w.update("status", passed, ENDED)
    w.update("least", nearer, least)
    if misses and not model.delays:  # their history needs even steps
        with w.block.if_any(w.option("stride") > 1):
            # The pace is a continuous function of the state, so results stay differentiable.
            to_go = w["h"] * vm.sqrt((dot(w, misses, misses) + 1.0) * inverse)
            pace = vm.clip(to_go * (1 / _STEPS_TO_GO), w.setting("step"), w.longest_step)
            w["pace"] = select(pace == pace, pace, w.setting("step"))
            w["noise_gain"] = vm.sqrt(w.setting("noise_period") / w["pace"])


def commit(w: Workspace) -> Lanes:
    """Accept the step, or stop the lane at its start. Returns which lanes fly on."""
    model, step, steps = w.model, w.setting("step"), to_real(w.counter)
    checked = [*[w["next", j] for j in model.moving[1:]], *w.group("control"), w["next_event"]]
    # One test for three: NaN if anything is not finite, and 0 only if flying and resolved.
    moving = fma(_sum(checked), 0.0, w["status"] + w["unresolved"]) == 0.0
    if model.event:
        moving &= w["next_event"] > 0.0
    # Counting the steps keeps rounding errors out of the clock.
    t = select(w.option("stride") == 1, w["start_time"] + steps * step, w["next", 0])
    left = w["end_time"] - t
    onward = moving & (left > 1e-6 * step)
    for all_onward in w.block.all_or_not(onward):
        moved, flown = (None, None) if all_onward else (moving, w.flying)
        w.update(("now", 0), moved, t)
        for j in model.moving[1:]:
            w.update(("now", j), moved, w["next", j])
        if model.event:
            w.update("event", moved, w["next_event"])
        w.update("h", moved, select(left < w["pace"], left, w["pace"]))
        w.update("steps", flown, steps)
        if not all_onward:
            with w.block.if_any(stopping := w.flying & ~onward):
                _stop(w, stopping, moving, abs(_sum(checked)) < math.inf)
    if model.delays:
        history.advance(w, onward)
    return onward


def _stop(w: Workspace, stopping: Lanes, moved: Lanes, finite: Lanes) -> None:
    w.update(("now", 0), stopping & moved, w["end_time"])
    why = select(w["unresolved"] == 0.0, select(finite, CROSSING, NOT_FINITE), DIVERGED)
    if w.model.slopes:
        sensed = [*w.group("slope"), *w.group("now")[w.model.columns.states]]
        why = select(abs(_sum(sensed)) < math.inf, why, PLANT_NOT_FINITE)
    if w.model.event:  # which may come before the trouble does, in the same step
        why = select(finite & (w["event"] > 0.0) & (w["next_event"] <= 0.0), CROSSING, why)
    w.update("status", stopping, select(moved, OUT_OF_TIME if w.model.event else ENDED, why))


def report(w: Workspace) -> None:
    """Fill the result, in the order of `Columns`."""
    model, columns = w.model, w.model.columns
    end, nearest = _block(w, "now"), _block(w, "nearest")
    if model.event:
        from_end, from_nearest = (
            dot(w, misses, misses) for misses in (_misses_at(w, end), _misses_at(w, nearest))
        )
        # A flight that skims past its targets and comes down far away is nearly right.
        untracked = w.option("tracking") == 0
        arrived = (w["status"] == ENDED) & (untracked | (from_end <= 9.0 * from_nearest + 9.0))
        judged = [select(arrived | untracked, *pair) for pair in zip(end, nearest, strict=True)]
        *misses, short = _misses_at(w, judged)
        # Stopping just short of the event still fails, so it counts a whole tolerance.
        misses.append(select(arrived, 0.0, short + 1.0))
    else:
        end = judged = end if model.end_time else nearest
        misses = _misses_at(w, judged)
        if model.end_time:
            judged = _with_unflown_cost(w, end)
        if model.ends_nearest:  # what comes after the targets were met is no part of the flight
            met = w["status"] == DIVERGED
            for miss in misses:
                met &= abs(miss) <= 1.0
            w.update("status", met, ENDED)
    for j, excess in enumerate(judged[columns.excess]):
        misses.append(vm.maximum(excess, w.block.lanes(0.0)) * w.setting(f"constraint_weight{j}"))
    carried = [*w.group("control"), *w.group("drift")]
    w.fill("result", [*end, *judged, *misses, w["status"], w["steps"], *carried])


def _with_unflown_cost(w: Workspace, end: list[Lanes]) -> list[Lanes]:
    """A flight that diverged is judged as if its running cost had gone on at its mean rate."""
    columns, t = w.model.columns, end[0]
    unflown = end[columns.integral] * (w["end_time"] - t) / t
    judged = list(end)
    judged[columns.cost] += select((w["status"] == DIVERGED) & (t > 0.0), unflown, 0.0)
    return judged


def _block(w: Workspace, point: str) -> list[Lanes]:
    model, evaluate = w.model, w.evaluator(w.values(point))
    cost = evaluate(model.final_cost) + w[point, model.columns.integral]
    return [*w.group(point), cost, *map(evaluate, (model.event or Const(0.0), *model.targets))]


def _misses_at(w: Workspace, block: list[Lanes]) -> list[Lanes]:
    return in_tolerances(w, block[w.model.columns.targets], block[w.model.columns.event])
