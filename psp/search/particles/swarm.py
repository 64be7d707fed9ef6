"""Global-best particle swarm optimisation on the unit cube. The caller scores the positions."""

from dataclasses import dataclass

import numpy as np

_OWN_PULL, _SWARM_PULL = 1.5, 1.6  # c1 and c2 of the paper
_REACH_SPREAD = 0.5  # of the logarithm of how far each particle starts from a centre


@dataclass
class Swarm:
    positions: np.ndarray  # (particles, components)
    velocities: np.ndarray
    best_positions: np.ndarray
    best_scores: np.ndarray
    centre: np.ndarray | None = None  # that it was scattered around, if not over the whole cube
    reach: float = 0.0

    @classmethod
    def scattered(cls, particles: int, components: int, rng: np.random.Generator) -> "Swarm":
        positions = rng.random((particles, components))
        return cls(
            positions, np.zeros_like(positions), positions.copy(), np.full(particles, np.inf)
        )

    @classmethod
    def around(
        cls, centre: np.ndarray, reach: float, particles: int, rng: np.random.Generator
    ) -> "Swarm":
        """The first particle is at the centre, so the swarm's best is never worse than that."""
        swarm = cls.scattered(particles, len(centre), rng)
        swarm.centre, swarm.reach = centre, reach
        swarm.scatter_again(rng)
        swarm.positions[0] = centre
        swarm.best_positions = swarm.positions.copy()
        return swarm

    @property
    def leader(self) -> np.ndarray:
        return self.best_positions[np.argmin(self.best_scores)]

    def scatter_again(self, rng: np.random.Generator) -> None:
        shape = self.positions.shape
        if self.centre is None:
            self.positions = rng.random(shape)
        else:
            reaches = self.reach * np.exp(_REACH_SPREAD * rng.normal(size=(shape[0], 1)))
            self.positions = np.clip(self.centre + reaches * rng.normal(size=shape), 0.0, 1.0)

    def tell(self, scores: np.ndarray) -> None:
        better = scores < self.best_scores
        self.best_positions[better] = self.positions[better]
        self.best_scores[better] = scores[better]

    def move(self, inertia: float, rng: np.random.Generator) -> None:
        own, shared = rng.random((2, *self.positions.shape))
        velocities = (
            inertia * self.velocities
            + _OWN_PULL * own * (self.best_positions - self.positions)
            + _SWARM_PULL * shared * (self.leader - self.positions)
        )
        moved = self.positions + velocities
        self.positions = np.clip(moved, 0.0, 1.0)
        self.velocities = np.where(moved == self.positions, velocities, -velocities)
