"""A sensor's resolution, on an integrator that adds up what the law reads."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from psp_control.experiments.report.tables import problem_table
from psp_control.psp.errors import InputError
from psp_control.psp.formula.nodes import Name
from psp_control.simulation.analysis.envelope import envelope_around
from psp_control.simulation.plants.flight import compile_law, fly_many, scorer_for
from psp_control.simulation.plants.kernel.model import make_model
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.unit_check import unit_warnings
from tests.plants import both_flights, plant

RAMP = """
[parameters]
tick = 0.25
period = 0.1
error = 0
lag = { value = 2, unit = "s" }
[definitions]
sensed = "3*x"
computed = "3*x"
[states]
x = { initial = -0.52, rate = 1, unit = "m" }
total = { initial = 0, rate = "u" }
[controls]
u = { min = -99, max = 99 }
[end]
time = 2
[cost]
final = "total"
[law]
inputs = ["x", "sensed"]
period = "period"
[disturbances]
sensor_bias.x = { absolute = "error" }
sensor_noise.x = { absolute = "error" }
resolution.x = "tick"
"""
X = -0.52 + 0.1 * np.arange(20)  # at the samples
READ = 0.25 * np.round(X / 0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "commands"),
    [
        ("x^2", READ**2),
        ("computed^2", (3 * READ) ** 2),
        ("sensed^2", (3 * X) ** 2),
        ("u + x", np.cumsum(READ)),
    ],
)
def test_both_simulators_give_the_law_the_nearest_multiple(law, commands):
    for flight in both_flights(plant(RAMP), law):
        assert flight.cost == approx(0.1 * commands.sum())


@pytest.mark.slow
def test_a_step_of_zero_switches_it_off_and_compiles_nothing():
    problem = plant(RAMP, tick="0")
    for flight in both_flights(problem, "x^2"):
        assert flight.cost == approx(0.1 * (X**2).sum())
    assert repr(make_model(problem, 0)) == repr(make_model(plant(RAMP), 0))
    assert plant(RAMP).inputs["x"] == Name("x")


@pytest.mark.slow
def test_rounding_comes_after_bias_and_noise_in_a_compiled_law_too():
    problem = plant(RAMP, error="0.3")
    law, scorer = read_law(problem, "x"), scorer_for(problem)
    costs = fly_many(problem, law, 0, 0, 100).cost
    assert costs.std() > 0.1 and costs / 0.025 == approx(np.round(costs / 0.025))
    scorer.kernels[0].compile_law(compile_law(scorer, law)[0])
    assert fly_many(problem, law, 0, 0, 100).cost.tolist() == costs.tolist()


@pytest.mark.parametrize(
    ("more", "settings", "message"),
    [
        ("", {"tick": "-1"}, "resolution.x: must be 0 or more"),
        ("", {"period": "0"}, "resolution.x: .* needs a sampled law"),
        ("resolution.total = 1", {}, "resolution.total: .*an input of the law"),
        ('resolution.sensed = "x"', {}, "resolution.sensed: "),
        ("[cases]\na = { tick = 1 }\nb = { tick = 2 }", {}, "resolution.x: this differs between"),
    ],
)
def test_a_bad_resolution_is_refused(more, settings, message):
    with pytest.raises(InputError, match=message):
        plant(RAMP + more, **settings)


@pytest.mark.slow
def test_it_has_its_inputs_unit():
    (warning,) = unit_warnings(plant(RAMP.replace('x = "tick"', 'x = "lag"')))
    assert warning.startswith("disturbances.resolution.x: lag is in s, but x is in m")


@pytest.mark.slow
def test_the_envelope_is_half_a_step_wider():
    smooth, rounded = (
        envelope_around(plant(RAMP, tick=tick), {"x": X}).box["x"] for tick in ("0", "0.25")
    )
    assert np.subtract(rounded, smooth) == approx([-0.125, 0.125])


@pytest.mark.slow
def test_the_check_the_report_and_the_export_name_it(psp):
    Path("ramp.toml").write_text("format = 1\n" + RAMP)
    assert psp("check", "ramp.toml", "--json").json["resolution"] == {"x": 0.25}
    assert "x: in steps of 0.25" in psp("check", "ramp.toml").out
    assert "x in steps of 0.25" in psp("export", "ramp.toml", "--law", "x", "--to", "python").out
    assert ["resolution", "x (m): 0.25"] in problem_table(plant(RAMP)).rows
