"""How much a law can bear, which is reported and not judged."""

from typing import Any

from psp_control.simulation.analysis.stress import (
    MULTIPLES,
    REQUIRED_RATE,
    FarFlights,
    Stress,
    can_fail,
)
from psp_control.simulation.checks.check import Check, does_not_apply, percent
from psp_control.simulation.problem.model import Problem

_ENOUGH = f"{100 * REQUIRED_RATE:g} % of flights"


def stress_summary(stress: Stress) -> dict[str, Any]:
    return {
        "flights": stress.flights,
        "multiple": stress.limit and stress.limit.multiple,
        "failure": (stress.limit and stress.limit.failure) or None,
        "first": stress.first,
        "alone": {key: limit.multiple for key, limit in stress.alone.items()},
        "curve": [list(pair) for pair in stress.curve.items()],
        "far": [far._asdict() for far in stress.far or ()],
    }


def stress_check(problem: Problem, stress: Stress) -> Check:
    """It is reported and not judged, since only the user knows what reserve is enough."""
    title, far = "Where it breaks", _far_sentence(problem, stress.far)
    if stress.limit is not None:
        return Check(title, "measured", f"{_limit_sentences(stress)} {far}".strip())
    if stress.far:
        return Check(title, "measured", f"{far} No limit was sought, since {stress.why_not}.")
    return does_not_apply(title, stress.why_not)


def _limit_sentences(stress: Stress) -> str:
    assert stress.limit is not None
    multiple, failure = stress.limit
    if not failure:
        return f"{_ENOUGH} succeed even at {multiple:g} times the disturbances, the most tried."
    text = f"{_ENOUGH} succeed up to {multiple:g} times the disturbances (beyond it: {failure})."
    if not multiple:
        text = (
            f"Under {_ENOUGH} succeed even at {MULTIPLES[0]:g} times the disturbances: {failure}."
        )
    if stress.first and len(stress.alone) > 1:
        alone = stress.alone[stress.first].multiple
        beyond = f"beyond {alone:g}" if alone else f"even at {MULTIPLES[0]:g}"
        text += f" Alone, {stress.first} breaks it first, {beyond} times its size."
    return text


def _far_sentence(problem: Problem, far: list[FarFlights] | None) -> str:
    if far is None:
        return ""
    if not far:
        return "It starts at its equilibrium, so there is no start to double."
    moved = " or ".join(dict.fromkeys(flights.moved for flights in far))
    varied = f"With a {moved} of twice the size or the opposite sign"
    if not can_fail(problem):
        return f"{varied}, it costs up to {max(flights.mean_cost for flights in far):.4g}."
    worst = min(far, key=lambda flights: flights.success_rate)
    if not worst.failure:
        return f"{varied}, every flight succeeds."
    return (
        f"{varied}, it does worst at {worst.factor:g} times the {worst.moved}, "
        f"where {percent(worst.success_rate)} % succeed ({worst.failure})."
    )
