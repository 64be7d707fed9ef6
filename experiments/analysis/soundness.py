"""The quick part of an analysis: whether a law is finite, is stable, and holds."""

from dataclasses import dataclass, field
from typing import Any

from psp_control.experiments.analysis import stability
from psp_control.experiments.analysis.checks import Check, does_not_apply
from psp_control.experiments.analysis.singularities import Proof, finiteness_check, proof_of
from psp_control.psp.law import Law
from psp_control.simulation.analysis.envelope import envelope_of
from psp_control.simulation.analysis.holding import Hold, hold_of
from psp_control.simulation.analysis.loop import Rest, rest_of
from psp_control.simulation.analysis.regulation import regulates, rest_not_found, why_not
from psp_control.simulation.problem.model import Problem


@dataclass(frozen=True)
class Soundness:
    problem: Problem = field(repr=False)
    proof: Proof
    rest: Rest | None  # None also for a regulator, if no rest point is found
    hold: Hold | None  # None unless the task regulates

    def summary(self) -> dict[str, Any]:
        return {
            "envelope": {name: list(ends) for name, ends in self.proof.envelope.box.items()},
            "finite": self.proof.in_envelope.status,
            "witness": self.proof.in_envelope.witness,
            "rest": self.rest and stability.rest_summary(self.problem, self.rest),
            "holds": self.hold and self.hold.holds,
        }

    def checks(self) -> list[Check]:
        """Of finiteness, the rest point, the margins and the hold."""
        finite = finiteness_check(self.proof)
        if self.hold is None:
            reason = (
                f"the task does not regulate, since {why_not(self.problem) or 'the law reads t'}"
            )
            return [
                finite,
                stability.no_rest_check(why_not(self.problem))
                if rest_not_found(self.problem)
                else does_not_apply(stability.REST, reason),
                does_not_apply(stability.MARGINS, "the task does not regulate"),
                does_not_apply(stability.HOLDS, "the task does not regulate"),
            ]
        return [
            finite,
            stability.rest_check(self.problem, self.rest),
            stability.margins_check(self.rest),
            stability.hold_check(self.problem, self.hold),
        ]

    @property
    def unsettled(self) -> str:
        """What an integral or a filter might mend in a regulator, as a clause. Or else empty."""
        if self.hold is None:
            return ""
        if self.rest is None or not self.rest.stable:
            return "is not stable"
        return "" if self.hold.holds and self.rest.near else "leaves a steady offset"

    def lines(self) -> list[str]:
        """One on finiteness, and one on stability."""
        finite, rest, *others = self.checks()
        faults = [
            f"Caution: {c.fault}." if c.status == "caution" else c.text for c in others if c.fault
        ]
        return [f"Finiteness: {finite.text}", " ".join([f"Stability: {rest.text}", *faults])]


def soundness(problem: Problem, law: Law) -> Soundness:
    proof = proof_of(problem, law, envelope_of(problem, law))
    if not regulates(problem, law):
        return Soundness(problem, proof, None, None)
    return Soundness(problem, proof, rest_of(problem, law), hold_of(problem, law))
