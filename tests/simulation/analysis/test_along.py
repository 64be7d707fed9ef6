import math
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

from psp_control.simulation.analysis.loop import loop_of
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import load_problem, problem_from_text
from psp_control.simulation.structure.tracking import tracking_of
from tests.regulators import checks_of

ROOT = Path(__file__).parents[3]
RAMP = (ROOT / "tests/cases/ramp.toml").read_text()
# On the ground the equations turn with the vehicle. In its own frame they are constant.
CIRCLE = """format = 1
[definitions]
ex = "cos(h)*(sin(t) - x) - sin(h)*(cos(t) + y)"
ey = "-sin(h)*(sin(t) - x) - cos(h)*(cos(t) + y)"
eh = "t - h"
[states]
x = { initial = 0, rate = "v*cos(h)" }
y = { initial = -1, rate = "v*sin(h)" }
h = { initial = 0, rate = "w" }
[controls]
v = { min = -4, max = 4 }
w = { min = -4, max = 4 }
[end]
time = 6
[cost]
running = "(sin(t) - x)^2 + (cos(t) + y)^2"
[law]
inputs = ["ex", "ey", "eh"]
period = 0.05
"""


def checked(problem, law):
    along, checks = loop_of(problem, read_law(problem, law)), checks_of(problem, law)
    return along, [checks[title].status for title in ("Along the flight", "Margins")]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "found"),
    [
        ("tests/cases/ramp.toml", (("t",), ())),
        ("tests/cases/moving-point.toml", (("t",), ())),
        ("tests/cases/bicycle.toml", (("s",), ("kap",))),
        ("examples/robot-arm.toml", (("t",), ("r1", "r2", "a1", "a2"))),
        ("examples/cruise-hill.toml", None),  # the hill is a load, of which the law is not told
        ("examples/pendulum.toml", None),
        ("examples/zermelo.toml", None),
    ],
)
def test_what_follows_a_reference(file, found):
    tracking = tracking_of(load_problem(ROOT / file))
    assert (tracking and (tracking.drivers, tracking.references)) == found


@pytest.mark.parametrize(
    ("changes", "drivers"),
    [
        ({'"t - x"': '"path(t) - x"\n[tables.path]\naxes = [[0, 4, 8]]\nvalues = [0, 3, 1]'}, "t"),
        (
            {
                '"t - x"': '"r - x"',
                "[states]": '[states]\nr = { initial = 0, rate = "q" }\n'
                'q = { initial = 1, rate = "-r" }',
            },
            "rq",
        ),
    ],
)
def test_a_reference_may_be_a_table_or_a_model(changes, drivers):
    text = RAMP
    for old, new in changes.items():
        text = text.replace(old, new)
    assert tracking_of(problem_from_text(text, "ramp.toml")).drivers == tuple(drivers)


@pytest.mark.parametrize(("gain", "statuses"), [(20.1, ["fail", "not tested"]), (5, ["pass"] * 2)])
def test_an_integrator_on_a_ramp_has_its_pole_at_one_less_gain_times_period(gain, statuses):
    along, found = checked(problem_from_text(RAMP, "ramp.toml"), f"1 + {gain}*e")
    pole = 1 - gain * 0.1
    assert found == statuses
    assert along.worst.loop.poles == pytest.approx([pole])
    samples = along.growth.times / 0.1
    whole = np.isclose(samples, samples.round())
    assert along.growth.factors[whole] == pytest.approx(abs(pole) ** samples[whole], abs=1e-4)
    if along.margins:
        assert along.margins.gain_margin["u"][1] == pytest.approx(2 / (gain * 0.1))
        assert along.margins.phase_margin["u"] == pytest.approx(90 - math.degrees(math.asin(0.25)))


@pytest.mark.parametrize("law", ["1 + 2*e + 0.3*tanh(100*e)", "1 + 0.2*sign(e)", "1"])
def test_a_loop_that_cycles_or_drifts_within_its_tolerance_is_no_pass(law):
    assert checked(problem_from_text(RAMP, "ramp.toml"), law)[1][0] == "fail"


def test_the_worst_margin_is_found_at_its_time():
    along, found = checked(problem_from_text(RAMP, "ramp.toml"), "1 + (2 + t)*e")
    assert found == ["pass", "caution"]
    assert along.margins.gain_margin["u"][1] == pytest.approx(20 / 11.9, rel=0.01)
    assert "(t = 9.8)" in checks_of(along.problem, "1 + (2 + t)*e")["Margins"].text


@pytest.mark.slow
def test_a_vehicle_on_a_circle_has_the_poles_of_its_error_equations():
    law = ["v = 1 + 2*ex", "w = 1 + 3*ey + 2.5*eh"]
    along, found = checked(problem_from_text(CIRCLE, "circle.toml"), law)
    # Kanayama's equations at unit speed and turn rate, with the commands held.
    flow = np.zeros((5, 5))
    flow[:3] = [[0, 1, 0, -1, 0], [-1, 0, 1, 0, 0], [0, 0, 0, 0, -1]]
    step = expm(0.05 * flow)[:3]
    poles = np.linalg.eigvals(step[:, :3] + step[:, 3:] @ [[2, 0, 0], [0, 3, 2.5]])
    assert found == ["pass", "pass"]
    for point in along.points:  # one between two samples lies on a chord, just inside the circle
        assert np.sort_complex(point.loop.poles) == pytest.approx(np.sort_complex(poles), abs=1e-4)


def test_a_rendezvous_whose_law_counts_down_is_not_judged():
    text = RAMP.replace('"e^2"', '"u^2"')
    problem = problem_from_text(text, "meet.toml")
    assert checked(problem, "1 + e/(10.01 - t)")[1][0] == "measured"
    assert checked(problem, "1 + 20.1*e")[1][0] == "fail"
    assert tracking_of(problem_from_text(text.replace('["e"]', '["e", "t"]'), "meet.toml")) is None


def test_guidance_is_measured_and_an_open_loop_is_not():
    problem = load_problem("lunar-descent")
    along, found = checked(problem, "2.986358 - 6.928895e-4*t + 1e-4*(v + 15)")
    assert found[0] == "measured" and along.course.is_guidance and along.growth.final > 0
    assert loop_of(problem, read_law(problem, "2.986358 - 6.928895e-4*t")) is None
