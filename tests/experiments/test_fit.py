"""`psp fit`, on logs that SciPy simulates."""

import json
import re
from pathlib import Path

import control
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import lfilter, lsim

from psp_control import FitError, InputError, fit, load_problem, simulate
from psp_control.experiments.benchmarks import hidden_plants
from psp_control.experiments.figures import plots
from psp_control.simulation.fitting import estimation, selection
from psp_control.simulation.fitting.uncertainty import covariance
from psp_control.simulation.problem.laws import read_law

T = 0.5 * np.arange(360)
STEPS = np.repeat([40.0, 50, 35, 45, 30, 40], 60)
LAG = """# An oven
format = 1

[parameters]
gain = { min = 0.01, max = 50 }  # kelvin for each percent
lag = { min = 0.5, max = 500, unit = "s" }
late.min = 0  # cannot be negative
late.max = 30

[states]
y = { initial = 20, rate = "(20 + gain*delay(u - 40, late, 0) - y)/lag" }

[controls]
u = { min = 0, max = 100 }

[end]
time = 100

[cost]
running = "(y - 30)^2"
"""


def response(numerator, denominator, dead_time, inputs=STEPS):
    """Exact, for a dead time of whole tenths."""
    fine = 0.1 * np.arange(5 * len(inputs))
    late = np.interp(fine - dead_time + 1e-6, fine, np.repeat(inputs, 5), left=inputs[0]).round(3)
    return lsim((numerator, denominator), late - inputs[0], fine, interp=False)[1][::5]


def noise(size, seed=0):
    return size * np.random.default_rng(seed).normal(size=len(T))


OVEN = 20 + response([2], [8, 1], 1.7)
TRUE = {"gain": 2, "lag": 8, "late": 1.7}


def saved(name, header="t,u,y", *columns):
    np.savetxt(name, np.column_stack(columns), "%.8g", ",", header=header, comments="")
    return name


@pytest.fixture
def oven(tmp_path):
    (tmp_path / "oven.toml").write_text(LAG)
    return tmp_path / "oven.toml"


@pytest.mark.slow
def test_equations_are_fitted_and_the_file_keeps_its_comments(psp, oven):
    log = saved("log.csv", "Time (s),u,oven", T, STEPS, OVEN + noise(0.1))
    found = psp("fit", oven, log, "--column", "y=oven", "--out", "new.toml", "--json").json
    assert found["parameters"] == pytest.approx(TRUE, rel=0.01)
    assert found["rmse"]["y"] == pytest.approx(0.1, rel=0.1) and found["out"] == "new.toml"
    problem, text = load_problem("new.toml"), Path("new.toml").read_text()
    assert not problem.free and problem.units["lag"] == "s"
    for spread in problem.disturbances.dispersion:
        assert abs(problem.parameters[spread.name] - TRUE[spread.name]) < spread.absolute < 0.2
    assert len(problem.disturbances.dispersion) == 3 and LAG[LAG.index("[states]") :] in text
    assert all(own in text for own in ("# An oven", "# kelvin for each", "# cannot be negative"))
    assert Path("new.png").read_bytes().startswith(b"\x89PNG")
    again = psp("fit", oven, log, "--column", "y=oven", "--out", "new.toml")
    assert again.status == 2 and Path("new.toml").read_text() == text


def test_uneven_times_missing_values_and_a_gap_that_hides_a_step(oven):
    random = np.random.default_rng(1)
    kept = ((random.random(len(T)) < 0.7) | (np.diff(STEPS, prepend=0) != 0)) & (abs(T - 90) > 12)
    outputs = np.where(random.random(len(T)) < 0.2, np.nan, OVEN)
    found = fit(oven, {"t": 1e9 + T[kept], "u": STEPS[kept], "y": outputs[kept]})
    assert found.parameters == pytest.approx(TRUE, rel=0.01)


@pytest.mark.slow
def test_a_long_log_is_fitted_on_some_rows_and_scored_on_all(oven, monkeypatch):
    monkeypatch.setattr(estimation, "_MOST_ROWS", 2000)
    inputs = np.repeat(np.random.default_rng(0).uniform(30, 50, 40), 1000)
    inputs[:1000], pole = 40, np.exp(-0.01 / 8)
    outputs = 20 + lfilter([0] * 171 + [2 * (1 - pole)], [1, -pole], inputs - 40)
    outputs += 0.2 * np.random.default_rng(1).normal(size=len(inputs))
    found = fit(oven, {"u": inputs, "y": outputs}, period=0.01)
    assert found.parameters == pytest.approx(TRUE, rel=0.01)
    assert found.rmse["y"] == pytest.approx(0.2, rel=0.02)


