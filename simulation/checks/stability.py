"""The checks of a regulator: its equilibrium, and whether it holds."""

import math
from typing import Any

import numpy as np

from psp_control.simulation.analysis.equilibrium import Equilibrium
from psp_control.simulation.analysis.growth import RESOLVED_GROWTH
from psp_control.simulation.analysis.holding import OUT_OF_BOUNDS, Hold
from psp_control.simulation.analysis.loop import Loop, Stability
from psp_control.simulation.checks.check import Check, does_not_apply, listed, percent, point_text
from psp_control.simulation.checks.margins import margins_summary
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.clock import HOLD_LENGTHS
from psp_control.simulation.structure.structure import structure_of

REST, HOLDS = "Rest point", "Holds"
UNSTABLE_PRICE = 0.5  # not infinite, since a swing-up is found before its balance
_NEUTRAL = 1e-4  # growth over a whole flight, below which a mode counts as standing still


def continuous_poles(equilibrium: Equilibrium, period: float) -> np.ndarray:
    """log(z)/period for a sampled loop. A pole at z = 0 is infinitely fast."""
    if not period:
        return equilibrium.poles
    with np.errstate(divide="ignore"):
        return np.log(abs(equilibrium.poles)) / period + 1j * (np.angle(equilibrium.poles) / period)


def pole_text(pole: complex, digits: int = 3) -> str:
    real = f"{pole.real + 0.0:.{digits}g}"
    return f"{real} ± {abs(pole.imag):.{digits}g}j" if pole.imag else real


def equilibrium_summary(
    problem: Problem, equilibrium: Equilibrium, by_flights: bool = False
) -> dict[str, Any]:
    return {
        "state": dict(zip(problem.state_names, equilibrium.state.tolist(), strict=True)),
        "controls": dict(zip(problem.control_names, equilibrium.controls.tolist(), strict=True)),
        **({"memory": equilibrium.memory} if equilibrium.memory else {}),
        "offset": equilibrium.offset,
        "poles": [[pole.real, pole.imag] for pole in equilibrium.poles.astype(complex).tolist()],
        "spectral_radius": float(equilibrium.spectral_radius),
        "stable": equilibrium.stable if equilibrium.known and not by_flights else None,
        **margins_summary(equilibrium.margins),
        "drifting": list(equilibrium.drifting),
        "remarks": list(equilibrium.remarks),
    }


def no_equilibrium_check(cause: str, unexplained: bool) -> Check:
    """For a plant that was to rest. It is `unexplained` if only a solver speaks against that."""
    text = f"Stability was not checked, since {cause}."
    if unexplained:
        text += " If the task is not meant to come to rest, say hold = false in [end]."
    return Check(REST, "caution", text, "no equilibrium of the plant was found")


def cycling_check() -> Check:
    return does_not_apply(REST, "a loop with levels cycles, so it is judged by whether it holds")


def equilibrium_check(loop: Loop, equilibrium: Equilibrium | None) -> Check:
    problem, by_flights = loop.problem, loop.stability == Stability.CONVERGES
    if equilibrium is None and loop.points:
        return does_not_apply(REST, "time keeps the loop moving, so it is judged along its flight")
    if equilibrium is None and by_flights:
        return Check(REST, "pass", f"No equilibrium was found. {flights_sentence(loop)}")
    if equilibrium is None:
        text = "No equilibrium of the closed loop was found, so its stability is not known."
        return Check(REST, "caution", text, "no equilibrium was found", UNSTABLE_PRICE, True)
    if not equilibrium.known:
        text = "Unknown: no linear model of a workable size holds at every frequency that matters."
        return Check(REST, "caution", text, "its stability is unknown", UNSTABLE_PRICE, True)
    misplaced, unstable = _misplaced(problem, equilibrium), loop.stability == Stability.UNSTABLE
    mode = _slowest_mode(problem, equilibrium)
    if by_flights:
        mode = flights_sentence(loop)
    elif unstable and equilibrium.stable:
        mode = "It would be stable if time stood still at the end, but the loop varies."
    elif unstable and not len(equilibrium.poles):
        mode += " Flights from beside its start do not converge either."
    text = " ".join(filter(None, [mode, misplaced, *equilibrium.remarks]))
    if unstable and not equilibrium.stable:
        return Check(REST, "fail", text, "its equilibrium is unstable", UNSTABLE_PRICE)
    price = UNSTABLE_PRICE * (not equilibrium.near)
    if misplaced and problem.phases[-1].targets:
        return Check(REST, "fail", text, "it comes to rest outside its targets", price)
    if misplaced:
        return Check(
            REST, "caution", text, "it rests far from where the cost is least", price, True
        )
    if unstable:  # the check along the flight has the verdict
        return Check(REST, "measured", text)
    return Check(REST, "pass", text)


