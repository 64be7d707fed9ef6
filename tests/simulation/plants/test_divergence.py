"""Steps that RK4 does not resolve fail a flight, and abrupt but sound ones do not."""

import math
from collections import Counter

import pytest

from psp_control.simulation.plants.flight import fly
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import problem_from_text
from tests.simulation.random_plants import verdict

# One model for each kind of end: its parameters switch the terms on.
PLANT = """
format = 1
parameters = { cubic = 0, linear = 0, pole = 0, at = -1e9, friction = 0, goal = 0 }
states.x = { initial = 1, rate = "cubic*x^3 + linear*x + pole/(x - at) + u" }
states.y = { initial = 0, rate = "max(0, t - 1.2345)*max(0, x - 3) + u - friction*sign(y)" }
controls.u = { min = -1, max = 1 }
cost.running = "1"
law.period = 0.01
simulation.step = 0.01
"""
NEAREST = "end.max_time = 2\ntargets.x = { value = 'goal', tolerance = 0.01 }"
EVENT = "end = { when = 'x <= goal', max_time = 2 }"
FIXED = "end.time = 2"


def flown(end, law, continuous=False, **settings):
    text = PLANT.replace("period = 0.01", "period = 0") if continuous else PLANT
    problem = problem_from_text(text + end, "plant.toml", settings)
    return fly(problem, read_law(problem, law))


@pytest.mark.parametrize("end", [NEAREST, EVENT, FIXED], ids=["nearest", "event", "fixed"])
def test_a_blow_up_fails_with_a_finite_score(end):
    flight = flown(end, "0", cubic=1)  # x = 1/sqrt(1 - 2t)
    assert flight.failure == "diverged"
    assert flight.time <= 0.5 + 1e-9 and math.isfinite(flight.score)


def test_diverging_does_not_save_the_running_cost():
    problem = problem_from_text(PLANT + FIXED, "plant.toml", {"cubic": 0.6})
    early, late, never = (fly(problem, read_law(problem, law)) for law in ("1", "0", "-1"))
    assert (early.failure, late.failure, never.failure) == ("diverged", "diverged", "")
    assert never.score < late.score < early.score


@pytest.mark.parametrize("continuous", [False, True])
def test_a_mode_too_fast_for_the_step_diverges(continuous):
    """RK4 is stable up to 2.785 time constants in a step."""
    assert flown(FIXED, "sign(sin(9*t))", continuous, linear=-275).success
    assert flown(FIXED, "0", continuous, linear=-282).failure == "diverged"


def test_an_event_that_only_the_error_reaches_does_not_count():
    assert flown(EVENT, "0", cubic=-900, goal=-0.1).failure == "diverged"  # x stays positive


@pytest.mark.parametrize("continuous", [False, True])
def test_a_jump_across_a_pole_diverges(continuous):
    flight = flown(FIXED, "0", continuous, pole=-1, at=-0.503)  # (x + 0.503)^2 = 1.503^2 - 2t
    assert flight.failure == "diverged"
    assert flight.time == pytest.approx(1.503**2 / 2, abs=0.011)


def test_an_event_just_before_a_pole_in_the_same_step_counts():
    flight = flown(EVENT, "0", pole=-1, at=-0.503, goal=-0.403)
    assert flight.success
    assert flight.time == pytest.approx((1.503**2 - 0.1**2) / 2, abs=1e-4)


def test_targets_met_before_the_blow_up_count():
    flight = flown(NEAREST, "0", cubic=1, goal=2)
    assert flight.success
    assert flight.time == pytest.approx(3 / 8, abs=1e-6)


@pytest.mark.parametrize("continuous", [False, True])
def test_switches_and_kinks_do_not_diverge(continuous):
    assert flown(FIXED, "-sign(x)", continuous).success
    assert flown(FIXED, "0.3", continuous, friction=50).success
    assert flown(FIXED, "0", continuous, linear=2).success  # y rests at 0 until a kink


def test_the_nearest_point_lies_on_the_path_and_not_on_a_chord():
    text = """
    format = 1
    parameters.radius = 1
    states.x = { initial = 1, rate = "-u*y" }
    states.y = { initial = 0, rate = "u*x" }
    controls.u = { min = 0, max = 1 }
    end.max_time = 2
    targets.x = { value = "radius*cos(1.1)", tolerance = 0.001 }
    targets.y = { value = "radius*sin(1.1)", tolerance = 0.001 }
    cost.final = "t"
    law.period = 0.2
    simulation.step = 0.2
    """
    for radius, success in ((math.cos(0.1), False), (1, True)):  # the chord's middle, and the arc's
        problem = problem_from_text(text, "circle.toml", {"radius": radius})
        flight = fly(problem, read_law(problem, "1"))
        assert flight.success == success
        assert (flight.time, math.hypot(*flight.state.values())) == pytest.approx(
            (1.1, 1), abs=1e-4
        )


@pytest.mark.parametrize(("family", "seed"), [("polynomial", 960), ("stiff", 1308)])
def test_probes_that_end_at_once_do_not_vouch_for_the_step(family, seed):
    assert not verdict((family, "nearest", 0.05), seed).startswith("FALSE")


@pytest.mark.parametrize(
    "kind", [("polynomial", "nearest", 0.05), ("pole", "event", 0.05), ("stiff", "fixed", 0)]
)
@pytest.mark.slow
def test_scipy_agrees_with_every_success(kind):
    found = Counter(verdict(kind, seed) for seed in range(20))
    assert not [text for text in found if text.startswith("FALSE")]
    assert found["success"] and found["diverged"]
