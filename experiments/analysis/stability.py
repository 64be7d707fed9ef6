"""The checks of a regulator: its rest point, its margins, and whether it holds."""

import math
from typing import Any

import numpy as np

from psp_control.experiments.analysis.checks import Check, does_not_apply, listed, point_text
from psp_control.experiments.analysis.margins import margins_summary
from psp_control.experiments.montecarlo.run import percent
from psp_control.simulation.analysis.holding import Hold
from psp_control.simulation.analysis.loop import Rest
from psp_control.simulation.analysis.plant import plant_of
from psp_control.simulation.analysis.regulation import HOLD_LENGTHS
from psp_control.simulation.problem.model import Problem

REST, HOLDS = "Rest point", "Holds"
_NEUTRAL = 1e-4  # growth over a whole flight, below which a mode counts as standing still


def continuous_poles(rest: Rest, period: float) -> np.ndarray:
    """log(z)/period for a sampled loop. A pole at z = 0 is infinitely fast."""
    if not period:
        return rest.poles
    with np.errstate(divide="ignore"):
        return np.log(abs(rest.poles)) / period + 1j * (np.angle(rest.poles) / period)


def pole_text(pole: complex, digits: int = 3) -> str:
    real = f"{pole.real + 0.0:.{digits}g}"
    return f"{real} ± {abs(pole.imag):.{digits}g}j" if pole.imag else real


def rest_summary(problem: Problem, rest: Rest) -> dict[str, Any]:
    return {
        "state": dict(zip(problem.state_names, rest.state.tolist(), strict=True)),
        "controls": dict(zip(problem.control_names, rest.controls.tolist(), strict=True)),
        **({"memory": rest.memory} if rest.memory else {}),
        "offset": rest.offset,
        "poles": [[pole.real, pole.imag] for pole in rest.poles.astype(complex).tolist()],
        "spectral_radius": float(rest.spectral_radius),
        "stable": rest.stable if rest.known else None,
        **margins_summary(rest.margins),
        "drifting": list(rest.drifting),
        "remarks": list(rest.remarks),
    }


def no_rest_check(cause: str, unexplained: bool) -> Check:
    """For a plant that was to rest. It is `unexplained` if only a solver speaks against that."""
    text = f"Stability was not checked, since {cause}."
    if unexplained:
        text += " If the task is not meant to come to rest, say hold = false in [end]."
    return Check(REST, "caution", text, "no rest point of the plant was found")


def cycling_check() -> Check:
    return does_not_apply(REST, "a loop with levels cycles, so it is judged by whether it holds")


def rest_check(problem: Problem, rest: Rest | None) -> Check:
    if rest is None:
        text = "No rest point of the closed loop was found, so its stability is not known."
        return Check(REST, "caution", text, "no rest point was found")
    if not rest.known:
        text = "Unknown: no linear model of a workable size holds at every frequency that matters."
        return Check(REST, "caution", text, "its stability is unknown")
    misplaced = _misplaced(problem, rest)
    sentences = [_slowest_mode(problem, rest), misplaced, *rest.remarks]
    text = " ".join(filter(None, sentences))
    if not rest.stable:
        return Check(REST, "fail", text, "its rest point is unstable")
    if misplaced and problem.phases[-1].targets:
        return Check(REST, "fail", text, "it comes to rest outside its targets")
    if misplaced:
        return Check(REST, "caution", text, "it rests far from where the cost is least")
    return Check(REST, "pass", text)


def _slowest_mode(problem: Problem, rest: Rest) -> str:
    if not len(rest.poles):
        return "Stable." if rest.stable else "Not stable."
    pole = complex(continuous_poles(rest, problem.period)[0])
    if math.isinf(pole.real):
        return "Stable: every pole is at 0, so an error is gone within a few samples."
    mode = f"a swing of period {math.tau / abs(pole.imag):.3g}" if pole.imag else "an error"
    poles = f"{'poles' if pole.imag else 'pole'} at {pole_text(pole)} in continuous time"
    if problem.period:
        poles += f"; spectral radius {rest.spectral_radius:.6g}"
    if not rest.stable and pole.real * problem.max_time < _NEUTRAL:
        return f"Not stable: {mode} never dies away ({poles})."
    time = math.log(2) / abs(pole.real)
    if rest.stable:
        return f"Stable. At the slowest, {mode} halves in a time of {time:.3g} ({poles})."
    return f"Unstable: {mode} doubles in a time of {time:.3g} ({poles})."


def _misplaced(problem: Problem, rest: Rest) -> str:
    targets = problem.phases[-1].targets
    missed = [
        f"{target.name} is {rest.offset[target.name]:+.3g} off its target ({target.allowed})"
        for target in targets
        if not abs(rest.offset[target.name]) <= target.tolerance
    ]
    if missed:
        return f"At rest, {listed(missed)}."
    if targets or rest.near:
        return ""
    state = point_text(dict(zip(problem.state_names, rest.state, strict=True)), 3)
    return f"It rests at {state}, far from where the cost is least."


def hold_check(problem: Problem, hold: Hold) -> Check:
    targets = bool(plant_of(problem).targets)
    span = f"from the end to {HOLD_LENGTHS:g} times the flight's length"
    if not hold.holds:
        fault = f"it does not hold its {'targets' if targets else 'rest point'}"
        return Check(HOLDS, "fail", f"Does not hold {span}: {hold.cause}.", fault)
    text = f"Stays {'within its targets' if targets else 'near its rest point'} {span}"
    if problem.disturbances.random:
        text += f", undisturbed and in {percent(hold.share)} % of the disturbed flights"
    return Check(HOLDS, "pass", f"{text}.")
