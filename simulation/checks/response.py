"""Overshoot, settling time and command noise: as they are, and against the requirements."""

import math
from typing import Any, NamedTuple

import numpy as np

from psp_control.psp.errors import InputError
from psp_control.psp.law import Law
from psp_control.simulation.analysis.response import (
    BAND,
    Fly,
    command_noise,
    has_sensor_noise,
    step_errors,
    step_response,
)
from psp_control.simulation.analysis.specification import Finding
from psp_control.simulation.checks.check import Check, listed
from psp_control.simulation.plants.flight import run_law, scorer_for
from psp_control.simulation.plants.simulator import Simulator
from psp_control.simulation.problem.model import Problem

RESPONSE = "Response"
_SAMPLES, _NOISY_FLIGHTS = 4000, 8  # of a flight, and for each case
# The same while constants are tuned. The figures are then rougher, so they aim this share lower.
_FEW_SAMPLES, _FEW_NOISY_FLIGHTS, _SPARE = 400, 2, 0.08
_SHORT_AT_MOST = 3.0


class Response(NamedTuple):
    """Each figure that applies, under the name of its requirement and then by case."""

    figures: dict[str, dict[str, float]]

    def worst(self, name: str) -> tuple[str, float] | None:
        return max(self.figures.get(name, {}).items(), key=lambda pair: pair[1], default=None)

    def summary(self) -> dict[str, Any]:
        values = {name: max(cases.values()) for name, cases in self.figures.items()}
        noise = {n.partition(".")[2]: x for n, x in values.items() if n.startswith("command_noise")}
        return {name: values.get(name) for name in ("overshoot", "settling_time")} | {
            "command_noise": noise
        }

    def findings(self, problem: Problem) -> list[Finding]:
        found = []
        for name, wanted in problem.requirements.response.items():
            case, value = self.worst(name) or ("", math.inf)
            trouble = "" if name in self.figures else "starts with no error to remove"
            figure, _, control = name.partition(".")
            found.append(
                Finding(figure, wanted, value, value <= wanted, case, control, {}, trouble)
            )
        return found


def check_response_requirements(problem: Problem) -> None:
    for name in problem.requirements.response:
        if name.startswith("command_noise") and not has_sensor_noise(problem):
            cause = "no input has noise. Add sensor_noise under [disturbances]"
        elif not step_errors(problem):
            cause = "this needs a task of one phase that regulates or follows a reference"
        else:
            continue
        raise InputError(f"{problem.source}: requirements.{name}: {cause}, or remove it.")


def response_of(problem: Problem, law: Law) -> Response:
    if not (step_errors(problem) and law.controls):
        return Response({})
    scorer = scorer_for(problem)

    def fly(flights: Any, recording: Any) -> Any:
        return run_law(scorer, law, flights, False, recording)

    step = step_response(scorer.simulator, fly, _SAMPLES)
    rows = {"overshoot": step.overshoot[0], "settling_time": step.settling_time[0]}
    if has_sensor_noise(problem):
        noise = np.nan_to_num(
            command_noise(scorer.simulator, fly, _SAMPLES, _NOISY_FLIGHTS), nan=math.inf
        )
        rows |= {f"command_noise.{n}": noise[0, :, k] for k, n in enumerate(problem.control_names)}
    by_case = {
        name: {
            case: x for case, x in zip(problem.cases or [""], row.tolist(), strict=True) if x == x
        }
        for name, row in rows.items()
    }
    return Response({name: cases for name, cases in by_case.items() if cases})


def response_shortfalls(simulator: Simulator, fly: Fly) -> np.ndarray:
    """Over (laws, requirements and cases), for tuning: the logarithm of a figure over its limit."""
    problem, asked, ratios = simulator.problem, simulator.problem.requirements, []
    if asked.overshoot or asked.settling_time:
        step = step_response(simulator, fly, _FEW_SAMPLES)
        ratios += [step.overshoot / (asked.overshoot or math.inf), step.late_error / BAND]
    if asked.command_noise:
        noise = command_noise(simulator, fly, _FEW_SAMPLES, _FEW_NOISY_FLIGHTS)
        limits = [asked.command_noise.get(name, math.inf) for name in problem.control_names]
        ratios += list(np.moveaxis(noise / limits, 2, 0))
    over = np.nan_to_num(np.hstack(ratios), nan=0.0) / (1 - _SPARE)
    return np.log(np.clip(over, 1.0, math.exp(_SHORT_AT_MOST)))


def response_check(response: Response, bandwidths: dict[str, float]) -> Check | None:
    """Reported and not judged, since a requirement has its own check."""
    sentences = []
    if (overshoot := response.worst("overshoot")) and (time := response.worst("settling_time")):
        settles = f"settles within {BAND:.0%} after {time[1]:.3g}".replace("%", " %")
        if math.isinf(time[1]):
            settles = f"does not settle within {100 * BAND:g} % in the time that it has"
        sentences += [
            f"On its first step it overshoots by {100 * overshoot[1]:.3g} %, and {settles}."
        ]
    if finite := [f"{x:.3g} at {name}" for name, x in bandwidths.items() if x < math.inf]:
        sentences += [f"Its bandwidth is {listed(finite)}, in radians for each unit of time."]
    if noise := [f"{name} by {x:.3g}" for name, x in response.summary()["command_noise"].items()]:
        sentences += [f"Sensor noise moves {listed(noise)} RMS."]
    return Check(RESPONSE, "measured", " ".join(sentences)) if sentences else None
