"""Single flights of small problems whose answers are known in closed form."""

import math

import numpy as np
import pytest

from psp_control.psp.errors import InputError
from psp_control.simulation.plants.flight import fly
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import problem_from_text

CART = """
format = 1
[parameters]
period = 0
step = 0.01
duration = 2
ceiling = 10
[states]
x = { initial = 1, rate = "v" }
v = { initial = 0, rate = "a" }
[controls]
a = { min = -5, max = 5 }
[end]
time = "duration"
[constraints]
v = { max = "ceiling" }
[cost]
final = "3*x"
running = "a^2"
[law]
period = "period"
[simulation]
step = "step"
"""

FALL = """
format = 1
[parameters]
height = 20
g = 10
[states]
h = { initial = "height", rate = "v" }
v = { initial = 0, rate = "a - g" }
[controls]
a = { min = 0, max = 50 }
[cost]
final = "t"
[law]
period = 0.3
"""
TO_GROUND = FALL + '[end]\nwhen = "h <= 0"\nmax_time = 10\n'
IN_PHASES = (
    FALL
    + """
[[phases]]
name = "drop"
end = { when = "h <= 15", max_time = 10 }
[[phases]]
name = "brake"
end = { when = "v >= 0", max_time = 10 }
rates.v = "2*a - g"
controls.a = { min = 0, max = 15 }
targets.h = { min = 12 }
"""
)


def flown(text, law, **settings):
    problem = problem_from_text(text, "test", {name: str(v) for name, v in settings.items()})
    return fly(problem, read_law(problem, law))


def test_rk4_is_of_fourth_order_with_a_continuous_law():
    errors = [flown(CART, "-x", step=step).state["x"] - math.cos(2) for step in (0.04, 0.02, 0.01)]
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(4, abs=0.05)


def test_rk4_is_of_fourth_order_with_a_held_law():
    text = CART.replace('rate = "a"', 'rate = "a - x + cos(2*t)"')
    exact = 4 / 3 * math.cos(2) - math.cos(4) / 3
    errors = [flown(text, "0", period=1, step=h).state["x"] - exact for h in (0.04, 0.02, 0.01)]
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(4, abs=0.05)


def test_a_sampled_law_is_held_between_its_samples():
    x, v = 1.0, 0.0
    for _ in range(4):
        x, v = x + 0.5 * v - 0.125 * x, v - 0.5 * x
    assert flown(CART, "-x", period=0.5).state == pytest.approx({"x": x, "v": v}, abs=1e-12)


def test_the_cost_is_the_final_one_and_the_integral_of_the_running_one():
    expected = 3 * math.cos(2) + 1 + math.sin(4) / 4
    assert flown(CART, "-x").cost == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("period", [0, 0.5])
def test_a_fixed_end_is_met_exactly_even_between_steps(period):
    flight = flown(CART, "2", duration=1.234567, period=period)
    assert flight.success
    assert flight.time == 1.234567
    assert flight.state["x"] == pytest.approx(1 + 1.234567**2, abs=1e-12)


@pytest.mark.parametrize("period", [0, 0.5])
def test_a_command_is_clipped_to_its_bounds(period):
    assert flown(CART, "-80", period=period).state["v"] == pytest.approx(-10, abs=1e-11)


@pytest.mark.parametrize(
    ("ceiling", "failure"), [(1.001, ""), (0.999, "v out of bounds on the way")]
)
def test_a_path_constraint_counts_all_along_the_way(ceiling, failure):
    flight = flown(CART, "cos(t)", duration=3, ceiling=ceiling)  # v = sin t
    assert flight.state["v"] == pytest.approx(math.sin(3), abs=1e-8)
    assert flight.failure == failure


@pytest.mark.parametrize("period", [0, 0.5])
@pytest.mark.parametrize(
    "law", ["sqrt(1 - t)", "1/t", "exp(1000*t)", "log(-x)", "min(1, sqrt(-x))"]
)
def test_nan_or_infinity_in_a_law_fails_the_flight(law, period):
    flight = flown(CART, law, period=period)
    assert (flight.success, flight.failure, flight.score) == (False, "NaN or infinity", math.inf)
    assert np.isfinite(list(flight.state.values())).all()


def test_a_state_that_blows_up_fails_the_flight():
    flight = flown(CART.replace('rate = "v"', 'rate = "x^2"'), "0", period=0.5)  # x = 1/(1 - t)
    assert flight.failure == "diverged"
    assert flight.time == pytest.approx(1, abs=0.03)


def test_the_event_is_located_inside_the_step():
    flight = flown(TO_GROUND, "0")
    assert flight.success
    assert [flight.time, *flight.state.values()] == pytest.approx([2, 0, -20], abs=1e-10)


def test_a_flight_that_never_meets_its_event_runs_out_of_time():
    flight = flown(TO_GROUND, "10")
    assert (flight.failure, flight.time) == ("out of time", 10)


def test_the_trajectory_runs_from_the_start_to_the_event():
    path = flown(TO_GROUND, "-t").trajectory
    assert path["t"] == pytest.approx([0, 0.3, 0.6, 0.9, 1.2, 1.5, 1.8, 2])
    assert path["h"] == pytest.approx(20 - 5 * path["t"] ** 2, abs=1e-10)
    assert path["a"].tolist() == [0] * 8


def test_a_phase_goes_on_from_the_last_with_its_own_rates_bounds_and_law():
    flight = flown(IN_PHASES, {"a_drop": "0", "a_brake": "40"})
    assert flight.success
    assert flight.phase_times == pytest.approx([1, 1.5], abs=1e-10)
    assert flight.state == pytest.approx({"h": 12.5, "v": 0}, abs=1e-10)


def test_a_failure_names_its_phase():
    assert flown(IN_PHASES, {"a_drop": "0", "a_brake": "10"}).failure == "brake: h too low"


def test_without_an_event_the_flight_ends_nearest_to_its_targets():
    text = FALL + "[end]\nmax_time = 10\n[targets]\nv = { value = -10, tolerance = 2 }\n"
    flight = flown(text, "0")
    assert flight.success
    assert [flight.time, flight.state["v"]] == pytest.approx([1, -10], abs=1e-9)


@pytest.mark.slow
def test_the_rewritten_dynamics_keep_their_values():
    """Shared reciprocals, half powers and hoisted parts, in a model too large to unroll."""
    terms = ["x^-3", "g/x^2", "x^1.5", "x^-0.5", "x^g/g^2", "1/x^-2", "(g + 1)/(g*x)", "g - x*x"]
    terms += [f"sin({k}*x)" for k in range(2, 50)]
    text = CART.replace('rate = "v"', "rate = 0").replace("initial = 1", "initial = 1.7")
    text = text.replace('rate = "a"', f'rate = "{" + ".join(terms)}"')
    flight = flown(text.replace("[parameters]", "[parameters]\ng = 3"), "0", period=0.5)
    x = 1.7
    rate = x**-3 + 3 / x**2 + x**1.5 + x**-0.5 + x**3 / 9 + x**2 + 4 / (3 * x) + 3 - x * x
    rate += sum(math.sin(k * x) for k in range(2, 50))
    assert flight.state["v"] == pytest.approx(2 * rate, rel=1e-13)


def test_a_model_beyond_the_limit_is_refused_before_it_is_compiled():
    sums = [" + ".join(f"sin({k}.{j}1*x)" for k in range(50)) for j in range(20)]
    states = "".join(f's{j} = {{ initial = 0, rate = "{s}" }}\n' for j, s in enumerate(sums))
    with pytest.raises(InputError, match="distinct operations"):
        flown(CART.replace("[controls]", states + "[controls]"), "0")
