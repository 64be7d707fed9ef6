from pathlib import Path

import numpy as np
import pytest

from psp_control.simulation.plants.flight import fly, scorer_for
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import load_problem, problem_from_text

ROCKET = """
format = 1
states.v = { initial = 0, rate = "q/m^4" }
states.m = { initial = 1, rate = "-q" }
controls.q = { min = 0, max = 0.7 }
end.time = 2
targets.m = { value = 0.6, tolerance = 0.01 }
cost.final = "-v"
simulation.step = 0.001
score.cost_scale = 2
"""


def flown(problem, law):
    return fly(problem, read_law(problem, law))


def test_a_flight_that_fails_cannot_win_by_a_runaway_cost():
    rocket = problem_from_text(ROCKET, "rocket")
    proper, burnt_out = flown(rocket, "0.2"), flown(rocket, "0.495")
    assert proper.success and burnt_out.cost < -1e5  # v = (1/m^3 - 1)/3
    assert proper.score < burnt_out.score


def test_the_score_slopes_towards_a_landing_from_both_sides():
    descent = load_problem("lunar-descent")
    for side in (-1, 1):  # into the ground too early, and never reaching it
        laws = [f"2.98617 + {side * error} - 6.92853e-4*t" for error in (0, 1e-3, 1e-2, 0.1)]
        scores = [flown(descent, law).score for law in laws]
        assert scores == sorted(set(scores))


def test_chattering_costs_score():
    vertical = load_problem("lunar-vertical")
    steady, shaking = flown(vertical, "0.5"), flown(vertical, "0.5 + 0.5*sin(10*pi*t + pi/2)")
    assert abs(shaking.state["v"] - steady.state["v"]) < 0.2
    assert shaking.score - shaking.cost > steady.score - steady.cost + 0.2


@pytest.mark.slow
def test_a_miss_distance_at_the_start_is_no_cost_to_charge_or_to_save():
    missile = load_problem(Path(__file__).parents[2] / "cases" / "missile.toml")
    flight = flown(missile, "6*Vc*ld")
    sweeps = abs(np.diff(flight.trajectory["ac"])).sum() / 600
    assert flight.cost == pytest.approx(4.62, abs=0.005)
    assert flight.score == pytest.approx(flight.cost * (1 + 1e-4 * sweeps), rel=1e-7)
    assert scorer_for(missile).ranking.origin == 0
