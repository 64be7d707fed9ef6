import math

import numpy as np
import pytest
from scipy.optimize import brentq

from psp_control.psp.errors import InputError
from psp_control.simulation.analysis.envelope import envelope_of
from psp_control.simulation.analysis.equilibrium import equilibrium_of
from psp_control.simulation.baseline.lqr import lqr_law
from psp_control.simulation.plants.flight import fly_many
from psp_control.simulation.problem.laws import read_law
from tests.plants import both_flights, plant

LATE = """
[parameters]
delay = 1
period = 0.05
[states]
x = { initial = 1, rate = "-delay(x, delay)" }
y = { initial = 0, rate = "delay(u, delay, 3)^2" }
[controls]
u = { min = -9, max = 9 }
[end]
time = 3
[cost]
final = "x"
[law]
period = "period"
[disturbances]
dispersion.delay = { relative = 0.5 }
"""
LOOP = """
[parameters]
actuator = 0
sensor = 0
period = 0
[definitions]
seen = "delay(x, sensor)"
change = "x - delay(x, 0.5)"
[states]
x = { initial = 1, rate = "delay(u, actuator)" }
[controls]
u = { min = -9, max = 9 }
[end]
time = 20
[cost]
running = "x^2 + u^2"
[law]
inputs = ["seen", "change"]
period = "period"
"""


def by_steps(t, lag):
    """x' = -x(t - lag), with x = 1 before the start."""
    terms = range(min(60, int(t / lag) + 2))
    return sum((-1) ** k * (t - (k - 1) * lag) ** k / math.factorial(k) for k in terms)


@pytest.mark.slow
@pytest.mark.parametrize(("lag", "error"), [(1, 1e-9), (0.737, 2e-6), (0.03, 3e-5)])
def test_a_delay_follows_the_method_of_steps(lag, error):
    flight, again = both_flights(plant(LATE, delay=lag), "t")
    samples = np.arange(0, 3, 0.05)
    squares = 9 * lag + samples**2 @ np.clip(3 - lag - samples, 0, 0.05)
    assert flight.state["x"] == pytest.approx(by_steps(3, lag), abs=error)
    assert again.state["x"] == pytest.approx(by_steps(3, lag), abs=1e-8)
    assert [flight.state["y"], again.state["y"]] == pytest.approx([squares] * 2, rel=1e-10)


def test_each_flight_has_its_own_delay():
    problem = plant(LATE)
    flown = fly_many(problem, read_law(problem, "0"), 0, 0, 100)
    lags = flown.state["y"] / 9
    assert 0.5 < lags.min() < 0.6 and 1.4 < lags.max() < 1.5
    assert flown.state["x"] == pytest.approx([by_steps(3, lag) for lag in lags], abs=1e-5)


@pytest.mark.parametrize(("actuator", "sensor"), [(0.6, 0), (0, 0.6), (0.25, 0.35)])
def test_poles_and_margins_of_an_integrator_behind_a_delay(actuator, sensor):
    problem = plant(LOOP, actuator=actuator, sensor=sensor)
    rest = equilibrium_of(problem, read_law(problem, "-2*seen"))
    assert rest.gain_margin["u"][1] == pytest.approx(math.pi / 2 / 0.6 / 2, rel=1e-4)
    assert rest.delay_margin["u"] == pytest.approx(math.pi / 4 - 0.6, rel=1e-4)
    pole = rest.poles[0]
    assert abs(pole + 2 * np.exp(-0.6 * pole)) < 1e-6
    assert not equilibrium_of(problem, read_law(problem, "-2.7*seen")).stable


@pytest.mark.parametrize("period", [0, 0.25])
@pytest.mark.slow
def test_a_late_sensor_in_the_loop(period):
    text = LOOP.replace("delay(u, actuator)", "u").replace("time = 20", "time = 3")
    flight, again = both_flights(plant(text, sensor=0.7, period=period), "-seen")
    t, x, seen = (flight.trajectory[name] for name in ("t", "x", "seen"))
    assert flight.cost == pytest.approx(again.cost, rel=1e-4)
    assert seen == pytest.approx(np.interp(t - 0.7, t, x))
    if not period:
        assert x[-1] == pytest.approx(by_steps(3, 0.7), abs=1e-6)


@pytest.mark.slow
def test_the_envelope_and_lqr_know_of_the_delay():
    problem = plant(LOOP, actuator=2, period=0.25)
    assert envelope_of(problem, read_law(problem, "-0.3*seen + 0*change")).reached["change"][0] == (
        pytest.approx(-0.15, rel=0.01)
    )
    assert equilibrium_of(problem, lqr_law(problem)).stable  # the gain of 1 without a delay is not


@pytest.mark.slow
def test_an_event_on_a_delayed_signal():
    text = LATE.replace("time = 3", 'when = "delay(x, 0.33) <= -0.2"\nmax_time = 3')
    time = 0.33 + brentq(lambda t: by_steps(t, 1) + 0.2, 1, 2)
    assert [f.time for f in both_flights(plant(text), "0")] == pytest.approx([time] * 2, abs=1e-8)


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ("x(t - 0.25)", r"write delay\(x, T\)"),
        ("delay(x)", "2 or 3 arguments"),
        ("delay(x, y)", "reads the state 'y'"),
        ("delay(x, -1)", "0 or more"),
        ("delay(x, 1, u)", "reads parameters, not 'u'"),
    ],
)
def test_a_faulty_delay_is_refused(rate, message):
    with pytest.raises(InputError, match=message):
        plant(LATE.replace("-delay(x, delay)", rate))


def test_a_law_reads_a_delay_only_as_an_input():
    problem = plant(LOOP.replace('"seen", "change"', '"x"'))
    for law in ("seen", "delay(x, 1)"):
        with pytest.raises(InputError, match=r"law\.inputs"):
            read_law(problem, law)
