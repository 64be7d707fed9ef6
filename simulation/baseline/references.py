"""Other references for the same plant: mirrored, larger and faster, by the file's parameters."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from psp_control.psp.errors import InputError
from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import OPERATORS, Formula, Name, names, parts
from psp_control.simulation.plants.kernel.layout import Variation
from psp_control.simulation.problem.loading import with_overrides
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.reference_motion import Motion, reference_motion
from psp_control.simulation.structure.symmetry import mirrors_of
from psp_control.simulation.structure.tracking import Tracking, motion_of, reference_parameters

MIRRORED, LARGER, FASTER = "the mirrored reference", "a larger reference", "a faster reference"
_LARGER, _FASTER = (1.5, 1.2), (1.4, 1.15)  # the second, for a plant that cannot bear the first
_EXACT = 1e-9


class Reference(NamedTuple):
    title: str
    settings: dict[str, float]  # as `--set` would give them
    variation: Variation  # which also moves the start, so that the first errors stay the same
    motion: Motion


def other_references(
    problem: Problem, tracking: Tracking, own: Motion, sizes: np.ndarray
) -> list[Reference]:
    """Those of one title go from the harder to the easier."""
    found, start = [], np.array([problem.start()[name] for name in problem.state_names])
    for title, factors, signs in _changes(problem, tracking, own):
        settings = {name: problem.parameters[name] * factor for name, factor in factors.items()}
        with suppress(InputError):  # the file may not allow such a value
            changed = with_overrides(problem, settings) if settings else None
            if changed and (motion := reference_motion(changed, tracking, sizes)):
                wanted = start + motion.start - own.start if signs is None else signs * start
                shift = wanted - [changed.start()[name] for name in problem.state_names]
                values = tuple(changed.parameters.values())
                variation = Variation(start=tuple(shift.tolist()), parameters=values)
                found.append(Reference(title, settings, variation, motion))
    return found


def _changes(
    problem: Problem, tracking: Tracking, own: Motion
) -> Iterator[tuple[str, dict[str, float], np.ndarray | None]]:
    """Factors on parameters, and the states' signs if the change is a symmetry of the task."""
    amplitudes, paces = _roles(problem, tracking, own.values(problem))
    if mirror := next((m for m in mirrors_of(problem) if m.parameters), None):
        yield MIRRORED, dict.fromkeys(mirror.parameters, -1.0), np.array([*mirror.states.values()])
    else:
        yield MIRRORED, dict.fromkeys(amplitudes, -1.0), None
    for title, powers, factors in ((LARGER, amplitudes, _LARGER), (FASTER, paces, _FASTER)):
        for factor in factors:
            yield title, {name: factor**power for name, power in powers.items()}, None


def _roles(
    problem: Problem, tracking: Tracking, values: Mapping[str, Any]
) -> tuple[dict[str, int], dict[str, int]]:
    """The parameters that scale the reference, and those that scale its clock.

    Each comes with its power: 1 for an amplitude or a frequency, -1 for a radius or a period.
    """
    clocks = [
        arg
        for part in parts(tracking.signals)
        if part.op not in OPERATORS
        for arg in part.args
        if set(names(arg)) & set(tracking.drivers) and all(p.op in OPERATORS for p in parts([arg]))
    ]
    generators = [s for s in problem.states if Name(s.name) in tracking.signals]
    begun = {name for state in generators for name in names(state.initial)}
    paced = {name for state in generators for name in names(motion_of(problem)[state.name])}
    amplitudes, paces = {}, {}
    for name in reference_parameters(problem, tracking):
        if power := _power(name, clocks, values) or int(name in paced):
            paces[name] = power
        elif power := _power(name, list(tracking.signals), values) or int(name in begun):
            amplitudes[name] = power
    return amplitudes, paces


def _power(name: str, formulas: list[Formula], values: Mapping[str, Any]) -> int:
    """1 or -1 if what varies in some formula grows in step with that power. Or else 0."""
    for formula in formulas:
        for power in (1, -1) if name in names(formula) and values[name] else ():
            one, two, three = (
                evaluate(formula, {**values, name: values[name] * k**power})
                for k in (1.0, 2.0, 3.0)
            )
            growth = np.ptp(two - one)
            if (
                growth > _EXACT * abs(two).max()
                and abs(one - 2 * two + three).max() < _EXACT * growth
            ):
                return power
    return 0
