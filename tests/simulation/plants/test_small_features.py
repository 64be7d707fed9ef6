"""Jumps, coloured noise, a target on a control, and the cause of a NaN."""

import math
import re

import numpy as np
import pytest

from psp_control.psp.errors import InputError
from psp_control.simulation.analysis.holding import hold_of
from psp_control.simulation.plants.flight import fly, fly_many
from psp_control.simulation.problem.laws import read_law
from tests.plants import both_flights, plant

ROCKET = """
[states]
v = { initial = 0, rate = "F/m" }
m = { initial = 5000, rate = "-F/3000" }
[controls]
F = { min = 0, max = 60000 }
[[phases]]
name = "first"
end = { time = 100 }
[[phases]]
name = "second"
initial = { m = "m - 1200", v = "v + m/1000" }
end = { time = 200 }
targets.F = { value = 30000, tolerance = 1 }
[cost]
final = "-v"
"""
GUST = """
[parameters]
gust = 0
[states]
early = { initial = 0, rate = "0" }
late = { initial = 0, rate = "0" }
[controls]
u = { min = 0, max = 1 }
[[phases]]
name = "first"
end = { time = 0.1 }
rates.early = "10*gust"
[[phases]]
name = "second"
end = { time = 1.1 }
rates.late = "10*gust"
[cost]
final = "late"
[law]
period = 0.1
[disturbances]
noise.gust = { absolute = 2, distribution = "normal", correlation_time = 0.5 }
"""
DRAIN = """
[states]
h = { initial = 1, rate = "-1" }
x = { initial = 0, rate = "u*sqrt(h - 0.25)" }
[controls]
u = { min = 0, max = 1 }
[end]
time = 2
[cost]
final = "x"
"""
SETTLE = """
[states]
x = { initial = 0, rate = "u - x" }
[controls]
u = { min = 0, max = 2 }
[end]
time = 10
[targets]
u = { value = 1, tolerance = 0.01 }
x = { value = 1, tolerance = 2 }
[cost]
running = "(x - 1)^2"
[law]
inputs = ["x", "t"]
"""
SHOT = """
[parameters]
speed = { min = 0.1, max = 9 }
[states]
x = { initial = 0, rate = "speed" }
y = { initial = 0, rate = "speed - t" }
[end]
when = "y <= 0"
max_time = 20
[targets]
x = { value = 8, tolerance = 0.01 }
[cost]
final = "speed"
"""
BLOW_UP = """
[states]
x = { initial = 1, rate = "x^3 + u" }
[controls]
u = { min = 0, max = 1 }
[end]
max_time = 2
[targets]
x = { value = 0, tolerance = 0.01 }
[cost]
final = "t"
"""


@pytest.mark.slow
def test_two_stages_follow_the_rocket_equation():
    speed = 3000 * math.log(5000 / 3000) + 3 + 3000 * math.log(1800 / 800)
    for flight in both_flights(plant(ROCKET), ["F_first=60000", "F_second=30000"]):
        assert flight.success
        assert flight.state == pytest.approx({"v": speed, "m": 800}, rel=1e-8)


def test_a_target_on_a_controls_last_value():
    flights = both_flights(plant(ROCKET), ["F_first=30000", "F_second=100*t"])
    assert [flight.failure for flight in flights] == ["second: F too low"] * 2
    assert [flight.targets["F"] for flight in flights] == pytest.approx([19950] * 2)


def test_the_first_phase_has_no_jump():
    with pytest.raises(InputError, match=r"starts at states\.m\.initial"):
        plant(ROCKET.replace('"first"', '"first"\ninitial.m = 1'))


def test_coloured_noise_has_its_autocorrelation_across_phases():
    problem = plant(GUST)
    law = read_law(problem, ["u_first=0", "u_second=0"])
    state = fly_many(problem, law, 0, 0, 100_000).state
    ticks = np.arange(11)
    correlation = np.exp(-abs(ticks[:, None] - ticks) * 0.1 / 0.5)
    sums = np.array([ticks == 0, ticks > 0])
    wanted = 4 * sums @ correlation @ sums.T
    assert np.cov(state["early"], state["late"]) == pytest.approx(wanted, rel=0.03)
    assert fly(problem, law, 0, 77).state["late"] == state["late"][77]


@pytest.mark.parametrize(
    ("law", "words"),
    [
        ("1", ["At t = 0.75", "the rate of x", "sqrt(h - 0.25) is NaN", "h = 0.2"]),
        ("log(h - 0.502)", ["At t = 0.5,", "the law for u", "log(h - 0.502) is NaN", "h = 0.5"]),
    ],
)
def test_a_nan_is_traced_to_its_formula(law, words):
    problem = plant(DRAIN + "[law]\nperiod = 0.01")
    cause = fly(problem, read_law(problem, law)).cause
    assert [word for word in words if word not in cause] == []


def test_a_target_on_a_control_is_watched_after_the_end():
    problem = plant(SETTLE)
    assert hold_of(problem, read_law(problem, "1")).holds
    assert "u leaves its target" in hold_of(problem, read_law(problem, "1 + max(t - 20, 0)")).cause


def test_a_shot_needs_no_control(psp, tmp_path):
    (path := tmp_path / "shot.toml").write_text("format = 1\n" + SHOT)
    assert psp("simulate", path, "--set", "speed=3", "--json").json["state"]["x"] == (
        pytest.approx(18)
    )
    assert psp("evolve", path, "--set", "speed=3", "--out", tmp_path / "none").status == 2


@pytest.mark.slow
def test_a_search_stops_when_every_flight_blows_up(psp, tmp_path):
    (path := tmp_path / "p.toml").write_text("format = 1\n" + BLOW_UP)
    done = psp("evolve", path, "--jobs", 1, "--out", tmp_path / "run")
    assert done.status == 1 and "no law that the search tried could be flown" in done.err
    assert 0.35 < float(re.search(r"At t = ([\d.]+)", done.err)[1]) <= 0.5  # 0.5 for u = 0
