"""Newton's method for equations that leave some freedom."""

import numpy as np

from psp_control.simulation.structure.jacobian import DIFFERENCE, RANK_TOLERANCE, Function, stencil

_SOLVED = 1e-10  # of an equation's typical value
_ROUNDING = 1e-14
_MOST_EVALUATIONS = 40
_SHORTEST_STEP = 2.0**-10  # of Newton's


def solve(
    equations: Function,
    point: np.ndarray,
    sizes: np.ndarray,
    unknown: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray] | None = None,
) -> np.ndarray | None:
    """A zero near `point` of equations whose typical values are 1. Only the `unknown` move.

    Each step is the shortest that would do, so what the equations leave free stays where it was.
    """
    tolerance = _SOLVED + _ROUNDING * np.max(abs(point) / sizes)
    trial, step, share, least = point, np.zeros(len(point)), 1.0, np.inf
    weights: np.ndarray | float = 1.0
    for _ in range(_MOST_EVALUATIONS):
        value, ahead, behind = stencil(equations, trial, sizes)
        jacobian = (ahead + behind) / 2 * sizes
        jacobian[:, ~unknown] = 0.0
        solved = np.all(abs(value) <= tolerance)
        if solved and not (value.any() and np.isfinite(jacobian).all()):
            return trial
        if solved or (np.linalg.norm(value * weights) < least and np.isfinite(jacobian).all()):
            weights = 1 / np.maximum(1.0, abs(jacobian).max(axis=1))  # a steep one must not rule
            point, share, least = trial, 1.0, float(np.linalg.norm(value * weights))
            step = sizes * _step(jacobian * weights[:, None], value * weights, point, bounds)
            step[~unknown] = 0.0
        else:
            share /= 4
        trial = np.clip(point + share * step, *bounds) if bounds else point + share * step
        if solved:  # one more step gives the last digits, unless the slopes have vanished
            return trial if (abs(step) <= DIFFERENCE * sizes).all() else point
        if share < _SHORTEST_STEP or not step.any():
            break
    return None


def _step(
    jacobian: np.ndarray,
    value: np.ndarray,
    point: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray] | None,
) -> np.ndarray:
    step = np.linalg.lstsq(jacobian, -value, rcond=RANK_TOLERANCE)[0]
    if bounds:
        blocked = np.where(step < 0, point <= bounds[0], point >= bounds[1])
        if blocked.any():
            return np.linalg.lstsq(jacobian * ~blocked, -value, rcond=RANK_TOLERANCE)[0]
    return step
