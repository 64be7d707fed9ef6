import json
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest

from psp_control.experiments.report.references import BASELINE, LQR, REPLAY, default_sweep
from psp_control.experiments.report.typeset import split_law, typeset
from psp_control.experiments.report.validation import validate
from psp_control.experiments.report.verdict import judge
from psp_control.psp.formula.nodes import substitute
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import load_problem, problem_from_text
from tests.oscillator import OSCILLATOR
from tests.runs import write_run
from tests.servo import SERVO
from tests.unsound import UNSTABLE

pytestmark = pytest.mark.slow

# The best straight line, ahead by half a sample. The hair of feedback makes it a closed loop.
LANDS = "2.986358 - 6.928895e-4*(t + 0.25) + 1e-300*h"
LONG = " + ".join(f"{k}.2345678*tanh(h/(abs(u) + {k}.7654321))" for k in range(1, 8))
CASES = Path(__file__).parents[1] / "cases"
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


@pytest.fixture(scope="module")
def descent(tmp_path_factory):
    folder, problem = tmp_path_factory.mktemp("runs"), load_problem("lunar-descent")
    runs = [
        write_run(folder / "lands", problem, ["3", LANDS]),
        write_run(folder / "long", problem, [LONG]),
    ]
    return validate(runs, runs=200, jobs=1)


def statuses(law):
    """Of the checks on flights, which come first."""
    return [check["status"] for check in law["checks"][:4]]


def test_gaps_are_those_to_the_reference_optimum(descent):
    lands, crashes = descent.summary()["laws"]
    assert lands["optimum"]["time"] == pytest.approx(997.3758, abs=1e-3)
    assert lands["optimum"]["fuel"] == pytest.approx(298.0854 - 153.7365, abs=1e-3)
    assert lands["bound"]["cost"] < lands["optimum"]["cost"] - 0.5
    assert lands["optimum"]["gap"] == pytest.approx(
        lands["flight"]["time"] / 997.3758 - 1, abs=1e-6
    )
    assert crashes["optimum"]["gap"] is None


def test_landing_undisturbed_is_not_enough_to_pass(descent):
    lands, crashes = descent.summary()["laws"]
    assert (lands["verdict"], statuses(lands)) == ("fail", ["pass", "fail", "pass", "measured"])
    assert statuses(crashes) == ["fail", "fail", "measured", "not tested"]


def test_open_and_closed_loop_are_compared_at_three_levels(descent):
    rates = {
        (r["name"], r["set"]["noise"]): r["success_rate"] for r in descent.summary()["comparison"]
    }
    assert [rates[BASELINE, noise] for noise in (0, 0.02, 0.05)] == [1, 1, 1]
    assert rates[REPLAY, 0] == 1
    assert rates[REPLAY, 0.05] < 0.05


