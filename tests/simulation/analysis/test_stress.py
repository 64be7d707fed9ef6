from concurrent.futures import ThreadPoolExecutor

import pytest

from psp_control.simulation.analysis.stress import stress_of
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import problem_from_text
from tests.servo import SERVO


def stress(law, **settings):
    problem = problem_from_text(SERVO, "servo.toml", settings)
    return stress_of(problem, read_law(problem, law))


def test_limits_and_rates_are_those_of_a_uniform_load():
    # It rests at load/2.1, so a flight succeeds while the load is under 0.21.
    found = stress("-2.1*x")
    assert found.limit.multiple == 2.0  # the next step is 2.2
    assert found.first == "dispersion.load"
    assert found.alone["dispersion.ripple"].multiple == 51  # of 0.21/0.004, and the next is 56
    assert found.limit.failure in ("x too high", "x too low")
    for multiple, rate in found.curve.items():
        assert rate == pytest.approx(min(1, 2.1 / max(multiple, 1e-9)), abs=0.05)


def test_threads_find_what_one_core_finds():
    problem = problem_from_text(SERVO, "servo.toml", {})
    with ThreadPoolExecutor(3) as pool:
        assert stress_of(problem, read_law(problem, "-2.1*x"), 0, pool.map) == stress("-2.1*x")


def test_a_law_that_pushes_one_way_fails_from_the_other_side():
    rates = {
        far.factor: far.success_rate for far in stress("max(-2*x, -5) - 3*max(-x - 0.5, 0)").far
    }
    assert rates == {2: 1, -1: 1, -2: 0}  # the law pushes away below x = -1.5


@pytest.mark.parametrize(
    ("law", "settings", "reason"),
    [("-2*x", {"disturbed": 0}, "no disturbance"), ("x", {}, "fails even undisturbed")],
)
def test_no_limit_is_given_where_none_can_be_sought(law, settings, reason):
    found = stress(law, **settings)
    assert found.limit is None and reason in found.why_not
