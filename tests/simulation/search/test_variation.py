"""Variations of a flight, on dx/dt = -k x, whose solution is x0 exp(-k t)."""

import math

import numpy as np
import pytest

from psp_control.psp.formula.nodes import Const, Name
from psp_control.simulation.plants.flight import scorer_for
from psp_control.simulation.plants.kernel.layout import Variation
from psp_control.simulation.plants.simulator import Flights
from psp_control.simulation.problem.loading import problem_from_text

DECAY = """format = 1
parameters = { k = 1 }
states.x = { initial = 1, rate = "u - k*x" }
controls.u = { min = -1, max = 1 }
end.time = 1
cost.final = "x"
disturbances.dispersion.x = { absolute = 0.1 }
"""


def ends(variation, disturbed=False):
    simulator = scorer_for(problem_from_text(DECAY, "decay")).simulator
    flights = Flights(0, 0, 8, disturbed, variation=variation)
    return simulator.run(simulator.compile([Const(0.0)]), np.zeros((1, 1)), flights)[0].end[:, 1]


def test_length_start_and_parameters():
    varied = Variation(length=3.0, start=(-3.0,), parameters=(0.5,))
    assert ends(varied) == pytest.approx(-2 * math.exp(-1.5))


def test_a_multiple_of_a_disturbance():
    once, thrice = (ends(Variation(spreads=(k,)), True) - math.exp(-1) for k in (1.0, 3.0))
    assert thrice == pytest.approx(3 * once) and abs(once).max() > 0.01


def test_a_gain_on_the_command():
    simulator = scorer_for(problem_from_text(DECAY, "decay", {"k": 0})).simulator
    period, programs = simulator.problem.period, simulator.compile([Name("t")])
    varied = Variation(gains=(0.5,), gain_centres=(0.2,))
    end = simulator.run(programs, np.zeros((1, 0)), Flights(variation=varied))[0].end[0, 1]
    commands = np.arange(round(1 / period)) * period
    assert end == pytest.approx(1 + period * np.sum(0.2 + 0.5 * (commands - 0.2)), rel=1e-12)
