"""A law on references, loads and first errors that are not the problem's own."""

from typing import NamedTuple

from psp_control.psp.law import Law
from psp_control.simulation.baseline.tracker import NAME
from psp_control.simulation.checks.check import Check, percent
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.search.scenarios import Scenario

TITLE, LOADS = "Other references", "Other loads and steps"
_FEWER = 0.05  # of the flights, than the baseline's: more than sampling explains


class Unseen(NamedTuple):
    """Shares of the same flights. After larger first errors a flight only has to end well."""

    flights: str
    law: float
    baseline: float


def unseen_of(
    problem: Problem, baseline: Law, scenarios: list[Scenario], law: Law, seed: int
) -> list[Unseen]:
    """On flights of this seed, and so not on those that a search trained on."""
    found = []
    for scenario in scenarios:
        fresh = scenario._replace(pool=scenario.pool._replace(seed=seed))
        rates = [float(fresh.recovered(problem, one).mean()) for one in (law, baseline)]
        found.append(Unseen(scenario.kind.title, *rates))
    return found


def loads_check(results: list[Unseen]) -> Check:
    """Of a nonlinear regulator, beside the linear design."""
    worst = min(results, key=lambda result: (result.law - result.baseline, result.law))
    text = (
        f"Its weakest of {len(results)} trials is that with {worst.flights}: "
        f"{percent(worst.law)} % of flights succeed, against {percent(worst.baseline)} % under "
        "the linear design."
    )
    if worst.law < worst.baseline - _FEWER:
        fault = f"with {worst.flights} it fails where a linear law succeeds"
        return Check(LOADS, "fail", f"{text} It may have overfitted the file's own numbers.", fault)
    return Check(LOADS, "pass", text)


def unseen_check(results: list[Unseen], varied: bool) -> Check:
    """`varied` says whether any parameter shapes the reference."""
    if not results:
        return Check(
            TITLE, "not tested", "No classical law was found that shows what can be flown."
        )
    worst = min(results, key=lambda result: (result.law - result.baseline, result.law))
    text = (
        f"Its weakest result is with {worst.flights}: {percent(worst.law)} % of flights do well, "
        f"against {percent(worst.baseline)} % under {NAME}."
    )
    if not varied:
        text += " No other reference was flown, since no parameter shapes this one."
    if worst.law < worst.baseline - _FEWER:
        fault = f"it does worse than the classical law with {worst.flights}"
        return Check(TITLE, "caution", text, fault)
    return Check(TITLE, "pass" if varied else "measured", text)
