"""`psp benchmark commands`, on a stand-in for the installed command that logs what it is given."""

import json
import sys

import pytest

from psp_control.experiments.benchmarks import commands

STAND_IN = """
import json, os, pathlib, sys
cache = pathlib.Path(os.environ["PSP_CACHE_DIR"])
cache.mkdir(parents=True, exist_ok=True)
with open("log", "a") as log:
    print(json.dumps([sys.argv[1:], sorted(p.name for p in cache.iterdir())]), file=log)
(cache / sys.argv[2]).touch()
print(json.dumps({"validation": None, "success": True, "cost": 7.0, "size": 3}))
"""


@pytest.fixture
def log(monkeypatch, tmp_path):
    monkeypatch.setattr(commands, "_OWN", (sys.executable, "-S", "-c", STAND_IN))
    return lambda: [json.loads(line) for line in (tmp_path / "log").read_text().splitlines()]


@pytest.mark.slow
def test_every_first_command_meets_a_cache_without_its_problem(psp, log):
    rows = psp("benchmark", "commands", "lunar-descent", "--law", "3", "--rounds", 2, "--json").json
    assert [row["command"] for row in rows["table"]] == ["check", "simulate", "analyze"]
    assert ["lunar-descent" in kept for _, kept in log()[1:]] == [False, True] * 6
    assert all("lunar-vertical" in kept for _, kept in log()[1:])


def test_without_a_law_each_seed_is_searched_with_its_report(psp, log):
    assert "success rate" in psp("benchmark", "commands", "lunar-descent", "--rounds", 2).out
    searches = [words for words, _ in log()[1:]]
    assert [words[words.index("--seed") + 1] for words in searches] == ["0", "1"]
    assert all(words[0] == "evolve" and "--report" in words for words in searches)


def test_a_missing_program_is_refused(psp):
    refused = psp("benchmark", "commands", "lunar-descent", "--against", "no-such-psp")
    assert refused.status == 2 and "no-such-psp is no program" in refused.err


def test_the_optimum_is_timed_in_each_round(psp, log):
    rows = psp("benchmark", "commands", "lunar-descent", "--optimum", "--rounds", 2, "--json").json
    assert [row["cost"] for row in rows["table"]] == [7, 7]
    assert [words[0] for words, _ in log()[1:]] == ["optimum"] * 2
