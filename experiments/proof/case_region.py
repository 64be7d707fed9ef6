"""The proved region of one case. Its figures follow from the proof and the problem alone."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from psp_control.experiments.proof.equilibrium import missed_targets, settles_far_away
from psp_control.experiments.proof.own_flights import OwnFlights, own_flights
from psp_control.psp.errors import InputError
from psp_control.psp.law import Law
from psp_control.simulation.checks.proof.basin import UNMEASURED, Basin
from psp_control.simulation.checks.proof.patches import sampled_starts
from psp_control.simulation.checks.proof.proof import Proof
from psp_control.simulation.problem.model import Problem

_STARTS = 2**14  # that measure the share of the starts, if not all are inside
_ROUNDING = 1e-9  # of a state's size, under which its equilibrium is shown as 0


@dataclass(frozen=True)
class CaseRegion:
    """Starts from which the undisturbed loop keeps its constraints and converges."""

    problem: Problem = field(repr=False)  # with one case at most
    law: Law = field(repr=False)
    box: dict[str, tuple[float, float]]  # which holds the region
    reason: str = ""  # why nothing is proved
    proof: Proof | None = field(default=None, repr=False)
    basin: Basin = UNMEASURED

    @property
    def proved(self) -> bool:
        return self.proof is not None

    @cached_property
    def volume(self) -> float:
        return self.proof.volume() if self.proof else 0.0

    @property
    def simulated_volume(self) -> float | None:
        """Of the region that simulation finds in the box."""
        return self.basin.volume

    @property
    def share(self) -> float | None:
        """Of the simulated region. None if that is too small a part of the box to be measured."""
        if self.proof is None:
            return 0.0
        return self.volume / self.simulated_volume if self.simulated_volume else None

    @property
    def rest(self) -> dict[str, float]:
        """The equilibrium, by state."""
        if self.proof is None:
            return {}
        start, found = self.problem.start(self.law.parameters), {}
        for name, x, scale in zip(
            self.box, self.proof.equilibrium, self.proof.model.scale, strict=False
        ):
            size = min(scale, abs(start[name]) or math.inf)  # the box may be of any width
            found[name] = float(x) if abs(x) > _ROUNDING * size else 0.0
        return found

    @cached_property
    def missed_targets(self) -> list[str]:
        """At the equilibrium."""
        if self.proof is None:
            return []
        return missed_targets(self.problem, self.proof.machine.loop, self.proof.equilibrium)

    @cached_property
    def far_away(self) -> bool:
        """Whether the equilibrium is far from where the task asks."""
        return settles_far_away(self.problem, self.law)

    @property
    def starts_inside(self) -> bool:
        return self.proof is not None and self.proof.holds_starts

    @cached_property
    def starts_share(self) -> float:
        """Of a sample of the problem's dispersed starts, those that lie inside."""
        if self.proof is None or self.starts_inside:
            return float(self.starts_inside)
        starts = sampled_starts(self.problem, self.proof.machine.loop, _STARTS)
        return float(self.proof.contains(starts).mean())

    @cached_property
    def flights(self) -> OwnFlights:
        return own_flights(self.problem, self.law)

    @property
    def success(self) -> float | None:
        """The share of the problem's own flights that succeed."""
        return self.flights.success if self.proved else None

    @property
    def covers_starts(self) -> bool:
        """They lie inside, and nothing that the proof leaves out is seen to fail a flight."""
        return self.starts_inside and not self.missed_targets and not self.flights.failures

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

    def summary(self) -> dict[str, Any]:
        return {
            "proved": self.proved,
            "reason": self.reason or None,
            "box": {name: list(ends) for name, ends in self.box.items()},
            "rest": self.rest,
            "volume": self.volume,
            "simulated_volume": self.simulated_volume,
            "share": self.share,
            "covers_starts": self.covers_starts,
            "starts_inside": self.starts_inside,
            "starts_share": self.starts_share,
            "success": self.success,
        }
