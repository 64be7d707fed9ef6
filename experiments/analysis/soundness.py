"""The quick part of an analysis: whether a law is finite, is stable, and holds."""

from dataclasses import dataclass, field
from typing import Any

from psp_control.experiments.analysis import margins, stability
from psp_control.experiments.analysis.along_flight import along_checks
from psp_control.experiments.analysis.cases import CaseAnalysis, case_analyses, gravest
from psp_control.experiments.analysis.checks import Check, does_not_apply
from psp_control.experiments.analysis.singularities import Proof, finiteness_check, proof_of
from psp_control.psp.law import Law
from psp_control.simulation.analysis.corners import Worst
from psp_control.simulation.analysis.envelope import envelope_of
from psp_control.simulation.analysis.holding import Hold
from psp_control.simulation.analysis.loop import Rest
from psp_control.simulation.analysis.plant import plant_of
from psp_control.simulation.analysis.regulation import rest_not_found, why_not
from psp_control.simulation.analysis.specification import Finding, findings_of
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.tracking.along import AlongFlight
from psp_control.simulation.training.requirements import check_requirements


@dataclass(frozen=True)
class Soundness:
    problem: Problem = field(repr=False)
    proof: Proof
    cases: dict[str, CaseAnalysis]  # a problem without cases has one, with an empty name

    @property
    def rest(self) -> Rest | None:
        """Of the first case, as `hold` and `along` are."""
        return self._first.rest

    @property
    def hold(self) -> Hold | None:
        return self._first.hold

    @property
    def along(self) -> AlongFlight | None:
        return self._first.along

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
            "along": first["along"],
            "cases": cases if self.problem.cases else {},
            "requirements": [finding._asdict() for finding in self.requirements],
        }

    def checks(self) -> list[Check]:
        """Of finiteness, the rest point, the margins and the hold, and then any requirements."""
        return [finiteness_check(self.proof), *self._loop_checks(), *self._requirement_checks()]

    def _loop_checks(self) -> list[Check]:
        """The one that speaks of stability comes first."""
        cases, asked = self.cases.items(), self.problem.requirements.margins
        flown = {name: along_checks(case.along) for name, case in cases if case.along}
        on_the_way = [gravest({n: pair[k] for n, pair in flown.items()}) for k in (0, 1) if flown]
        holds = {name: stability.hold_check(c.problem, c.hold) for name, c in cases if c.hold}
        if self.worsts:
            found = margins.margins_check(self.worsts, asked)
            if found.status == "not tested" and not holds:  # some points may have margins
                found = on_the_way[1]
        elif not self.problem.law_controls:
            found = does_not_apply(margins.MARGINS, "the problem has no control")
        elif holds:
            found = does_not_apply(margins.MARGINS, "a control that has levels has no gain")
        else:
            found = does_not_apply(margins.MARGINS, "the task does not regulate")
            found = on_the_way[1] if flown else found
        if holds:
            rest = gravest({name: case.rest_check() for name, case in cases})
            return [rest, found, gravest(holds), *on_the_way[:1]]
        if self.worsts:
            return [on_the_way[0], found]
        cause = why_not(self.problem) or "the law reads t"
        rest = does_not_apply(stability.REST, f"the task does not regulate, since {cause}")
        return [
            stability.no_rest_check(cause, True) if rest_not_found(self.problem) else rest,
            found,
            does_not_apply(stability.HOLDS, "the task does not regulate"),
            *on_the_way[:1],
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
        if self.along and self.along.judged and self.along.unstable:
            return "is not stable"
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
        finite = f"Finiteness: {finiteness_check(self.proof).text}"
        return [
            *[finite] * bool(self.problem.law_controls),
            " ".join([f"Stability: {rest.text}", *faults]),
            *[f"Requirements: {check.text}" for check in self._requirement_checks()],
        ]


def soundness(problem: Problem, law: Law) -> Soundness:
    check_requirements(problem)
    proof = proof_of(problem, law, envelope_of(problem, law))
    return Soundness(problem, proof, case_analyses(problem, law))
