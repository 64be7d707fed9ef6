"""The checks that keep a search from a law that only looks better than the textbook's."""

import numpy as np

from psp_control.psp.formula.nodes import substitute
from psp_control.psp.search.objective import Depth
from psp_control.simulation.analysis.margins import Margins
from psp_control.simulation.analysis.sharpness import is_sharp_at_equilibrium
from psp_control.simulation.checks.check import Check
from psp_control.simulation.checks.evidence import Evidence
from psp_control.simulation.checks.stability import UNSTABLE_PRICE
from psp_control.simulation.plants.flight import run_law, scorer_for
from psp_control.simulation.plants.simulator import Flights
from psp_control.simulation.structure.regulation import regulation_of
from psp_control.simulation.structure.structure import structure_of

# Prices: of margins that mislead, and of not leaving the undisturbed start.
_SHARP, _STUCK = 0.3, 0.2
_LOPSIDED = 0.5  # so high that in effect it is a rule, since the baseline is symmetric
_STILL = 1e-5  # of the usual rates
_LOST_FLIGHTS = 1.0  # the price of failing in all those flights that a wide law copes with


def true_gains(found: Evidence) -> Check | None:
    """The quick estimate of the margins sees only the gains at the equilibrium itself."""
    case, regulation = found.first, regulation_of(found.problem)
    if not (case.judged and case.regulates and regulation) or case.by_flights:
        return None
    frozen = case.judged.at_equilibrium
    if not (
        (frozen and frozen.beside)
        or is_sharp_at_equilibrium(found.law, regulation.inputs, found.hull)
    ):
        return None
    text = "Its gains change right beside its equilibrium, so larger motions have other margins."
    return Check("Gains at rest", "measured", text, price=_SHARP)


def symmetry(found: Evidence) -> Check | None:
    if not found.yardstick or all(m.is_shared_by(found.law) for m in found.yardstick.mirrors):
        return None
    return Check("Symmetry", "measured", "It treats left and right differently.", price=_LOPSIDED)


def first_push(found: Evidence) -> Check | None:
    """No scattered start shows that a swing-up leaves its undisturbed one only by rounding."""
    if not (found.yardstick and found.yardstick.swings):
        return None
    if not (_hangs_still(found) or (found.depth > Depth.YOUNG and _fails_undisturbed(found))):
        return None
    return Check("First push", "measured", "It does not leave its undisturbed start.", price=_STUCK)


def _hangs_still(found: Evidence) -> bool:
    problem, law, plant = found.problem, found.law, structure_of(found.problem)
    if law.memory or (regulation := regulation_of(problem)) is None:
        return False
    formulas = [substitute(formula, problem.definitions) for formula in law.formulas]
    commands = plant.function(formulas)(plant.start, 0.0)
    rates = plant.rates(np.append(plant.start[: plant.order], commands), 0.0)
    return bool((abs(rates) < _STILL * regulation.trim.usual_rates).all())


def _fails_undisturbed(found: Evidence) -> bool:
    scorer = scorer_for(found.problem)
    return bool(scorer.scores(run_law(scorer, found.law, Flights())).failed[0])


def baseline_margins(found: Evidence) -> Check | None:
    if (yardstick := found.yardstick) is None:
        return None
    for name, case in found.cases.items():
        if (loop := case.judged) is None or case.by_flights:
            continue
        fault = "" if loop.stable_with(yardstick.gains) else "gain"
        if not fault and yardstick.phases and found.depth > Depth.YOUNG:
            least = Margins.least([point.margins for point in loop.all_points if point.margins])
            fault = "phase" * any(least.phase_margin[n] < x for n, x in yardstick.phases.items())
        if fault:
            fault = f"its {fault} margin is too small{name and f' in the case {name}'}"
            return Check("Margins of the baseline", "fail", "", fault, UNSTABLE_PRICE)
    return None


def recovery(found: Evidence) -> Check | None:
    lost = 0.0
    for trial in found.yardstick.recoveries if found.yardstick else ():
        if trial.spares and trial.spares(found.law):
            continue
        found.counts.update(calls=1, disturbed=trial.flights)
        short = trial.textbook - trial.slack - trial.share_of(found.law)
        if short > 0 and trial.demanded:
            fault = f"with {trial.title} it does worse than the classical law"
            return Check("Recovery", "fail", "", fault)
        lost += max(short, 0.0)
    return Check("Recovery", "measured", "", price=_LOST_FLIGHTS * lost) if lost else None
