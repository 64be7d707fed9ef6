"""Signals that step or bend in time, against closed forms and a linear program."""

import math
import tomllib
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.interpolate import interp1d
from scipy.optimize import linprog
from scipy.sparse import eye, hstack

from psp_control.psp.formula.parser import parse
from psp_control.simulation.optimum.solve import solve_optimum
from psp_control.simulation.problem.loading import load_problem, problem_from_text
from psp_control.simulation.structure.clock import breakpoints

TARIFF = Path(__file__).parents[2] / "cases" / "verdicts" / "tariff.toml"
SLIDER = """
format = 1
tables.ramp = {{ axes = [[0, 1, 3]], values = [1, 3, 1] }}
states.x = {{ initial = 0, rate = "u" }}
controls.u = {{}}
end.time = 4
targets.x = {{ value = 1, tolerance = 0.001 }}
cost.running = "({price})*u^2"
"""


def slider(price):
    return problem_from_text(SLIDER.format(price=price), "slider.toml")


@pytest.mark.parametrize(
    ("signal", "times"),
    [
        ("where(t > 1.5 and t <= 2, 1, 0)", [1.5, 2]),
        ("sign(sin(2*t))", [math.pi / 2, math.pi]),
        ("clip(t, 1, 3) + floor(t/2.5)", [1, 2.5, 3]),
        ("sin(t) + abs(t)", []),
        ("where(abs(t - 1.00013) < 1e-6, 1, 0)", [1.000129, 1.00013, 1.000131]),
        ("where(t - 2.00013*floor(t/2.00013) < 1e-6, 1, 0)", [1e-6, 2.00013, 2.000131]),
    ],
)
def test_steps_and_corners_are_found(signal, times):
    assert breakpoints(slider("1"), [parse(signal)]) == approx(times, abs=1e-10)


@pytest.mark.parametrize(
    ("price", "integral_of_its_inverse"),
    [
        ("where(t < 1.3, 1, 5)", 1.3 + 2.7 / 5),
        ("1 + floor(t)", 1 + 1 / 2 + 1 / 3 + 1 / 4),
        ("ramp(t)", 1.5 * math.log(3) + 1),
        ("ramp(t - 2*floor(t/2))", math.log(3) + 2 * math.log(1.5)),
    ],
)
def test_effort_is_spread_against_its_price(price, integral_of_its_inverse):
    assert solve_optimum(slider(price)).cost == approx(1 / integral_of_its_inverse, rel=1e-5)


@pytest.mark.slow
def test_heating_under_a_tariff_is_convex_and_costs_what_a_linear_program_gives():
    step, tables = 1 / 200, tomllib.loads(TARIFF.read_text())["tables"]
    outside, price, least, most = (
        interp1d(own["axes"][0], own["values"], "previous", fill_value="extrapolate")
        for own in tables.values()
    )
    middles = step * (np.arange(23 * 200) + 0.5)
    count, kept = len(middles), math.exp(-0.05 * step)
    known = (1 - kept) * outside(middles) + 60 * kept * (np.arange(count) == 0)
    rows = hstack([eye(count) - kept * eye(count, k=-1), -200 * (1 - kept) * eye(count)])
    lows = np.maximum(least(middles), least(middles + step))
    highs = np.minimum(most(middles), most(middles + step))
    costs = np.append(np.zeros(count), step * price(middles))
    bounds = [*zip(lows, highs, strict=True), *[(0, 1)] * count]
    best = solve_optimum(load_problem(TARIFF))
    assert best.cost == approx(linprog(costs, A_eq=rows, b_eq=known, bounds=bounds).fun, rel=2e-5)
    assert best.evidence.convex and best.evidence.starts == 1
