import csv
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from filelock import FileLock

from psp_control.experiments.evolution.search import evolve
from psp_control.experiments.experiment.curves import curves, quantile
from psp_control.experiments.experiment.file import load_experiment
from psp_control.experiments.experiment.run import run_experiment
from psp_control.experiments.optimum import run as optimum
from psp_control.experiments.optimum.run import Outcome
from psp_control.experiments.storage.settings import Settings
from psp_control.simulation.problem.loading import load_problem

pytestmark = pytest.mark.slow

FILE = """
format = 1
problem = "lunar-vertical"
seeds = [4, 9]
parameters.start_altitude = 400
settings.flights = 3000

[variants.paper]
method = "paper"

[variants.tuned]
"""


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("experiment")
    (folder / "trial.toml").write_text(FILE)
    with pytest.MonkeyPatch.context() as patch:  # or each seed would solve the optimum again
        patch.setattr(optimum, "_held_against", lambda *_: Outcome(None, "not solved"))
        return run_experiment(folder / "trial.toml", folder / "out", jobs=1)


@pytest.fixture
def copy(finished, psp):
    """The finished experiment, where `psp experiment trial.toml` looks for it."""
    Path("trial.toml").write_text(FILE)
    return Path(shutil.copytree(finished.folder, "runs/trial"))


def written(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("*/seed-*/*.json")}


def test_the_table_sums_up_every_seed(finished):
    with (finished.folder / "seeds.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [f"{r['variant']} {r['seed']}" for r in rows] == [
        "paper 4",
        "paper 9",
        "tuned 4",
        "tuned 9",
    ]
    for row, seeds in zip(finished.table, (rows[:2], rows[2:]), strict=True):
        expected = np.quantile([float(seed["score"]) for seed in seeds], [0.25, 0.5, 0.75, 1])
        assert [row[key] for key in ("q1", "median", "q3", "worst")] == pytest.approx(expected)
        assert row["successes"] == sum(seed["success"] == "True" for seed in seeds)
    assert (finished.folder / "convergence.png").read_bytes().startswith(b"\x89PNG")


def test_finished_runs_are_skipped(psp, copy, finished):
    before = written(copy)
    assert psp("experiment", "trial.toml", "--json").json["variants"] == finished.table
    assert written(copy) == before


def test_an_interrupted_run_goes_on_to_the_same_law(psp, copy, finished, no_evidence):
    def press_ctrl_c(_):
        raise KeyboardInterrupt

    shutil.rmtree(copy / "paper/seed-9")
    problem = load_problem("lunar-vertical", {"start_altitude": 400})
    settings = Settings(method="paper", seed=9, flights=3000)
    with pytest.raises(KeyboardInterrupt):
        evolve(problem, settings, copy / "paper/seed-9", jobs=1, progress=press_ctrl_c)
    again = run_experiment("trial.toml", jobs=1)
    assert again.runs["paper"][1].law == finished.runs["paper"][1].law
    assert again.runs["paper"][1].summary["stopped"] == "flights"


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("3000", "4000", "made with variants.paper.flights = 3000, not 4000"),
        ("400", "450", "made with other parameters"),
        ("format = 1", "format = 2", "Upgrade psp-control"),
        ("[4, 9]", "[4, 4]", "seeds: expected how many"),
        ("[4, 9]", "0", "seeds: expected how many"),
        ("method", "metod", "variants.paper: metod: unknown setting. Did you mean 'method'?"),
        ('method = "paper"', "seed = 1", "List them in seeds"),
        ("[variants.tuned]", '[variants.tuned]\nguess.q = "2*"', "variants.tuned: "),
        ("variants.paper", 'variants."../paper"', "this names a folder"),
        ("variants.paper", "variants.Tuned", "only in case"),
        ("lunar-vertical", "lunar-vertcal", "Did you mean 'lunar-vertical'?"),
    ],
)
def test_a_faulty_or_changed_file_is_refused_and_changes_nothing(psp, copy, old, new, message):
    before = written(copy)
    Path("trial.toml").write_text(FILE.replace(old, new))
    outcome = psp("experiment", "trial.toml")
    assert outcome.status == 2
    assert message in outcome.err
    assert written(copy) == before


def test_a_busy_folder_and_a_strange_one_are_refused(psp, copy):
    with FileLock(copy / ".lock"):
        assert "another psp command" in psp("experiment", "trial.toml").err
    assert "already exists" in psp("experiment", "trial.toml", "--out", "runs").err


@pytest.mark.parametrize("loop", ["open", "closed"])
def test_the_papers_experiments_load(loop):
    experiment = load_experiment(
        Path(__file__).parents[2] / f"examples/experiments/{loop}-loop.toml"
    )
    found = [(settings.method, settings.loop) for settings in experiment.variants.values()]
    assert found == [("paper", loop), ("tuned", loop)]


def test_curves_hold_each_score_until_the_next():
    first = [{"seconds": 1, "score": 9.0}, {"seconds": 3, "score": 5.0}]
    moments, table = curves([first, [{"seconds": 2, "score": 7.0}], []], "seconds")
    assert moments.tolist() == [1, 2, 3]
    assert quantile(table, 0.5).tolist() == [math.inf, 9, 7]
