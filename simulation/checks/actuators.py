"""The check of what a law asks of its actuators."""

from typing import Any

from psp_control.simulation.analysis.actuators import Demand, is_violent
from psp_control.simulation.checks.check import Check, does_not_apply, listed
from psp_control.simulation.problem.model import Problem


def actuators_summary(demands: dict[str, Demand], optimum: dict[str, float]) -> dict[str, Any]:
    return {
        name: {key: value for key, value in demand._asdict().items() if key != "switching"}
        | {
            "optimum_sweep": optimum.get(name),
            "violent": is_violent(demand.sweep, optimum.get(name)),
        }
        for name, demand in demands.items()
    }


def actuators_check(
    problem: Problem, demands: dict[str, Demand], optimum: dict[str, float]
) -> Check:
    """`optimum` has the optimum's sweeps, if they are known."""
    title = "Actuators"
    if not demands:
        return does_not_apply(title, "no flight lasts until a finite command has acted")
    violent = [name for name in demands if is_violent(demands[name].sweep, optimum.get(name))]
    swept = [name for name, demand in demands.items() if demand.switches is None]
    texts, faults = [], []
    if violent:
        texts += ["A violent command."]
        texts += [_sweep(problem, name, demands[name], optimum.get(name)) for name in violent]
        texts += [] if optimum else ["No optimum was found to compare it with."]
        faults += [f"its command of {listed(violent)} is violent"]
    elif swept:
        name = max(swept, key=lambda name: demands[name].sweep)
        texts += [f"At most, {_sweep(problem, name, demands[name], optimum.get(name))}"]
    for name, demand in demands.items():
        if demand.switches is not None:
            texts += [f"{name} switches up to {demand.switches} times in a flight."]
        if demand.hovers:
            texts += [f"That is at {_share(demand.switching)} of its samples. Give it hysteresis."]
            faults += [f"{name} chatters between its levels"]
        if demand.time_at_rate_limit is not None:
            texts += [_rate_limit(name, demand)]
        if demand.outruns:
            faults += [f"its command of {name} outruns the rate limit"]
    return Check(title, "caution" if faults else "pass", " ".join(texts), listed(faults))


def _rate_limit(name: str, demand: Demand) -> str:
    if not demand.time_at_rate_limit:
        return f"{name} stays within its rate limit."
    text = f"{name} spends {_share(demand.time_at_rate_limit)} of the time on its rate limit"
    return (
        f"{text}, and asks for {demand.overrun:.3g} times it." if demand.overrun > 1 else f"{text}."
    )


def _sweep(problem: Problem, name: str, demand: Demand, optimum: float | None) -> str:
    (control,) = (control for control in problem.law_controls if control.name == name)
    change = f"{demand.sweep * demand.span:.3g} {control.unit}".strip()
    text = (
        f"{name} moves by {change} within two samples, at t = {demand.sweep_time:.5g}. "
        f"That is {_share(demand.sweep)} of {'half a turn' if control.wrap else 'its range'}"
    )
    return f"{text}." if optimum is None else f"{text}; the optimum needs {_share(optimum)}."


def _share(share: float) -> str:
    return f"{100 * share:.0f} %" if share >= 0.01 else "under 1 %"
