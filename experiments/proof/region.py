"""What is proved of a problem in all its cases, as users see it."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from psp_control.experiments.proof import wording
from psp_control.experiments.proof.case_region import CaseRegion
from psp_control.psp.law import Law
from psp_control.simulation.problem.model import Problem


@dataclass(frozen=True)
class Region:
    """Starts from which the undisturbed loop keeps its constraints and converges, in each case.

    Cases can differ in their equilibria and boxes, so the sizes here are those of one, `case`.
    """

    problem: Problem = field(repr=False)
    law: Law
    parts: tuple[CaseRegion, ...]  # one for each case, or one alone if there are none
    certificate: Path | None = None
    figure: Path | None = None
    ended: str = ""  # "finished", "time limit" or "interrupted"

    @property
    def cases(self) -> dict[str, CaseRegion]:
        return {part.problem.case: part for part in self.parts if part.problem.case}

    @property
    def smallest(self) -> CaseRegion:
        return min(self.parts, key=lambda part: (part.proved, part.volume))

    @property
    def case(self) -> str:
        return self.smallest.problem.case

    @property
    def overrides(self) -> dict[str, str]:
        return dict(self.problem.overrides)

    @property
    def proved(self) -> bool:
        return all(part.proved for part in self.parts)

    @property
    def reason(self) -> str:
        """Why nothing is proved."""
        return wording.reason(self.parts)

    @property
    def box(self) -> dict[str, tuple[float, float]]:
        return self.smallest.box

    @property
    def rest(self) -> dict[str, float]:
        return self.smallest.rest

    @property
    def volume(self) -> float:
        return self.smallest.volume

    @property
    def simulated_volume(self) -> float | None:
        return self.smallest.simulated_volume

    @property
    def share(self) -> float | None:
        return self.smallest.share

    @property
    def covers_starts(self) -> bool:
        return all(part.covers_starts for part in self.parts)

    @property
    def starts_inside(self) -> bool:
        return all(part.starts_inside for part in self.parts)

    @property
    def starts_share(self) -> float:
        """The mean over the cases, since flights take them in turn."""
        return fmean(part.starts_share for part in self.parts)

    @property
    def success(self) -> float | None:
        return fmean(part.flights.success for part in self.parts) if self.proved else None

    def contains(self, points: Any) -> np.ndarray:
        """Whether each row, of all the states in the file's order, is proved in every case."""
        return np.all([part.contains(points) for part in self.parts], axis=0)

    @cached_property
    def paragraph(self) -> str:
        """All that is claimed and all that is not, with the assumptions first."""
        if not self.proved:
            return wording.nothing_proved(self.parts)
        sentences = [
            wording.claim(self.parts),
            wording.size(self.smallest, len(self.parts) > 1),
            wording.starts(self.parts),
            *wording.cautions(self.parts),
        ]
        return " ".join(sentences)

    @property
    def notes(self) -> list[str]:
        """What a reader could take for proved, and is not."""
        if not self.proved:
            return []
        return [*wording.assumptions(self.parts), *wording.cautions(self.parts)]

    def summary(self) -> dict[str, Any]:
        """What `psp prove --json` prints."""
        return {
            "problem": self.problem.name,
            "overrides": self.overrides,
            "law": self.law.text,
            "case": self.case or None,
            **self.smallest.summary(),
            "reason": self.reason or None,
            "covers_starts": self.covers_starts,
            "starts_inside": self.starts_inside,
            "starts_share": self.starts_share,
            "success": self.success,
            "cases": {name: part.summary() for name, part in self.cases.items()},
            "notes": self.notes,
            "ended": self.ended or None,
            "certificate": self.certificate and str(self.certificate),
            "figure": self.figure and str(self.figure),
        }
