"""No command calls a flight a success that the true plant does not have."""

from pathlib import Path

import pytest

from tests.oscillator import OSCILLATOR

BLOW_UP = """
format = 1
states.x = { initial = 1, rate = "x^3 + u" }
controls.u = { min = 0, max = 1 }
end.max_time = 2
targets.x = { value = 0, tolerance = 0.01 }
cost.final = "t"
disturbances.dispersion.x = { absolute = 0.1 }
"""


@pytest.mark.slow
def test_a_state_that_only_grows_never_reaches_zero(psp):
    Path("up.toml").write_text(BLOW_UP)
    for command in ("simulate", "check"):
        assert "FAILS (diverged)" in psp(command, "up.toml", "--law", "0.5").out
    flown = psp("montecarlo", "up.toml", "--law", "0.5", "--runs", 200, "--jobs", 1, "--json").json
    assert flown["failures"] == {"diverged": 200}


@pytest.mark.slow
def test_evolve_withdraws_a_success_that_scipy_refutes(psp):
    """With so weak a push, only RK4's damping can stop the swing."""
    Path("swing.toml").write_text(OSCILLATOR.replace("min = -20, max = 20", "min = 0, max = 0.001"))
    outcome = psp("evolve", "swing.toml", "--flights", 2000, "--jobs", 1, "--out", "run")
    assert "FAILS (x too low, when flown again with SciPy)" in outcome.out
    assert "succeeds in" not in outcome.out and "false one" not in outcome.out
    summary = psp("resume", "run", "--flights", 2000, "--jobs", 1, "--json").json
    assert (summary["success"], summary["confirmed"]) == (False, False)
