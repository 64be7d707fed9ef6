"""Each kind of disturbance, on integrators that simply add up what they are given."""

import numpy as np
import pytest
from scipy import stats

from psp_control.simulation.plants.flight import fly, fly_many
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import problem_from_text

PROBLEM = """
format = 1
[parameters]
k = 2
twice = "2*k"
duration = 0.5
hold = 0.5
noise = 0
dispersion = 0
sensor_noise = 0
sensor_bias = 0
rate_limit = 0
[states]
still = { initial = 10, rate = 0 }
of_k = { initial = 0, rate = "k" }
of_twice = { initial = 0, rate = "twice" }
of_a = { initial = 0, rate = "a" }
of_angle = { initial = 0, rate = "angle" }
[controls]
a = { min = -100, max = 100 }
angle = { min = 0, max = 360, wrap = true }
[end]
time = "duration"
[cost]
final = "t"
[law]
inputs = ["still"]
period = 0.5
[disturbances]
period = "hold"
noise.k = { relative = "noise" }
noise.angle = { relative = "noise" }
noise.a = { absolute = "noise", distribution = "normal" }
dispersion.k = { relative = "dispersion" }
dispersion.still = { absolute = "dispersion", distribution = "normal" }
sensor_noise.still = { absolute = "sensor_noise" }
sensor_bias.still = { relative = "sensor_bias" }
rate_limit = { a = "rate_limit", angle = "rate_limit" }
"""
FLIGHTS = 20_000
UNIFORM, NORMAL = stats.uniform(-1, 2), stats.norm()


def setup(a="still", angle="-260", **settings):
    problem = problem_from_text(PROBLEM, "test", {name: str(v) for name, v in settings.items()})
    return problem, read_law(problem, {"a": a, "angle": angle})


def means(seed=1, **settings):
    """For each flight, the mean over time of what each integrator was given."""
    outcomes = fly_many(*setup(**settings), seed, 0, FLIGHTS)
    found = {name[3:]: x / outcomes.time for name, x in outcomes.state.items()}
    return found | {"still": outcomes.state["still"]}


def follows(samples, distribution):
    return stats.kstest(samples, distribution.cdf).pvalue > 0.001


def unrelated(*samples):
    return abs(np.corrcoef(samples) - np.eye(len(samples))).max() < 4 / FLIGHTS**0.5


def test_noise_has_its_distribution_and_acts_on_the_wrapped_control():
    found = means(noise=0.1)
    assert follows((found["k"] / 2 - 1) / 0.1, UNIFORM)
    assert follows((found["angle"] / 100 - 1) / 0.1, UNIFORM)
    assert follows((found["a"] - 10) / 0.1, NORMAL)
    assert unrelated(found["k"], found["angle"], found["a"], np.roll(found["k"], 1))


@pytest.mark.parametrize(("hold", "values"), [(0.25, 32), (0.5, 16), (2, 4)])
def test_noise_is_white_with_a_new_value_each_period(hold, values):
    found = means(noise=0.1, duration=8, hold=hold)
    assert found["k"].std() == pytest.approx(0.2 / (3 * values) ** 0.5, rel=0.02)
    assert follows((found["a"] - 10) / 0.1 * values**0.5, NORMAL)


@pytest.mark.parametrize("kind", ["noise", "dispersion"])
def test_a_derived_parameter_follows_the_disturbed_one(kind):
    found = means(duration=2, **{kind: 0.1})
    assert found["k"].std() > 0.05
    np.testing.assert_allclose(found["twice"], 2 * found["k"], rtol=1e-14)


def test_a_dispersion_is_drawn_once_a_flight():
    found = means(dispersion=0.1, duration=8)
    assert follows((found["k"] / 2 - 1) / 0.1, UNIFORM)
    assert follows((found["still"] - 10) / 0.1, NORMAL)
    assert unrelated(found["k"], found["still"])


def test_sensor_noise_reaches_the_law_and_not_the_state():
    found = means(sensor_noise=3)
    assert follows((found["a"] - 10) / 3, UNIFORM)
    assert (found["still"] == 10).all()
    assert means(sensor_noise=3, duration=8)["a"].std() == pytest.approx(3 / 48**0.5, rel=0.02)


def test_a_sensor_bias_lasts_the_whole_flight():
    found = means(sensor_bias=0.2, duration=8)
    assert follows((found["a"] / 10 - 1) / 0.2, UNIFORM)
    assert (found["still"] == 10).all()


def test_seeds_are_unrelated():
    assert unrelated(*[means(seed, noise=0.1)["k"] for seed in (0, 1, 2, -1, 2**63 - 1)])


def test_a_flight_without_a_seed_is_undisturbed():
    flight = fly(*setup(noise=1, dispersion=1, sensor_noise=1, sensor_bias=1))
    assert list(flight.state.values()) == [10, 1, 2, 5, 50]


def test_a_rate_limit_ramps_the_control_and_turns_the_short_way_round():
    jump = "max(0, sign(t - 0.2))"
    flight = fly(*setup(f"50 - 7*{jump}", f"3 - 10*{jump}", rate_limit=4, duration=3))
    assert flight.trajectory["a"][:-1] == pytest.approx([50, 48, 46, 44, 43, 43])
    assert flight.trajectory["angle"][:-1] == pytest.approx([3, 1, 359, 357, 355, 353])


def test_the_noise_is_splitmix64_keyed_by_seed_flight_and_tick():
    """Stored results and other simulators rely on these very numbers."""

    def keyed(key, counter):
        z = (key + (counter + 1) * 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return z ^ z >> 31

    assert keyed(0, 0) == 0xE220A8397B1DCDAF  # SplitMix64's first output
    bits = [keyed(keyed(keyed(0, 7), 2**40), 4096 * tick) for tick in (1, 2)]
    draws = [((b + 2**31) % 2**32 - 2**31 + 0.5) / 2**31 for b in bits]
    flight = fly(*setup(noise=0.1, duration=1), seed=7, number=2**40)
    assert flight.state["of_k"] == pytest.approx(2 + 0.1 * sum(draws), abs=1e-14)
