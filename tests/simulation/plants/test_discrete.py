"""Difference equations, controls with levels, and switches in a plant."""

import math
from pathlib import Path

import numpy as np
import pytest

from psp_control.simulation.plants.flight import compile_law, run_programs, scorer_for
from psp_control.simulation.plants.simulator import Flights
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import load_problem
from tests.plants import both_flights, plant
from tests.regulators import EXAMPLES

CASES = Path(__file__).parents[2] / "cases"
# A sampled filter y of a continuous x, which y drives in turn.
MIXED = """
parameters = { stop = 99, most = 99 }
states.x = { initial = 1, rate = "y - x" }
states.y = { initial = 0, next = "0.5*y + x + u + t" }
controls.u = { min = -1, max = 1 }
end = { when = "max(y - stop, t - 1.9) >= 0", max_time = 3 }
constraints.y = { max = "most" }
cost.running = "y"
law.period = 0.5
simulation.step = 0.05
"""


def mixed_samples():
    """t, x, y and the cost, with u = -0.25."""
    rows = [(0, 1, 0, 0)]
    for _ in range(3):
        t, x, y, cost = rows[-1]
        rows.append((t + 0.5, y + (x - y) * math.exp(-0.5), 0.5 * y + x - 0.25 + t, cost + 0.5 * y))
    return rows


def test_an_identified_plant_has_the_cost_of_discrete_lqr():
    problem = load_problem(CASES / "identified.toml")
    law = "-4.53513*y + 2.92743*before - 0.129151*last"
    assert [f.cost for f in both_flights(problem, law)] == pytest.approx([1.25826] * 2, abs=1e-5)


def test_a_discrete_state_is_held_between_samples_and_a_coarse_flight_keeps_them():
    _, x, y, cost = mixed_samples()[-1]
    right = [1.9, y + (x - y) * math.exp(-0.4), y, cost + 0.4 * y]
    problem = plant(MIXED)
    for flight in both_flights(problem, "-0.25"):
        assert [flight.time, *flight.state.values(), flight.cost] == pytest.approx(right, rel=1e-6)
    scorer, law = scorer_for(problem), read_law(problem, "-0.25")
    (coarse,) = run_programs(scorer, law, compile_law(scorer, law), Flights(stride=40))
    assert coarse.end[0, :4] == pytest.approx(right, rel=1e-3)


def test_an_event_and_a_limit_see_the_value_that_a_sample_brings():
    right = mixed_samples()[2]
    for most, success in ((right[2] + 0.001, True), (right[2] - 0.001, False)):
        for flight in both_flights(plant(MIXED, stop=right[2] - 0.1, most=most), "-0.25"):
            assert flight.success == success
            assert [flight.time, *flight.state.values(), flight.cost] == pytest.approx(right)


JETS = """
states.x = { initial = 0, rate = "where(x < 1.2, u, 2*u) + where(x > 50, sqrt(x - 50), 0)" }
controls.u = { levels = [-1, 0, 3] }
end.time = 1
cost.final = "x"
law.period = 0.1
score.chattering = 5
"""


@pytest.mark.parametrize(
    ("command", "end"), [(-7, -1), (-0.51, -1), (-0.5, 0), (1.49, 0), (1.5, 1.2 + 0.6 * 6)]
)
def test_a_command_goes_to_the_nearest_level_and_a_plant_may_switch(command, end):
    for flight in both_flights(plant(JETS), str(command)):
        assert flight.success and flight.cost == pytest.approx(end, rel=1e-3)


def test_chattering_counts_the_switches_whatever_their_size():
    flight, _ = both_flights(plant(JETS), "where(t < 0.15, 2, where(t < 0.55, -1, 0.01*t))")
    assert flight.score - flight.cost == pytest.approx(2 * 5)


@pytest.mark.slow
def test_a_thermostat_cycles_inside_its_band():
    problem = load_problem(EXAMPLES / "thermostat.toml")
    flight, again = both_flights(problem, "where(T > 23.7 - 3.4*on, 1, 0)")
    on, switches, room = 0, 0, 22.0
    for _ in range(480):
        on, was = int(room > 23.7 - 3.4 * on), on
        switches += on != was
        room = 26 - 7 * on + (room - 26 + 7 * on) * np.exp(-0.05 / 3)
    assert [flight.state["T"], again.state["T"]] == pytest.approx([room, room])
    assert flight.success and flight.score - flight.cost == pytest.approx(5 * switches)
