"""A Gauss-Newton model of the merit around one row of constants.

Steps are damped by how much they change the law's behaviour, not by how much they change its
numbers. That makes them independent of units and of how the formula is written. It also stands in
for the cost's own curvature, which in optimal control grows with the square of a change in control.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psp_control.psp.search.evaluator import Prepared
from psp_control.psp.search.objective import Cases, Measurement

_NUDGE = 1e-7  # of a constant, for finite differences
_STIFFNESS = 1e-6  # doubling a constant counts as this squared change of behaviour
_ZERO_UNIT = 1e-3  # of a constant that is 0, and so has no size of its own
_WILD = 8.0  # a case this many times as sensitive as most has met a discontinuity


class Derivatives(NamedTuple):
    """Derivatives along some directions, one in each row."""

    gradient: np.ndarray  # of the merit
    residuals: np.ndarray  # times the root of their curvature
    behaviour: np.ndarray  # times the root of its weight

    def joined(self, other: "Derivatives") -> "Derivatives":
        return Derivatives(*[np.concatenate(pair) for pair in zip(self, other, strict=True)])

    def only(self, direction: int) -> "Derivatives":
        return Derivatives(*[part[direction : direction + 1] for part in self])

    def without(self, directions: slice | np.ndarray) -> "Derivatives":
        parts = Derivatives(*[part.copy() for part in self])
        for part in parts:
            part[directions] = 0.0
        return parts

    def hessians(self, dampings: np.ndarray) -> np.ndarray:
        curvature, metric = self.residuals @ self.residuals.T, self.behaviour @ self.behaviour.T
        diagonal = slice(None, None, len(metric) + 1)
        metric.ravel()[diagonal] = metric.diagonal() * (1 + 1e-12) + _STIFFNESS
        curvature.ravel()[diagonal] = curvature.diagonal() * (1 + 1e-13) + 1e-300
        return curvature + dampings[:, None, None] * metric


class LinearModel:
    """Its coordinates are relative changes of the constants."""

    def __init__(self, prepared: Prepared, row: np.ndarray, cases: Cases) -> None:
        self.row, self.cases = row, cases
        free = prepared.objective.free
        self.units = np.where(row == 0, _ZERO_UNIT, abs(row))
        at_bound = np.zeros(len(row))
        for j, bounds in enumerate(free, len(row) - len(free)):
            self.units[j] = np.copysign(bounds.half, bounds.middle - row[j])
            at_bound[j] = abs(row[j] - bounds.middle) >= bounds.half * (1 - 1e-12)
        rows = row + np.eye(len(row) + 1, len(row), -1) * (self.units * _NUDGE)
        found = prepared.measure(rows, cases, True)
        assert found.behaviour is not None
        self.centre, self.behaviour = found, found.behaviour
        self.merit = float(found.means[0])
        self.size = abs(self.merit - prepared.objective.ranking.origin) + 1e-300  # of dampings
        self.many = found.merit.shape[1]
        self._residual_weights = np.sqrt(found.curvature[0] / self.many)
        self._point_weights = np.sqrt(found.behaviour.weights())
        nudged = found.base[1:], found.residuals[1:], found.behaviour.values[1:]
        self.derivatives = self._derivatives(*nudged, _NUDGE, one_law=True)
        if free:
            self.derivatives = self.derivatives.without(
                at_bound * self.derivatives.gradient > 0
            )  # pressing on

    def derivatives_towards(self, others: Sequence[Measurement], nudge: float) -> Derivatives:
        """From measurements of laws that differ from this one by a nudge, on the same cases."""
        parts = [(*self._aligned(o), o.behaviour.values) for o in others if o.behaviour]
        base, residuals, values = map(np.concatenate, zip(*parts, strict=True))
        return self._derivatives(base, residuals, values, nudge, one_law=False)

    def _aligned(self, found: Measurement) -> tuple[np.ndarray, np.ndarray]:
        """Its base and as many residuals as the centre has. Only a user's function gives others."""
        wanted, given = self.centre.residuals.shape[2], found.residuals.shape[2]
        if given == wanted:
            return found.base, found.residuals
        padded = np.pad(found.residuals, [(0, 0), (0, 0), (0, max(wanted - given, 0))])
        return found.base + np.sum(padded[..., wanted:] ** 2, axis=2), padded[..., :wanted]

    def _derivatives(
        self,
        base: np.ndarray,
        residuals: np.ndarray,
        values: np.ndarray,
        nudge: float,
        one_law: bool,
    ) -> Derivatives:
        centre, shape = self.centre, (len(base), self._residual_weights.size)
        base, residuals = _finite(base - centre.base[0]), _finite(residuals - centre.residuals[0])
        if self.cases.many > 1:
            base *= _tamed(base[..., None], one_law)
            shares = _tamed(residuals, one_law).repeat(residuals.shape[2], axis=1)
            residuals = residuals.reshape(shape) * shares
        residuals = residuals.reshape(shape)
        return Derivatives(
            (base.sum(axis=1) + residuals @ centre.slope[0].ravel()) / (nudge * self.many),
            residuals * (self._residual_weights.ravel() / nudge),
            _finite(values - self.behaviour.values[0]) * (self._point_weights / nudge),
        )

    def surprise(self, found: Measurement, steps: np.ndarray) -> np.ndarray:
        """How far the residuals after the steps are from what the model expected."""
        moved = _finite(self._aligned(found)[1] - self.centre.residuals[0]) * self._residual_weights
        return moved.reshape(len(steps), -1) - steps @ self.derivatives.residuals


def solve(hessians: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """The step to the bottom of each quadratic."""
    try:
        columns = np.empty((*hessians.shape[:-1], 1))
        columns[..., 0] = gradients
        return _finite(-np.linalg.solve(hessians, columns)[..., 0])
    except np.linalg.LinAlgError:
        return np.zeros(hessians.shape[:-1])


def _finite(values: np.ndarray) -> np.ndarray:
    return values if np.vdot(values, values) < 1e180 else np.where(abs(values) < 1e90, values, 0.0)


def _tamed(changes: np.ndarray, one_law: bool) -> np.ndarray:
    """A factor for each law and case, from the changes by direction, case and quantity."""
    squares = changes * changes
    squares = squares.sum(axis=0, keepdims=True) if one_law else squares
    norms = np.sqrt(squares @ np.ones(changes.shape[2]))
    ordered = np.sort(norms)
    most = _WILD * ordered[:, 3 * (norms.shape[1] - 1) // 4, None]
    return np.minimum(1.0, np.where(most > 0, most, np.inf) / (norms + 1e-300))
