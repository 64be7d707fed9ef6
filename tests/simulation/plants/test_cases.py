"""Cases and windows in flight, on dx/dt = k (u - x), whose step response is u (1 - exp(-k t))."""

import csv
import math
from pathlib import Path

import numpy as np
import pytest

from psp_control.experiments.montecarlo.run import monte_carlo
from psp_control.simulation.plants.flight import fly_many
from psp_control.simulation.problem.laws import read_law
from tests.plants import both_flights, plant

LAG = """
parameters = { pace = 1, k = "2*pace", goal = 1, end = 4, after = 0.1, before = 9, most = 9 }
definitions.wanted = "goal"
states.x = { initial = 0, rate = "k*(u - x)" }
controls.u = { min = -2, max = 2 }
end.time = "end"
targets.x = { value = "goal", tolerance = 0.01 }
constraints.error = { formula = "abs(goal - x)", max = "most", after = "after", before = "before" }
constraints.u = { max = 1.5, after = 0.5, before = 1 }
cost.final = "x"
law = { inputs = ["x", "wanted"], period = 0.05 }
[cases]
left = {}
right = { goal = -1, end = 5 }
"=slow" = { pace = 0.25 }
"""
ENDS = [1 - math.exp(-8), math.exp(-10) - 1, 1 - math.exp(-2)]


def test_flights_take_the_cases_in_turn_by_their_numbers():
    problem = plant(LAG)
    flown = fly_many(problem, read_law(problem, "wanted"), 0, 70, 100)
    assert flown.state["x"] == pytest.approx([ENDS[n % 3] for n in range(70, 170)], rel=1e-5)
    assert flown.failure[2:5].tolist() == ["", "", "x - goal too low"]


def test_monte_carlo_reports_each_case_of_a_problem_without_disturbances():
    problem = plant(LAG)
    result = monte_carlo(problem, read_law(problem, "wanted"), 5000, jobs=1)
    assert [(c.runs, c.successes) for c in result.cases.values()] == [
        (1667, 1667),
        (1667, 1667),
        (1666, 0),
    ]
    assert result.cases["right"].mean_cost == pytest.approx(ENDS[1], rel=1e-5)
    assert {flight.case for flight in result.worst} == {"=slow"}


def test_commands_take_a_case_and_set_holds_in_every_case(psp):
    Path("lag.toml").write_text(f"format = 1\n{LAG}")
    law = ("lag.toml", "--law", "w = wanted", "--law", "u = w", "--json")
    first, right = psp("simulate", *law).json, psp("simulate", *law, "--case", "right").json
    assert (first["case"], first["program"]) == ("left", {"w": "wanted", "u": "w"})
    assert right["state"]["x"] == pytest.approx(ENDS[1], rel=1e-5)
    assert psp("simulate", *law, "--flight", 4).json["state"] == right["state"]
    many = ("montecarlo", *law, "--runs", 6, "--jobs", 1)
    assert psp(*many, "--set", "pace=1", "--csv", "all.csv").json["success_rate"] == 1
    with Path("all.csv").open() as file:
        assert [row["case"] for row in csv.DictReader(file)] == ["left", "right", "'=slow"] * 2
    assert list(psp(*many, "--case", "right").json["cases"]) == ["right"]
    assert psp("simulate", *law, "--case", "rihgt").status == 2


@pytest.mark.parametrize(("after", "before"), [(1, 9), (1.02, 9), (1.01, 1.02)])
def test_a_window_opens_at_its_own_time_and_not_at_a_step(after, before):
    for spare, success in ((1.005, True), (0.995, False)):
        most = spare * np.exp(-2 * after)  # the error falls, so it is largest as the window opens
        flights = both_flights(plant(LAG, after=after, before=before, most=most), "wanted")
        assert [flight.success for flight in flights] == [success, success]


@pytest.mark.parametrize(
    ("large", "success"),
    [("t < 0.49 or t > 0.99 and t < 1.2", True), ("abs(t - 0.95) < 0.01", False)],
)
def test_a_control_counts_only_while_it_is_held_inside_the_window(large, success):
    flights = both_flights(plant(LAG), f"where({large}, 2, 1)")
    assert [flight.success for flight in flights] == [success, success]
