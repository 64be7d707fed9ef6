"""Which variables are angles, and in which unit: the shifts that leave formulas unchanged."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import Call, Formula, names, parts
from psp_control.simulation.problem.model import Problem, middle

_USUAL_TURNS = (math.tau, 360.0)
_POINTS, _SCATTER = 16, 0.1  # beside the start: how many, and by what share of each value
_SAME = 1e-7  # of a formula's largest value; what a shift by a turn loses to rounding is less


def phases_in(formulas: Iterable[Formula]) -> list[Formula]:
    """What stands in a sine or a cosine, and so is in radians."""
    return [*dict.fromkeys(part.args[0] for part in parts(formulas) if part.op in ("sin", "cos"))]


def turns_of(problem: Problem, formulas: Sequence[Formula]) -> dict[str, float]:
    """The states that the formulas read and repeat with, each with its least whole turn."""
    values, phases, found = _beside_the_start(problem), phases_in(formulas), {}
    read = {name for formula in formulas for name in names(formula)}
    for name in [name for name in problem.state_names if name in read]:
        slopes = [
            _gain(phase, values, name, 1.0).mean() for phase in phases if name in names(phase)
        ]
        own = [math.tau / slope for slope in slopes if slope > 0]
        own = [turn for turn in own if not np.isclose(turn, _USUAL_TURNS, _SAME).any()]
        for turn in sorted([*_USUAL_TURNS, *own]):
            if all(_repeats(formula, values, name, turn) for formula in formulas):
                found[name] = float(turn)
                break
    return found


def radians_in(
    problem: Problem, formula: Formula, rates: Sequence[Formula], turns: Mapping[str, float]
) -> float | None:
    """The radians in a unit of a formula that is an angle, such as pi - theta but not its sine."""
    if formula in phases_in(rates) or (isinstance(formula, Call) and formula.op == "atan2"):
        return 1.0
    read = [name for name in names(formula) if name not in problem.parameters]
    if not read or not set(read) <= set(turns):
        return None
    values = _beside_the_start(problem)
    if _repeats(formula, values, read[0], turns[read[0]]):
        return None
    gain = _gain(formula, values, read[0], turns[read[0]])
    return float(f"{math.tau / gain.mean():.14g}") if np.ptp(gain) < _SAME * gain.mean() else None


def _beside_the_start(problem: Problem) -> dict[str, Any]:
    rng, start = np.random.default_rng(0), problem.start()
    start |= {control.name: middle(control) for control in problem.phases[-1].controls}
    varied = {
        name: start[name] + _SCATTER * (abs(start[name]) or 1.0) * rng.random(_POINTS)
        for name in (*problem.state_names, *problem.control_names)
    }
    return start | varied | {"t": problem.max_time * rng.random(_POINTS)}


def _gain(formula: Formula, values: Mapping[str, Any], name: str, shift: float) -> np.ndarray:
    with np.errstate(all="ignore"):
        shifted = evaluate(formula, {**values, name: values[name] + shift})
        return np.atleast_1d(abs(shifted - evaluate(formula, values)))


def _repeats(formula: Formula, values: Mapping[str, Any], name: str, turn: float) -> bool:
    if name not in names(formula):
        return True
    usual = np.atleast_1d(evaluate(formula, values))
    finite = np.isfinite(usual)
    largest = abs(usual[finite]).max(initial=0.0)
    return bool(largest and (_gain(formula, values, name, turn)[finite] <= _SAME * largest).all())
