"""What a plant's formulas show when sampled: stores, conserved quantities, runaways."""

from dataclasses import dataclass, replace

import numpy as np

from psp_control.simulation.problem.derived import kept_by_the_problem
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.jacobian import jacobian
from psp_control.simulation.structure.structure import Structure, structure_of, typical

_EXACT = 1e-9  # relative; what only rounding tells from zero
_FAR = 100.0  # sizes, beyond which a state that still grows is taken never to stop
_GROWS = 1e-3  # in a flight
_WIDE = 3.0  # sizes, so that the samples pass a set-point and show both signs of an error


def stores(plant: Structure, sizes: np.ndarray) -> np.ndarray:
    """The states that only ever move one way, such as a mass or the fuel used.

    An integrator of a distant set-point's error moves one way near the start, so a state whose
    rate is affine in other states is never a store.
    """
    points = plant.samples(plant.start, _WIDE * sizes)
    found = np.zeros(len(sizes), dtype=bool)
    for k, rates in enumerate(np.nan_to_num(plant.rates(points))):
        reads_states = (plant.read_by([plant.rate_formulas[k]]) & plant.is_state).any()
        one_way = (rates >= 0).all() or (rates <= 0).all()
        found[k] = one_way and not (reads_states and affine_fit(points, rates) is not None)
    return found


def affine_fit(variables: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    """The c with values = c[0] + c[1:] @ variables at all the samples, if there is one."""
    if not (np.isfinite(variables).all() and np.isfinite(values).all()):
        return None
    centre, spread = variables.mean(axis=1), variables.std(axis=1)
    spread[spread == 0] = 1.0
    scaled, change = (variables.T - centre) / spread, values - values.mean()
    fit = np.linalg.lstsq(scaled, change, rcond=None)[0]
    if abs(scaled @ fit - change).max() > _EXACT * abs(values).max():
        return None
    return np.array([values.mean() - fit / spread @ centre, *(fit / spread)])


@dataclass(frozen=True)
class Invariants:
    """Sums of states and of their squares that no control changes: a quaternion's norm, say."""

    start: np.ndarray
    sizes: np.ndarray
    linear: np.ndarray  # a row for each
    square: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """How far each is from its value at the start."""
        moved = (points - self.start[:, None]) / self.sizes[:, None]
        return self.linear @ moved + self.square @ moved**2

    def among(self, states: np.ndarray) -> "Invariants":
        """Those that involve no other states."""
        inside = ~((self.linear != 0) | (self.square != 0))[:, ~states].any(axis=1)
        return replace(self, linear=self.linear[inside], square=self.square[inside])


def invariants(plant: Structure, sizes: np.ndarray, among: np.ndarray) -> Invariants:
    points, chosen = plant.samples(plant.start, sizes), np.flatnonzero(among)
    moved = ((points - plant.start[:, None]) / sizes[:, None])[chosen]
    rates = plant.rates(points)[chosen] / sizes[chosen, None]
    changes = np.vstack([rates, 2 * moved * rates])
    changes = changes[:, np.isfinite(changes).all(axis=0)]
    found = np.zeros((0, 2, len(sizes)))
    if 0 < len(changes) < changes.shape[1]:
        usual = typical(changes)
        vectors, strengths, _ = np.linalg.svd(changes / usual[:, None], full_matrices=False)
        steady = vectors[:, strengths <= _EXACT * strengths[0]].T
        steady = np.where(abs(steady) > _EXACT, steady, 0.0) / usual
        steady /= np.linalg.norm(steady, axis=1, keepdims=True)
        found = np.zeros((len(steady), 2, len(sizes)))
        found[:, :, chosen] = steady.reshape(len(steady), 2, len(chosen))
    return Invariants(plant.start, sizes, found[:, 0], found[:, 1])


@kept_by_the_problem
def invariants_of(problem: Problem) -> Invariants:
    """Among the states that are no stores."""
    plant = structure_of(problem)
    with np.errstate(all="ignore"):
        sizes = plant.sizes_about(plant.start, plant.start)
        return invariants(plant, sizes, plant.is_state & ~stores(plant, sizes))


def runaways(
    plant: Structure, point: np.ndarray, sizes: np.ndarray, among: np.ndarray
) -> np.ndarray:
    """Those of these states that are unstable by themselves, at the point and far to each side."""
    found, problem = np.zeros(len(point), dtype=bool), plant.problem
    feeds = np.array([plant.upstream(alone, ~among) for alone in np.eye(len(point), dtype=bool)])
    for k in np.flatnonzero(among):
        ring = np.flatnonzero(feeds[k] & feeds[:, k])  # the states that both drive it and feel it
        growths = []
        for distance in (0.0, _FAR, -_FAR):
            there = point.copy()
            there[ring] += distance * sizes[ring]
            own = np.nan_to_num(jacobian(plant.rates, there, sizes)[np.ix_(ring, ring)])
            poles = np.linalg.eigvals(own)
            if plant.discrete[ring].any():
                poles = (abs(1 + problem.period * poles) - 1) / problem.period
            growths.append(poles.real.max() * problem.max_time)
        found[k] = min(growths) > _GROWS
    return found
