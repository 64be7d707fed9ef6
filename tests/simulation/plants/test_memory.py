"""What the operators with memory do, against closed forms, and how the kernel flies them."""

import math
from pathlib import Path

import numpy as np
import pytest

from psp_control.psp.errors import InputError
from psp_control.psp.formula.parser import parse
from psp_control.psp.formula.printer import to_text
from psp_control.psp.formula.simplify import simplify
from psp_control.simulation.plants.flight import compile_law, fly, scorer_for
from psp_control.simulation.plants.reflight.flight import refly
from psp_control.simulation.plants.simulator import Flights
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import load_problem, problem_from_text

EXAMPLES = Path(__file__).parents[3] / "examples"
LAG = load_problem(EXAMPLES / "lag.toml")  # sampled every 0.05, with u in [-5, 5]
PID = "{}*e + {}*integral(e) + 0.1*derivative(e, {})"


def response(text, signal):
    controller = read_law(LAG, text).controller()
    return [controller.step(value) for value in signal]


def test_the_operators_follow_their_closed_forms():
    k, step = np.arange(20), [1.0] + [2.0] * 19
    decay = np.exp(-0.05 * k / 0.5)
    assert response("integral(e)", [2.0] * 20) == pytest.approx(0.1 * k)
    assert response("lag(e, 0.5)", step) == pytest.approx(2 - decay)
    assert response("derivative(e, 0.5)", step) == pytest.approx([0, *-np.diff(decay) / 0.05])
    assert response("derivative(e, 0.01)", 3 + 0.1 * k)[-1] == pytest.approx(2)
    assert response("u + e", [2.0, 2.0, 2.0, -1.0]) == [2, 4, 5, 4]


def test_an_integral_does_not_wind_up_at_a_bound():
    controls = response("20*integral(e)", [2.0] * 50 + [-2.0] * 3)
    assert controls[-4:] == pytest.approx([5, 5, 4, 2])


def test_equal_operators_share_a_state():
    assert read_law(LAG, "lag(e, lag) + derivative(e, 4/2) + integral(e)*integral(e)").memory == 2


def test_each_lane_has_its_own_constants():
    rows = np.array([[1.1, 0.6, 0.1, 0.3], [0.5, 0.3, 0.1, 2.0]])
    laws = [read_law(LAG, PID.format(*row[[0, 1, 3]])) for row in rows]
    scorer = scorer_for(LAG)
    (flown,) = scorer.simulator.run(compile_law(scorer, laws[0]), rows, Flights())
    costs = flown.end[:, scorer.kernels[0].columns.cost]
    assert costs.tolist() == [fly(LAG, law).cost for law in laws]


def test_a_coarse_flight_integrates_over_its_longer_samples():
    scorer, law = scorer_for(LAG), read_law(LAG, "0.01*integral(1) + derivative(t, 0.1)")
    programs = compile_law(scorer, law)
    for stride in (1, 4):
        (flown,) = scorer.simulator.run(
            programs, programs[0].constants[None], Flights(stride=stride)
        )
        assert flown.end[0, 1] == pytest.approx((1 + 0.01 * 27.5) / 2, abs=1e-3)


@pytest.mark.slow
def test_memory_carries_over_between_phases():
    problem = load_problem("lunar-two-phase")
    law = read_law(
        problem,
        {
            "beta_braking": "3 + 0.01*derivative(v, 5)",
            "beta_vertical": "1.55 + 5e-5*integral(1) + 1e-3*lag(beta_braking, 9)",
        },
    )
    flight = fly(problem, law)
    path = flight.trajectory
    assert path["integral(1)"][-1] == pytest.approx(flight.time, abs=1)
    assert refly(problem, law, flight).state == pytest.approx(flight.state, rel=1e-6, abs=1e-6)
    scorer = scorer_for(problem)
    programs, flights = compile_law(scorer, law), Flights(many=2)
    rows = programs[0].constants * np.array([[1.0], [0.9]])  # the second brakes for longer
    together = scorer.simulator.run(programs, rows, flights)
    assert together[0].end[2, 0] > together[0].end[0, 0] + 10
    assert together[1].end[0, 0] == flight.time


def test_a_fault_inside_an_operator_is_named():
    flight = fly(LAG, read_law(LAG, "integral(sqrt(0.5 - e))"))
    assert "in the law's integral(sqrt(0.5 - e))" in flight.cause


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lag(e)", r"Write lag\(x, T\)"),
        ("lag(e, 0)", "positive number"),
        ("derivative(e, e)", "positive number"),
        ("lag(e, integral(1))", "positive number"),
        ("integrate(e)", "integral"),
    ],
)
def test_a_bad_operator_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        read_law(LAG, text)


def test_only_a_sampled_law_has_memory():
    with pytest.raises(InputError, match=r"law\.period"):
        read_law(load_problem("lunar-descent", {"period": 0}), "integral(v)")
    with pytest.raises(InputError, match="only a law can call integral"):
        problem_from_text(LAG.text.replace('"r - y"', '"integral(y)"'), "lag.toml")


@pytest.mark.parametrize(
    ("text", "simpler"),
    [
        ("3*integral(2*e)", "6*integral(e)"),
        ("lag(2, 1) + derivative(2, 1)", "2"),
        ("integral(2)", "integral(2)"),
    ],
)
def test_simplifying_knows_that_the_operators_are_linear(text, simpler):
    assert to_text(simplify(parse(text))) == simpler
    assert response(text, [math.pi] * 3) == pytest.approx(response(simpler, [math.pi] * 3))
