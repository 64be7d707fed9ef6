"""The quick part of an analysis: whether a law is finite, is stable, and holds."""

from dataclasses import dataclass, field
from typing import Any

from psp_control.experiments.analysis import margins, stability
from psp_control.experiments.analysis.cases import CaseAnalysis, case_analysis, gravest
from psp_control.experiments.analysis.checks import Check, does_not_apply
from psp_control.experiments.analysis.singularities import Proof, finiteness_check, proof_of
from psp_control.psp.law import Law
from psp_control.simulation.analysis.corners import Worst
from psp_control.simulation.analysis.envelope import envelope_of
from psp_control.simulation.analysis.holding import Hold
from psp_control.simulation.analysis.loop import Rest
from psp_control.simulation.analysis.plant import plant_of
from psp_control.simulation.analysis.regulation import regulates, rest_not_found, why_not
from psp_control.simulation.analysis.specification import Finding, findings_of
from psp_control.simulation.problem.loading import each_case
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.training.requirements import check_requirements


@dataclass(frozen=True)
class Soundness:
    problem: Problem = field(repr=False)
    proof: Proof
    cases: dict[str, CaseAnalysis]  # a problem without cases has one, with an empty name

    @property
    def rest(self) -> Rest | None:
        """Of the first case, as `hold` is."""
        return self._first.rest

    @property
    def hold(self) -> Hold | None:
        return self._first.hold

    @property
    def _first(self) -> CaseAnalysis:
        return next(iter(self.cases.values()))

    @property
    def worsts(self) -> dict[str, Worst]:
        return {name: case.worst for name, case in self.cases.items() if case.worst}

    @property
    def requirements(self) -> list[Finding]:
        """The margins that the file asks for. Empty if the loop has no linear model."""
        return findings_of(self.problem.requirements.margins, self.worsts)

    def summary(self) -> dict[str, Any]:
        cases = {name: case.summary() for name, case in self.cases.items()}
        first = next(iter(cases.values()))
        return {
            "envelope": {name: list(ends) for name, ends in self.proof.envelope.box.items()},
            "finite": self.proof.in_envelope.status,
            "witness": self.proof.in_envelope.witness,
            "rest": first["rest"],
            "worst": first["worst"],
            "holds": self.hold and all(case["holds"] for case in cases.values()),
            "cases": cases if self.problem.cases else {},
            "requirements": [finding._asdict() for finding in self.requirements],
        }

    def checks(self) -> list[Check]:
        """Of finiteness, the rest point, the margins and the hold, and then any requirements."""
        return [finiteness_check(self.proof), *self._loop_checks(), *self._requirement_checks()]

    def _loop_checks(self) -> list[Check]:
        if self.hold is None:
            cause = why_not(self.problem) or "the law reads t"
            return [
                stability.no_rest_check(cause, True)
                if rest_not_found(self.problem)
                else does_not_apply(stability.REST, f"the task does not regulate, since {cause}"),
                does_not_apply(margins.MARGINS, "the task does not regulate"),
                does_not_apply(stability.HOLDS, "the task does not regulate"),
            ]
        cases = self.cases.items()
        return [
            gravest({name: case.rest_check() for name, case in cases}),
            margins.margins_check(self.worsts, self.problem.requirements.margins)
            if self.worsts
            else does_not_apply(margins.MARGINS, "a control that has levels has no gain"),
            gravest({n: stability.hold_check(c.problem, c.hold) for n, c in cases if c.hold}),
        ]

    def _requirement_checks(self) -> list[Check]:
        if not self.problem.requirements.margins:
            return []
        if not self.worsts:
            return [margins.unchecked_requirements(why_not(self.problem) or "the law reads t")]
        unsettled = {name: case.unsettled for name, case in self.cases.items() if case.unsettled}
        return [margins.requirements_check(self.requirements, unsettled)]

    @property
    def unsettled(self) -> str:
        """What an integral or a filter might mend in a regulator, as a clause. Or else empty."""
        if self.hold is None or plant_of(self.problem).has_levels:
            return ""
        if self.rest is None or not self.rest.stable:
            return "is not stable"
        return "" if self.hold.holds and self.rest.near else "leaves a steady offset"

    def lines(self) -> list[str]:
        """One on finiteness, one on stability, and one on any requirements."""
        rest, *others = self._loop_checks()
        faults = [
            f"Caution: {c.fault}." if c.status == "caution" else c.text for c in others if c.fault
        ]
        return [
            f"Finiteness: {finiteness_check(self.proof).text}",
            " ".join([f"Stability: {rest.text}", *faults]),
            *[f"Requirements: {check.text}" for check in self._requirement_checks()],
        ]


def soundness(problem: Problem, law: Law) -> Soundness:
    check_requirements(problem)
    proof, cases = proof_of(problem, law, envelope_of(problem, law)), each_case(problem)
    if not regulates(problem, law):
        return Soundness(problem, proof, {name: CaseAnalysis(case) for name, case in cases.items()})
    return Soundness(problem, proof, {n: case_analysis(case, law) for n, case in cases.items()})
