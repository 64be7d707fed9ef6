import math

import pytest

from psp_control.psp.errors import InputError
from psp_control.simulation.analysis.envelope import envelope_of
from psp_control.simulation.plants.flight import fly
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import load_problem
from tests.regulators import plant, with_law

# With u = 0, r falls from 1100 to 1000 in 10 s, m from 50 to 20, and y stays at 0.
FALL = """
parameters.bias = 0
states.r = { initial = 1100, rate = "u - 10" }
states.m = { initial = 50, rate = -3 }
states.y = { initial = 0, rate = "u" }
states.w = { initial = 4, rate = -0.3 }
definitions = { altitude = "r - 1000", s = "2*sin(r/10)", norm = "hypot(w - 1, y)" }
controls.u = { min = -1, max = 1 }
end = { when = "r <= 1000", max_time = 20 }
targets.w = { value = 0, tolerance = 2 }
cost.final = "t"
law.inputs = ["altitude", "m", "y", "w", "s", "norm", "t"]
disturbances.sensor_bias.altitude = { absolute = "bias" }
"""


def falling(extra="", **overrides):
    problem = plant(FALL + extra, **overrides)
    return envelope_of(problem, read_law(problem, "0*m"))


def test_widening_and_cuts():
    envelope = falling()
    assert envelope.reached["w"] == pytest.approx((-2, 4))  # the tolerance goes beyond the flight
    expected = {
        "w": (-8, 10),
        "altitude": (0, 200),
        "m": (10, 80),
        "s": (-2, 2),
        "norm": (0, 6),
        "t": (0, 20),
    }
    for name, ends in expected.items():
        assert envelope.box[name] == pytest.approx(ends, abs=1e-6), name
    assert envelope.box["y"][0] < 0 < envelope.box["y"][1]


def test_a_sensor_reads_past_the_event():
    assert falling(bias=1.5).box["altitude"] == pytest.approx((-1.5, 201.5))


def test_the_file_overrides_either_end():
    box = falling("law.envelope = { m = { min = 1, max = 60 }, w = { min = -3 } }").box
    assert box["m"] == (1, 60) and box["w"] == pytest.approx((-3, 10))


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("mass = { min = 1 }", "not an input of the law"),
        ("m = { min = 2, max = 1 }", "Swap them"),
        ("m = {}", "give a finite min"),
    ],
)
def test_bad_overrides(entry, message):
    with pytest.raises(InputError, match=rf"law\.envelope\.m.*{message}"):
        plant(f"{FALL}law.envelope.{entry}")


def test_both_sides_of_an_equilibrium_are_covered():
    """The flights turn the motor one way only, from e = -1 and at up to 120 rad/s."""
    box = envelope_of(*with_law("motor-reduced")).box
    assert box["e"][1] > 1.2 and box["w"][0] < -120


def test_rounding_does_not_put_a_lander_under_the_ground():
    problem = load_problem("lunar-descent", {"dispersion": 1})
    law = "12.863*tanh(0.01997*v) - 0.00051886*h - 21.935*(u + 53.171)/(h + 112.51) - 4.6574"
    envelope = envelope_of(problem, read_law(problem, law))
    assert envelope.box["h"][0] == envelope.reached["h"][0] == 0


def test_an_open_loop_law_and_one_that_is_never_finite():
    problem = load_problem("lunar-descent")
    assert envelope_of(problem, read_law(problem, "3 - t/1000")).box == {"t": (0, 1200)}
    box = envelope_of(problem, read_law(problem, "log(-h)")).box
    assert all(-math.inf < low < high < math.inf for low, high in box.values())


@pytest.mark.slow
def test_every_phase_counts():
    problem = load_problem("lunar-two-phase")
    law = read_law(problem, {control.name: "2 + 0*h" for control in problem.law_controls})
    flown, envelope = fly(problem, law).trajectory, envelope_of(problem, law)
    for name, (low, high) in envelope.reached.items():
        slack = 0.01 * (high - low)
        assert low - slack <= flown[name].min() and flown[name].max() <= high + slack
