"""The analysis of a law's loop in one case of a problem."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from psp_control.experiments.analysis import stability
from psp_control.experiments.analysis.checks import Check, worst_status
from psp_control.experiments.analysis.margins import worst_summary
from psp_control.psp.law import Law
from psp_control.simulation.analysis.corners import Corner, Worst
from psp_control.simulation.analysis.holding import Hold, hold_of
from psp_control.simulation.analysis.loop import Rest, rest_of
from psp_control.simulation.analysis.margin_flights import unsettled_by
from psp_control.simulation.analysis.plant import plant_of
from psp_control.simulation.analysis.regulation import regulates, rest_not_found, why_not
from psp_control.simulation.analysis.specification import findings_of, worst_at_rest
from psp_control.simulation.problem.model import Problem


@dataclass(frozen=True)
class CaseAnalysis:
    problem: Problem = field(repr=False)  # with this case as its only one
    rest: Rest | None = None  # None also for a regulator, if no rest point is found
    hold: Hold | None = None  # None unless the task regulates
    worst: Worst | None = None  # None unless the loop has a linear model to judge
    unsettled: str = ""  # an allowed gain or delay with which the flight never settles

    def summary(self) -> dict[str, Any]:
        return {
            "parameters": dict(self.problem.cases.get(self.problem.case, {})),
            "rest": self.rest and stability.rest_summary(self.problem, self.rest),
            "worst": self.worst and worst_summary(self.worst),
            "holds": self.hold and self.hold.holds,
        }

    def rest_check(self) -> Check:
        if self.hold is None:
            return stability.no_rest_check(why_not(self.problem), rest_not_found(self.problem))
        if plant_of(self.problem).has_levels:
            return stability.cycling_check()
        return stability.rest_check(self.problem, self.rest)


def case_analysis(case: Problem, law: Law) -> CaseAnalysis:
    """Of a case of a task that regulates, though this case itself may have no rest point."""
    if not regulates(case, law):
        corner = Corner({}, None, "has no rest point")
        return CaseAnalysis(case, worst=Worst([corner], case.control_names, ""))
    hold = hold_of(case, law, checked=True)
    if plant_of(case).has_levels:
        return CaseAnalysis(case, hold=hold)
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
