import math

import numpy as np
import pytest

from psp_control.psp.formula.parser import parse
from psp_control.simulation.plants.flight import fly
from psp_control.simulation.plants.reflight.flight import refly
from psp_control.simulation.plants.reflight.formulas import Formulas
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import load_problem, problem_from_text
from tests.oscillator import OSCILLATOR

PAPERS_LAW = "0.143*(v + 5) + tanh(0.691*(v + 5) + 2.712*(h/1000)^2*u - 0.668) - 9.449"


def both_flights(problem, text):
    law = read_law(problem, text)
    flight = fly(problem, law)
    return flight, refly(problem, law, flight)


@pytest.mark.slow
def test_the_papers_law_touches_down_where_the_reference_does():
    _, again = both_flights(load_problem("lunar-descent"), PAPERS_LAW)
    assert again.failure == "u too high"
    ends = (again.time, again.state["u"], again.state["v"])
    assert ends == pytest.approx((1000.540, 11.474, -4.991), abs=1e-3)


def test_a_law_that_leans_on_the_step_is_exposed():
    flight, again = both_flights(problem_from_text(OSCILLATOR, "swing.toml"), "0")
    assert flight.success
    assert again.failure == "x too low"
    assert again.state == pytest.approx({"x": math.cos(40), "v": -4 * math.sin(40)}, abs=1e-8)
    assert again.cost == pytest.approx(5 + math.sin(80) / 16, abs=1e-8)


def test_a_constraint_broken_between_the_steps_is_seen():
    flight, again = both_flights(problem_from_text(OSCILLATOR, "swing.toml", {"wall": 0.9}), "0")
    assert flight.success
    assert again.failure == "x out of bounds on the way"


@pytest.mark.slow
def test_a_rate_limit_is_kept_across_the_wrap():
    problem = load_problem("lunar-descent", {"rate_limit": 0.02})
    flight, again = both_flights(problem, "sign(sin(t/20 + 1))")
    assert again.state == pytest.approx(flight.state, rel=1e-7, abs=1e-6)
    assert np.max(abs(np.diff(np.unwrap(flight.trajectory["beta"])))) == pytest.approx(0.01)


def test_phases_follow_each_other_with_their_own_laws_and_bounds():
    text = """
    format = 1
    states.x = { initial = 0, rate = "v" }
    states.v = { initial = 0, rate = "a" }
    controls.a = { min = -5, max = 5 }
    cost.running = "a^2"
    law.period = 0.3
    [[phases]]
    name = "run"
    end = { when = "x >= 1", max_time = 2 }
    [[phases]]
    name = "brake"
    end.time = 3
    controls.a = { min = -1, max = 0 }
    targets.v = { value = 0, tolerance = 0.1 }
    """
    _, again = both_flights(problem_from_text(text, "sprint.toml"), ["a_run=2", "a_brake=-9"])
    assert again.success
    assert (again.state["x"], again.state["v"], again.cost) == pytest.approx((3, 0, 6), abs=1e-9)


def test_nan_fails_the_flight():
    _, again = both_flights(load_problem("lunar-descent"), "sqrt(10 - t)")
    assert (again.failure, again.finished, again.time) == ("NaN or infinity", True, 10.5)


def test_flat_formulas_take_scalars_and_arrays():
    texts = ("k*sin(x)^2 - -x", "1/(x - x)", "k")
    formulas = Formulas([parse(text, ["x", "k"]) for text in texts], ["x"], {"k": 3.0})
    x = np.array([0.5, 2.0])
    with np.errstate(divide="ignore"):
        assert formulas(0.5) == pytest.approx([3 * math.sin(0.5) ** 2 + 0.5, math.inf, 3])
        assert formulas(x)[0] == pytest.approx(3 * np.sin(x) ** 2 + x)
