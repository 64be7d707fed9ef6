"""Laws and loops, handed to python-control."""

import control
import numpy as np
import pytest

from psp_control import InputError, load_problem, simulate
from psp_control.simulation.analysis.equilibrium import equilibrium_of
from psp_control.simulation.analysis.to_control import loop_as_system
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import problem_from_text
from tests.regulators import with_law
from tests.servo import SERVO

PROBLEM = problem_from_text(SERVO, "servo", {"most": 1.5, "horizon": 2})


@pytest.mark.parametrize(
    "text", ["-2*x - integral(x) - 0.1*derivative(x, 0.2) + 0.1*u", "sin(t) - x"]
)
def test_a_law_flies_there_as_in_the_kernel(text):
    law = read_law(PROBLEM, text)
    plant = control.ss(0, 1, 1, 0, inputs="u", outputs="x").sample(0.1)
    closed = control.interconnect([plant, law.to_control()], inputs=[], outputs="x")
    start = np.eye(closed.nstates)[0]
    x = control.input_output_response(closed, np.arange(21) * 0.1, 0, start).outputs
    assert np.ravel(x)[-1] == pytest.approx(simulate(PROBLEM, law).state["x"], abs=1e-12)


def test_the_loop_of_a_pi_law_is_the_textbooks():
    loop = loop_as_system(PROBLEM, read_law(PROBLEM, "-2*x - 0.5*integral(x)"), None)
    z = np.exp(0.1j * np.array([0.1, 1.0, 20.0]))
    assert loop.dt == 0.1
    assert loop(z) == pytest.approx((2 + 0.5 * 0.1 / (z - 1)) * 0.1 / (z - 1), rel=1e-6)


def test_each_of_two_loops_closes_to_the_poles_and_has_the_margin_of_the_analysis():
    problem, law = with_law("planar-quadrotor")
    rest = equilibrium_of(problem, law)
    for name in ("T1", "T2"):
        loop = loop_as_system(problem, law, name)
        assert np.sort(abs(control.feedback(loop).poles())) == pytest.approx(
            np.sort(abs(rest.poles))
        )
        at_the_margin = control.feedback(rest.gain_margin[name][1] * loop)
        assert max(abs(at_the_margin.poles())) == pytest.approx(1, abs=1e-5)
    with pytest.raises(InputError, match="T1, T2"):
        loop_as_system(problem, law, None)


def test_a_landing_has_no_loop():
    problem = load_problem("lunar-vertical")
    with pytest.raises(InputError, match="no equilibrium"):
        loop_as_system(problem, read_law(problem, "0.5"), None)
