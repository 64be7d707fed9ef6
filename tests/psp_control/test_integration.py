"""The examples of docs/guides/integration.md run as they are written, and do what the page says."""

import re
import shutil
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

import psp_control
from psp_control.psp.formula.evaluate import evaluate
from psp_control.simulation.problem import units
from tests.runs import without_optimum

PAGE = (Path(__file__).parents[2] / "docs/guides/integration.md").read_text("utf-8")


def blocks(title, language="python"):
    section = PAGE.partition(f"\n## {title}\n")[2].partition("\n## ")[0]
    return re.findall(rf"```{language}\n(.*?)```", section, re.DOTALL)


def run_section(title, names=None):
    names = {"__name__": "example", **(names or {})}
    for example in blocks(title):
        exec(example, names)
    return names


@pytest.fixture(scope="module", autouse=True)
def in_an_empty_folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("examples"))
        without_optimum(patch)  # no example reads it
        yield


@pytest.mark.slow
def test_a_double_pendulum_from_sympy_is_balanced():
    run = run_section("A problem from SymPy")["balanced"]
    assert run.summary["success"] and run.summary["confirmed"]
    assert run.summary["analysis"]["rest"]["stable"] and run.summary["analysis"]["holds"]
    # At rest, the rods carry no sideways force, so a push moves only the cart of 1 kg at first.
    stored = psp_control.load_problem(run.folder / "problem.toml")
    upright = dict.fromkeys(stored.state_names, 0.0) | {"F": 1.0}
    rates = [evaluate(rate, upright) for rate in stored.phases[0].rates]
    assert rates == pytest.approx([0, 0, 0, 1, 1 / 0.5, 0], abs=1e-12)


@pytest.fixture(scope="module")
def handed_over():
    return run_section("python-control")


@pytest.mark.slow
def test_a_plant_from_python_control_gets_a_law_as_good_as_its_lqr(handed_over):
    import control

    riccati = control.lqr(handed_over["plant"], np.diag([1, 0]), 0.1)[1]
    # The bound on u costs a little, which LQR knows nothing of.
    assert riccati[0, 0] < handed_over["run"].summary["cost"] < 1.05 * riccati[0, 0]


def test_the_law_flies_in_python_control_to_the_same_cost(handed_over):
    plant, (x, v, u), cost = handed_over["plant"], handed_over["response"].outputs, 0.0
    held = np.vstack([np.hstack([plant.A, plant.B]), np.zeros(3)])
    for node, weight in zip(*np.polynomial.legendre.leggauss(4), strict=True):  # in each period
        between = expm(held * 0.01 * (1 + node)) @ np.array([x, v, u])[:, :-1]
        cost += 0.01 * weight * np.sum(between[0] ** 2 + 0.1 * between[2] ** 2)
    assert cost == pytest.approx(handed_over["run"].summary["cost"], rel=1e-6)


@pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")
def test_the_fmu_flies_as_python_control_does(handed_over):
    state = run_section("FMU", handed_over)["state"]
    assert state == pytest.approx(handed_over["response"].outputs[:2, -1], rel=1e-9)


KILLED = """
import os, signal
from psp_control.experiments.evolution import checkpoint
checkpoint._CHECKPOINT_EVERY = 0
def kill(progress):
    if progress.flights > 300:
        os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.mark.slow
def test_a_search_in_gymnasium_is_the_same_on_two_workers_and_after_a_kill():
    names = run_section("Your own simulator")
    found, errors = names["found"], names["errors"]
    assert found.score < np.sum(errors(lambda s, w: np.clip(-10 * s - 2 * w, -2, 2)) ** 2)
    again = partial(psp_control.search, errors, **names["task"], evaluations=600, jobs=1)
    assert again() == found

    example = blocks("Your own simulator")[0]
    script = KILLED + example.replace('jobs=2, out="upright"', 'out="killed", progress=kill')
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    seen = []
    assert again(out="killed", progress=seen.append) == found
    assert seen[0].flights > 300 and len(seen) > 1


def test_the_warnings_on_units(psp, monkeypatch):
    Path("climb.toml").write_text(blocks("Units", "toml")[0])
    shown = [
        f"Warning: {warning}" for warning in psp("check", "climb.toml", "--json").json["warnings"]
    ]
    assert shown == blocks("Units", "text")[0].splitlines()

    monkeypatch.setitem(sys.modules, "pint", None)
    monkeypatch.setattr(units, "_registry", units._registry.__wrapped__)
    without = psp("check", "climb.toml")
    assert without.status == 0 and "psp-control[units]" in without.out
