"""The regression set's command, and a short search of each family that the README leads with."""

import itertools
import shutil
import time
import tomllib
from pathlib import Path

import pytest

import psp_control
from psp_control.experiments.benchmarks import regression as benchmark
from psp_control.experiments.benchmarks.regression import Result, Row, compared, search_at_work
from psp_control.experiments.evolution import setup
from psp_control.experiments.storage.settings import read_settings
from psp_control.psp.search.loop.state import SearchState
from psp_control.simulation.problem.loading import load_problem

ROOT = Path(__file__).parents[2]
RECORDED = {"success_rate": 0.999, "cost": -100.0, "sound": True, "law": "u = x"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "work", "success_rate", "cost"),
    [
        ("mars-descent", 4, 0.9, 1.05 * 420.3),  # tuned ZEM/ZEV
        (ROOT / "examples/swing-up.toml", 6, 0.95, 16.51),  # energy shaping
        (ROOT / "examples/spiral.toml", 2, 0.99, 1.03 * 1.487),  # Q-law
    ],
    ids=["mars", "swing-up", "spiral"],
)
def test_a_short_search_comes_near_the_textbook(problem, work, success_rate, cost):
    found = search_at_work(load_problem(problem), work)
    assert found.sound and found.success_rate >= success_rate and found.cost <= cost, found


@pytest.mark.parametrize(
    ("change", "outcome"),
    [
        ({"law": "u = x"}, "same"),
        ({"cost": -99.5, "success_rate": 0.998}, "as good"),
        ({"cost": -98.0}, "worse"),
        ({"cost": -102.0}, "better"),
        ({"cost": -150.0, "success_rate": 0.99}, "worse"),
        ({"cost": -150.0, "sound": False}, "worse"),
    ],
)
def test_soundness_counts_before_success_and_that_before_cost(change, outcome):
    row = Row(problem="p", work=1.0, slack=0.01, recorded=Result(**RECORDED))
    assert compared(Result(**RECORDED | {"law": "u = y"} | change), row) == outcome


def test_every_problem_of_the_set_opens_and_has_a_record(monkeypatch):
    monkeypatch.chdir(ROOT)
    rows = tomllib.loads(benchmark.RECORD.read_text("utf-8"))["rows"].values()
    assert all(load_problem(row["problem"]) and row["recorded"]["sound"] for row in rows)


@pytest.mark.slow
def test_the_command_fails_on_a_worse_result_and_records_only_when_asked(psp, monkeypatch):
    monkeypatch.setattr(benchmark, "RECORD", record := Path("set.toml"))
    record.write_text(
        'format = 1\nrows.drop = { problem = "lunar-vertical", work = 0.1, slack = 0.0, '
        "recorded = { success_rate = 1.0, cost = -1e9, sound = true } }"
    )
    command = "benchmark", "regression", "--jobs", 1
    assert [psp(*command).status for _ in range(2)] == [1, 1]
    assert psp(*command, "--record").status == 0
    assert [row["outcome"] for row in psp(*command, "--json").json["table"]] == ["same"]
    assert "Did you mean" in psp(*command, "drops").err


@pytest.mark.slow
def test_the_default_search_is_the_same_when_the_clock_races(tmp_path, monkeypatch):
    monkeypatch.setitem(setup._MOST_WORK, "closed", 1.5)  # just past its start from the optimum
    problem = ROOT / "examples/brachistochrone.toml"
    calm = psp_control.evolve(problem, out=tmp_path / "calm", jobs=1).summary
    monkeypatch.setattr(time, "monotonic", itertools.count(time.monotonic(), 60.0).__next__)
    told = []
    busy = psp_control.evolve(problem, out=tmp_path / "busy", jobs=1, progress=told.append)
    same = ("law", "flights", "stopped", "optimum")
    assert [busy.summary[key] for key in same] == [calm[key] for key in same]
    assert calm["stopped"] == "work" and calm["optimum"]
    assert told[-1].seconds_left == 0 < told[0].seconds_left < float("inf")


@pytest.mark.slow
def test_the_first_match_is_the_classical_design_before_any_tuning(psp, monkeypatch):
    shutil.copy(ROOT / "examples/cartpole-positions.toml", "cart.toml")
    monkeypatch.setattr(benchmark, "RECORD", record := Path("set.toml"))
    record.write_text('format = 1\nrows.cart = { problem = "cart.toml", work = 9.0, slack = 0.01 }')
    (row,) = psp("benchmark", "first-match", "--json").json["table"]
    search = setup.set_up_search(load_problem("cart.toml"), read_settings({}, "test"))
    first = next(search.rounds(SearchState(), map))
    assert first.round == 0 and first.front[-1].start == "design"
    assert row["this"] == pytest.approx(first.work)


@pytest.mark.slow
def test_the_start_with_the_largest_share_is_tried_as_soon_as_it_applies():
    search = setup.set_up_search(load_problem("lunar-descent"), read_settings({}, "test"))
    state = next(s for s in search.rounds(SearchState(), map) if s.reference)
    assert state.start_counts["fit"] >= 2
