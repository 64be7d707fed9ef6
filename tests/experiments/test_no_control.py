"""Problems with free parameters and no control. The right values are closed forms."""

import json
import math
from pathlib import Path

import pytest

from psp_control import InputError, analyze, evolve, load_law

CASES = Path(__file__).parents[1] / "cases"
DAMPER, THROW = CASES / "damper.toml", CASES / "throw.toml"
SHORT = ("--flights", 1000, "--jobs", 1)


@pytest.mark.slow
def test_a_throw_goes_furthest_at_45_degrees(psp):
    done = psp("evolve", THROW, *SHORT, "--out", "run", "--report")
    assert done.status == 0 and "angle = 0.785" in done.out and "nodes" not in done.out
    page = Path("run/validation/report.html").read_text(encoding="utf-8")
    assert "angle = 0.785" in page and "The envelope" not in page


@pytest.mark.slow
def test_the_best_damper_goes_through_every_step(psp):
    """The cost is c/2 + 1/c."""
    found = psp("evolve", DAMPER, *SHORT, "--out", "run", "--json").json
    assert found["parameters"] == pytest.approx({"c": math.sqrt(2)}, abs=0.005)
    tuned = psp("tune", "run", *SHORT, "--json").json
    assert tuned["cost"] == pytest.approx(math.sqrt(2), rel=2e-5)
    assert psp("export", "run", "--to", "json", "--out", "law.json").status == 0
    assert load_law("law.json").parameters == found["parameters"]
    assert psp("validate", "law.json", "--jobs", 1, "--out", "report").status == 0
    assert "Stable" in Path("report/report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_gains_inside_the_plant_are_those_of_lqr(tmp_path):
    """The integral cancels the plant's pole, and then kp = ki = sqrt(1 + 1/0.1)."""
    run = evolve(CASES / "gains-as-parameters.toml", flights=2000, jobs=1, out=tmp_path / "run")
    assert run.law.parameters == pytest.approx(dict.fromkeys(["kp", "ki"], 11**0.5), rel=0.01)


@pytest.mark.slow
def test_the_plant_has_poles_but_no_loop():
    analysis = analyze(DAMPER, overrides={"c": 1})
    results = {check.title: check.status for check in analysis.findings}
    assert (results["Rest point"], results["Margins"]) == ("pass", "not tested")
    assert "-0.5 ± 0.866j" in json.dumps(analysis.summary(), ensure_ascii=False)
    with pytest.raises(InputError, match="no control"):
        analysis.loop()


@pytest.mark.parametrize(
    "words",
    [
        *(f"export --to {to}" for to in ("c", "python", "matlab", "sympy", "fmu --out a.fmu")),
        *(f"evolve {option}" for option in ("--memory 1", "--functions linear", "--guess 1")),
        "simulate --law 1",
        "montecarlo --baseline",
    ],
)
def test_what_needs_a_control_is_refused(psp, words):
    command, *options = words.split()
    done = psp(command, THROW, *options)
    assert done.status == 2 and "no control" in done.err
