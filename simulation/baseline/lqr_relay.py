"""Relays with hysteresis, for controls that have levels, from a linear law's commands."""

import itertools
from collections.abc import Iterator

import numpy as np

from psp_control.psp.formula.nodes import Formula, Name, call, map_constants
from psp_control.psp.formula.simplify import simplify
from psp_control.psp.law import Control, Law
from psp_control.simulation.baseline.lqr_formulas import DIGITS, plus, significant
from psp_control.simulation.problem.laws import make_law
from psp_control.simulation.problem.model import Problem

_GAINS = tuple(2.0 ** np.arange(-4, 7))  # on the linear command; a higher one narrows the band
_HYSTERESES = (0.0, 0.5, 0.9)  # of the way between two thresholds, for more than two levels


def relays_from(problem: Problem, law: Law, resting: np.ndarray, memory: int) -> Iterator[Law]:
    """From gentle to tight. Hysteresis takes a state of the `memory` for each such control.

    A command goes to the nearest level, so a share of the last one makes it stay there longer.
    """
    switched = [control for control in law.controls if control.levels]
    recalls = law.memory + len(switched) <= memory
    recalls = recalls and all(control.name in problem.last_controls for control in switched)
    two_levels = all(len(control.levels) == 2 for control in switched)
    hystereses = (0.0,) if not recalls else (1.0,) if two_levels else _HYSTERESES
    for gain, hysteresis in itertools.product(_GAINS, hystereses):
        parts = zip(law.controls, law.formulas, resting.tolist(), strict=True)
        formulas = [_relay(c, f, rest, gain, hysteresis) if c.levels else f for c, f, rest in parts]
        yield make_law(problem, formulas, law.parameters)


def _relay(control: Control, linear: Formula, rest: float, gain: float, share: float) -> Formula:
    """It is centred on the level or the threshold that is nearest to the resting command."""
    centres = (
        control.thresholds if len(control.levels) == 2 else (*control.levels, *control.thresholds)
    )
    centre = min(centres, key=lambda value: abs(value - rest))
    command = call("*", gain, linear)
    command = plus(command, significant((1 - share) * centre - gain * rest))
    command = simplify(plus(command, share, Name(control.name)))
    return map_constants(command, lambda value: significant(value, DIGITS + 1))
