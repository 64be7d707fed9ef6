"""The list of checks. A report shows their findings, and a search admits and ranks laws by them.

In a search, a check may rest on a quicker estimate until the law is to enter the front.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from psp_control.psp.formula.finiteness import prove_finite
from psp_control.psp.formula.memory import opened
from psp_control.psp.search.objective import Depth
from psp_control.simulation.analysis.actuators import is_strained
from psp_control.simulation.analysis.chatter import chatters
from psp_control.simulation.analysis.loop import Stability
from psp_control.simulation.analysis.margins import Margins
from psp_control.simulation.checks import along_flight, comparisons, margins, stability
from psp_control.simulation.checks.actuators import actuators_check
from psp_control.simulation.checks.case import CaseAnalysis
from psp_control.simulation.checks.check import Check, does_not_apply, gravest
from psp_control.simulation.checks.estimate import MISSED, Judgement
from psp_control.simulation.checks.evidence import Evidence
from psp_control.simulation.checks.response import response_check
from psp_control.simulation.checks.singularities import finiteness_check, jumps_check
from psp_control.simulation.checks.windup import windup_check
from psp_control.simulation.structure.regulation import equilibrium_not_found, why_not

_PROOF_EFFORT = 400  # boxes, in a search; a law that needs more is too close to a pole to be wanted
# Prices: what a calm command may cost. For a regulator it must be worth a longer law.
_STRAINED, _STRAINED_REGULATOR = 0.004, 0.01
_CHATTERING = 0.02  # and what it may cost not to chatter across a switch
_HOLD_FLIGHTS = 3000  # that the check of holding costs as much as


class Rule(NamedTuple):
    find: Callable[[Evidence], Check | None]  # None where it has nothing to say
    depth: Depth  # from which a search applies it
    of_commands: bool = False  # whether it means nothing without a control
    always: bool = False  # whether it is so cheap that it also ranks laws that are barred


def finite(found: Evidence) -> Check:
    if found.yardstick is None:
        return finiteness_check(found.proof)
    proof = prove_finite(opened(found.law.formulas), found.hull, _PROOF_EFFORT)
    if proof.status == "proved":
        return Check("Finite", "pass", "")
    return Check("Finite", "caution", "", f"it is not proved finite: {proof.cause}", math.inf, True)


def jumps(found: Evidence) -> Check | None:
    """A search flies first, since that is cheaper than finding the jumps."""
    if found.yardstick and not chatters(found.problem, found.law, found.hull, found.seed):
        return None
    check = jumps_check(found.jumps, found.chatters)
    return check._replace(price=_CHATTERING * bool(found.chatters))


def equilibrium(found: Evidence) -> Check | None:
    cases = found.cases
    if any(case.regulates for case in cases.values()):
        return gravest({name: _equilibrium_of(case) for name, case in cases.items()})
    cause = _why_not(found)
    if found.yardstick and found.yardstick.regulates:
        fault = f"it cannot stay at rest, since {cause}"
        return Check(stability.REST, "not tested", "", fault, stability.UNSTABLE_PRICE, True)
    if found.yardstick or found.first.judged:
        return None
    if equilibrium_not_found(found.problem):
        return stability.no_equilibrium_check(cause, True)
    return does_not_apply(stability.REST, f"the task does not regulate, since {cause}")


def _equilibrium_of(case: CaseAnalysis) -> Check:
    if case.judged and case.regulates:
        return stability.equilibrium_check(case.judged, case.equilibrium)
    if case.judged:
        return does_not_apply(stability.REST, "the task follows a reference")
    if case.regulates:
        return stability.cycling_check()
    return stability.no_equilibrium_check(
        why_not(case.problem), equilibrium_not_found(case.problem)
    )


def along_the_flight(found: Evidence) -> Check | None:
    checks = {
        name: along_flight.stability_check(loop, bool(case.judged), briefly=bool(found.yardstick))
        for name, case in found.cases.items()
        if (loop := case.along)
    }
    return gravest(checks) if checks else None


def customary_margins(found: Evidence) -> Check | None:
    asked, first = found.problem.requirements.margins, found.first
    if found.yardstick:
        if asked or not found.yardstick.regulates:
            return None
        estimate = _estimate(found)
        if not (estimate.unstable and found.depth == Depth.FRONT):
            return Check(margins.MARGINS, "measured", "", price=estimate.price)
        return margins.margins_check(found.worsts, asked)._replace(price=estimate.price)
    if found.worsts:
        check = margins.margins_check(found.worsts, asked)
        if check.status != "not tested" or not (first.along or first.by_flights):
            return check
    if first.along and not first.by_flights:
        return along_flight.measured_margins(first.along)
    reason = "the task does not regulate"
    if first.by_flights:
        reason = "no linear test can decide this loop's stability"
    elif not found.problem.law_controls:
        reason = "the problem has no control"
    elif first.regulates:
        reason = "a control that has levels has no gain"
    return does_not_apply(margins.MARGINS, reason)


def holds(found: Evidence) -> Check | None:
    checks = {n: stability.hold_check(c.problem, c.hold) for n, c in found.cases.items() if c.hold}
    found.counts.update(calls=len(checks), disturbed=_HOLD_FLIGHTS * len(checks))
    if checks:
        return gravest(checks)
    return (
        None
        if found.first.judged
        else does_not_apply(stability.HOLDS, "the task does not regulate")
    )


def requirements(found: Evidence) -> Check | None:
    asked = found.problem.requirements
    if not asked.on_the_loop:
        return None
    fault, price, _ = _estimate(found) if asked.margins else Judgement()
    if asked.response and not fault and found.yardstick:
        missed = [one for one in found.response.findings(found.problem) if not one.met]
        fault, price = (missed[0].fault, price + MISSED) if missed else ("", price)
    if fault or found.depth < Depth.FRONT:
        return Check(margins.REQUIREMENTS, "fail" if fault else "measured", "", fault, price)
    if asked.margins and not found.worsts:
        return margins.unchecked_requirements(_why_not(found))
    unsettled = {name: case.unsettled for name, case in found.cases.items() if case.unsettled}
    return margins.requirements_check(found.requirements, unsettled)._replace(price=price)


def response(found: Evidence) -> Check | None:
    if found.yardstick:
        return None
    nominal = [own for worst in found.worsts.values() if (own := worst.tried[0].margins)]
    return response_check(found.response, Margins.least(nominal).bandwidth if nominal else {})


def windup(found: Evidence) -> Check | None:
    if check := windup_check(found.problem, found.law):
        found.counts.update(calls=2, lengths=4 * len(found.cases))
    return check


def actuators(found: Evidence) -> Check:
    check = actuators_check(found.problem, found.demands, found.optimum_sweeps)
    price = _STRAINED_REGULATOR if found.first.regulates else _STRAINED
    return check._replace(price=price * any(map(is_strained, found.demands.values())))


def _estimate(found: Evidence) -> Judgement:
    """Only a search has one. It would misjudge a loop that no linear test can decide."""
    loop = found.first.judged
    if found.yardstick is None or any(case.by_flights for case in found.cases.values()):
        return Judgement()
    found.counts.update(calls=1)
    return found.yardstick.margins.estimate(
        found.law, bool(loop and loop.stability == Stability.STABLE)
    )


def _why_not(found: Evidence) -> str:
    return why_not(found.problem) or "the law reads t"


RULES = (
    Rule(finite, Depth.YOUNG, of_commands=True),
    Rule(jumps, Depth.FRONT, of_commands=True),
    Rule(equilibrium, Depth.YOUNG),
    Rule(along_the_flight, Depth.YOUNG),
    Rule(customary_margins, Depth.MATURE),
    Rule(holds, Depth.FRONT),
    Rule(requirements, Depth.YOUNG),
    Rule(response, Depth.FRONT, of_commands=True),
    Rule(windup, Depth.FRONT, of_commands=True),
    Rule(actuators, Depth.MATURE, of_commands=True),
    Rule(comparisons.true_gains, Depth.YOUNG, of_commands=True, always=True),
    Rule(comparisons.symmetry, Depth.YOUNG, always=True),
    Rule(comparisons.first_push, Depth.YOUNG, always=True),
    Rule(comparisons.baseline_margins, Depth.YOUNG),
    Rule(comparisons.recovery, Depth.FRONT),
)


def checks_of(found: Evidence, *only: Callable[[Evidence], Check | None]) -> list[Check]:
    """For a report: all that apply, or those of some rules."""
    rules = [rule for rule in _applying(found) if not only or rule.find in only]
    return list(filter(None, (rule.find(found) for rule in rules)))


def admission(found: Evidence) -> tuple[str, float]:
    """For a search: what bars the law from the front, if anything, and the sum of its prices.

    Before the front only what has a price counts, since tuning may yet mend the rest. Once a law
    is barred, the dear checks are left out.
    """
    fault, price = "", 0.0
    for rule in sorted(_applying(found), key=lambda rule: rule.depth):
        if rule.depth > found.depth or price == math.inf:
            break
        if (rule.always or not fault) and (check := rule.find(found)):
            price += check.price
            if check.bars and not fault and (check.price or found.depth == Depth.FRONT):
                fault = check.fault
    return fault, price


def _applying(found: Evidence) -> Iterator[Rule]:
    return (rule for rule in RULES if found.law.controls or not rule.of_commands)
