"""The motion on the reference: the states and commands under which the errors stay at 0.

It inverts the model numerically. The equations of motion and the errors are one sparse problem of
least squares, which is solved over a longer and longer stretch of time, so that each stretch
starts beside its solution and no angle slips by a turn.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from psp_control.psp.formula.nodes import Formula, names
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.structure import structure_of
from psp_control.simulation.structure.tracking import Tracking

_INTERVALS, _FIRST_STRETCH, _STRETCH = 120, 4, 12
# Weights, beside errors in their sizes. The motion obeys the model before all else. Of those that
# follow equally well it is the smoothest, which leaves the plant's own swings unexcited.
_MODEL, _SMOOTHNESS, _STILLNESS = 30.0, 1e-2, 1e-4
_MOST_ITERATIONS, _MOST_HALVINGS = 25, 8
_SETTLED = 1e-3  # the share of the squared residual that a step has to remove
_BESIDE = 0.1  # sizes


class Motion(NamedTuple):
    """Values at the middle of each interval of time."""

    times: np.ndarray
    points: np.ndarray  # (states and controls, times)
    start: np.ndarray  # the states at t = 0
    parameters: Mapping[str, float]
    miss: float  # the errors' median, in their sizes: about 0 if the plant can follow

    def values(self, problem: Problem) -> dict[str, np.ndarray | float]:
        """All that a formula may read."""
        variables = zip([*problem.state_names, *problem.control_names], self.points, strict=True)
        return {**self.parameters, "t": self.times, **dict(variables)}


def error_sizes(
    problem: Problem, errors: list[Formula], sizes: np.ndarray, frozen: np.ndarray
) -> np.ndarray:
    """How far each error moves when the states that are not `frozen` move by their sizes."""
    plant = structure_of(problem)
    beside = plant.samples(plant.start, _BESIDE * sizes)[:, :8]  # where a norm has a slope
    jacobians = plant.function(errors).jacobians(beside, np.zeros(8), sizes)
    spans = np.linalg.norm(np.nan_to_num(jacobians)[..., ~frozen], axis=2).mean(axis=0)
    return np.where(spans > 0, spans, 1.0)


def reference_motion(problem: Problem, tracking: Tracking, sizes: np.ndarray) -> Motion | None:
    """None if the model is not finite on the way. The controls' bounds are not kept."""
    solver = _Solver(problem, tracking, sizes)
    knots = np.tile(structure_of(problem).start / sizes, (_FIRST_STRETCH + 1, 1))
    with np.errstate(all="ignore"):
        # The law's other errors, such as that of a heading, tell forwards from backwards.
        knots = _Solver(problem, tracking, sizes, hinted=True).solved(knots)
        while len(knots := solver.solved(knots)) <= _INTERVALS:
            steps = np.arange(1, min(_STRETCH, len(knots), _INTERVALS + 1 - len(knots)) + 1)
            drift = (knots[-1] - knots[-3]) / 2 * structure_of(problem).is_state
            knots = np.vstack([knots, knots[-1] + steps[:, None] * drift])
        if not np.isfinite(solver.residuals(knots)).all():
            return None
        points, times = solver.middles(knots)
        miss = float(np.median(abs(solver.errors_at(knots)).max(axis=1)))
    return Motion(times, points, (knots[0] * sizes)[: solver.order], problem.parameters, miss)


class _Solver:
    """A knot holds the states at its time and the controls until the next, in their sizes."""

    def __init__(
        self, problem: Problem, tracking: Tracking, sizes: np.ndarray, hinted: bool = False
    ) -> None:
        plant, errors = structure_of(problem), list(tracking.errors)
        if hinted:
            mixed = [f for f in problem.inputs.values() if f not in tracking.signals]
            errors += [f for f in mixed if set(names(f)) & set(tracking.drivers)]
        self.sizes, self.order, self.step = sizes, plant.order, problem.max_time / _INTERVALS
        self.rates = plant.rates
        self.errors = plant.function(errors)
        self.given = np.isin(plant.names, tracking.drivers)  # at the start
        self.error_sizes = error_sizes(problem, errors, sizes, self.given)

    def middles(self, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = knots[:-1].copy()
        points[:, : self.order] += np.diff(knots[:, : self.order], axis=0) / 2
        return (points * self.sizes).T, self.step * (np.arange(len(points)) + 0.5)

    def errors_at(self, knots: np.ndarray) -> np.ndarray:
        times = self.step * np.arange(len(knots))
        return self.errors((knots * self.sizes).T, times).T / self.error_sizes

    def residuals(self, knots: np.ndarray) -> np.ndarray:
        moved = self.step * self.rates(*self.middles(knots)).T / self.sizes[: self.order]
        defects = np.diff(knots[:, : self.order], axis=0) - moved
        bends, changes = np.diff(knots, 2, axis=0), np.diff(knots, axis=0)
        parts = _MODEL * defects, self.errors_at(knots), _SMOOTHNESS * bends, _STILLNESS * changes
        return np.concatenate([part.ravel() for part in parts])

    def solved(self, knots: np.ndarray) -> np.ndarray:
        """By Gauss-Newton steps, each halved until it helps."""
        from scipy import sparse
        from scipy.sparse.linalg import spsolve

        residuals, free = self.residuals(knots), np.ones(knots.shape, dtype=bool)
        free[0] = ~self.given
        for _ in range(_MOST_ITERATIONS):
            jacobian = self._jacobian(knots)[:, free.ravel()]
            if not (np.isfinite(jacobian.data).all() and np.isfinite(residuals).all()):
                break
            normal = jacobian.T @ jacobian + _STILLNESS**2 * sparse.identity(free.sum())
            step, before = np.zeros(knots.shape), residuals @ residuals
            step[free] = spsolve(normal.tocsc(), -(jacobian.T @ residuals))
            for share in 0.5 ** np.arange(_MOST_HALVINGS):
                if (trial := self.residuals(knots + share * step)) @ trial < before:
                    knots, residuals = knots + share * step, trial
                    break
            if not residuals @ residuals < (1 - _SETTLED) * before:
                break
        return knots

    def _jacobian(self, knots: np.ndarray) -> Any:
        from scipy import sparse

        (count, width), order = knots.shape, self.order
        moved = self.step * self.rates.jacobians(*self.middles(knots), self.sizes)
        moved /= self.sizes[:order, None]
        is_state, same = np.arange(width) < order, np.eye(order, width)
        earlier, later = -same - moved * np.where(is_state, 0.5, 1), same - moved * is_state / 2
        times = self.step * np.arange(count)
        errors = self.errors.jacobians((knots * self.sizes).T, times, self.sizes)

        def band(blocks: np.ndarray, shift: int = 0) -> Any:
            rows = np.arange(len(blocks) + 1)
            shape = (len(blocks) * blocks.shape[1], knots.size)
            return sparse.bsr_matrix((blocks, rows[:-1] + shift, rows), shape=shape).tocsr()

        def differences(*weights: float) -> Any:
            shape = (knots.size - width * (len(weights) - 1), knots.size)
            return sparse.diags(weights, width * np.arange(len(weights)), shape=shape)

        rows = [
            _MODEL * (band(earlier) + band(later, 1)),
            band(errors / self.error_sizes[:, None]),
            _SMOOTHNESS * differences(1.0, -2.0, 1.0),
            _STILLNESS * differences(-1.0, 1.0),
        ]
        return sparse.vstack(rows, format="csc")
