"""The report's evidence against a specification, and for a task that follows a reference."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from psp_control.experiments.montecarlo.run import CaseResult, confidence_interval
from psp_control.experiments.proof.run import prove
from psp_control.experiments.report import page, validation
from psp_control.experiments.report.frequency_figure import frequency_figure
from psp_control.experiments.report.references import TRACKER
from psp_control.experiments.report.requirements import success_of
from psp_control.experiments.report.unseen import Unseen, unseen_check
from psp_control.experiments.report.validation import validate
from psp_control.experiments.report.verdict import judge
from psp_control.simulation.problem.loading import problem_from_text
from tests.runs import without_optimum, write_run

pytestmark = pytest.mark.slow

RAMP = Path(__file__).parents[1] / "cases" / "ramp.toml"
# Under u = -5 x, x falls by the factor 1 - 0.5 b in each period, from between 0.8 and 1.2.
INTEGRATOR = """format = 1
[parameters]
b = 1
[states]
x = { initial = 1, rate = "b*u" }
[controls]
u = { min = -10, max = 10 }
[end]
time = 3
[targets]
x = { value = 0, tolerance = 0.01 }
[constraints]
settled = { formula = "x", max = 0.5, after = 0.5 }
[cost]
running = "x^2 + u^2"
[law]
period = 0.1
[cases]
"weak <b>" = { b = 0.5 }
strong = { b = 2 }
[requirements]
gain_margin = 1.5
phase_margin = 65
success = 0.98
[disturbances]
dispersion.x = { absolute = 0.2 }
"""


@pytest.fixture(scope="module", autouse=True)
def no_optimum():
    with pytest.MonkeyPatch.context() as patch:
        without_optimum(patch)
        yield


@pytest.fixture
def few_pictures(monkeypatch):
    """Other tests draw these."""
    for name in ("command_map", "frequency_figure"):
        monkeypatch.setattr(page, name, lambda *arguments: None)


@pytest.fixture(scope="module")
def specified(tmp_path_factory):
    problem, law = problem_from_text(INTEGRATOR, "lag.toml"), ["gain = 5", "u = -gain*x"]
    return validate(problem, law, out=tmp_path_factory.mktemp("report"), runs=400, jobs=1)


def test_each_requirement_is_given_with_its_worst_case(specified):
    (law,) = specified.summary()["laws"]
    rows = {
        row["name"]: (row["achieved"], row["status"], row["case"]) for row in law["requirements"]
    }
    assert rows["gain_margin"] == (pytest.approx(2), "pass", "strong")
    assert rows["phase_margin"] == (pytest.approx(60), "fail", "strong")
    assert rows["success"][:2] == (1, "pass")
    assert law["verdict"] == "fail" and law["program"] == {"gain": "5", "u": "-gain*x"}
    html = specified.report.read_text("utf-8")
    assert html.index("at least 65°") < html.index("Undisturbed flight")
    assert 'alt="gain = 5"' in html and "weak &lt;b&gt;" in html and "<b>" not in html
    assert {"band-1.png", "frequency-1.png"} < {path.name for path in specified.figures}


def test_the_band_and_the_room_to_a_limit_are_those_of_the_closed_form(specified):
    trial = specified.studies[0].trials[0]
    (room,), band = trial.rooms, trial.band
    assert room.least == pytest.approx(0.5 - 1.2 * 0.75**5, abs=2e-3)
    assert (room.broken, room.flights, room.flight % 2) == (0, 400, 0)
    least, *_, most = (np.interp([0, 0.5], band.times, row) for row in band.percentiles["x"])
    assert least == pytest.approx([0.8, 0], abs=0.01)
    assert most == pytest.approx([1.2, 1.2 * 0.75**5], abs=0.01)


def test_the_bode_plot_overlays_the_cases(specified):
    trial = specified.studies[0].trials[0]
    curves = {
        line.get_label(): line.get_data()
        for line in frequency_figure(trial.analysis.soundness).axes[0].lines
    }
    for name, gain in (("weak <b>", 0.25), ("strong", 1.0)):
        frequencies, decibels = curves[name]
        assert decibels == pytest.approx(20 * np.log10(gain / 2 / np.sin(0.05 * frequencies)))


@pytest.mark.parametrize(
    ("runs", "lost", "status"), [(5000, 10, "pass"), (5000, 110, "fail"), (50, 0, "caution")]
)
def test_the_required_success_holds_in_every_case_and_with_confidence(
    specified, runs, lost, status
):
    (found,), trial = specified.studies, specified.studies[0].trials[0]

    def result(runs, lost):
        interval = confidence_interval(runs - lost, runs)
        return CaseResult(runs, runs - lost, 1 - lost / runs, interval, {"lost": lost}, math.nan)

    cases = dict(zip(found.problem.cases, [result(runs, 0), result(runs, lost)], strict=True))
    flown = replace(trial.monte_carlo, **vars(result(2 * runs, lost)), cases=cases)
    trial = replace(trial, monte_carlo=flown)
    assert success_of(found.problem, trial).status == judge(found, trial).checks[1].status == status


def test_a_law_that_knows_only_its_own_reference_earns_a_caution():
    results = [Unseen("a larger reference", 0.97, 0.95), Unseen("the mirrored reference", 0.9, 1.0)]
    assert unseen_check(results[:1], True).status == "pass"
    assert unseen_check(results[:1], False).status == "measured"
    assert "the mirrored reference" in unseen_check(results, True).fault


def test_a_pole_outside_the_circle_fails_a_law_that_follows_its_ramp(
    tmp_path, monkeypatch, few_pictures
):
    done = validate(RAMP, "1 + 20.1*e", out=tmp_path / "unstable", jobs=1)
    (law,) = done.summary()["laws"]
    assert law["flight"]["success"] and law["verdict"] == "fail"
    assert law["analysis"]["along"]["worst"]["poles"] == [pytest.approx([-1.01, 0])]
    assert TRACKER in [row["name"] for row in done.summary()["comparison"]]
    assert "along-1.png" in {path.name for path in done.figures}
    monkeypatch.setattr(validation, "draw_figures", lambda studies: ({}, {}))
    (law,) = validate(RAMP, "1 + 5*e", out=tmp_path / "stable", jobs=1).summary()["laws"]
    assert law["verdict"] == "pass"


def test_a_run_with_a_certificate_shows_its_proved_region(tmp_path, few_pictures):
    problem = problem_from_text(INTEGRATOR.split("[cases]")[0], "lag.toml")
    run = write_run(tmp_path / "run", problem, ["-5*x"])
    region = prove(run, box={"x": (-2, 2)}, time_limit=0.5, jobs=1)
    done = validate(run, jobs=1)
    assert "region-1.png" in {path.name for path in done.figures}
    assert region.certificate.name in done.report.read_text("utf-8")
