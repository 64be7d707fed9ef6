"""Turn what was measured into checks and a verdict. docs/guides/validation.md gives the rules."""

import math
from typing import NamedTuple

from psp_control.experiments.montecarlo.run import describe_rate
from psp_control.experiments.report.requirements import success_of
from psp_control.experiments.report.study import Flown, Study, Trial
from psp_control.experiments.report.unseen import loads_check, unseen_check
from psp_control.psp.formula.nodes import names
from psp_control.simulation.analysis.stress import can_fail
from psp_control.simulation.checks.check import (
    Check,
    Status,
    listed,
    percent,
    worst_faults,
    worst_status,
)
from psp_control.simulation.optimum.solution import Optimum
from psp_control.simulation.plants.reflight.verdict import refutation
from psp_control.simulation.problem.model import Problem

_MOST_DRIFT = 0.1  # between the kernel and SciPy, in tolerances of a target
_MOST_COST_DRIFT = 1e-3
_GROSS = 0.1  # of a figure: the simulator has not even its first digit right
_LEANS = "The law leans on the integration step. Set a shorter simulation.step and search again."
ASSUMED = "Known on board"


class Verdict(NamedTuple):
    status: Status
    headline: str
    checks: list[Check]


def judge(study: Study, trial: Trial) -> Verdict:
    flown = [*flight_checks(study.problem, trial), _reflown(study, trial)]
    others = [_cost(study, trial), *trial.analysis.findings, *_assumed(study, trial)]
    others += [] if trial.unseen is None else [unseen_check(trial.unseen, study.varied)]
    others += [loads_check(list(trial.loads))] if trial.loads else []
    headline = headline_of(trial)
    if trial.flight.success and trial.reflight.finished and not trial.reflight.success:
        headline = "Succeeds only with the simulator's own integration step"
    return verdict_of(study.problem, trial, flown, others, headline)


def flight_checks(problem: Problem, trial: Flown) -> list[Check]:
    return [_undisturbed(problem, trial), _disturbed(problem, trial)]


def verdict_of(
    problem: Problem, trial: Flown, flown: list[Check], others: list[Check], headline: str
) -> Verdict:
    checks = [*flown, *others, *_step(trial)]
    status = worst_status(checks)
    if worst_status(flown) != "fail" and not can_fail(problem):
        # Any law that stays finite succeeds here, so success is no praise.
        status = "measured" if status == "pass" else status
        headline = f"Has no targets to meet; costs {trial.flight.cost:.6g}"
        if trial.monte_carlo:
            headline += f", and {trial.monte_carlo.mean_cost:.6g} on average under disturbance"
    if faults := worst_faults(checks):
        headline += f"{', but' if headline.startswith(('Succeeds', 'Has')) else ';'} {faults}"
    return Verdict(status, headline, checks)


def headline_of(trial: Flown) -> str:
    result = trial.monte_carlo
    if result is None:
        if trial.flight.success:
            return "Succeeds undisturbed; robustness is not tested"
        return f"Fails: {trial.flight.failure}"
    rate = f"in {percent(result.success_rate)} % of {result.runs:,} disturbed flights"
    if not result.random:
        return f"Succeeds in {result.successes} of {result.runs} cases; robustness is not tested"
    if trial.flight.success:
        return f"Succeeds {rate}"
    if result.successes:
        return f"Fails undisturbed, though it succeeds {rate}"
    return f"Fails undisturbed, and in all {result.runs:,} disturbed flights"


def _undisturbed(problem: Problem, trial: Flown) -> Check:
    title, flight = "Undisturbed flight", trial.flight
    if not flight.success:
        return Check(title, "fail", f"Fails: {flight.failure}. It ends at t = {flight.time:.6g}.")
    for other in [other for other in trial.other_cases if not other.success]:
        text = f"Fails in the case {other.case}: {other.failure}. It ends at t = {other.time:.6g}."
        return Check(title, "fail", text, f"undisturbed it fails in the case {other.case}")
    if not any(phase.targets for phase in problem.phases):
        return Check(
            title,
            "pass",
            f"Runs to its end at t = {flight.time:.6g}. The problem has no targets, "
            "so only the cost tells how good the law is.",
        )
    if trial.other_cases:
        return Check(title, "pass", "Meets every target, in every case.")
    return Check(title, "pass", f"Meets every target, and ends at t = {flight.time:.6g}.")


def _disturbed(problem: Problem, trial: Flown) -> Check:
    title, result, found = "Disturbed flights", trial.monte_carlo, success_of(problem, trial)
    mark, required = f"{100 * found.asked:.10g} %", problem.requirements.success is not None
    if result is None or not result.random:
        text = "The problem has no disturbance that is switched on."
        if required:
            text += f" So the {mark} that it requires rests on its undisturbed flights alone."
        return Check(title, "not tested", text)
    text, where = f"{describe_rate(result)}.", ""
    if len(result.cases) > 1 and result.failures:
        where = f" in the case {found.case}"
        text += f" Fewest do{where}: {percent(found.achieved or 0.0)} %."
    if result.failures:
        text += f" Commonest failure: {next(iter(result.failures))}."
    if found.status == "fail":
        return Check(title, "fail", text, f"it falls short of {mark}{where}")
    if found.status == "caution":
        fault = f"the flights are too few to tell its success rate from {mark}"
        return Check(title, "caution", f"{text} Too few flights to tell it from {mark}.", fault)
    return Check(title, "pass", f"{text} The file requires {mark}." if required else text)


