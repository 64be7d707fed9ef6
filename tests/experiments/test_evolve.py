import json
from pathlib import Path

import numpy as np
import pytest

import psp_control
from psp_control.experiments.storage.run_folder import load_run
from psp_control.simulation.optimum.solve import solve_optimum

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "examples"
OPTIMUM = 997.3758  # s, by independent collocation
QUICK = ("--jobs", 1, "--json")
BARGE = """
format = 1
states.x = { initial = 2e6, rate = "v" }
states.v = { initial = 0, rate = "F/5e4" }
controls.F = {}
end.time = 3000
targets.x = { value = 0, tolerance = 1000 }
targets.v = { value = 0, tolerance = 2 }
cost.running = "F^2"
"""


def lands(result):
    state = result["state"]
    return result["success"] and abs(state["u"]) <= 1 and abs(state["v"] + 5) <= 1


def test_an_open_loop_law_lands_near_the_optimum_and_is_the_law_that_was_scored(psp):
    result = psp("evolve", "lunar-descent", "--loop", "open", "--flights", 25_000, *QUICK).json
    assert lands(result) and result["time"] == pytest.approx(OPTIMUM, rel=5e-4)
    assert result["optimum"]["cost"] == pytest.approx(OPTIMUM, abs=0.01)
    assert result["validation"]["success_rate"] < 0.05  # nothing corrects the noise
    typed = psp("simulate", "lunar-descent", "--law", result["law"]["beta"], "--json").json
    assert (typed["score"], typed["state"]) == (result["score"], result["state"])
    run = load_run(result["run"])
    assert result["score"] in [entry.score for entry in run.front]
    assert all(np.diff([entry.score for entry in run.front]) < 0)
    for plot in ("convergence.png", "flight.png"):
        assert (run.folder / plot).read_bytes().startswith(b"\x89PNG")


def test_a_regulator_comes_near_the_riccati_cost(psp, no_evidence):
    result = psp("evolve", EXAMPLES / "double-integrator.toml", "--flights", 8000, *QUICK).json
    assert result["cost"] == pytest.approx(3**0.5, rel=0.01)


def test_a_throttle_switches_like_the_pontryagin_solution(psp, no_evidence):
    result = psp("evolve", "lunar-vertical", "--flights", 20_000, *QUICK).json
    assert abs(result["state"]["v"]) <= 0.5
    assert result["cost"] == pytest.approx(26.5495, rel=0.02)


def test_each_phase_gets_a_law(psp, no_evidence):
    result = psp("evolve", "lunar-two-phase", "--flights", 30_000, *QUICK).json
    assert lands(result) and set(result["law"]) == {"beta_braking", "beta_vertical"}
    assert result["cost"] == pytest.approx(298.0854 - 150.367, rel=0.01)


def test_the_report_reuses_the_searchs_optimum(psp, monkeypatch, no_pictures):
    solved = []

    def counted(problem, **options):
        solved.append(options["use_tolerances"])
        return solve_optimum(problem, **options)

    monkeypatch.setattr("psp_control.experiments.optimum.run.solve_optimum", counted)
    search = ("evolve", "lunar-vertical", "--set", "start_altitude=501", "--flights", 2000)
    result = psp(*search, "--report", *QUICK).json
    (law,) = json.loads(Path(result["report"]).with_name("validation.json").read_text())["laws"]
    assert law["optimum"]["cost"] == result["optimum"]["cost"]
    assert solved == [False, True]


def test_an_unbounded_control_of_a_huge_scale(psp):
    Path("barge.toml").write_text(BARGE)
    result = psp("evolve", "barge.toml", "--loop", "open", "--flights", 5000, *QUICK).json
    assert result["success"]
    assert result["cost"] == pytest.approx(12 * (5e4 * 2e6) ** 2 / 3000**3, rel=0.01)


@pytest.mark.parametrize("method", ["tuned", "paper"])
def test_the_law_does_not_depend_on_jobs(psp, no_evidence, method):
    search = ("evolve", "lunar-vertical", "--method", method, "--flights", 3000, "--json")
    one, two = (psp(*search, "--seed", 3, "--jobs", jobs).json for jobs in (1, 2))
    assert (one["law"], one["flights"]) == (two["law"], two["flights"])
    assert one["flights"] == pytest.approx(3000, rel=0.25)
    assert one["run"] != two["run"]  # the second did not overwrite the first
    assert psp(*search, "--seed", 4, "--jobs", 1).json["law"] != one["law"]


def test_a_guess_is_improved(psp, no_evidence):
    guess = "2.98647 - 0.000685687428*t"  # the paper's, which crashes this vehicle
    search = ("evolve", "lunar-descent", "--loop", "open", "--guess", guess)
    assert lands(psp(*search, "--flights", 2000, *QUICK).json)


def test_a_search_that_finds_no_landing_says_so(psp):
    weak = ("--set", "max_flow=0.1", "--flights", 1000, "--jobs", 1)
    outcome = psp("evolve", "lunar-vertical", *weak)
    assert outcome.status == 0 and "found NO law" in outcome.out and "FAILS" in outcome.out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--out", "taken"], "already exists"),
        (["--loop", "open", "--guess", "h"], "reads t alone"),
        (["--guess", "h + u + v", "--max-size", 3], "5 nodes"),
        (["--time-limit", -1], "time_limit"),
        (["--guess", "hh"], "Did you mean 'h'"),
    ],
)
def test_bad_settings_are_refused_and_leave_nothing_behind(psp, arguments, message):
    Path("taken").mkdir()
    Path("taken/mine.json").write_text("[1]")
    outcome = psp("evolve", "lunar-descent", *arguments)
    assert outcome.status == 2 and message in outcome.err
    assert json.loads(Path("taken/mine.json").read_text()) == [1]
    assert not list(Path().glob("runs/*"))


def test_no_seed_is_refused_and_not_taken_for_seed_0(psp):
    with pytest.raises(psp_control.InputError, match="seed"):
        psp_control.evolve("lunar-vertical", seed=None, flights=100, jobs=1)
