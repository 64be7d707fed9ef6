import math

import pytest

from psp_control.simulation.analysis.actuators import (
    demands_of,
    is_violent,
    optimum_sweeps,
)
from psp_control.simulation.optimum.solve import solve_optimum
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import load_problem, problem_from_text
from tests.servo import SERVO


def servo(**settings):
    return problem_from_text(SERVO, "servo.toml", {"disturbed": 0, **settings})


def test_rate_and_sweep_of_a_geometric_decay():
    problem = servo()
    (demand,) = demands_of(problem, read_law(problem, "-4*x")).values()
    # The commands are -4, -4*0.6, -4*0.36, ... within a range of 10. The first ten are a kick.
    assert demand.peak_rate == pytest.approx(4 * 0.4 / 0.1)
    assert (demand.sweep, demand.sweep_time) == pytest.approx((4 * 0.6**10 * 0.64 / 10, 1))
    assert demand.time_at_bound == 0


def test_time_at_a_bound():
    problem = servo(most=0.25)
    # At the bound until 5 x = 0.25, which takes 3.8 of the flight's 8.
    (demand,) = demands_of(problem, read_law(problem, "-5*x")).values()
    assert demand.time_at_bound == pytest.approx(3.8 / 8, abs=0.015)


def test_an_angle_that_wraps_round_has_not_jumped():
    problem = load_problem("lunar-descent")
    (demand,) = demands_of(problem, read_law(problem, "0.1*t")).values()
    assert (demand.peak_rate, demand.sweep) == pytest.approx((0.1, 0.1 / math.pi))
    assert demand.time_at_bound is None


def test_a_relay_is_violent_unless_the_optimum_switches_too():
    problem = servo()
    law = read_law(problem, "-5*sign(x - 0.01)")
    assert demands_of(problem, law)["u"].sweep == 1
    # The optimum is u = -exp(-t).
    (smooth,) = optimum_sweeps(problem, solve_optimum(problem), demands_of(problem, law)).values()
    assert smooth == pytest.approx((1 - math.exp(-0.2)) / 10, rel=0.02)
    assert is_violent(1, smooth) and is_violent(1) and not is_violent(1, optimum_sweep=1)


def test_a_command_that_is_never_finite_asks_nothing():
    problem = servo(disturbed=1)
    assert demands_of(problem, read_law(problem, "sqrt(-x)")) == {}