def test_the_files_go_into_the_first_run(descent):
    folder = descent.report.parent
    assert folder.parts[-2:] == ("lands", "validation")
    kinds = {path.name.split("-")[0] for path in descent.figures}
    assert kinds == {
        "flight",
        "path",
        "scatter",
        "front",
        "convergence",
        "comparison",
        "map",
        "stress",
        "band",
        "along",
        "frequency",
    }
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in descent.figures)
    assert json.loads((folder / "validation.json").read_text())["format"] == 1
    assert not re.search(r'(src|href)="(?!data:|#)', descent.report.read_text(encoding="utf-8"))


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")
def test_a_browser_shows_the_verdict_first_and_every_image_within_the_page(descent, tmp_path):
    probe = """<script>onload = () => { document.body.textContent = JSON.stringify({
        verdict: document.querySelector(".headline").getBoundingClientRect().bottom,
        overflow: document.documentElement.scrollWidth - innerWidth,
        drawn: [...document.images].map(image => image.naturalWidth > 0),
        shrunk: [...document.querySelectorAll(".law img")].some(i => i.width < i.naturalWidth - 1),
    }) }</script>"""
    html = descent.report.read_text(encoding="utf-8")
    page = tmp_path / "alone.html"  # away from the figures' files
    page.write_text(html.replace("<head>", "<head>" + probe), encoding="utf-8")
    options = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"]
    options += ["--window-size=1100,800", f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    shown = subprocess.run(
        [CHROMIUM, *options, page.as_uri()], capture_output=True, text=True, timeout=120
    )
    seen = json.loads(re.search(r"<body>(\{.*\})", shown.stdout)[1])
    assert 0 < seen["verdict"] < 400
    assert seen["overflow"] <= 0
    assert len(seen["drawn"]) > len(descent.figures)
    assert all(seen["drawn"])
    assert not seen["shrunk"]


@pytest.mark.parametrize("text", [f"1 - sin({LONG})", "sin(1/(1 + " * 15 + "h" + "))" * 15])
def test_the_parts_of_a_long_law_make_the_law_again(text):
    law = read_law(load_problem("lunar-descent"), text)
    (_, formula), *parts = split_law(law)
    for name, part in reversed(parts):
        formula = substitute(formula, {name: part})
    assert formula == law.formulas[0]
    assert sum(not line.continues for line in typeset(law)) == len(parts) + 1 > 1


def test_a_long_sum_runs_over_lines_and_loses_no_term():
    law = read_law(load_problem("lunar-descent"), LONG)
    lines = typeset(law)
    assert [line.continues for line in lines] == [False, True, True, True]
    assert "".join(line.text for line in lines) == f"beta = {LONG}"


def test_the_default_sweep_is_over_the_parameter_that_scales_the_disturbance():
    def found(name, **settings):
        sweep = default_sweep(load_problem(name, settings))
        return sweep and (sweep.parameter, sweep.values)

    assert found("lunar-descent", dispersion=1) == ("noise", [0, 0.02, 0.05])
    assert found("lunar-descent", dispersion=1, noise=0) == ("dispersion", [0, 0.4, 1])
    assert found("lunar-vertical") is None
    assert default_sweep(problem_from_text(OSCILLATOR, "swing.toml")).parameter == "gust"


def test_a_step_exploit_fails_and_users_text_stays_text(psp, no_optimum):
    Path("swing.toml").write_text(OSCILLATOR)
    summary = psp("validate", "swing.toml", "--law", "0", "--runs", 100, "--json").json
    (law,) = summary["laws"]
    assert (law["verdict"], statuses(law)) == ("fail", ["pass", "pass", "fail", "not tested"])
    assert "integration step" in law["headline"]
    html = Path(summary["report"]).read_text(encoding="utf-8")
    assert "it did not converge" in html
    assert "&lt;script&gt;" in html
    assert not re.search("<(script|b|i)>", html)


def test_a_sound_law_passes_and_few_flights_only_earn_caution(psp, no_optimum, no_pictures):
    Path("swing.toml").write_text(OSCILLATOR)
    command = ["validate", "swing.toml", "--law", "-2*v", "--set", "step=0.02"]
    assert "PASS" in psp(*command, "--runs", 100, "--out", "sound.html").out
    assert Path("sound.html").is_file()
    assert psp(*command, "--runs", 10, "--json").json["laws"][0]["verdict"] == "caution"


def test_an_unstable_law_fails_though_all_its_flights_succeed(no_optimum, tmp_path):
    done = validate(UNSTABLE.problem, UNSTABLE.law, out=tmp_path, runs=200, jobs=1)
    (law,) = done.summary()["laws"]
    assert (law["verdict"], statuses(law)[:3]) == ("fail", ["pass"] * 3)
    assert "but its equilibrium is unstable" in law["headline"]
    assert law["analysis"]["rest"]["stable"] is False
    assert {"poles-1.png", "map-1.png", "stress-1.png"} < {path.name for path in done.figures}
    costs = {row["name"]: row["mean_cost"] for row in done.summary()["comparison"]}
    assert costs[LQR] < costs["given law (closed loop)"] / 4


@pytest.mark.parametrize(
    ("law", "verdict", "words"),
    [
        ("-2*x + 1e-9/(x + 0.5)", "caution", "singular at x = -0.5"),
        ("-2*x + 1e-9/(x + 0.09)", "fail", "singular at x = -0.09"),
    ],
)
def test_a_pole_fails_only_within_reach(no_optimum, no_pictures, tmp_path, law, verdict, words):
    problem = problem_from_text(SERVO, "servo.toml", {"disturbed": 0})
    summary = validate(problem, law, out=tmp_path).summary()
    assert summary["laws"][0]["verdict"] == verdict and words in summary["laws"][0]["headline"]
    assert LQR in [row["name"] for row in summary["comparison"]]


def test_a_problem_without_targets_is_measured_and_not_praised(no_optimum, no_pictures, tmp_path):
    regulator = Path(__file__).parents[2] / "examples" / "double-integrator.toml"
    (law,) = validate(regulator, "-x - sqrt(3)*v", out=tmp_path).summary()["laws"]
    assert (law["verdict"], law["headline"]) == (
        "measured",
        "Has no targets to meet; costs 1.73205",
    )
    assert law["reflight"]["cost"] == pytest.approx(3**0.5, abs=1e-6)


def test_nan_without_disturbances_still_gets_a_report(psp, no_optimum):
    command = ["validate", "lunar-descent", "--law", "sqrt(-h)", "--set", "noise=0", "--json"]
    (law,) = psp(*command).json["laws"]
    assert statuses(law) == ["fail", "not tested", "measured", "not tested"]
    assert law["reflight"]["failure"] == "NaN or infinity"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--law", "3", "--out", "mine"], "already exists"),
        (["--law", "3", "--out", "mine/page.html"], "already exists"),
        (["--law", "3", "--sweep", "nose=1"], "Did you mean 'noise'"),
        ([], "which law"),
    ],
)
def test_bad_input_is_refused_before_any_work(psp, options, message):
    Path("mine").mkdir()
    Path("mine/page.html").write_text("mine")
    outcome = psp("validate", "lunar-descent", *options)
    assert outcome.status == 2
    assert message in outcome.err
    assert "Solving" not in outcome.err
    assert sorted(map(str, Path().rglob("*"))) == ["mine", "mine/page.html"]


def test_a_run_keeps_its_law_beside_a_typed_one(psp, no_optimum, no_pictures):
    Path("swing.toml").write_text(OSCILLATOR)
    write_run(Path("run"), load_problem("swing.toml"), ["-3*v"])
    for targets in (["run", "swing.toml"], ["run", "run"]):
        laws = psp("validate", *targets, "--law", "-2*v", "--runs", 5, "--json").json["laws"]
        texts = [text for law in laws for text in law["program"].values()]
        assert texts == ["-3*v"] * targets.count("run") + ["-2*v"]


def test_a_re_flight_that_differs_grossly_fails_and_a_slight_one_says_why(descent):
    (found,), trial = descent.studies, descent.studies[0].trials[0]

    def verdict(factor):
        again = replace(trial.reflight, cost=factor * trial.flight.cost)
        return judge(found, replace(trial, reflight=again, monte_carlo=None))

    assert verdict(2).status == "fail" and "re-flight it costs" in verdict(2).headline
    assert verdict(1.01).status == "caution"
    assert "depends on the integration step" in verdict(1.01).headline


def test_an_input_that_needs_the_true_load_is_named(no_optimum, no_pictures, tmp_path):
    (law,) = validate(CASES / "true-load.toml", "ff", out=tmp_path, runs=100).summary()["laws"]
    assert law["verdict"] == "caution" and "ff needs the true load" in law["headline"]
