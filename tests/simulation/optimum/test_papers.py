"""The four reference papers. The expected values were recomputed with other transcriptions."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

from psp_control.psp.errors import PspError
from psp_control.simulation.optimum.solve import solve_optimum
from psp_control.simulation.problem.loading import load_problem


def solve(name, method="collocation", **overrides):
    """A variant of the problem, or another method, needs only one start."""
    starts = 1 if overrides or method != "collocation" else None
    return solve_optimum(load_problem(name, overrides), method, starts=starts)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kilometres", "time", "mass", "last_angle"),
    [
        (100, 1037.2006, 149.8873, 121.976),
        (50, 1012.2919, 152.3782, 126.677),
        (25, 1001.3902, 153.3860, 129.380),
        (20, 999.3570, 153.5652, 129.950),
        (15, 997.3758, 153.7365, 130.529),
        (10, 995.4481, 153.8997, 131.118),
        (5, 993.5749, 154.0547, 131.716),
    ],
)
def test_planar_descent(kilometres, time, mass, last_angle):
    best = solve("lunar-descent", start_altitude=1000 * kilometres)
    assert best.time == approx(time, abs=0.01)
    assert best.state["m"] == approx(mass, abs=0.001)
    assert np.degrees(best.controls["beta"][-1]) == approx(last_angle, abs=0.02)


@pytest.mark.slow
def test_the_descent_lands_when_flown_from_the_published_equations():
    best = solve("lunar-descent")

    def rates(t, state):
        h, u, v, m = state
        r, beta = 1737.1e3 + h, np.interp(t, best.times, best.controls["beta"])
        rise = u**2 / r - 4904.8695e9 / r**2 + 440 / m * np.sin(beta)
        return v, -u * v / r + 440 / m * np.cos(beta), rise, -440 / (310 * 9.807)

    flown = solve_ivp(rates, (0, best.time), [15e3, 1692.844, 0, 298.0854], rtol=1e-9, atol=1e-9)
    assert flown.y[0, -1] == approx(0, abs=2)
    assert flown.y[1:3, -1] == approx([0, -5], abs=0.01)
    assert best.states["h"].max() == approx(20998, abs=2)


def test_flatness_has_the_size_and_the_time_of_the_paper():
    best = solve("lunar-descent", "flatness")
    assert (best.variables, best.constraints) == (31, 22)
    assert best.time == approx(997.3758, abs=0.01)


@pytest.mark.slow
def test_the_trapezoid_rule_is_of_second_order():
    problem = load_problem("lunar-descent")
    coarse, fine = (solve_optimum(problem, "trapezoid", intervals=n, starts=1) for n in (400, 800))
    assert fine.time == approx(997.3758, abs=0.01)
    assert coarse.miss["h"] / fine.miss["h"] == approx(4, rel=0.05)


def test_a_solution_that_misses_when_flown_again_is_a_failure():
    with pytest.raises(PspError, match="does not survive its re-flight"):
        solve_optimum(load_problem("lunar-descent"), "trapezoid", intervals=5, starts=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "kilometres", "speed", "braking", "vertical", "mass"),
    [
        ("collocation", 5, -109.643, 951.407, 84.939, 148.096),
        ("collocation", 4, -98.201, 956.020, 75.711, 148.764),
        ("collocation", 3, -85.206, 961.412, 65.187, 149.507),
        ("collocation", 2, -69.773, 968.008, 52.647, 150.367),
        ("collocation", 1, -49.615, 976.892, 36.238, 151.456),
        ("flatness", 2, -69.773, 968.008, 52.647, 150.367),
    ],
)
def test_two_phase_descent(method, kilometres, speed, braking, vertical, mass):
    best = solve("lunar-two-phase", method, height=1000 * kilometres)
    assert np.diff([0, *best.phase_times]) == approx([braking, vertical], abs=0.05)
    assert best.state["m"] == approx(mass, abs=0.01)
    assert best.phase_states[0]["v"] == approx(speed, abs=0.01)


@pytest.mark.slow
def test_vertical_landing():
    switching = solve("lunar-vertical", "pontryagin")
    assert switching.summary()["ignition"] == approx(11.8892284, abs=1e-6)
    assert switching.summary()["burn"] == approx(26.5494817, abs=1e-6)
    assert solve("lunar-vertical").cost == approx(26.5494817, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["collocation", "parametrization"])
def test_pinpoint_landing(method):
    best = solve("lunar-pinpoint", method)
    assert best.state["m"] == approx(325.10, abs=0.02)
    assert best.parameters == approx({"a0": 34.4994, "b0": 35.6595}, abs=0.01)


@pytest.mark.slow
def test_orbit_transfer():
    best = solve("orbit-transfer")
    assert best.state["w"] == approx(220.179, abs=0.005)
    assert best.time == approx(86810.0, abs=1)
    assert best.parameters["tau"] == approx(-10.169, abs=0.005)
