"""From flights' costs and misses to their merits, compiled. See docs/method/search.md."""

import math
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from numba.extending import register_jitable

from psp_control.simulation.plants.kernel.cache import compiled

_BOWL = 0.25  # the m^2 beside m^4, which keeps some curvature at the centre of the box
_CORNER = 1e-3  # rounds off |m| in the closest-approach score, for the tuner alone
_SIGNATURE = "void(UniTuple(f8, 7), f8[::1], f8[::1], f8[:, ::1], f8[:, ::1], f8[:, :, ::1])"


class Weights(NamedTuple):
    cost: float
    cost_at_start: float
    floor: float  # the least cost that a failing flight is credited with
    sweep: float  # of the cost so far, for each unit of the controls' variation
    variation: float
    penalty: float
    closest_approach: float  # 1 for the sum of |m| in place of the penalty, and else 0


class Assessment(NamedTuple):
    """Arrays over flights. The last three have a column for each miss, and are 0 if it is lost."""

    base: np.ndarray  # weighted cost and chattering
    merit: np.ndarray  # base and penalty; smooth, so constants are tuned on it; infinite if lost
    misses: np.ndarray  # in tolerances
    slope: np.ndarray  # of the merit, along each miss
    curvature: np.ndarray  # Gauss-Newton's


def assess(
    weights: Weights, cost: np.ndarray, variation: np.ndarray, misses: np.ndarray
) -> Assessment:
    """`misses` has a row for each miss. A flight is lost if any of its numbers is not finite."""
    totals, parts = np.empty((2, len(cost))), np.empty((3, len(cost), len(misses)))
    _compiled()(
        tuple(weights), *map(np.ascontiguousarray, (cost, variation, misses)), totals, parts
    )
    return Assessment(totals[0], totals[1], parts[0], parts[1], parts[2])


def penalty_of(miss: float) -> float:
    """Unweighted, of a flight with this one miss."""
    return 4 * ((1 + _term(miss)[0]) ** 0.25 - 1)


@register_jitable(forceinline=True)
def _term(miss: float) -> tuple[float, float, float]:
    """A miss's part in the penalty, with its slope and curvature.

    Inside the tolerance it grows with the fourth power, which tells the rare wide miss from the
    common small one. Outside it goes on as a parabola.
    """
    inside = min(max(miss, -1.0), 1.0)
    beyond, square = miss - inside, inside * inside
    bend, edge = 2 * _BOWL + 12 * square, inside * (2 * _BOWL + 4 * square)
    slope = edge + bend * beyond
    return square * (_BOWL + square) + 0.5 * (edge + slope) * beyond, slope, bend


@cache
def _compiled() -> Any:
    return compiled(_assess, partial(njit, nogil=True, error_model="numpy", _nrt=False), _SIGNATURE)


def _assess(
    weights: tuple[float, ...],
    costs: np.ndarray,
    variations: np.ndarray,
    misses: np.ndarray,
    totals: np.ndarray,
    parts: np.ndarray,
) -> None:
    cost_weight, at_start, floor, sweep, variation_weight, penalty_weight, closest = weights
    for i in range(len(costs)):
        total = widest = 0.0
        for j in range(len(misses)):
            miss = misses[j, i]
            if closest:
                term = math.sqrt(miss * miss + _CORNER**2)
                slope, bend = miss / term, 1 / term
            else:
                term, slope, bend = _term(miss)
            parts[0, i, j], parts[1, i, j], parts[2, i, j] = miss, slope, bend
            total, widest = total + term, max(widest, abs(miss))
        cost, penalty, outer = costs[i], total, 1.0
        if not closest:
            # The root keeps one crash from drowning the other flights.
            root = math.sqrt(math.sqrt(1 + total))
            penalty, outer = penalty_weight * 4 * (root - 1), penalty_weight * root / (1 + total)
            if cost < floor:
                cost += min(max(widest - 1, 0.0), 1.0) * (floor - cost)
        # A final cost may be far larger at the start, as a miss distance is, and that is no cost.
        cost += sweep * min(abs(cost - at_start), abs(cost)) * variations[i]
        base = cost_weight * cost + variation_weight * variations[i]
        lost = not math.isfinite(base + penalty)
        totals[0, i], totals[1, i] = base, math.inf if lost else base + penalty
        for j in range(len(misses)):
            parts[0, i, j] = 0.0 if lost else parts[0, i, j]
            parts[1, i, j] = 0.0 if lost else outer * parts[1, i, j]
            parts[2, i, j] = 0.0 if lost else outer * parts[2, i, j]
