import math
import pickle

import numpy as np
import pytest
from scipy.optimize import brentq

from psp_control.psp.errors import InputError
from psp_control.simulation.baseline.linear_tangent import linear_tangent
from psp_control.simulation.baseline.vehicle import find_lander
from psp_control.simulation.plants.flight import fly_many
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import load_problem, problem_from_text

FLAT = """
format = 1
[states]
mass = { initial = 500, rate = -0.5 }
z = { initial = 900, rate = "climb" }
climb = { initial = -10, rate = "2000/mass*cos(tilt) - 1.6" }
drift = { initial = -100, rate = "2000/mass*sin(tilt)" }
[controls]
tilt = { min = -2, max = 2 }
[end]
when = "z <= 30"
max_time = 200
[targets]
drift = { value = 0, tolerance = 1 }
climb = { min = -3, max = -1 }
[cost]
final = "t"
"""


def descent(count=1, **settings):
    return linear_tangent(load_problem("lunar-descent", settings)).fly_many(0, 0, count)


@pytest.mark.parametrize(
    ("altitude", "optimum"), [(15e3, 997.3758), (5e3, 993.5749), (100e3, 1037.2006)]
)
def test_undisturbed_it_hits_the_targets_near_the_optimum(altitude, optimum):
    flown = descent(noise=0, start_altitude=altitude)
    assert (flown.state["u"][0], flown.state["v"][0]) == pytest.approx((0, -5), abs=0.02)
    assert optimum < flown.time[0] < 1.001 * optimum


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"dispersion": 1}, {"thrust": 900}, {"sensor_noise": 1}])
def test_it_lands_under_disturbance(settings):
    assert descent(300, **settings).success.mean() > 0.99


def test_it_meets_the_same_noise_as_a_law():
    """A tiny rate limit freezes its first command, which a constant law can give as well."""

    def constant(angle, count=1, **settings):
        problem = load_problem("lunar-descent", settings)
        return fly_many(problem, read_law(problem, repr(angle)), 0, 0, count)

    calm = descent(noise=0, rate_limit=1e-15).time[0]
    angle = brentq(lambda angle: constant(angle, noise=0).time[0] - calm, 2.9, 3.1)
    frozen = descent(40, rate_limit=1e-15)
    assert frozen.time.std() > 1
    assert frozen.time == pytest.approx(constant(angle, 40).time, abs=1e-5)


def test_a_flight_does_not_depend_on_its_batch_or_process():
    baseline = linear_tangent(load_problem("lunar-descent"))
    later = pickle.loads(pickle.dumps(baseline)).fly_many(3, 37, 8)
    assert np.array_equal(baseline.fly_many(3, 0, 45).time[37:], later.time)


def test_the_vehicle_is_read_from_the_equations_whatever_their_names():
    states, vehicle = find_lander(problem_from_text(FLAT, "flat.toml"))
    assert states == ("z", "drift", "climb")
    assert vehicle == pytest.approx((4, 0.001, 1.6, 0, 30, math.pi / 2, -1))
    moon = find_lander(load_problem("lunar-descent")).vehicle
    assert (moon.gravity, 1 / moon.curvature) == pytest.approx(
        (4904.8695e9 / 1737.1e3**2, 1737.1e3)
    )


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (load_problem("lunar-two-phase"), "several phases"),
        (load_problem("lunar-pinpoint"), "several controls"),
        (load_problem("lunar-vertical"), "constant thrust, turned"),
        (load_problem("lunar-descent-published"), "does not end at a height"),
        (load_problem("lunar-descent", {"period": 0}), "works in cycles"),
        (load_problem("lunar-descent", {"thrust": 300}), "within max_time"),
        (
            problem_from_text(FLAT.replace("- 1.6", "- 1.6 - 0.01*climb"), "drag"),
            "not just gravity",
        ),
        (problem_from_text(FLAT.replace("min = -3, ", ""), "one-sided"), "no target .* for climb"),
    ],
)
def test_it_says_why_a_problem_does_not_fit(problem, reason):
    with pytest.raises(InputError, match=reason):
        linear_tangent(problem)
