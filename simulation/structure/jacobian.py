"""Jacobians by central differences, and the gains that motions see beyond a flat spot.

A function here takes points as columns and returns its values as columns, so that all the points
of a difference cost one pass over the formulas. `sizes` are the typical changes of the variables.
"""

from collections.abc import Callable

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]

RANK_TOLERANCE = 1e-8  # of a scaled Jacobian; the differences are good to about 1e-10
DIFFERENCE = 1e-6  # of a variable's size
_LEAST_DIFFERENCE = 1e-10  # of its value, so that rounding leaves six digits
_RUNGS = 2.0 ** np.arange(-10, 2)  # sizes: the distances at which a slope is looked at again
_FLAT, _STEEP = 1e-3, 3.0  # a local slope, over the mean slope across a size
_LEVEL = 0.05  # of the way from the local slope: two rungs that differ by less are a plateau
_SYMMETRIC = 0.3  # of a slope, between the two sides of friction


def stencil(function: Function, point: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, ...]:
    """The value, and the slopes ahead and behind, with a column for each variable.

    Several points go along a further axis, which the results then have too.
    """
    count, spans = len(point), sizes.reshape(-1, *[1] * (point.ndim - 1))
    steps = (point + DIFFERENCE * spans + _LEAST_DIFFERENCE * abs(point)) - point
    shifts = np.eye(count).reshape(count, *spans.shape) * steps
    values = function(point[:, None] + np.hstack([np.zeros_like(shifts[:, :1]), shifts, -shifts]))
    value, ahead, behind = values[:, :1], values[:, 1 : 1 + count], values[:, 1 + count :]
    return value[:, 0], (ahead - value) / steps, (value - behind) / steps


def jacobian(function: Function, point: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    _, ahead, behind = stencil(function, point, sizes)
    return (ahead + behind) / 2


def effective(
    local: np.ndarray,
    function: Function,
    point: np.ndarray,
    sizes: np.ndarray,
    rates_of: np.ndarray | None = None,
    reach: float = 0.0,
) -> np.ndarray:
    """The `local` Jacobian as motions see it. It is the very same array if nothing changes.

    A dead zone gives way to the slope outside it. If the rows are the `rates_of` some variables,
    so does the steep part of a smoothed friction that ends within `reach` sizes.
    """
    far = function(
        point[:, None] + np.hstack([0 * sizes[:, None], np.diag(sizes), -np.diag(sizes)])
    )
    ahead, behind = np.hsplit(far[:, 1:] - far[:, :1], 2)
    odd, change = ahead * behind < 0, abs(local) * sizes
    flat = odd & (change < _FLAT * np.minimum(abs(ahead), abs(behind)))
    steep = odd & (change > _STEEP * np.maximum(abs(ahead), abs(behind)))
    damped = np.zeros(len(point), dtype=bool)
    if rates_of is not None:
        own = np.arange(len(rates_of)), rates_of
        damped[rates_of] = steep[own] & (local[own] < 0)
    steep &= damped
    found = local
    for column in np.flatnonzero((flat | steep).any(axis=0)).tolist():
        slopes = _slopes_on_rungs(function, point, sizes, column)
        for row in np.flatnonzero((flat | steep)[:, column]):
            outer = _outer_slope(local[row, column], slopes[row], flat[row, column], reach)
            if outer is not None:
                found = found.copy()
                found[row, column] = outer
    return found


def _slopes_on_rungs(
    function: Function, point: np.ndarray, sizes: np.ndarray, column: int
) -> np.ndarray:
    """Along one variable, over (rows, the two sides, rungs)."""

    def along(distances: np.ndarray) -> np.ndarray:
        points = np.broadcast_to(point[:, None], (len(point), distances.size)).copy()
        points[column] = distances.ravel()
        return function(points).reshape(-1, *distances.shape[1:])

    places = point[column] + sizes[column] * np.outer([1, -1], _RUNGS)
    return jacobian(along, places[None], sizes[[column]])[:, 0]


def _outer_slope(local: float, slopes: np.ndarray, flat: bool, reach: float) -> float | None:
    """That of the first plateau on the steeper side. A smooth power, such as x^3, has none."""
    apart = abs(slopes[:, :-1] - local)
    level = abs(np.diff(slopes)) < _LEVEL * apart
    if flat:
        level &= _FLAT * apart > abs(local)
    else:
        lopsided = abs(slopes[0] - slopes[1]) > _SYMMETRIC * abs(slopes[0] - local)
        level &= (_RUNGS[:-1] <= reach) & (apart > abs(local) / 2)
        level &= not lopsided[: level.all(axis=0).argmax() + 1].any()
    if not level.any(axis=1).all():
        return None
    return float(max(slopes[[0, 1], level.argmax(axis=1) + 1], key=abs))
