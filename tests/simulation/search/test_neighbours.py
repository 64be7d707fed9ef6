"""The feedback that is derived from one optimum, against the closed form of a soft landing."""

import numpy as np
import pytest

from psp_control.experiments.optimum.run import optimum
from psp_control.simulation.problem.loading import problem_from_text
from psp_control.simulation.search.neighbours import Tube, neighbours

RENDEZVOUS = """
format = 1
states.x = { initial = 100, rate = "v" }
states.v = { initial = 0, rate = "a" }
controls.a = { min = -20, max = 20 }
end.time = 10
targets.x = { value = 0, tolerance = 0.1 }
targets.v = { value = 0, tolerance = 0.1 }
cost.running = "a^2"
"""


def test_the_neighbours_of_a_least_effort_flight_are_steered_by_zem_and_zev():
    problem = problem_from_text(RENDEZVOUS, "rendezvous.toml")
    best = optimum(problem)
    shown = neighbours(problem, best, Tube(effort=0.1, growth=0.0, miss_worth=1e4))
    early = shown["t"] < 5
    x, v, a, to_go = shown["x"][early], shown["v"][early], shown["a"][early], 10 - shown["t"][early]
    assert a == pytest.approx(-6 * x / to_go**2 - 4 * v / to_go, abs=0.4)
    strays = a - np.interp(10 - to_go, best.times, best.controls["a"])
    assert strays.std() > 1.5
