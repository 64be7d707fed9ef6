"""Delays, tables, jumps, corners and stiffness, each against a value found another way."""

import math

import casadi as ca
import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

from psp_control.psp.errors import InputError
from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.tables import Table
from psp_control.simulation.optimum.deadline import Deadline
from psp_control.simulation.optimum.model.dead_time import repeating
from psp_control.simulation.optimum.model.kinks import with_plain_conditions
from psp_control.simulation.optimum.model.lookups import look_up
from psp_control.simulation.optimum.solve import solve_optimum
from psp_control.simulation.problem.loading import load_problem, problem_from_text
from tests.simulation.optimum.test_textbook import MASS, REST, UNIT, example, problem

DELAYED = 'x = { initial = 1, rate = "u - 2*delay(x, 0.25)" }'


def written(text):
    return problem_from_text(f"format = 1\n{text}", "test.toml")


def least_cost(task, method="collocation", **options):
    return solve_optimum(task, method, starts=1, **options).cost


def test_a_delayed_state_costs_what_least_squares_gives():
    def by_euler(steps):
        lag, step = steps // 4, 1 / steps
        x = [np.eye(steps + 1)[-1]]  # each as a function of (the controls, 1)
        for n in range(steps):
            x.append(x[n] + step * (np.eye(1, steps + 1, n)[0] - 2 * x[max(n - lag, 0)]))
        rows = np.vstack([x[:-1], np.eye(steps, steps + 1)])
        return step * np.linalg.lstsq(rows[:, :-1], -rows[:, -1], rcond=None)[1][0]

    task = problem("time = 1", 'running = "x^2 + u^2"', DELAYED, targets="")
    assert least_cost(task) == approx(2 * by_euler(400) - by_euler(200), rel=5e-5)


@pytest.mark.slow
def test_a_late_control_adds_its_delay_to_the_least_time():
    late = problem("max_time = 5", 'final = "t"', MASS.replace('"u"', '"delay(u, 0.3)"'), UNIT)
    assert least_cost(late, time_limit=Deadline.after_work(5)) == approx(2.3, abs=5e-4)


def test_the_mesh_repeats_with_every_delay():
    edges = repeating(np.array([0, 0.01, 0.5, 1]), 2.05, np.array([0.3, 0.2]), 0).edges
    assert (edges[0], edges[-1]) == approx((0, 2.05))
    for lag in (0.3, 0.2):
        assert abs(edges[edges > lag, None] - lag - edges).min(axis=1).max() < 1e-12


@pytest.mark.parametrize("method", ["flatness", "parametrization", "pontryagin"])
def test_a_method_that_cannot_look_back_refuses_a_delay(method):
    with pytest.raises(InputError, match=r"does not fit.*delay"):
        solve_optimum(problem("time = 1", 'running = "u^2"', DELAYED, targets=""), method)


@pytest.mark.parametrize("method", ["previous", "linear", "cubic"])
def test_a_table_has_the_values_that_flights_see(method):
    random = np.random.default_rng(0)
    table = Table("f", [[0, 1, 3, 4], [-1, 0, 0.5, 2, 3]], random.normal(size=(4, 5)), method)
    point = ca.SX.sym("point", 2)
    function = ca.Function("f", [point], [look_up(table, [point[0], point[1]], 0)])
    points = np.hstack([random.uniform(-2, 5, (2, 50)), [[1, 4, 0], [0.5, 3, -1]]])
    assert function(points).full()[0] == approx(table(*points))


@pytest.mark.slow
def test_the_corners_of_a_table():
    task = written("""
        tables.speed = { axes = [[0, 1, 2]], values = [1, 3, 2] }
        states.x = { initial = 0, rate = "u*speed(x)" }
        controls.u = { min = 0, max = 1 }
        end.max_time = 10
        targets.x = { value = 3, tolerance = 0.01 }
        cost.final = "t"
    """)
    assert least_cost(task) == approx(math.log(3) / 2 + math.log(1.5) + 0.5, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["collocation", "parametrization"])