@pytest.mark.slow
def test_unknown_starts_in_several_logs_and_a_test_that_is_not_fitted():
    def tank(start, outflow=0.3):
        def rates(t, x):
            flow = 0.02 * STEPS[int(2 * t)]
            return [(flow - x[0]) / 4, x[0] - outflow * np.sqrt(x[1])]

        levels = solve_ivp(rates, T[[0, -1]], start, t_eval=T, max_step=0.1).y[1]
        return {"t": T, "u": STEPS, "level": levels}

    problem = {
        "parameters": {"lag": {"min": 1, "max": 20}, "outflow": {"min": 0, "max": 5}},
        "definitions": {"level": "max(h, 0)"},
        "states": {
            "q": {"initial": 0, "rate": "(0.02*u - q)/lag"},
            "h": {"initial": 1, "rate": "q - outflow*sqrt(level)"},
        },
        "controls": {"u": {}},
    }
    found = fit(problem, tank([0.5, 9]), tank([1.2, 3]), test=tank([0.8, 6], outflow=0.305))
    assert found.parameters == pytest.approx({"lag": 4, "outflow": 0.3}, rel=0.01)
    assert found.rmse["level"] < 0.01 and 0.1 < found.test_rmse["level"] < 0.3


def test_logs_that_are_arrays_get_a_column_each_in_the_figure(tmp_path, monkeypatch):
    monkeypatch.setattr(plots, "png_bytes", lambda figure: drawn.append(figure) or b"")
    problem = {
        "parameters": {"b": {"min": -5, "max": 5}},
        "states": {"y": {"initial": 0, "next": "0.8*y + b*u"}},
        "controls": {"u": {}},
        "law": {"period": 0.5},
    }
    logs = [{"t": T, "u": u, "y": lfilter([0, 0.3], [1, -0.8], u)} for u in (STEPS, STEPS[::-1])]
    drawn = []
    fit(problem, *logs, figure=tmp_path / "fit.png")
    assert [axes.get_title(loc="right") for axes in drawn[0].axes[:2]] == ["log 1", "log 2"]


def test_a_difference_equation():
    problem = {
        "parameters": {"a": {"min": -1, "max": 1}, "b": {"min": -5, "max": 5}},
        "states": {"y": {"initial": 0, "next": "a*y + b*u"}},
        "controls": {"u": {}},
        "law": {"period": 0.5},
    }
    found = fit(problem, {"t": T, "u": STEPS, "y": lfilter([0, 0.3], [1, -0.8], STEPS)})
    assert found.parameters == pytest.approx({"a": 0.8, "b": 0.3}, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("numerator", "denominator", "wanted"),
    [
        ([2], [8, 1], {"gain": 2, "lag": 8}),
        ([-3], [20, 12, 1], {"gain": -3, "lag": 10, "lag2": 2}),
        ([0.1], [1, 0], {"gain": 0.1}),
        ([0.25], [1, 0.2, 0.25], {"gain": 1, "frequency": 0.5, "damping": 0.2}),
        ([-6, 1], [20, 12, 1], {"gain": 1, "lag": 10, "lag2": 2, "lead": -6}),
    ],
)
def test_the_simplest_model_that_predicts_is_chosen(numerator, denominator, wanted):
    outputs = response(numerator, denominator, 1.7)
    found = fit(time=T, inputs=STEPS, outputs=300 + outputs + noise(0.003 * outputs.std()))
    assert found.parameters == pytest.approx(wanted | {"dead_time": 1.7}, rel=0.03)
    # The file's plant is that model, at rest where the model says.
    rest = found.problem.parameters
    flown = simulate(found.problem, str(rest["u_rest"] + 3))
    early = flown.trajectory["t"] < min(rest["load_time"], T[-2])
    seen = found.problem.with_definitions(flown.trajectory, ["y"])["y"][early]
    step = response(numerator, denominator, 1.7, 3.0 * (T > 0))
    true = np.interp(flown.trajectory["t"][early] + 0.5, T, step)
    assert seen - rest["y_rest"] == pytest.approx(true, abs=0.03 * abs(true).max())


@pytest.mark.slow
def test_the_file_has_the_logs_names_units_and_sensor(psp, monkeypatch):
    monkeypatch.setattr(selection, "SHAPES", selection.SHAPES[:4])  # the others are tested above
    second = np.repeat([40.0, 30, 45, 50, 35, 50, 30, 40], 45)
    a = 60 + response([2], [8, 1], 1.7) + response([-0.8], [5, 1], 3, second) + noise(0.05)
    b = 0.25 * np.round((5 + response([1], [4, 1], 1, second)) / 0.25)
    header = 'min,Heater (%),sin,"T ""in"" (°C)",gain'
    log = saved("log.csv", header, T, STEPS, second, a, b)
    found = psp(
        "fit", log, "--time", "min", "--input", "Heater", "--input", 3, "--output", 4,
        "--output", "flow=gain", "--out", "plant.toml", "--json",
    ).json  # fmt: skip
    problem = load_problem("plant.toml")
    assert [list(own) for own in found["models"].values()] == [["Heater", "sin_"], ["sin_"]]
    assert found["parameters"]["T_in_sin__gain"] == pytest.approx(-0.8, rel=0.02)
    assert list(problem.inputs) == ["T_in_error", "flow_error"]
    assert [problem.units[name] for name in ("t", "Heater", "T_in")] == ["min", "%", "°C"]
    assert [(c.low, c.high) for c in problem.law_controls] == [(30, 50)] * 2
    assert (problem.parameters["T_in_rest"], problem.requirements.phase_margin) == pytest.approx(
        (60, 45), abs=0.1
    )
    assert problem.disturbances.sensor_noise[0].absolute == pytest.approx(0.05, rel=0.15)
    assert problem.disturbances.resolution == {"flow_error": 0.25}
    assert psp("check", "plant.toml").status == 0