def flights_sentence(loop: Loop) -> str:
    assert loop.growth is not None
    span = f"{HOLD_LENGTHS:g} times the flight's length" if loop.growth.is_long else "the flight"
    return (
        "No linear test can decide its stability, so it is judged by flights, which converge: "
        f"over {span}, a first error falls to {factor_text(loop.growth.latest)} of its size."
    )


def factor_text(factor: float) -> str:
    return f"{factor:.3g}" if factor >= RESOLVED_GROWTH else f"under {RESOLVED_GROWTH:g}"


def _slowest_mode(problem: Problem, equilibrium: Equilibrium) -> str:
    if not len(equilibrium.poles):
        return "Stable." if equilibrium.stable else "Not stable."
    pole = complex(continuous_poles(equilibrium, problem.period)[0])
    if math.isinf(pole.real):
        return "Stable: every pole is at 0, so an error is gone within a few samples."
    mode = f"a swing of period {math.tau / abs(pole.imag):.3g}" if pole.imag else "an error"
    poles = f"{'poles' if pole.imag else 'pole'} at {pole_text(pole)} in continuous time"
    if problem.period:
        poles += f"; spectral radius {equilibrium.spectral_radius:.6g}"
    if not equilibrium.stable and pole.real * problem.max_time < _NEUTRAL:
        return f"Not stable: {mode} never dies away ({poles})."
    time = math.log(2) / abs(pole.real)
    if equilibrium.stable:
        return f"Stable. At the slowest, {mode} halves in a time of {time:.3g} ({poles})."
    return f"Unstable: {mode} doubles in a time of {time:.3g} ({poles})."


def _misplaced(problem: Problem, equilibrium: Equilibrium) -> str:
    targets = problem.phases[-1].targets
    missed = [
        f"{target.name} is {equilibrium.offset[target.name]:+.3g} off its target ({target.allowed})"
        for target in targets
        if not abs(equilibrium.offset[target.name]) <= target.tolerance
    ]
    if missed:
        return f"At rest, {listed(missed)}."
    if targets or equilibrium.near:
        return ""
    state = point_text(dict(zip(problem.state_names, equilibrium.state, strict=True)), 3)
    return f"It rests at {state}, far from where the cost is least."


def hold_check(problem: Problem, hold: Hold) -> Check:
    targets = bool(structure_of(problem).targets)
    span = f"from the end to {HOLD_LENGTHS:g} times the flight's length"
    if not hold.holds:
        kept = "targets" if targets else "equilibrium"
        fault = f"it does not hold its {'constraints' if OUT_OF_BOUNDS in hold.cause else kept}"
        return Check(HOLDS, "fail", f"Does not hold {span}: {hold.cause}.", fault)
    text = f"Stays {'within its targets' if targets else 'near its equilibrium'} {span}"
    if problem.disturbances.random:
        text += f", undisturbed and in {percent(hold.share)} % of the disturbed flights"
    return Check(HOLDS, "pass", f"{text}.")
