"""What a problem tells the search."""

import numpy as np
import pytest

from psp_control.experiments.evolution.setup import set_up_search
from psp_control.experiments.storage.settings import read_settings
from psp_control.psp.formula.parser import parse
from psp_control.psp.formula.program import Program
from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.evaluator import Evaluator
from psp_control.psp.search.finishing.idle_parts import without_idle_parts
from psp_control.psp.search.objective import Cases, Depth
from psp_control.simulation.search.objective import FlightObjective
from psp_control.simulation.search.windup import with_clipped_integrals
from tests.regulators import example, plant

FOLLOWER = """parameters.wanted = 0
    definitions.r = "wanted"
    states.x = { initial = 0, rate = "u" }
    controls.u = { min = -90, max = 90 }
    end.time = 5
    cost.running = "(x - r)^2 + u^2"
    law = { inputs = ["x", "r"], period = 0.01 }
    disturbances.dispersion.wanted = { absolute = 3 }"""


def test_samples_of_an_input_have_the_parameters_of_their_own_flight():
    objective = FlightObjective(plant(FOLLOWER), ["x", "r"], True)
    flown = objective.prepare(Program.of([parse("r - x")])).measure(
        np.empty((1, 0)), Cases(0, 6), True
    )
    (samples,) = flown.behaviour.samples()
    assert len(set(samples["r"])) == 6
    # A flight's last sample holds the command of one period before.
    assert samples["u"] == pytest.approx(samples["r"] - samples["x"], rel=0.02)
    assert np.ptp(objective.first_samples()[0]["r"]) > 0


@pytest.mark.slow
@pytest.mark.parametrize(("name", "local"), [("pendulum", True), ("cartpole-positions", False)])
def test_lqr_sets_no_standard_where_it_cannot_do_the_task(name, local):
    problem = example(name)
    objective = FlightObjective(problem, list(problem.inputs), True)
    objective.learn_from_the_textbook(0)
    assert objective.starts and objective.textbook_is_local == local
    assert bool(objective.scenarios) != local


@pytest.mark.slow
def test_a_law_that_suits_only_some_set_points_is_not_sound():
    """It beats PI by 11 % at a set-point of 1, and never settles at 2."""
    problem = example("lag")
    objective = FlightObjective(problem, ["e"], True)
    objective.learn_from_the_textbook(2)
    text = "1.02*e + 0.0128*(e - 1.71*exp(3.05*e) - 2.8*min(integral(e), 0.87) + 25.6)*integral(e)"
    narrow = Candidate.of((parse(f"{text} + 1.32"),))
    assert "twice the set-point" in objective.inspect(narrow, Depth.FRONT, 1).fault
    assert not objective.inspect(objective.starts[0], Depth.FRONT, 1).fault


@pytest.mark.parametrize(
    ("gain", "sharp"),
    [("1.6", False), ("(1.6 + 0.01*da^2)", False), ("(1.6 + 0.003/(abs(da) + 0.005))", True)],
)
def test_a_peak_of_the_gain_at_rest_buys_no_margin(gain, sharp):
    problem = example("cartpole-positions")
    objective = FlightObjective(problem, list(problem.inputs), True)
    law = Candidate.of([parse(f"{gain}*(x + 17*a + 1.5*dx + 3.9*da)")])
    assert (objective.inspect(law, Depth.MATURE, 1).handicap > 0.25) == sharp


def test_a_clipped_integral_sums_a_tenth_of_the_first_error_at_most():
    design = Candidate.of([parse("2*e + 0.5*integral(e)")])
    clipped = with_clipped_integrals(design, {"e": np.array([-4.0, 1.0])})
    assert clipped.texts() == ("2*e + 0.5*integral(clip(e, -0.4, 0.4))",)


@pytest.mark.slow
@pytest.mark.parametrize(("more", "lopsided"), [("0.01*dx^3", False), ("0.01*dx^2", True)])
def test_a_symmetric_plant_gets_a_symmetric_law(more, lopsided):
    problem = example("cartpole-positions")
    objective = FlightObjective(problem, list(problem.inputs), True)
    objective.learn_from_the_textbook(0)
    law = Candidate.of([parse(f"2.2*x + 33*a + 3.1*dx + 7.6*da + {more}")])
    assert (objective.inspect(law, Depth.YOUNG, 1).handicap >= 0.5) == lopsided


@pytest.mark.slow
def test_a_swing_up_keeps_the_first_push_that_no_scattered_start_needs():
    setup = set_up_search(example("swing-up"), read_settings({}, "test"))
    reach = "23*tanh(0.15*(w^2 + 43*c - 25)*s) - 25*v + 9.2*w"
    text = "where(c > 0.64, 6.8*x + 5.7*v + 41*s + 8.3*w, {}" + reach + ")"
    still, pushed = (Candidate.of([parse(text.format(push))]) for push in ("", "0.01 + "))
    handicaps = [setup.flights.inspect(law, Depth.YOUNG, 1).handicap for law in (still, pushed)]
    assert handicaps == [0.2, 0]
    context = setup.plan.context(Evaluator(setup.flights, 10.0, np.inf), 0, 0)
    assert without_idle_parts(context, pushed, Cases(0, 32), loss=0.1).size == pushed.size
