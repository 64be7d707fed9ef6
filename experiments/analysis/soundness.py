"""The evidence for a law, as JSON and in a few lines."""

from collections.abc import Callable
from typing import Any

from psp_control.psp.law import Law
from psp_control.simulation.analysis.actuators import Optimum
from psp_control.simulation.analysis.equilibrium import Equilibrium
from psp_control.simulation.analysis.holding import Hold
from psp_control.simulation.analysis.loop import Loop, Stability
from psp_control.simulation.checks import rules
from psp_control.simulation.checks.along_flight import along_summary
from psp_control.simulation.checks.case import CaseAnalysis
from psp_control.simulation.checks.check import Check
from psp_control.simulation.checks.estimate import check_requirements
from psp_control.simulation.checks.evidence import Evidence
from psp_control.simulation.checks.margins import worst_summary
from psp_control.simulation.checks.stability import equilibrium_summary
from psp_control.simulation.problem.model import Problem


class Soundness(Evidence):
    @property
    def equilibrium(self) -> Equilibrium | None:
        """Of the first case, as `hold` and `along` are."""
        return self.first.equilibrium

    @property
    def hold(self) -> Hold | None:
        return self.first.hold

    @property
    def along(self) -> Loop | None:
        return self.first.along

    def checks(self) -> list[Check]:
        return rules.checks_of(self)

    def summary(self) -> dict[str, Any]:
        cases = {name: self._of_case(name, case) for name, case in self.cases.items()}
        first = next(iter(cases.values()))
        return {
            "envelope": {name: list(ends) for name, ends in self.envelope.box.items()},
            "finite": self.proof.in_envelope.status,
            "witness": self.proof.in_envelope.witness,
            **{key: first[key] for key in ("rest", "worst", "along", "judged_by")},
            "holds": self.hold and all(case["holds"] for case in cases.values()),
            "cases": cases if self.problem.cases else {},
            "response": self.response.summary(),
            "requirements": [finding._asdict() for finding in self.requirements],
        }

    def of_a_run(self) -> dict[str, Any]:
        """The summary, with the words that a search ends on."""
        return self.summary() | {"lines": self.lines(), "unsettled": self.unsettled}

    def _of_case(self, name: str, case: CaseAnalysis) -> dict[str, Any]:
        worst = self.worsts.get(name)
        return {
            "parameters": dict(self.problem.cases.get(name, {})),
            "rest": case.equilibrium
            and equilibrium_summary(case.problem, case.equilibrium, case.by_flights),
            "worst": worst and worst_summary(worst),
            "holds": case.hold and case.hold.holds,
            "along": case.along and along_summary(case.along),
            "judged_by": case.judged and ("flights" if case.by_flights else "linear model"),
        }

    @property
    def unsettled(self) -> str:
        """What an integral or a filter might mend, as a clause. Or else empty."""
        if (loop := self.first.judged) is None:
            return ""
        if loop.stability in (Stability.UNSTABLE, Stability.UNKNOWN):
            return "is not stable"
        holds = self.hold is None or self.hold.holds
        return "" if holds and loop.is_near else "leaves a steady offset"

    def lines(self) -> list[str]:
        """One on finiteness, one on stability, and one on any requirements."""
        of_loop = rules.equilibrium, rules.along_the_flight, rules.customary_margins, rules.holds
        checks = rules.checks_of(self, *of_loop)
        main = next((c for c in checks[:2] if c.status in ("pass", "caution", "fail")), checks[0])
        faults = [
            f"Caution: {check.fault}." if check.status == "caution" else check.text
            for check in checks
            if check.fault and check is not main
        ]
        return [
            *[f"Finiteness: {check.text}" for check in rules.checks_of(self, rules.finite)],
            " ".join([f"Stability: {main.text}", *faults]),
            *[f"Requirements: {check.text}" for check in rules.checks_of(self, rules.requirements)],
        ]


def soundness(
    problem: Problem, law: Law, seed: int = 0, optimum: Callable[[], Optimum | None] = lambda: None
) -> Soundness:
    check_requirements(problem)
    return Soundness(problem, law, seed, optimum)
