"""What the default search promises for a regulator, and the options that steer it."""

import json
from pathlib import Path

import pytest

from psp_control.experiments.benchmarks.suite_report import row_of
from psp_control.experiments.evolution.hopeless import is_hopeless
from psp_control.experiments.evolution.setup import set_up_search
from psp_control.experiments.storage.settings import read_settings
from psp_control.psp.search.candidate import Entry
from psp_control.psp.search.loop import tuned
from psp_control.psp.search.loop.state import Improvement, SearchState
from psp_control.psp.search.objective import COARSE_STEP, Reference
from tests.regulators import example

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "examples"
INTEGRATOR = EXAMPLES / "double-integrator.toml"
QUICK = ("--jobs", 1, "--json")
QUADROTOR_LQR = 1.034  # the mean cost of the public example's law


def gains(text):
    """Of a linear law in x and v."""
    import sympy

    formula = sympy.sympify(text.replace("^", "**"))
    return [float(formula.diff(name)) for name in sympy.symbols("x v")]


def test_an_unstable_plant_gets_a_short_sound_law_that_is_as_good_as_lqr(psp, no_optimum):
    result = psp("evolve", EXAMPLES / "planar-quadrotor.toml", "--flights", 12_000, *QUICK).json
    analysis, flown = result["analysis"], result["validation"]
    assert (analysis["finite"], analysis["holds"], result["fault"]) == ("proved", True, "")
    assert all(low <= 0.5 and high >= 2 for low, high in analysis["rest"]["gain_margin"].values())
    assert flown["success_rate"] > 0.999 and flown["cost"]["mean"] < 1.01 * QUADROTOR_LQR
    assert result["size"] <= 2 * (25 + 15)


def test_a_linear_law_has_the_riccati_gains(psp, no_evidence):
    result = psp("evolve", INTEGRATOR, "--functions", "linear", "--flights", 3000, *QUICK).json
    assert gains(result["law"]["u"]) == pytest.approx([-1, -(3**0.5)], rel=0.1)


def test_a_form_keeps_its_numbers_and_tunes_the_rest(psp, no_evidence):
    result = psp("evolve", INTEGRATOR, "--form", "-2*x + ?*v", "--flights", 1000, *QUICK).json
    # With u = -2*x - d*v, Lyapunov's equation gives the cost 3.5/d + d/4.
    assert gains(result["law"]["u"]) == pytest.approx([-2, -(14**0.5)], rel=0.03)


def test_tune_keeps_the_form_and_writes_a_new_run(psp):
    result = psp("tune", INTEGRATOR, "--law", "-3*x - 0.5*v", "--flights", 1000, *QUICK).json
    assert gains(result["law"]["u"]) == pytest.approx([-1, -(3**0.5)], rel=0.03)
    assert psp("simulate", result["run"], "--json").json["cost"] == result["cost"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--functions", "tanhh"], "tanh"),
        (["--functions", "linear", "--guess", "tanh(x)"], "not among the functions"),
        (["--form", "2*x"], "nothing is left to find"),
        (["--form", "?*y"], "y"),
        (["--memory", 1], "continuous law"),
        (["--method", "paper", "--form", "?*x"], "as published"),
    ],
)
def test_options_that_cannot_be_met_are_refused(psp, arguments, message):
    outcome = psp("evolve", INTEGRATOR, *arguments)
    assert outcome.status == 2 and message in outcome.err


def test_the_suite_sets_a_law_beside_lqr_and_keeps_finished_runs(psp):
    command = ("benchmark", "suite", INTEGRATOR, "--seeds", 1, "--time-limit", 0.5, *QUICK)
    (row,) = psp(*command).json["table"]
    assert row["classical_cost"] == pytest.approx(3**0.5, rel=1e-3) and row["sound"] == 1
    assert abs(row["median_over_classical"]) < 0.01 and row["median_far_success_rate"] == 1
    assert Path("runs/benchmark-suite/suite.png").read_bytes().startswith(b"\x89PNG")
    trial = json.loads(Path("runs/benchmark-suite/double-integrator.0.trial.json").read_text())
    assert psp(*command).json["table"] == [row] and trial["seconds"] == row["worst_seconds"]


def test_a_seed_that_failed_is_the_worst_in_the_suite():
    good = [{"problem": "p", "sound": True, "success_rate": 1.0, "gap": g} for g in (0.1, 0.3)]
    row = row_of([*good, {"problem": "p", "sound": False, "success_rate": 0.0, "gap": None}])
    assert (row["sound"], row["median_gap"], row["worst_gap"]) == (2, 0.3, None)
    assert (row["median_success_rate"], row["worst_success_rate"]) == (1.0, 0.0)


def test_laws_that_wait_for_a_shorter_step_are_no_reason_to_give_up():
    setup = set_up_search(example("cartpole-positions"), read_settings({}, "test"))
    waiting = Entry(("2.2*x + 33*a",), (), 7, 1.0, fault=COARSE_STEP)
    assert is_hopeless(setup, SearchState(round=1, work=5.0))
    assert not is_hopeless(setup, SearchState(round=1, work=5.0, halvings=1, inherited=[waiting]))


@pytest.mark.parametrize(("textbook_fails", "stops"), [(0.008, True), (1.0, False)])
def test_only_a_textbook_that_seldom_fails_excuses_rare_failures(
    textbook_fails, stops, monkeypatch
):
    monkeypatch.setattr(tuned, "advance", lambda objective, plan, state, *_: state)
    setup = set_up_search(example("cartpole-positions"), read_settings({}, "test"))
    law = Entry(("2.2*x + 33*a + 3.1*dx + 7.6*da",), (), 15, 2.0, failing=0.005)
    found = Improvement(seconds=1.0, cases=1, work=1.0, entry=law)
    textbook = law._replace(failing=textbook_fails, score=3.0)
    state = SearchState(
        round=9, work=40.0, seconds=40.0, front=[law], textbook=textbook, history=[found]
    )
    state = state.model_copy(update={"linear": law, "reference": Reference(room=0.0)})
    assert bool(next(setup.rounds(state, map)).stopped) == stops
