"""Reported figures come from a step that suits the law."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from psp_control.simulation.plants.flight import (
    fly,
    fly_many,
    lives_on_step_error,
    scorer_for,
    scorer_for_law,
)
from psp_control.simulation.plants.reflight.flight import refly
from psp_control.simulation.plants.reflight.verdict import refutation
from psp_control.simulation.plants.simulator import Flights
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import load_problem, problem_from_text
from tests.plants import both_flights, plant
from tests.regulators import EXAMPLES

CASES = Path(__file__).parents[2] / "cases"
FEED = "min(0.00027*X*V + 0.1*(0.5 - S), 0.009 + 0.1*(3.69 - X) - 0.15*S)"
DRAIN = (CASES / "drain.toml").read_text().replace("0.01 + s", "half + s")
DRAIN += "[parameters]\nhalf = 0.01\n"
# A spring that only a small command reaches, and that RK4 damps at a step of the period.
SWING = """
states.x = { initial = 1, rate = "v" }
states.v = { initial = 0, rate = "-400*max(0, 1 - 1e4*u)*x" }
controls.u = { min = 0, max = 1 }
end.time = 10
cost.final = "x^2 + v^2/400"
law.period = 0.05
"""


@pytest.mark.slow
@pytest.mark.parametrize(("half", "method"), [(0.01, "rk4"), (1e-4, "stiff")], ids=str)
def test_a_drain_comes_to_rest_above_its_pole(half, method):
    """8 s/(half + s) = 2 at s = half/3. At the calibrated step and at its half, s ends at -38."""
    flight, again = both_flights(problem_from_text(DRAIN, "drain", {"half": half}), "2")
    assert (flight.success, flight.method, flight.step_warning) == (True, method, "")
    assert flight.cost == pytest.approx(half / 3, rel=1e-3)
    assert again.cost == pytest.approx(half / 3, rel=1e-3)


def test_a_layer_too_thin_for_either_method_is_no_success():
    problem = problem_from_text(DRAIN, "drain", {"half": 1e-6})
    flight = fly(problem, read_law(problem, "2"))
    assert flight.failure == "diverged" and flight.state["s"] > -1e-6


def test_a_step_from_the_file_is_kept_and_a_jump_across_the_pole_fails():
    problem = problem_from_text(DRAIN + "[simulation]\nstep = 0.1", "drain")
    flight = fly(problem, read_law(problem, "2"))
    assert (flight.failure, flight.step) == ("diverged", 0.1)


def test_a_zero_of_a_divisor_that_is_no_pole_may_be_crossed():
    text = 'states.x = { initial = -1.03, rate = "u*sin(x)/x" }\ncontrols.u = { min = 0, max = 2 }'
    problem = plant(f'{text}\nend.time = 3\ncost.final = "x"\nlaw.period = 0.1')
    right = solve_ivp(lambda t, x: np.sinc(x / np.pi), (0, 3), [-1.03], rtol=1e-10, atol=1e-12)
    flight = fly(problem, read_law(problem, "1"))
    assert flight.success and flight.cost == pytest.approx(right.y[0, -1], rel=1e-4)


def test_a_starved_culture_flies_with_and_without_disturbances():
    problem = load_problem(CASES / "fed-batch.toml")
    law = read_law(problem, FEED)
    assert fly(problem, law).state["P"] == pytest.approx(1.6489, abs=1e-4)
    flown = fly_many(problem, law, 7, 0, 500)
    assert flown.success.all()
    assert fly(problem, law, 7, 321).cost == flown.cost[321]


def test_a_law_cannot_save_cost_by_the_damping_of_the_step():
    problem = plant(SWING)
    free, calm = read_law(problem, "0"), read_law(problem, "1")
    assert fly(problem, free).cost == pytest.approx(1, rel=1e-3)  # the energy stays
    assert lives_on_step_error(scorer_for(problem), free, Flights())
    assert not lives_on_step_error(scorer_for_law(problem, free), free, Flights())
    assert not lives_on_step_error(scorer_for(problem), calm, Flights())
    assert fly(problem, calm).step == 0.05


@pytest.mark.slow
def test_a_flight_that_grows_out_of_rounding_errors_keeps_the_long_step():
    """Undisturbed, this pendulum starts on an equilibrium, so no step settles its fifth digit."""
    problem = load_problem(EXAMPLES / "swing-up.toml")
    law = "F = where(c > 0.85, 60*s + 13*w + 7*x + 8*v, 0.5*E*w*c - 3*x - 3*v)"
    flight = fly(problem, read_law(problem, f"E = w^2/2 + 19.6*(c - 1); {law}"))
    assert flight.success and flight.step >= scorer_for(problem).simulator.step / 2


def test_a_step_from_the_file_that_is_too_long_gets_a_warning_and_is_refuted(psp):
    Path("swing.toml").write_text(f"format = 1\n{SWING}simulation.step = 0.05")
    for command in (["simulate"], ["check"], ["montecarlo", "--runs", 8, "--jobs", 1]):
        assert "depend on the step of 0.05" in psp(*command, "swing.toml", "--law", "0").out
    problem = load_problem("swing.toml")
    law = read_law(problem, "0")
    flight = fly(problem, law)
    again = refly(problem, law, flight)
    assert refutation(problem, flight, again).startswith("it costs 1, and not 0.08")
    assert refutation(problem, replace(flight, cost=1.001), again) == ""
