"""Problems with known answers, from the least that a file can say."""

import math
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from psp_control.psp.errors import InputError, PspError
from psp_control.simulation.optimum.solve import solve_optimum
from psp_control.simulation.problem.loading import load_problem, problem_from_text

EXAMPLES = Path(__file__).parents[3] / "examples"
MASS = 'x = { initial = 1, rate = "v" }, v = { initial = 0, rate = "u" }'
REST = "x = { value = 0, tolerance = 0.01 }, v = { value = 0, tolerance = 0.01 }"
UNIT = "min = -1, max = 1"


def example(name):
    return load_problem(EXAMPLES / f"{name}.toml")


def problem(end, cost, states=MASS, bounds="", targets=REST, constraints=""):
    tables = {"states": states, "controls": f"u = {{ {bounds} }}", "end": end, "cost": cost}
    tables |= {"targets": targets, "constraints": constraints}
    lines = [f"{name} = {{ {entries} }}" for name, entries in tables.items()]
    return problem_from_text("\n".join(["format = 1", *lines]), "test.toml")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "answer", "error"),
    [
        ("double-integrator", math.sqrt(3), 1e-6),
        ("minimum-time", 2, 1e-5),
        ("brachistochrone", math.pi / math.sqrt(9.81), 1e-6),
        ("maximum-radius", -1.525, 5e-4),
        ("zermelo", 2, 1e-6),
        ("bryson-denham", 4, 1e-5),
    ],
)
def test_examples(name, answer, error):
    assert solve_optimum(example(name)).cost == approx(answer, abs=error)


@pytest.mark.slow
@pytest.mark.parametrize("distance", [1e-6, 1, 1e6])
def test_least_effort_at_any_scale(distance):
    states = MASS.replace("initial = 1", f"initial = {distance}")
    best = solve_optimum(problem("time = 1", 'running = "u^2"', states))
    assert best.cost == approx(12 * distance**2, rel=1e-6, abs=0)
    assert best.controls["u"] / distance == approx(12 * best.times - 6, abs=1e-3)


def test_a_cost_of_zero():
    states = MASS.replace("initial = 1", "initial = 0")
    best = solve_optimum(problem("time = 1", 'running = "x^2 + u^2"', states, targets=""))
    assert best.cost == approx(0, abs=1e-12)


def test_an_unstable_system_gives_the_riccati_value():
    states = 'x = { initial = 1, rate = "x + u" }'
    best = solve_optimum(problem("time = 30", 'running = "x^2 + u^2"', states, targets=""))
    assert best.cost == approx(1 + math.sqrt(2), rel=1e-6)
    assert best.reflown_in_pieces


@pytest.mark.slow
def test_least_fuel_with_an_absolute_value():
    best = solve_optimum(problem("time = 3", 'running = "2*abs(u)"', bounds=UNIT))
    assert best.cost == approx(2 * (3 - math.sqrt(5)), rel=1e-5)
    assert list(best.controls) == ["u"]


@pytest.mark.slow
def test_the_way_round_an_obstacle_that_lies_dead_ahead():
    states = 'x = { initial = -2, rate = "cos(u)" }, y = { initial = 0, rate = "sin(u)" }'
    targets = "x = { value = 2, tolerance = 0.01 }, y = { value = 0, tolerance = 0.01 }"
    outside = 'clear = { formula = "x^2 + y^2", min = 1 }'
    best = solve_optimum(problem("max_time = 20", 'final = "t"', states, "", targets, outside))
    assert best.time == approx(2 * math.sqrt(3) + math.pi / 3, rel=1e-5)


@pytest.mark.slow
def test_the_hanging_chain_is_not_undercut_by_cheating_between_nodes():
    states = 'y = { initial = 1, rate = "u" }, s = { initial = 0, rate = "sqrt(1 + u^2)" }'
    targets = "y = { value = 3, tolerance = 0.01 }, s = { value = 4, tolerance = 0.01 }"
    chain = problem("time = 1", 'running = "y*sqrt(1 + u^2)"', states, targets=targets)
    assert solve_optimum(chain).cost == approx(5.06848, abs=1e-4)


@pytest.mark.slow
def test_tolerances_widen_the_targets():
    # Accelerate to the speed w and brake to 0.02, over 0.99: w^2 - 0.02^2/2 = 0.99.
    best = solve_optimum(example("minimum-time"), use_tolerances=True)
    assert best.time == approx(2 * math.sqrt(0.9902) - 0.02, abs=1e-5)


@pytest.mark.slow
def test_pontryagin_fits_any_problem_with_one_linear_control():
    best = solve_optimum(example("minimum-time"), "pontryagin")
    assert best.summary()["switch_times"] == approx([1], abs=1e-7)
    assert best.time == approx(2, abs=1e-7)


def test_flatness_fits_any_planar_vehicle_that_is_steered_by_an_angle():
    states = (
        'x = { initial = 0, rate = "a" }, a = { initial = 0, rate = "100*cos(u)" }, '
        'y = { initial = 0, rate = "b" }, b = { initial = 0, rate = "100*sin(u)" }'
    )
    targets = ", ".join(
        f"{name} = {{ value = {value}, tolerance = 0.01 }}"
        for name, value in (("y", 5), ("a", 45), ("b", 0))
    )
    steering = problem("max_time = 5", 'final = "t"', states, targets=targets)
    assert solve_optimum(steering, "flatness").time == approx(0.554571, abs=2e-5)  # linear tangent


@pytest.mark.slow
def test_parametrization_keeps_a_path_constraint_with_constant_pieces():
    best = solve_optimum(example("bryson-denham"), "parametrization")
    assert 4 < best.cost < 4.02
    assert best.states["x"].max() < 1 / 9 + 1e-4
    assert len(np.unique(best.controls["u"].round(9))) <= 30


@pytest.mark.parametrize(
    ("name", "method", "reason"),
    [
        ("minimum-time", "flatness", "two velocities"),
        ("zermelo", "pontryagin", "linear in 'heading'"),
        ("bryson-denham", "pontryagin", "no path constraints"),
    ],
)
def test_a_method_that_does_not_fit_says_why(name, method, reason):
    with pytest.raises(InputError, match=f"does not fit.*{reason}"):
        solve_optimum(example(name), method)


def test_pontryagin_refuses_a_singular_arc():
    states = 'x = { initial = 1, rate = "u" }'
    singular = problem("time = 2", 'running = "x^2"', states, UNIT, targets="")
    with pytest.raises(InputError, match="singular arc"):
        solve_optimum(singular, "pontryagin")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("end", "cost", "targets"), [("max_time = 5", "t", REST), ("time = 1", "x", "")]
)
def test_a_problem_with_no_least_cost_is_a_failure(end, cost, targets):
    with pytest.raises(PspError, match="give them a min and a max"):
        solve_optimum(problem(end, f'final = "{cost}"', targets=targets))


def test_the_time_limit_stops_the_solver():
    with pytest.raises(PspError, match="time limit"):
        solve_optimum(example("zermelo"), time_limit=1e-9)
