"""Problems with many local optima: spirals, and bang-bang problems."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

from psp_control.simulation.optimum.solve import solve_optimum
from psp_control.simulation.problem.loading import load_problem
from tests.regulators import EXAMPLES
from tests.simulation.optimum.test_plants import least_cost
from tests.simulation.optimum.test_textbook import UNIT, problem


def at(**values):
    return ", ".join(f"{name} = {{ value = {v}, tolerance = 0.01 }}" for name, v in values.items())


@pytest.mark.slow
def test_a_spiral_beats_q_law_and_arrives_when_flown_in_polar_coordinates():
    best = solve_optimum(load_problem(EXAMPLES / "spiral.toml"))
    assert best.cost < 1.407  # Q-law's days
    mu, angles = 398600.49, np.unwrap(best.controls["alpha"])

    def rates(t, state):
        r, out, along = state
        push, alpha = 9.3e-3 / (300 - 9.3 * t / (3100 * 9.80665)), np.interp(t, best.times, angles)
        rise = along**2 / r - mu / r**2 + push * np.sin(alpha)
        return out, rise, -out * along / r + push * np.cos(alpha)

    perigee = 9222.7 * 0.8
    start = [perigee, 0, math.sqrt(mu * 1.2 / perigee)]
    r, out, along = solve_ivp(rates, (0, best.time), start, rtol=1e-8, atol=1e-9).y[:, -1]
    size = 1 / (2 / r - (out**2 + along**2) / mu)
    assert size == approx(29_900, abs=30)  # the near corner of the box that ends the flight
    assert math.sqrt(1 - (r * along) ** 2 / (mu * size)) == approx(0.695, abs=1e-3)


@pytest.mark.parametrize(
    ("inside", "time"),
    [
        ("max(abs(x - 30), abs(y - 40)) <= 0.01", math.hypot(29.99, 39.99)),
        ("hypot(x - 30, y - 40) <= 0.01", 49.99),
    ],
)
def test_a_flight_that_ends_on_entering_a_small_region(inside, time):
    states = 'x = { initial = 0, rate = "cos(u)" }, y = { initial = 0, rate = "sin(u)" }'
    end = f'when = "{inside}", max_time = 99'
    task = problem(end, 'final = "t"', states, 'min = "-pi", max = "pi"', targets="")
    assert least_cost(task) == approx(time, rel=1e-6)


@pytest.mark.slow
def test_the_triple_integrator():
    states = (
        'x = { initial = 1, rate = "v" }, v = { initial = 0, rate = "a" }, '
        'a = { initial = 0, rate = "u" }'
    )
    task = problem("max_time = 50", 'final = "t"', states, UNIT, at(x=0, v=0, a=0))
    assert least_cost(task) == approx(32 ** (1 / 3), rel=1e-5)


@pytest.mark.slow
def test_dubins_car_finds_the_short_way_where_ramps_agree_on_a_loop():
    x, y, heading = 1.64, -0.45, 0.31
    states = (
        'x = { initial = 0, rate = "cos(h)" }, y = { initial = 0, rate = "sin(h)" }, '
        'h = { initial = 0, rate = "u" }'
    )
    facing = f'facing = {{ formula = "sin((h - {heading})/2)", value = 0, tolerance = 0.01 }}'
    best = solve_optimum(
        problem("max_time = 15", 'final = "t"', states, UNIT, f"{at(x=x, y=y)}, {facing}")
    )
    assert best.cost == approx(shortest_dubins(x, y, heading), rel=1e-4)
    assert best.evidence.other_optima[0].cost > 2 * math.pi


def shortest_dubins(x, y, heading):
    """Of the paths that turn, run straight and turn again, on circles of radius 1."""
    lengths = []
    for first, last in ((1, 1), (-1, -1), (1, -1), (-1, 1)):
        between = x + 1j * y + 1j * last * np.exp(1j * heading) - 1j * first
        if abs(between) >= abs(first - last):
            straight = math.sqrt(abs(between) ** 2 - (first - last) ** 2)
            course = np.angle(between) + math.atan2(first - last, straight)
            turns = np.mod([first * course, last * (heading - course)], 2 * math.pi)
            lengths.append(straight + turns.sum())
    return min(lengths)
