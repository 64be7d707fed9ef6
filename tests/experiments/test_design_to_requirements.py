"""A search meets a specification, as python-control confirms, or names what stands in its way."""

from pathlib import Path

import pytest

import psp_control
from tests.regulators import case
from tests.specified import least_margins, roll

pytestmark = pytest.mark.slow
LAW = "0.6/qbar^0.8*e - 0.25/qbar*p + 0.3/qbar*integral(clip(e, -0.02, 0.02))"
UNSTABLE = """
format = 1
parameters.power = 1
states.x = { initial = 1, rate = "x + power*u" }
controls.u = { min = -10, max = 10 }
end.time = 8
targets.x = { value = 0, tolerance = 0.01 }
cost.running = "x^2 + u^2"
law = { inputs = ["x"], period = 0.05 }
cases = { strong = { power = 1.2 }, weak = { power = 0.8 } }
"""


def test_tuning_lowers_the_cost_and_keeps_the_margins(tmp_path, no_evidence):
    problem = case("roll")
    form = "?/qbar^?*e - ?/qbar*p + ?/qbar*integral(clip(e, -?, ?))"
    run = psp_control.evolve(
        problem, form=form, guess=LAW, flights=8000, islands=1, jobs=1, out=tmp_path / "run"
    )
    flown = psp_control.montecarlo(run, runs=4000, jobs=1).summary()
    assert flown["success_rate"] > 0.99 and flown["cost"]["mean"] < 3.3  # from 98.4 % and 3.48
    gain, phase = least_margins(problem, run.law, roll)
    assert gain >= 2 and phase >= 45


def test_impossible_requirements_are_named(psp, no_evidence):
    # The pole at +1 rad/s cannot be held through a dead time of 30 s.
    Path("pole.toml").write_text(UNSTABLE + "requirements.delay_margin = 30")
    said = psp("tune", "pole.toml", "--law", "-3*x", "--flights", 1000, "--jobs", 1).out
    assert "NO law that meets all the requirements" in said and "delay margin" in said
    assert "in the case" in said.partition("NO law that meets all")[2]
