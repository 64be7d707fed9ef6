"""`psp analyze`, on a plant with closed forms and on evolved laws that once passed."""

import json
import math
from pathlib import Path

import pytest

import psp_control
from psp_control.experiments.analysis.soundness import soundness
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import load_problem, problem_from_text
from tests.runs import without_optimum
from tests.servo import SERVO
from tests.unsound import (
    GENTLE_LANDER,
    POLE_BESIDE_THE_START,
    POLE_IN_THE_TOLERANCE,
    POLES_ON_THE_OTHER_SIDE,
    UNSTABLE,
    VIOLENT_LANDER,
)


def checks_of(problem, law):
    return {check.title: check for check in soundness(problem, read_law(problem, law)).checks()}


def case_checks(case):
    return checks_of(load_problem(case.problem, case.overrides), case.law)


def servo(more="", **settings):
    return problem_from_text(SERVO.replace("law.period", f"{more}\nlaw.period"), "servo", settings)


@pytest.mark.slow
def test_the_keys_for_a_regulator(psp):
    Path("servo.toml").write_text(SERVO)
    found = psp("analyze", "servo.toml", "--law", "0.1 - 2*x", "--json").json
    assert (found["finite"], found["witness"]) == ("proved", None)
    rest = found["rest"]
    assert rest["state"] == {"x": pytest.approx(0.05)} == rest["offset"]
    assert rest["controls"] == {"u": pytest.approx(0, abs=1e-9)}
    assert rest["poles"] == [pytest.approx([0.8, 0])]
    assert (rest["stable"], rest["spectral_radius"]) == (True, pytest.approx(0.8))
    assert rest["gain_margin"]["u"] == pytest.approx([0, 10], rel=1e-3)  # 1 - 0.2 k = -1
    assert found["envelope"]["x"][0] < -1 < 2 < found["envelope"]["x"][1]
    assert found["holds"] is True
    assert found["stress"]["first"] == "dispersion.load"
    assert found["actuators"]["u"]["violent"] is False
    printed = psp("analyze", "servo.toml", "--law", "0.1 - 2*x").out
    assert f"halves in a time of {0.1 * math.log(0.5, 0.8):.3g}" in printed


@pytest.mark.slow
def test_an_unstable_law_is_named_with_its_poles():
    checks = case_checks(UNSTABLE)
    rest = checks["Rest point"]
    assert rest.status == checks["Holds"].status == "fail"
    assert "Unstable" in rest.text and "± 0.473j" in rest.text and "x is +0.091" in rest.text
    assert checks["Margins"].status == "not tested"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "status", "words"),
    [
        (POLE_IN_THE_TOLERANCE, "fail", ["Not finite at u = -0.82146: it divides by u + 0.82146"]),
        (POLE_BESIDE_THE_START, "caution", ["at z = -0.0024373"]),
        (POLES_ON_THE_OTHER_SIDE, "caution", ["at w = -12.5", "at w = -46.4", "at e = 0.215"]),
    ],
)
def test_each_pole_is_named(case, status, words):
    finite = case_checks(case)["Finite"]
    assert finite.status == status
    assert all(phrase in finite.text for phrase in words), finite.text


def test_a_region_of_faults_is_named_by_its_edge():
    finite = checks_of(servo(), "-2*x + 0.01*sqrt(x + 0.5)")["Finite"]
    assert (finite.status, finite.fault) == ("caution", "it is singular at x = -0.5")


def test_exports_carry_the_envelope(tmp_path):
    problem, law = servo("law.envelope.x = { min = -3, max = 4 }"), "-2*x/(x + 2)"
    for language in ("c", "python", "matlab", "latex", "sympy"):
        text = psp_control.export(problem, language, law=law).text
        assert "x: -3 to 4" in text and "Not finite at x = -2" in text
    stored = json.loads(psp_control.export(problem, "json", law=law, out=tmp_path / "a.json").text)
    assert (stored["envelope"], stored["finite"]) == ({"x": [-3, 4]}, "refuted")
    assert psp_control.analyze(tmp_path / "a.json").witness == {"x": -2}


def test_a_narrow_envelope_does_not_hide_a_pole_that_flights_reach():
    problem, law = servo("law.envelope.x = { min = 0, max = 0.2 }"), "-2*x + 1e-9/(x - 0.5)"
    assert soundness(problem, read_law(problem, law)).summary()["finite"] == "proved"
    assert checks_of(problem, law)["Finite"].status == "fail"


@pytest.mark.parametrize(
    ("law", "title", "status", "words"),
    [
        ("-12*x", "Margins", "caution", "up to 1.67 times its gain"),
        ("-21*x", "Rest point", "fail", "spectral radius 1.1"),
        ("0.5 - 2*x", "Rest point", "fail", "x is +0.25 off its target"),
        ("-2*x + 0*t", "Rest point", "not tested", "the law reads t"),
    ],
)
def test_findings_of_the_loop(law, title, status, words):
    check = checks_of(servo(), law)[title]
    assert check.status == status and words in check.text


def test_evolves_last_lines():
    problem = servo()
    finite, stable = soundness(problem, read_law(problem, "-12*x")).lines()
    assert finite.startswith("Finiteness: Proved")
    assert stable.startswith("Stability: Stable") and "gain margin of u is under 2" in stable


@pytest.mark.slow
def test_a_violent_lander_is_cautioned_with_or_without_an_optimum(monkeypatch):
    def analysed(case):
        return psp_control.analyze(case.problem, case.law, overrides=case.overrides)

    monkeypatch.setattr("psp_control.simulation.analysis.stress._MOST_FLIGHTS", 100)
    violent, gentle = analysed(VIOLENT_LANDER), analysed(GENTLE_LANDER)
    assert violent.actuators["beta"]["violent"] and not gentle.actuators["beta"]["violent"]
    assert violent.actuators["beta"]["optimum_sweep"] < 0.01
    assert (gentle.finite, gentle.rest, gentle.holds) == ("proved", None, None)
    # Its branch cut only turns a wrapped angle by a whole turn.
    assert ["origin" in jump["cause"] for jump in violent.jumps] == [True]

    without_optimum(monkeypatch)
    assert "violent command" in repr(analysed(VIOLENT_LANDER))


def test_lqr_is_a_regulators_baseline(psp):
    Path("servo.toml").write_text(SERVO)
    found = psp("montecarlo", "servo.toml", "--baseline", "--set", "disturbed=0.5", "--json").json
    gain = float(found["law"]["u"].removesuffix("*x"))
    assert gain == pytest.approx(-1, rel=0.06)  # in continuous time it is exactly -1
    assert found["worst"][0]["replay"].startswith("psp simulate servo.toml --law")
