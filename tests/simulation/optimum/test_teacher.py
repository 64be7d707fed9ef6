"""The optimum from other states, against the closed forms of the double integrator."""

import numpy as np
import pytest
from pytest import approx

from psp_control.psp.errors import PspError
from psp_control.simulation.optimum.solve import solve_optimum
from psp_control.simulation.optimum.teacher import Teacher
from tests.simulation.optimum.test_plants import DELAYED
from tests.simulation.optimum.test_textbook import UNIT, problem

STARTS = {
    "t": np.array([0, 0.3, 0.6]),
    "x": np.array([1.2, 0.5, 0.4]),
    "v": np.array([0.1, -0.5, -0.2]),
}


def teacher_of(task):
    return Teacher(task, solve_optimum(task, starts=1))


def test_least_effort_is_the_feedback_on_the_time_to_go():
    for flight in teacher_of(problem("time = 1", 'running = "u^2"')).flights(STARTS):
        t, x, v, u = (flight[name][5:30] for name in "txvu")
        assert u == approx(-6 * x / (1 - t) ** 2 - 4 * v / (1 - t), abs=0.02)


def test_least_time_from_each_start():
    flights = teacher_of(problem("max_time = 9", 'final = "t"', bounds=UNIT)).flights(STARTS)
    t, x, v = STARTS.values()
    assert [flight["x"][0] for flight in flights] == approx(x)
    assert [f["t"][-1] for f in flights] == approx(t + v + 2 * np.sqrt(x + v**2 / 2), rel=1e-3)


def test_a_start_that_cannot_arrive_gives_nothing():
    teacher = teacher_of(problem("max_time = 3", 'final = "t"', bounds=UNIT))
    assert teacher.flights({"t": [0, 0], "x": [50, np.nan], "v": [0, 0]}) == [None, None]


def test_a_state_alone_does_not_tell_the_past_of_a_delay():
    with pytest.raises(PspError, match="cannot be solved again"):
        teacher_of(problem("time = 1", 'running = "x^2 + u^2"', DELAYED, targets=""))