def test_a_jump_between_phases(method):
    task = written("""
        states.x = { initial = 0, rate = "u" }
        controls.u = {}
        cost.running = "u^2"
        [[phases]]
        name = "a"
        end.time = 1
        [[phases]]
        name = "b"
        initial.x = "2*x + 1"
        end.time = 2
        targets.x = { value = 6, tolerance = 0.01 }
    """)
    assert least_cost(task, method) == approx(5, rel=1e-5)  # 2 a + b = 5 at a = 2, b = 1


def test_a_shot_without_controls_is_best_at_45_degrees():
    task = written("""
        parameters = { a = { min = 0.1, max = 9 }, b = { min = 0.1, max = 5 } }
        states.x = { initial = 0, rate = "a" }
        states.y = { initial = 0, rate = "b - t" }
        end = { when = "y <= 0", max_time = 20 }
        targets.x = { value = 8, tolerance = 0.01 }
        cost.final = "a^2 + b^2"
    """)
    assert solve_optimum(task).parameters == approx({"a": 2, "b": 2}, rel=1e-5)


def test_a_control_jumps_to_its_target_at_the_last_moment():
    targets = f"{REST}, u = {{ value = 1, tolerance = 0.01 }}"
    best = solve_optimum(problem("time = 1", 'running = "u^2"', targets=targets), starts=1)
    assert (best.cost, best.controls["u"][-1]) == approx((12, 1), rel=1e-4)


def test_an_angle_turns_through_its_bound():
    # The heading has to follow the angle 2 + t, which passes pi.
    states = 'x = { initial = 0, rate = "cos(u - 2 - t)" }'
    task = problem("time = 3", 'final = "-x"', states, 'min = "-pi", max = "pi"', "")
    best = solve_optimum(task, starts=1)
    assert best.cost == approx(-3, rel=1e-6)
    assert abs(best.controls["u"]).max() <= math.pi


@pytest.mark.parametrize(
    ("formula", "sides"),
    [("v - 2*abs(x)", 2), ("min(v, 1) - abs(x)/3", 4), ("v + abs(x)", 1), ("v - x*abs(x)", 1)],
)
def test_a_corner_that_narrows_a_limit_is_split_exactly(formula, sides):
    task = problem(
        "time = 1", 'final = "t"', constraints=f'c = {{ formula = "{formula}", min = -9 }}'
    )
    parts = with_plain_conditions(task, False).phases[0].constraints
    values = dict(zip("xv", np.random.default_rng(0).normal(size=(2, 50)), strict=True))
    least = np.min([evaluate(part.formula, values) for part in parts], axis=0)
    assert len(parts) == sides
    assert least == approx(evaluate(task.phases[0].constraints[0].formula, values))


@pytest.mark.slow
def test_targets_that_are_norms():
    assert 3.9 < least_cost(example("satellite-detumble")) < 3.9344  # the cost of LQR


@pytest.mark.slow
def test_mars_descent_burns_the_fuel_of_the_paper():
    assert least_cost(load_problem("mars-descent")) == approx(399.5, rel=0.005)


@pytest.mark.slow
def test_a_stiff_plant():
    def rates(_, state):
        x, y, z = state
        return -0.04 * x + 1e4 * y * z, 0.04 * x - 1e4 * y * z - 3e7 * y**2, 3e7 * y**2

    states = (
        'x = { initial = 1, rate = "-0.04*u*x + 1e4*y*z" }, z = { initial = 0, rate = "3e7*y^2" }, '
        'y = { initial = 0, rate = "0.04*u*x - 1e4*y*z - 3e7*y^2" }'
    )
    robertson = problem("time = 40", 'final = "-z"', states, "min = 0, max = 1", "")
    flown = solve_ivp(rates, (0, 40), [1, 0, 0], "LSODA", rtol=1e-9, atol=1e-12)
    assert solve_optimum(robertson).cost == approx(-flown.y[2, -1], rel=1e-5)
