"""A proved region, as users see it."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from psp_control.psp.errors import InputError
from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import names
from psp_control.psp.law import Law
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.proof.patches import DEVIATIONS, sampled_starts
from psp_control.simulation.proof.proof import Proof

_STARTS = 2000  # that measure the share of the starts, if not all are covered
_ROUNDING = 1e-9  # of the box, under which a coordinate of the rest point is shown as 0


@dataclass(frozen=True)
class Region:
    """Starts from which the undisturbed loop keeps its constraints and comes to rest."""

    problem: Problem = field(repr=False)
    law: Law
    box: dict[str, tuple[float, float]]  # which holds the region
    reason: str = ""  # why nothing is proved
    volume: float = 0.0
    simulated_volume: float | None = None  # of the region that simulation finds in the box
    certificate: Path | None = None
    figure: Path | None = None
    ended: str = ""  # "finished", "time limit" or "interrupted"
    near: bool = field(default=True, repr=False)  # whether it rests where the task asks
    proof: Proof | None = field(default=None, repr=False)

    @property
    def proved(self) -> bool:
        return self.proof is not None

    @property
    def share(self) -> float | None:
        """Of the simulated region. None if that is too small a part of the box to be measured."""
        if self.proof is None:
            return 0.0
        return self.volume / self.simulated_volume if self.simulated_volume else None

    @property
    def covers_starts(self) -> bool:
        return self.proof is not None and self.proof.covers_starts

    @cached_property
    def starts_share(self) -> float:
        """Of a sample of the problem's dispersed starts."""
        if self.proof is None or self.covers_starts:
            return float(self.covers_starts)
        starts = sampled_starts(self.problem, self.proof.machine.loop, _STARTS)
        return float(self.proof.contains(starts).mean())

    @property
    def rest(self) -> dict[str, float]:
        if self.proof is None:
            return {}
        values = zip(self.box, self.proof.design.rest, self.proof.model.scale, strict=False)
        return {name: float(x) if abs(x) > _ROUNDING * scale else 0.0 for name, x, scale in values}

    def contains(self, points: Any) -> np.ndarray:
        """Whether each row, of all the states in the file's order, is a proved start."""
        states = self.problem.state_names
        try:
            given = np.asarray(points, dtype=float)
        except (TypeError, ValueError):
            given = np.empty(())
        if given.shape[-1:] != (len(states),):
            raise InputError(f"contains: expected rows of numbers for ({', '.join(states)}).")
        rows = given.reshape(-1, len(states))
        inside = np.isfinite(rows).all(axis=1) & self.proved
        if self.proof is not None:
            inside[inside] = self.proof.contains(rows[inside][:, [*map(states.index, self.box)]])
        return inside.reshape(given.shape[:-1])[()]

    @property
    def sentence(self) -> str:
        if self.proof is None:
            return f"No region is proved. {self.reason}"
        measure = {1: "a length", 2: "an area"}.get(len(self.box), "a volume")
        rest = ", ".join(f"{name} = {value:.6g}" for name, value in self.rest.items())
        keeps = "keeps its constraints and " if self.proof.machine.loop.limits else ""
        size = f"The region has {measure} of {self.volume:.4g}"
        if self.share is not None:
            size += f", which is {_percent(self.share)} of what simulation finds in the box"
        starts = "It holds all of the problem's starts."
        if not self.covers_starts:
            some = f": about {_percent(min(self.starts_share, 0.999))} of them lie inside"
            starts = f"It does not hold all of the problem's starts{some}."
        return (
            f"From every start in the region, the undisturbed loop {keeps}comes to rest at "
            f"{rest}. {size}. {starts}"
        )

    @property
    def notes(self) -> list[str]:
        """What a reader could take for proved, and is not."""
        if self.proof is None:
            return []
        problem, loop, found = self.problem, self.proof.machine.loop, []
        phase, spreads = problem.phases[0], [s for s in problem.disturbances.dispersion if s.active]
        at_rest = loop.parameters | self.rest
        missed = [
            target.name
            for target in phase.targets
            if set(names(target.formula)) <= set(at_rest)
            and abs(target.band().miss(evaluate(target.formula, at_rest))) > 1
        ]
        if missed:
            found.append(f"The rest point misses the target for {', '.join(missed)}.")
        elif not self.near:
            found.append("The loop rests far from where the task asks.")
        formulas = [*loop.rates, *loop.steps.values(), *loop.sampled.values()]
        read = {name for formula in formulas for name in names(formula)}
        if fixed := [s.name for s in spreads if s.name in read and s.name in loop.parameters]:
            found.append(f"The proof is for the nominal value of {', '.join(fixed)}.")
        if problem.case:
            found.append(f"The proof is for the case {problem.case} alone.")
        if left_out := [name for name in problem.state_names if name not in self.box]:
            found.append(
                f"Nothing is claimed of {', '.join(left_out)}, which the loop does not feel."
            )
        if windowed := [c.name for c in phase.constraints if c.windowed]:
            found.append(f"The constraint {', '.join(windowed)} is kept outside its window too.")
        if any(spread.normal for spread in spreads):
            found.append(f"A normal dispersion counts out to {DEVIATIONS:g} standard deviations.")
        return found

    def summary(self) -> dict[str, Any]:
        """What `psp prove --json` prints."""
        return {
            "problem": self.problem.name,
            "law": self.law.text,
            "proved": self.proved,
            "reason": self.reason or None,
            "box": {name: list(ends) for name, ends in self.box.items()},
            "rest": self.rest,
            "volume": self.volume,
            "simulated_volume": self.simulated_volume,
            "share": self.share,
            "covers_starts": self.covers_starts,
            "starts_share": self.starts_share,
            "notes": self.notes,
            "ended": self.ended or None,
            "certificate": self.certificate and str(self.certificate),
            "figure": self.figure and str(self.figure),
        }


def _percent(share: float) -> str:
    """Rounded down, so that nearly all never reads as all."""
    return f"{np.floor(1000 * share) / 10:g} %" if share >= 0.001 or not share else "under 0.1 %"
