"""The optimum as callers see it: by name, in the problem's own units."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

_FLIGHT_ERROR = 1e-3  # of a cost; a flight's is only as exact as the kernel's steps


def is_cheaper(cost: float, other: float) -> bool:
    """By more than the error of a flight."""
    return cost < other - _FLIGHT_ERROR * abs(other) - 1e-12


@dataclass(frozen=True)
class LocalOptimum:
    """A worse solution that was met. Its figures are those of a coarse mesh."""

    cost: float
    time: float
    starts: int


@dataclass(frozen=True)
class Evidence:
    """How sure it is that no other flight costs less."""

    starts: int = 0  # that were tried
    reached_by: list[str] = field(default_factory=list)  # the origin of each that led to this cost
    other_optima: list[LocalOptimum] = field(default_factory=list)
    unconfirmed: list[float] = field(default_factory=list)  # lower costs that failed a re-flight
    cut_short: bool = False  # by the time limit
    best_flight: float | None = None  # the least cost of a law's flight that it was held against
    convex: bool = False  # the problem is, so it has no other optimum


@dataclass(frozen=True)
class Optimum:
    """A solution that converged and survived its re-flight.

    `times` never falls, but repeats where a control may jump: between phases and constant pieces.
    """

    method: str
    use_tolerances: bool
    time: float
    state: dict[str, float]
    cost: float
    parameters: dict[str, float]  # the free ones
    phase_times: list[float]  # when each phase ends
    phase_states: list[dict[str, float]]  # and in which state
    times: np.ndarray
    states: dict[str, np.ndarray]
    controls: dict[str, np.ndarray]  # within their bounds
    miss: dict[str, float]  # each final state as re-flown, less the solution's
    relative_miss: float  # the largest, as a fraction of how far that state moves
    reflown_in_pieces: bool  # the system is too unstable to fly open loop in one go
    variables: int
    constraints: int
    details: dict[str, Any]  # what only this method gives, such as the time of ignition
    evidence: Evidence = field(default_factory=Evidence)
    # Controls with levels, which took any value between them. The cost is then a lower bound.
    relaxed: list[str] = field(default_factory=list)

    @property
    def series(self) -> dict[str, np.ndarray]:
        """t, the states, the controls and the free parameters, by name."""
        free = {name: np.full(len(self.times), value) for name, value in self.parameters.items()}
        return {"t": self.times, **self.states, **self.controls, **free}

    def gap(self, cost: float) -> float | None:
        """How far a cost lies above this one, as a fraction of it; None if this one is 0."""
        return (cost - self.cost) / abs(self.cost) if abs(self.cost) > 1e-9 else None

    def summary(self) -> dict[str, Any]:
        apart = ("times", "states", "controls", "details", "evidence")
        plain = {key: value for key, value in vars(self).items() if key not in apart}
        return plain | self.details | {"evidence": asdict(self.evidence)}
