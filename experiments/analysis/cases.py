"""The analysis of a law's loop in one case of a problem."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from psp_control.experiments.analysis import stability
from psp_control.experiments.analysis.along_flight import along_summary
from psp_control.experiments.analysis.checks import Check, does_not_apply, worst_status
from psp_control.experiments.analysis.margins import worst_summary
from psp_control.psp.law import Law
from psp_control.simulation.analysis.corners import Corner, Worst
from psp_control.simulation.analysis.holding import Hold, hold_of
from psp_control.simulation.analysis.loop import Rest, rest_of
from psp_control.simulation.analysis.margin_flights import unsettled_by
from psp_control.simulation.analysis.plant import plant_of
from psp_control.simulation.analysis.regulation import regulates, rest_not_found, why_not
from psp_control.simulation.analysis.specification import findings_of, worst_at_rest
from psp_control.simulation.problem.loading import each_case
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.tracking.along import AlongFlight, along_flight
from psp_control.simulation.tracking.corners import worst_along


@dataclass(frozen=True)
class CaseAnalysis:
    problem: Problem = field(repr=False)  # with this case as its only one
    rest: Rest | None = None  # None also for a regulator, if no rest point is found
    hold: Hold | None = None  # None unless the task regulates
    worst: Worst | None = None  # None unless the loop has a linear model to judge
    unsettled: str = ""  # an allowed gain or delay with which the flight never settles
    along: AlongFlight | None = None  # for a task that follows a reference, or guidance

    @property
    def follows(self) -> bool:
        return self.along is not None and self.along.judged

    def summary(self) -> dict[str, Any]:
        return {
            "parameters": dict(self.problem.cases.get(self.problem.case, {})),
            "rest": self.rest and stability.rest_summary(self.problem, self.rest),
            "worst": self.worst and worst_summary(self.worst),
            "holds": self.hold and self.hold.holds,
            "along": self.along and along_summary(self.along),
        }

    def rest_check(self) -> Check:
        if self.hold is None and self.follows:
            return does_not_apply(stability.REST, "the task follows a reference")
        if self.hold is None:
            return stability.no_rest_check(why_not(self.problem), rest_not_found(self.problem))
        if plant_of(self.problem).has_levels:
            return stability.cycling_check()
        return stability.rest_check(self.problem, self.rest)


def case_analyses(problem: Problem, law: Law) -> dict[str, CaseAnalysis]:
    """If one case has margins, another that has none must not pass unseen."""
    found = {name: _analysed(case, law) for name, case in each_case(problem).items()}
    if not any(case.worst for case in found.values()):
        return found
    lacking = Worst([Corner({}, None, "has no rest point")], problem.control_names, "")
    return {name: replace(case, worst=case.worst or lacking) for name, case in found.items()}


def _analysed(case: Problem, law: Law) -> CaseAnalysis:
    found = _at_rest(case, law) if regulates(case, law) else CaseAnalysis(case)
    found = replace(found, along=(along := along_flight(case, law)))
    if along is None or not along.judged:
        return found
    worst = worst_along(along.course, law)
    if found.worst:  # its reference comes to a stop, and the margins must hold there too
        worst = replace(worst, tried=[*found.worst.tried, *worst.tried])
    return replace(found, worst=worst)


def _at_rest(case: Problem, law: Law) -> CaseAnalysis:
    hold = hold_of(case, law, checked=True)
    if plant_of(case).has_levels:
        return CaseAnalysis(case, hold=hold)
    if not case.law_controls:  # there is no loop to break, and so no margin
        return CaseAnalysis(case, rest_of(case, law), hold)
    rest, worst, asked = rest_of(case, law), worst_at_rest(case, law), case.requirements.margins
    on_paper = asked and all(finding.met for finding in findings_of(asked, {"": worst}))
    unsettled = unsettled_by(case, law, rest) if rest and on_paper else ""
    return CaseAnalysis(case, rest, hold, worst, unsettled)


def gravest(checks: Mapping[str, Check]) -> Check:
    """Of one check in each case, the first with the worst result."""
    status = worst_status(checks.values())
    name = next((name for name, check in checks.items() if check.status == status), None)
    name = next(iter(checks)) if name is None else name
    check = checks[name]
    if len(checks) == 1:
        return check
    if check.fault:
        fault = f"{check.fault} in the case {name}"
        return check._replace(text=f"In the case {name}: {check.text}", fault=fault)
    return check._replace(text=f"In all {len(checks)} cases. In {name}: {check.text}")
