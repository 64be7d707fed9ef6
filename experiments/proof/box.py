"""The box in which a region is sought: the ranges given, and else those of the envelope."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from psp_control.psp.errors import InputError, suggest
from psp_control.psp.formula.nodes import Name
from psp_control.psp.law import Law
from psp_control.simulation.analysis.envelope import envelope_around, envelope_of
from psp_control.simulation.checks.proof.loop import Loop
from psp_control.simulation.checks.proof.patches import starts_patch
from psp_control.simulation.plants.flight import fly
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.regulation import regulation_of

Box = dict[str, tuple[float, float]]

_LARGEST = 1e30
_ROUNDING = 1e-9  # of a range
_FLIGHTS = 16  # that give the range of a state which the law does not read
_DIVERGED, _INSTEAD = 30.0, 4.0  # typical sizes: a range that flights blew up, and its stand-in
_LEAST_ROOM = 0.05  # of the range, on each side of the equilibrium


def checked_box(problem: Problem, given: Mapping[str, Any] | None) -> Box:
    if not isinstance(given, Mapping | None):
        raise InputError('box: expected ranges by state, such as {"x": (-1, 1)}.')
    box = {}
    for name, ends in (given or {}).items():
        if name not in problem.state_names:
            mend = suggest(str(name), problem.state_names)
            raise InputError(f"{problem.source}: box: '{name}' is not a state. {mend}")
        try:
            low, high = map(float, ends.split(":") if isinstance(ends, str) else ends)
        except (TypeError, ValueError):
            low = high = math.nan
        if not (-_LARGEST < low < high < _LARGEST and high - low > 1 / _LARGEST):
            example = f"--box {name}=-2:2.5" if isinstance(ends, str) else "(-2, 2.5)"
            raise InputError(
                f"box: {name}: expected two finite numbers, the lower first, as in {example}."
            )
        box[name] = low, high
    return box


def whole_box(problem: Problem, law: Law, loop: Loop, equilibrium: np.ndarray, given: Box) -> Box:
    """For each of the loop's states, with the equilibrium inside."""
    at_rest = dict(zip(loop.states, equilibrium.tolist(), strict=False))
    for name, (low, high) in given.items():
        edge = _ROUNDING * (high - low)
        if name in at_rest and not low - edge <= at_rest[name] <= high + edge:
            where = f" in the case {problem.case}" if problem.case else ""
            raise InputError(
                f"box: {name}: the loop rests at {name} = {at_rest[name]:.6g}{where}, outside "
                f"{low:g} to {high:g}. Give a range that holds it."
            )
    missing = [name for name in loop.states if name not in given]
    derived = _derived(problem, law, loop, at_rest, missing) if missing else {}
    return {name: given.get(name) or derived[name] for name in loop.states}


def _derived(
    problem: Problem, law: Law, loop: Loop, equilibrium: dict[str, float], wanted: Sequence[str]
) -> Box:
    regulation, envelope = regulation_of(problem), _envelope(problem, law, wanted)
    assert regulation is not None
    starts, box = starts_patch(problem, loop, np.zeros(len(loop.states))), {}
    for name in wanted:
        size = float(regulation.trim.sizes[problem.state_names.index(name)])
        low, high = envelope[name]
        if name not in problem.envelope and not 0 < high - low < 2 * _DIVERGED * size:
            low, high = equilibrium[name] - _INSTEAD * size, equilibrium[name] + _INSTEAD * size
        room, k = _LEAST_ROOM * (high - low), loop.states.index(name)
        first = starts.origin[k] + np.array([-1, 1]) * starts.half_widths[k]
        ends = [
            low,
            high,
            equilibrium[name] - room,
            equilibrium[name] + room,
            *first[np.isfinite(first)],
        ]
        low, high = float(min(ends)), float(max(ends))
        for limit in problem.phases[0].constraints:
            if limit.formula == Name(name) and limit.low < equilibrium[name] < limit.high:
                low, high = max(low, limit.low), min(high, limit.high)
        box[name] = low, high
    return box


def _envelope(problem: Problem, law: Law, wanted: Sequence[str]) -> Box:
    """The law's own envelope has only its inputs. Other states get theirs in the same way."""
    box = dict(envelope_of(problem, law).box)
    if unread := [name for name in wanted if name not in box]:
        count = _FLIGHTS if problem.disturbances.random else 1
        flights = [fly(problem, law, 0, number).trajectory for number in range(count)]
        values = {name: np.concatenate([flight[name] for flight in flights]) for name in unread}
        box |= envelope_around(problem, {n: v[np.isfinite(v)] for n, v in values.items()}).box
    return box
