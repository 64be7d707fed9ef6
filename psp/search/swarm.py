"""Global-best particle swarm optimisation on the unit cube. The caller scores the positions."""

from dataclasses import dataclass

import numpy as np

_OWN_PULL, _SWARM_PULL = 1.5, 1.6  # c1 and c2 of the paper


@dataclass
class Swarm:
    positions: np.ndarray  # (particles, components)
    velocities: np.ndarray
    best_positions: np.ndarray
    best_scores: np.ndarray

    @classmethod
    def scattered(cls, particles: int, components: int, rng: np.random.Generator) -> "Swarm":
        positions = rng.random((particles, components))
        return cls(
            positions, np.zeros_like(positions), positions.copy(), np.full(particles, np.inf)
        )

    def tell(self, scores: np.ndarray) -> None:
        better = scores < self.best_scores
        self.best_positions[better] = self.positions[better]
        self.best_scores[better] = scores[better]

    def move(self, inertia: float, rng: np.random.Generator) -> None:
        leader = self.best_positions[np.argmin(self.best_scores)]
        own, shared = rng.random((2, *self.positions.shape))
        velocities = (
            inertia * self.velocities
            + _OWN_PULL * own * (self.best_positions - self.positions)
            + _SWARM_PULL * shared * (leader - self.positions)
        )
        moved = self.positions + velocities
        self.positions = np.clip(moved, 0.0, 1.0)
        self.velocities = np.where(moved == self.positions, velocities, -velocities)
