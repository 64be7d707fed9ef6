import math

import control as ct
import numpy as np
import pytest

from psp_control.psp.errors import InputError
from psp_control.simulation.analysis.loop import is_stable
from psp_control.simulation.baseline.lqr import lqr_family, lqr_law
from psp_control.simulation.baseline.lqr_design import Design, design_for, output_feedback
from psp_control.simulation.plants.flight import fly, fly_many
from psp_control.simulation.problem.loading import load_problem
from tests.regulators import ATTITUDE, CAR, CLASSICAL, HOVER, edited, example, plant, with_law


def test_the_textbook_law_is_written_as_in_the_textbook():
    assert lqr_law(example("double-integrator")).text == {"u": "-x - 1.7321*v"}


def test_a_sampled_design_agrees_with_python_control():
    """For dx/dt = u held over h, the integral of x^2 + u^2 has these weights."""
    problem = plant("""states.x = { initial = 4, rate = "u" }
        controls.u = { min = -9, max = 9 }
        end.time = 20
        cost.running = "(x - 3)^2 + u^2"
        law.period = 0.5""")
    h = 0.5
    gain = ct.dlqr(1, h, h, h + h**3 / 3, h**2 / 2)[0].item()
    assert lqr_law(problem).text == {"u": f"-{gain:.5g}*(x - 3)"}


def test_the_weights_of_a_stiff_plant_do_not_overflow():
    """x = exp(-1e6 t) gives the integral of x^2 as 1/2e6."""
    design = design_for(np.array([[-1e6]]), np.array([[0.0]]), np.eye(2), 1.0)
    assert design.weights == pytest.approx(np.diag([5e-7, 1]))


def test_output_feedback_finds_the_best_gain():
    """An oscillator with u = -k v costs 1/k + 3 k/2, which is least at sqrt(2/3)."""
    design = Design(
        np.array([[0, 1], [-1, 0.0]]), np.array([[0], [1.0]]), np.diag([1, 0, 1.0]), False
    )
    gains = output_feedback(design, np.array([[0, 1.0]]), np.eye(2), [np.array([[0.5]])])
    assert gains.item() == pytest.approx(-math.sqrt(2 / 3), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", CLASSICAL)
def test_it_does_about_as_well_as_the_classical_law(name):
    problem, classical = with_law(name)
    ours, theirs = (fly_many(problem, law, 0, 0, 1000) for law in (lqr_law(problem), classical))
    assert ours.success.mean() >= theirs.success.mean() - 0.002
    assert ours.cost.mean() < 1.03 * theirs.cost.mean()


@pytest.mark.slow
@pytest.mark.parametrize("text", [ATTITUDE, HOVER, CAR], ids=["quaternion", "mass", "position"])
def test_plants_with_states_that_cannot_be_regulated(text):
    problem = plant(text)
    assert fly(problem, lqr_law(problem)).success


def test_the_family_runs_from_gentle_to_aggressive():
    problem = example("pendulum")
    family = lqr_family(problem)
    assert str(lqr_law(problem)) in map(str, family) and len(family) == 5
    assert all(is_stable(problem, law) for law in family)
    pushes = [-law(c=1, s=0, w=1e-3) for law in family]
    assert pushes == sorted(pushes)


@pytest.mark.slow
def test_refusals():
    descent = load_problem("lunar-descent")
    with pytest.raises(InputError, match="does not regulate, since it does not end"):
        lqr_law(descent)
    assert lqr_family(descent) == []
    with pytest.raises(InputError, match="no linear feedback of x was found"):
        lqr_law(edited("double-integrator", "[law]", '[law]\ninputs = ["x"]'))


def test_a_set_point_that_the_law_reads_is_fed_forward():
    """To rest at r, the plant needs u = 2 r. Riccati's equation gives the gain sqrt(5) - 2."""
    problem = plant("""parameters.wanted = 1
        definitions.r = "wanted"
        states.x = { initial = 4, rate = "u - 2*x" }
        controls.u = { min = -90, max = 90 }
        end.time = 20
        cost.running = "(x - r)^2 + (u - 2*r)^2"
        law = { inputs = ["x", "r"], period = 0 }""")
    x, r = np.random.default_rng(0).uniform(-3, 3, (2, 9))
    assert lqr_law(problem)(x, r) == pytest.approx(2 * r - (5**0.5 - 2) * (x - r), abs=1e-3)
