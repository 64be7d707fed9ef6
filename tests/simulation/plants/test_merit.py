"""The compiled merit against the formula in docs/method/search.md."""

import numpy as np
import pytest

from psp_control.simulation.plants.kernel.merit import Weights, assess

WEIGHTS = Weights(
    cost=2.0,
    cost_at_start=0.0,
    floor=-10.0,
    sweep=0.01,
    variation=0.0,
    penalty=3.0,
    closest_approach=0.0,
)


def assessed(misses, cost=5.0, weights=WEIGHTS):
    """One flight for each row of misses, all with a variation of 4."""
    misses = np.array(misses, dtype=float).T
    flights = np.ones(misses.shape[1])
    return assess(weights, cost * flights, 4 * flights, misses)


def test_the_merit_inside_and_beyond_the_tolerances():
    found = assessed([[0, 0], [0.5, -1], [0, 3]])
    # At m = 1 the term m^2/4 + m^4 is 1.25, with slope 4.5 and curvature 12.5.
    sums = np.array([0, 0.125 + 1.25, 1.25 + 4.5 * 2 + 12.5 * 2**2 / 2])
    assert found.base == pytest.approx(2 * 5 * 1.04)
    assert found.merit - found.base == pytest.approx(3 * 4 * ((1 + sums) ** 0.25 - 1))


@pytest.mark.parametrize("closest_approach", [0.0, 1.0])
def test_slopes_are_the_merits_derivatives(closest_approach):
    weights = WEIGHTS._replace(closest_approach=closest_approach)
    misses = np.random.default_rng(0).normal(0, 2, (50, 3))
    for j, nudge in enumerate(1e-6 * np.eye(3)):
        above, below = (assessed(misses + d, weights=weights).merit for d in (nudge, -nudge))
        slope = assessed(misses, weights=weights).slope[:, j]
        assert slope == pytest.approx((above - below) / 2e-6, abs=1e-6)


def test_only_a_failing_flight_loses_a_cost_below_the_floor():
    found = assessed([[1.0], [1.5], [7.0]], cost=-50.0, weights=WEIGHTS._replace(sweep=0.0))
    assert found.base == pytest.approx([-100, -60, -20])


def test_a_lost_flight_is_the_worst_and_has_no_slope():
    found = assessed([[np.nan, 1], [np.inf, 1], [1e200, 1], [2, 1]])
    assert np.isposinf(found.merit).tolist() == [True, True, True, False]
    assert not np.any([found.misses[:3], found.slope[:3], found.curvature[:3]])
