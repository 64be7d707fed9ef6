"""Switches, windows, cases, levels and difference equations, against closed forms and SciPy."""

import math
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from pytest import approx
from scipy.linalg import solve_discrete_are
from scipy.optimize import lsq_linear
from scipy.signal import lfilter

from psp_control.experiments.optimum.run import optimum_of
from psp_control.psp.errors import InputError
from psp_control.psp.formula.parser import parse
from psp_control.simulation.optimum.model.rounding import corners_of, to_casadi
from psp_control.simulation.optimum.solve import solve_optimum
from psp_control.simulation.problem.loading import load_problem, problem_in_case
from tests.regulators import EXAMPLES
from tests.simulation.optimum.test_plants import least_cost, written
from tests.simulation.optimum.test_textbook import UNIT, problem

CASES = Path(__file__).parents[2] / "cases"
SLIDER = 'x = { initial = 0, rate = "u" }'


@pytest.mark.slow
def test_a_plant_that_switches():
    states = 'x = { initial = 0, rate = "u*where(x < 1 or x > 5, 1, 2*sqrt(x - 1) + 2)" }'
    target = "x = { value = 2, tolerance = 0.01 }"
    task = problem("max_time = 9", 'final = "t"', states, "min = 0, max = 1", target)
    assert least_cost(task) == approx(2 - math.log(2), rel=1e-4)


@pytest.mark.parametrize("width", [0, 0.5])
def test_a_branch_that_is_not_taken_spoils_no_slope(width):
    x, formula = ca.SX.sym("x"), parse("where(x > 0, sqrt(x), x^2)")
    value = to_casadi(
        formula, {"x": x}, dict.fromkeys(corners_of([formula]) if width else [], width)
    )
    at = ca.Function("f", [x], [ca.vertcat(value, *ca.hessian(value, x)[::-1])])
    assert at(-0.25).full().ravel() == approx([1 / 16, -0.5, 2])
    assert at(4).full().ravel() == approx([2, 1 / 4, -1 / 32])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "window", "cost"),
    [
        ("u", "after = 0.37", 1 / 0.37),
        ("u", "after = 0.37, before = 0.6", 1 / 0.37),
        ("delay(u, 0.25)", "after = 0.87", 1 / 0.62),
    ],
)
def test_a_constraint_holds_only_in_its_window(rate, window, cost):
    states, limit = SLIDER.replace('"u"', f'"{rate}"'), f"x = {{ min = 1, {window} }}"
    task = problem("time = 1", 'running = "u^2"', states, "", "", limit)
    assert least_cost(task) == approx(cost, rel=2e-3)


def test_a_window_in_a_flight_of_free_length():
    target = "x = { value = 3, tolerance = 0.01 }"
    waiting = "x = { max = 0.5, before = 1.3 }"
    task = problem("max_time = 9", 'final = "t"', SLIDER, UNIT, target, waiting)
    assert least_cost(task) == approx(3.8, rel=1e-5)
    too_late = "x = { max = 0.5, after = 4 }"
    task = problem("max_time = 9", 'final = "t"', SLIDER, UNIT, target, too_late)
    assert solve_optimum(task).cost == approx(3, rel=1e-5)
    with pytest.raises(InputError, match="only a part of the time"):
        solve_optimum(task, "parametrization")


@pytest.mark.slow
def test_each_case_has_its_own_optimum(psp):
    text = """
        parameters.gain = 1
        cases = { weak = { gain = 1 }, strong = { gain = 2 } }
        states.x = { initial = 1, rate = "gain*u" }
        controls.u = {}
        end.time = 1
        targets.x = { value = 0, tolerance = 0.01 }
        cost.running = "u^2"
    """
    both = written(text)
    assert optimum_of(both).cost == approx(1)
    assert optimum_of(problem_in_case(both, "strong")).cost == approx(1 / 4)
    Path("two.toml").write_text(both.text)
    assert "This is the case 'weak'" in psp("optimum", "two.toml").out
    assert psp("optimum", "two.toml", "--case", "strong", "--json").json["cost"] == approx(1 / 4)
    assert "Did you mean 'strong'" in psp("optimum", "two.toml", "--case", "strng").err


@pytest.mark.slow
def test_levels_give_the_relaxed_bound_and_say_so(psp):
    # The room warms to 24 degrees in 3 ln 2 hours. Holding it there costs 1 an hour.
    found = psp("optimum", EXAMPLES / "thermostat.toml", "--csv", "path.csv")
    assert f"cost is {24 - 3 * math.log(2):.4f}" in found.out and "lower bound: on" in found.out
    assert np.median(np.loadtxt("path.csv", delimiter=",", skiprows=1)[:, 2]) == approx(2 / 7, 1e-2)


def test_a_difference_equation_costs_what_riccati_gives():
    a, b = np.array([[1.6, -0.68, 0.03], [1, 0, 0], [0, 0, 0]]), np.array([[0.05], [0], [1]])
    riccati = solve_discrete_are(a, b, np.diag([1.0, 0, 0]), [[0.1]])
    best = solve_optimum(load_problem(CASES / "identified.toml"))
    assert best.cost == approx(0.5 * riccati[:2, :2].sum(), rel=1e-6)
    assert best.states["y"][best.times < 0.499] == approx(1)


def test_rates_and_difference_equations_together():
    # x follows the command of the period before, so only four of them count, the last for half.
    text = """
        states.x = { initial = 0, rate = "held" }
        states.held = { initial = 0, next = "u" }
        controls.u = {}
        end.time = 4.5
        law.period = 1
        targets.x = { value = 1, tolerance = 0.01 }
        cost.running = "u^2"
    """
    assert least_cost(written(text)) == approx(1 / 3.25, rel=1e-6)
    with pytest.raises(InputError, match="fixed number of samples"):
        solve_optimum(written(text.replace("end.time", "end.max_time")))
    with pytest.raises(InputError, match="cannot step states"):
        solve_optimum(written(text), "trapezoid")


@pytest.mark.slow
def test_a_long_flight_with_several_dead_times_costs_what_least_squares_gives():
    hold, fine, count = 0.5, 10, 120  # the errors are gone after the first 60 minutes

    def response(gain, lag, time_constant):
        late = np.maximum((np.arange(count * fine) + 0.5) * hold / fine - lag, 0)
        step = gain * (1 - np.exp(-late / time_constant))
        pulses = np.eye(count * fine)[:, ::fine]
        return lfilter(step - np.append(np.zeros(fine), step[:-fine]), 1, pulses, axis=0)

    top = [response(12.8, 1, 16.7), response(-18.9, 3, 21)]
    bottom = [response(6.6, 7, 10.9), response(-19.4, 3, 14.4)]
    wanted = np.repeat([1.0, 0.0], count * fine)
    held = 2 * lsq_linear(np.block([top, bottom]), wanted, (-1, 1), "bvls").cost * hold / fine
    best = solve_optimum(load_problem(CASES / "wood-berry.toml"))
    assert 0.999 * held < best.cost < held
    assert (best.evidence.convex, best.evidence.starts) == (True, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "running", "convex"),
    [
        ("u*cos(t)", "x^2 + abs(u)", True),
        ("u", "u^2 - x^2/9", False),
        ("u + abs(x)", "u^2", False),
        ("u*where(x > 2, 2, 1)", "u^2", False),
        ("u*x", "u^2", False),
    ],
)
def test_only_a_convex_problem_is_called_so(rate, running, convex):
    states = f'x = {{ initial = 1, rate = "{rate}" }}'
    task = problem("time = 1", f'running = "{running}"', states, UNIT, targets="")
    assert solve_optimum(task, starts=1).evidence.convex == convex
