"""The analysis of a law on a stepped plant, which has no equations to linearise."""

from dataclasses import dataclass
from typing import Any

from psp_control.psp.law import Law
from psp_control.simulation.checks.check import Check
from psp_control.simulation.checks.estimate import check_requirements
from psp_control.simulation.checks.stepped import SteppedEvidence
from psp_control.simulation.problem.model import Problem


@dataclass(frozen=True, repr=False)
class SteppedAnalysis:
    """Each key of `summary()` is also an attribute, though `law` is the `Law` itself."""

    problem: Problem
    law: Law
    evidence: SteppedEvidence
    findings: list[Check]

    def summary(self) -> dict[str, Any]:
        reached = self.evidence.envelope.reached
        return {
            "law": self.law.text,
            "program": self.law.lines,
            **self.evidence.summary(),
            "reached": {name: list(ends) for name, ends in reached.items()},
            "checks": [check.summary() for check in self.findings],
        }

    def loop(self, control: str | None = None) -> None:
        self.problem.require_equations("a linear model of the loop")

    def __getattr__(self, key: str) -> Any:
        if key.startswith("_") or key not in (summary := self.summary()):
            raise AttributeError(f"An analysis of a stepped plant has no attribute {key!r}")
        return summary[key]

    def __repr__(self) -> str:
        return "\n".join(f"{c.title} ({c.status}): {c.text}" for c in self.findings)


def stepped_analysis(problem: Problem, law: Law, seed: int) -> SteppedAnalysis:
    check_requirements(problem)
    evidence = SteppedEvidence(problem, law, seed)
    return SteppedAnalysis(problem, law, evidence, evidence.checks())
