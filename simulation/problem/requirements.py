"""Read the [requirements] table, and refuse figures that no loop could have."""

import math
from typing import NamedTuple

from psp_control.psp.errors import suggest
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
    "overshoot": _Sense(0, 1, "a share of the step above 0 and below 1, such as 0.05 for 5 %"),
    "settling_time": _Sense(0, math.inf, "a time above 0"),
    "bandwidth": _Sense(0, math.inf, "radians in unit time, above 0"),
    "command_noise": _Sense(0, math.inf, "an RMS above 0, in the control's unit"),
}


def read_requirements(
    table: schema.Requirements, scope: Scope, phases: tuple[Phase, ...]
) -> Requirements:
    def number(name: str, text: str, key: str = "") -> float:
        key, sense = f"requirements.{key or name}", _SENSES[name]
        if not sense.low < (value := scope.number(key, text)) < sense.high:
            scope.fail(key, f"expected {sense.expected}, not {value:g}.")
        return value

    given, controls = table.model_dump(exclude_none=True), [c.name for c in phases[-1].controls]
    noise: dict[str, float] = {}
    for name, text in sorted(given.pop("command_noise").items()):
        key = f"command_noise.{name}".rstrip(".")
        if name and name not in controls:
            scope.fail(f"requirements.{key}", f"no such control. {suggest(name, controls)}")
        noise |= dict.fromkeys([name] if name else controls, number("command_noise", text, key))
    asked = {name: number(name, text) for name, text in given.items()}
    requirements = Requirements(**asked, command_noise=noise)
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
