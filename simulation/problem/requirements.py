"""Read the [requirements] table, and refuse figures that no loop could have."""

import math
from typing import NamedTuple

from psp_control.simulation.problem import schema
from psp_control.simulation.problem.model import Phase, Requirements
from psp_control.simulation.problem.scope import Scope


class _Sense(NamedTuple):
    """A requirement makes sense strictly between `low` and `high`."""

    low: float
    high: float
    expected: str


_SENSES = {
    "gain_margin": _Sense(1, math.inf, "a factor above 1, such as 2 for 6 dB"),
    "phase_margin": _Sense(0, 180, "degrees above 0 and below 180, such as 45"),
    "delay_margin": _Sense(0, math.inf, "a time above 0"),
    "disk_margin": _Sense(0, 2, "a number above 0 and below 2, such as 0.5"),
    "sensitivity_peak": _Sense(1, math.inf, "a factor above 1, such as 2 for 6 dB"),
    "success": _Sense(0, math.nextafter(1, 2), "a rate above 0 and up to 1, such as 0.99 for 99 %"),
}


def read_requirements(
    table: schema.Requirements, scope: Scope, phases: tuple[Phase, ...]
) -> Requirements:
    asked = {}
    for name, text in table.model_dump(exclude_none=True).items():
        key, sense = f"requirements.{name}", _SENSES[name]
        asked[name] = scope.number(key, text)
        if not sense.low < asked[name] < sense.high:
            scope.fail(key, f"expected {sense.expected}, not {asked[name]:g}.")
    requirements = Requirements(**asked)
    for name in requirements.margins:
        if reason := _why_no_margins(phases[-1]):
            scope.fail(f"requirements.{name}", f"{reason}. Remove this, or ask for success alone.")
    return requirements


def _why_no_margins(phase: Phase) -> str:
    if not phase.controls:
        return "a problem without a control has no loop, and so no margins"
    for control in phase.controls:
        if control.levels:
            return f"'{control.name}' has levels, so the loop has no linear model and no margins"
    return ""
