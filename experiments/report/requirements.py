"""Each requirement of the problem file beside what the law achieves."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from psp_control.experiments.montecarlo.run import CaseResult, MonteCarlo
from psp_control.experiments.report.study import Flown, Study, Trial
from psp_control.simulation.analysis.specification import Finding, side_of
from psp_control.simulation.checks.check import Status, percent, point_text
from psp_control.simulation.problem.model import Problem

RELIABLE = 0.95  # the success rate that is asked for where the file names none


class Requirement(NamedTuple):
    name: str  # its key in the file
    asked: float
    achieved: float | None  # None if it could not be measured, which is a failure
    status: Status
    case: str = ""  # in which it is worst
    where: str = ""  # the control, the time and the dispersed parameters, in words

    def cells(self) -> list[str]:
        """What, asked, achieved, and the worst case."""
        side = side_of(self.name)
        place = "; ".join(filter(None, [self.case, self.where]))
        asked = f"{side} {self._shown(self.asked, 10)}"
        close = math.isclose(self.achieved or 0.0, self.asked, rel_tol=1e-3)  # so as not to round
        achieved = self._shown(self.achieved, 7 if close else 4)
        return [self.name.replace("_", " "), asked, achieved, place or "–"]

    def _shown(self, value: float | None, digits: int) -> str:
        if value is None or math.isinf(value):
            return "none" if value is None or self.name == "settling_time" else "no limit"
        if self.name == "overshoot":
            return f"{100 * value:.{digits}g} %"
        if self.name == "success":
            return f"{100 * value:.{digits}g} %" if digits > 4 else f"{percent(value)} %"
        if self.name == "gain_margin":
            return f"{value:.{digits}g} ({20 * math.log10(value):.1f} dB)"
        return f"{value:.{digits}g}{'°' if self.name == 'phase_margin' else ''}"


def requirements_of(study: Study, trial: Trial) -> list[Requirement]:
    """Those of the file's [requirements], and no others."""
    asked, soundness = study.problem.requirements, trial.analysis.soundness
    found = {finding.requirement: margin_row(finding) for finding in soundness.requirements}
    rows = [
        found.get(name) or Requirement(name, value, None, "fail", where="no linear model")
        for name, value in asked.margins.items()
    ]
    rows += [
        margin_row(found)
        for found in soundness.requirements
        if found.requirement not in asked.margins
    ]
    return rows if asked.success is None else [*rows, success_of(study.problem, trial)]


def margin_row(finding: Finding) -> Requirement:
    where = [f"the loop {finding.trouble}" if finding.trouble else f"at {finding.control}"]
    where = where if finding.trouble or finding.control else []
    where += [] if finding.time is None else [f"t = {finding.time:.4g}"]
    where += [point_text(finding.corner, 3)] * bool(finding.corner)
    achieved = None if finding.trouble else finding.achieved
    status: Status = "pass" if finding.met else "fail"
    return Requirement(
        finding.requirement, finding.asked, achieved, status, finding.case, "; ".join(where)
    )


def success_of(problem: Problem, trial: Flown) -> Requirement:
    """Each case has to reach the rate, and all flights together to show it with confidence."""
    required, result = problem.requirements.success, trial.monte_carlo
    asked = RELIABLE if required is None else required
    if result is None:
        rate = float(trial.flight.success)
        status: Status = "not tested" if rate else "fail"
        return Requirement("success", asked, rate, status, where="no disturbance is switched on")
    by_case: Mapping[str, CaseResult | MonteCarlo] = result.cases or {"": result}
    case, worst = min(by_case.items(), key=lambda pair: pair[1].success_rate)
    # The customary mark is missed only if that is certain. A requirement is missed as measured.
    reached = worst.interval[1] if required is None and result.random else worst.success_rate
    sure = (result.interval[0] >= asked or not result.random) and worst.success_rate >= asked
    complete = len(by_case) >= len(problem.cases)
    status = "fail" if reached < asked else "pass" if sure and complete else "caution"
    where = f"{worst.successes:,} of {worst.runs:,} flights" if result.random else "undisturbed"
    return Requirement("success", asked, worst.success_rate, status, case, where)