def _step(trial: Flown) -> list[Check]:
    """A row only if a figure still changes with the integration step."""
    result = trial.monte_carlo
    text = trial.flight.step_warning or (result.step_warning if result else "")
    fault = "its figures change with a shorter integration step"
    return [Check("Integration step", "caution", text, fault)] if text else []


def _reflown(study: Study, trial: Trial) -> Check:
    title, flight, again = "Re-flight by SciPy", trial.flight, trial.reflight
    if not again.finished:
        text = (
            f"Not confirmed: at t = {again.time:.6g} the flight changes too abruptly to "
            "integrate. A continuous law that chatters does this; give law.period a value."
        )
        return Check(title, "caution", text, "SciPy could not confirm the flight")
    if not again.success:
        if flight.success:
            return Check(title, "fail", f"Fails: {again.failure}. {_LEANS}")
        return Check(title, "measured", f"Fails too: {again.failure}.")
    if not flight.success:
        return Check(title, "caution", "Succeeds, unlike the simulator. Shorten simulation.step.")
    targets = study.problem.phases[-1].targets
    drifts = [abs(again.targets[c.name] - flight.targets[c.name]) / c.band().width for c in targets]
    text = f"Succeeds too. The cost differs by {abs(again.cost - flight.cost):.2g}"
    text += f", and the targets by {max(drifts):.2g} of a tolerance at most." if drifts else "."
    if gross := _gross_difference(study, trial):
        fault = f"in SciPy's re-flight {gross}"
        return Check(title, "fail", f"Differs grossly: {gross}. {_LEANS}", fault)
    close = math.isclose(again.cost, flight.cost, rel_tol=_MOST_COST_DRIFT, abs_tol=1e-9)
    if close and max(drifts, default=0.0) <= _MOST_DRIFT:
        return Check(title, "pass", text)
    fault = "its result depends on the integration step"
    return Check(title, "caution", f"{text} The result depends on the integration step.", fault)


def _gross_difference(study: Study, trial: Trial) -> str:
    """A figure on which the two flights disagree outright, as a clause. Or else empty."""
    flight, again = trial.flight, trial.reflight
    for target in study.problem.phases[-1].targets:
        theirs, ours = again.targets[target.name], flight.targets[target.name]
        if not math.isclose(theirs, ours, rel_tol=_GROSS, abs_tol=target.band().width):
            return f"{target.name} ends at {theirs:.4g}, and not {ours:.4g}"
    return refutation(study.problem, flight, again)


def _assumed(study: Study, trial: Trial) -> list[Check]:
    """A set-point is known on board. A property of the plant needs a sensor, which has errors."""
    problem, read = study.problem, trial.law.program.reads
    needs = {name: found for name, found in problem.assumed_inputs.items() if name in read}
    if not needs:
        return []
    motion = [f for phase in problem.phases for f in (*phase.rates, *phase.nexts.values())]
    of_plant = {name for formula in motion for name in names(formula)}
    sensors = (*problem.disturbances.sensor_noise, *problem.disturbances.sensor_bias)
    sensed = {spread.name for spread in sensors if spread.active}
    clauses = {n: f"{n} needs the true {listed(list(found))}" for n, found in needs.items()}
    exact = [clauses[n] for n in needs if n not in sensed and of_plant.intersection(needs[n])]
    text = (
        f"The input {listed(list(clauses.values()))}, which the disturbances change. "
        "Every figure here assumes that this is known on board."
    )
    if not exact:
        return [Check(ASSUMED, "measured", text)]
    text += " If a sensor gives it, state that sensor's sensor_noise or sensor_bias."
    return [Check(ASSUMED, "caution", text, f"its input {listed(exact)}")]


def _cost(study: Study, trial: Trial) -> Check:
    title, cost = "Gap to the optimum", trial.flight.cost
    if not trial.flight.success:
        return Check(title, "not tested", "The cost of a failed flight cannot be compared.")
    optima = [("the optimum", study.optimum), ("the bound over the tolerances", study.bound)]
    parts = [f"{_distance(cost, best)} {name} ({best.cost:.6g})" for name, best in optima if best]
    if not parts:
        return Check(title, "not tested", f"The cost is {cost:.6g}. No optimum was found.")
    text = f"The cost, {cost:.6g}, is {' and '.join(parts)}."
    if relaxed := next((best.relaxed for _, best in optima if best), None):
        text += f" That is a lower bound, with {listed(relaxed)} free to lie between the levels."
    if study.bound and (study.bound.gap(cost) or 0) < -_MOST_COST_DRIFT:
        text += " So that bound is only a local optimum."
    return Check(title, "measured", text)


def _distance(cost: float, best: Optimum) -> str:
    share = best.gap(cost)
    amount = f"{abs(cost - best.cost):.3g}" if share is None else f"{100 * abs(share):,.3f} %"
    return f"{amount} {'below' if cost < best.cost else 'above'}"
