"""A Gauss-Newton model of the merit around one row of constants.

Steps are damped by how much they change the law's behaviour, not by how much they change its
numbers. That makes them independent of units and of how the formula is written. It also stands in
for the cost's own curvature, which in optimal control grows with the square of a change in control.
"""

from typing import NamedTuple

import numpy as np

from psp.search.candidate import Trial
from psp.search.objective import Cases, Measurement

_NUDGE = 1e-7  # of a constant, for finite differences
_STIFFNESS = 1e-6  # doubling a constant counts as this squared change of behaviour
_WILD = 8.0  # a case this many times as sensitive as most has met a discontinuity


class Slopes(NamedTuple):
    """Derivatives along some directions, one in each row."""

    gradient: np.ndarray  # of the merit
    misses: np.ndarray  # times the root of their curvature
    behaviour: np.ndarray  # times the root of its weight

    def joined(self, other: "Slopes") -> "Slopes":
        return Slopes(*[np.concatenate(pair) for pair in zip(self, other, strict=True)])

    def without(self, directions: slice) -> "Slopes":
        parts = Slopes(*[part.copy() for part in self])
        for part in parts:
            part[directions] = 0.0
        return parts

    def hessians(self, dampings: np.ndarray) -> np.ndarray:
        curvature = self.misses @ self.misses.T
        metric = self.behaviour @ self.behaviour.T
        ridge = _STIFFNESS + 1e-12 * metric.diagonal()
        damped = curvature + dampings[:, None, None] * (metric + np.diag(ridge))
        return damped + np.diag(1e-13 * curvature.diagonal() + 1e-300)


class LinearModel:
    """Its coordinates are relative changes of the constants."""

    def __init__(self, trial: Trial, row: np.ndarray, cases: Cases) -> None:
        self.row, self.cases = row, cases
        free = trial.meter.objective.free
        self.units = np.where(row == 0, 1e-3, abs(row))
        at_bound = np.zeros(len(row))
        for j, bounds in enumerate(free, len(row) - len(free)):
            self.units[j] = np.copysign(bounds.half, bounds.middle - row[j])
            at_bound[j] = abs(row[j] - bounds.middle) >= bounds.half * (1 - 1e-12)
        found = trial.measure(np.vstack([row, row + np.diag(self.units * _NUDGE)]), cases, True)
        assert found.behaviour is not None
        self.centre, self.behaviour = found, found.behaviour
        self.merit = float(found.merit[0].mean())
        self.size = abs(self.merit - trial.meter.objective.origin) + 1e-300  # of dampings
        self._miss_weights = np.sqrt(found.curvature[0] / cases.many)
        self.slopes = self.slopes_towards(found, _NUDGE, slice(1, None))
        for j in np.flatnonzero(at_bound * self.slopes.gradient > 0).tolist():  # and pressing on
            self.slopes = self.slopes.without(slice(j, j + 1))

    def slopes_towards(self, other: Measurement, nudge: float, rows: slice = slice(1)) -> Slopes:
        """From measurements of laws that differ from this one by a nudge, on the same cases."""
        assert other.behaviour is not None
        centre = self.centre
        base = _finite((other.base[rows] - centre.base[0]) / nudge)
        misses = _finite((other.misses[rows] - centre.misses[0]) / nudge)
        moved = _finite((other.behaviour.values[rows] - self.behaviour.values[0]) / nudge)
        if self.cases.many > 1:
            base *= _tamed(np.sqrt(np.einsum("kc,kc->c", base, base)))
            misses *= _tamed(np.sqrt(np.einsum("kcm,kcm->c", misses, misses)))[:, None]
        gradient = base.sum(axis=1) + np.einsum("kcm,cm->k", misses, centre.slope[0])
        return Slopes(
            gradient / self.cases.many,
            (misses * self._miss_weights).reshape(len(base), self._miss_weights.size),
            moved * np.sqrt(self.behaviour.weights),
        )

    def surprise(self, found: Measurement, steps: np.ndarray) -> np.ndarray:
        """How far the misses after the steps are from what the model expected."""
        moved = _finite(found.misses - self.centre.misses[0]) * self._miss_weights
        return moved.reshape(len(steps), -1) - steps @ self.slopes.misses


def solve(hessians: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """The step to the bottom of each quadratic."""
    try:
        columns = np.broadcast_to(gradients, hessians.shape[:-1])[..., None]
        return _finite(-np.linalg.solve(hessians, columns)[..., 0])
    except np.linalg.LinAlgError:
        return np.zeros(hessians.shape[:-1])


def _finite(values: np.ndarray) -> np.ndarray:
    usable = abs(values) < 1e100
    return values if usable.all() else np.where(usable, values, 0.0)


def _tamed(norms: np.ndarray) -> np.ndarray:
    most = _WILD * np.sort(norms)[3 * (len(norms) - 1) // 4] or norms.max()
    return np.minimum(1.0, most / (norms + 1e-300))
