"""The analysis and the classical designs of laws with memory."""

import math
from pathlib import Path

import numpy as np
import pytest

from psp_control.experiments.analysis.soundness import soundness
from psp_control.simulation.analysis.equilibrium import equilibrium_of
from psp_control.simulation.analysis.loop import is_stable
from psp_control.simulation.baseline.classical import classical_baseline
from psp_control.simulation.baseline.lqr import lqr_family, lqr_law
from psp_control.simulation.plants.flight import fly_many
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import load_problem

EXAMPLES = Path(__file__).parents[3] / "examples"
LAG = load_problem(EXAMPLES / "lag.toml")
PROMPT = load_problem(EXAMPLES / "lag.toml", {"lag": 0})  # 1/(s + 2), sampled every 0.05
H = 0.05
A = math.exp(-2 * H)
B = (1 - A) / 2


def test_a_pid_loop_has_the_poles_of_its_transfer_functions():
    rest = equilibrium_of(PROMPT, read_law(PROMPT, "3*e + 2*integral(e) + 0.1*derivative(e, 0.2)"))
    z, share = np.poly1d([1, 0]), 1 - math.exp(-H / 0.2)
    lag = z - (1 - share)
    pid = 3 * (z - 1) * lag + 2 * H * lag + 0.1 * share / H * (z - 1) ** 2
    poles = ((z - A) * (z - 1) * lag + B * pid).roots
    assert np.sort_complex(rest.poles) == pytest.approx(np.sort_complex(poles), abs=1e-7)
    assert rest.memory == pytest.approx({"integral(e)": 1, "lag(e, 0.2)": 0}, abs=1e-9)
    assert rest.offset["e"] == pytest.approx(0, abs=1e-9)
    limit = rest.gain_margin["u"][1]
    at_the_limit = ((z - A) * (z - 1) * lag + limit * B * pid).roots
    assert abs(at_the_limit).max() == pytest.approx(1, abs=1e-5)


def test_the_last_control_is_a_state_of_the_loop():
    rest = equilibrium_of(PROMPT, read_law(PROMPT, "u + 0.5*e"))
    assert np.sort_complex(rest.poles) == pytest.approx(
        np.sort_complex(np.roots([1, 0.5 * B - 1 - A, A])), abs=1e-7
    )
    assert rest.memory == pytest.approx({"u": 2})


def test_the_gain_margin_across_a_dead_time_is_the_exact_loops():
    limit = equilibrium_of(LAG, read_law(LAG, "e + 0.5*integral(e)")).gain_margin["u"][1]
    z = np.poly1d([1, 0])
    poles = (z**40 * (z - A) * (z - 1) + limit * B * (z - 1 + 0.5 * H)).roots
    assert abs(poles).max() == pytest.approx(1, abs=2e-4)
    assert not is_stable(LAG, read_law(LAG, "e + 3*integral(e)"))


@pytest.mark.slow
def test_the_proof_covers_the_values_of_the_operators():
    pi = "0.8*e + 0.4*integral(e)"
    singular = soundness(LAG, read_law(LAG, f"{pi} + 1e-6/(integral(e) + 1)")).proof
    assert singular.in_envelope.witness["integral(e)"] == pytest.approx(-1)
    assert singular.envelope.reached["integral(e)"][1] > 2 / 0.4
    rooted = soundness(LAG, read_law(LAG, f"{pi} + 0.01*sqrt(lag(e^2, 1) + integral(abs(e)))"))
    assert rooted.proof.in_envelope.status == "proved"


@pytest.mark.parametrize(
    ("name", "operators", "by_hand"),
    [
        ("lag", ["integral(e)"], "1.1602*e + 0.66836*integral(e)"),
        (
            "cartpole",
            ["derivative(x", "derivative(a"],
            "2.8403*x + 4.0286*derivative(x, 0.04) + 38.779*a + 9.6475*derivative(a, 0.04)",
        ),
    ],
)
@pytest.mark.slow
def test_the_baseline_with_memory_matches_a_design_on_helper_states(name, operators, by_hand):
    problem = load_problem(EXAMPLES / f"{name}.toml")
    law = classical_baseline(problem)
    assert all(operator in str(law) for operator in operators)
    ours, theirs = (fly_many(problem, x, 0, 0, 200) for x in (law, read_law(problem, by_hand)))
    assert ours.success.all() and ours.cost.mean() < 1.01 * theirs.cost.mean()


@pytest.mark.slow
def test_evolve_suggests_memory_for_a_steady_offset(psp, no_evidence):
    outcome = psp("evolve", EXAMPLES / "lag.toml", "--memory", 0, "--flights", 2000, "--jobs", 1)
    assert "try --memory 2" in " ".join(outcome.out.split())


@pytest.mark.slow
def test_designs_keep_to_the_memory_allowed():
    assert lqr_law(LAG, 0).memory == 0
    assert {law.memory for law in lqr_family(LAG, 1)} == {0, 1}