@pytest.mark.slow
def test_parameters_that_only_act_together_are_named(psp, oven):
    oven.write_text(
        LAG.replace("gain*", "area*gain*").replace(
            "late.min", "area = { min = 1, max = 9 }\nlate.min"
        )
    )
    log = saved("log.csv", "t,u,y", T, STEPS, OVEN)
    outcome = psp("fit", oven, log, "--out", "new.toml", "--json")
    assert outcome.status == 1 and "cannot tell gain and area apart" in outcome.err
    assert json.loads(outcome.out)["out"] is None and not Path("new.toml").exists()
    assert psp("fit", oven, log, "--out", "new.toml", "--set", "area=4").status == 0
    values = load_problem("new.toml").parameters
    assert (values["area"], values["gain"]) == pytest.approx((4, 0.5), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("inputs", "outputs", "message"),
    [
        (40 + 0 * T, OVEN, "input u does not move"),
        (40 + noise(1e-3, 1), 20 + noise(0.1), "input u hardly moves"),
        ([STEPS, 2 * STEPS + noise(0.1)], OVEN, "u1 and u2 move together"),
        (STEPS, np.cumsum(noise(1)), "No model was written"),
        (STEPS, np.where(T < 120, OVEN, 40 - OVEN), "predict"),
    ],
    ids=["still", "hardly", "together", "unrelated", "changed"],
)
def test_a_log_that_shows_no_model_gets_none(tmp_path, inputs, outputs, message):
    with pytest.raises(FitError, match=message):
        fit(time=T, inputs=inputs, outputs=outputs, out=tmp_path / "plant.toml")
    assert not (tmp_path / "plant.toml").exists()


@pytest.mark.parametrize(
    ("edit", "options", "message"),
    [
        (("", ""), {"columns": {"z": 3}}, "--column z: .* no such control"),
        (("y", "x"), {}, "no column is named after a state .* Its headings are: t, u, y"),
        (("u", "v"), {}, "no column is named after the control v"),
        (("", ""), {"overrides": TRUE}, "none of the plant's is free"),
        (("", ""), {"period": -1}, "--period"),
    ],
)
def test_bad_input_is_refused(oven, edit, options, message):
    oven.write_text(re.sub(rf"\b{edit[0]}\b", edit[1], LAG))
    with pytest.raises(InputError, match=message):
        fit(oven, {"t": T, "u": STEPS, "y": OVEN}, **options)


@pytest.mark.parametrize("pole", [0.0, 0.95])
def test_the_covariance_allows_for_correlated_residuals(pole):
    design = np.column_stack([np.ones(len(T)), OVEN])
    inverse = np.linalg.pinv(design)
    true = inverse @ (pole ** abs(np.subtract.outer(2 * T, 2 * T)) / (1 - pole**2)) @ inverse.T
    found = []
    for seed in range(60):
        errors = lfilter([1], [1, -pole], np.append(noise(1, seed + 99), noise(1, seed)))[len(T) :]
        found.append(covariance(design, errors - design @ inverse @ errors, [len(T)], 0.0))
    assert np.sqrt(np.diag(np.mean(found, axis=0))) == pytest.approx(
        np.sqrt(np.diag(true)), rel=0.2
    )


@pytest.mark.slow
def test_the_benchmarks_margins_are_python_controls():
    plant = hidden_plants.HiddenPlant("lag", [[(2.0, np.array([8.0, 1]), 1.7)]], 50, 0.0)
    problem = fit(time=T, inputs=STEPS + 10, outputs=OVEN).problem
    for gain, stable in ((1, True), (9, False)):
        law = read_law(problem, f"50 + {gain}*(y_error + integral(y_error)/8)")
        found = hidden_plants.on_the_true_plant(plant, problem, law)
        assert (found["stable"], found["settles"]) == (stable, stable)
        if stable:
            late = control.tf(*control.pade(1.7 + problem.period / 2, 5))
            factor, phase, *_ = control.margin(control.tf([2], [8, 0]) * late)
            assert found["gain_margin"] == pytest.approx(20 * np.log10(factor), abs=0.5)
            assert found["phase_margin"] == pytest.approx(phase, abs=2)
