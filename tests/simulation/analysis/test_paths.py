"""Paths on the ground, which the file does not write in error coordinates."""

import numpy as np
import pytest

from psp_control.simulation.analysis.loop import loop_of
from psp_control.simulation.baseline.classical import classical_baseline
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.structure.tracking import tracking_of
from tests.regulators import checks_of, plant

CAR = """states.x = {{ initial = {x}, rate = "2*cos(psi)" }}
    states.y = {{ initial = 0, rate = "2*sin(psi)" }}
    states.psi = {{ initial = "{psi}", rate = "w" }}
    controls.w = {{ min = -3, max = 3 }}
    definitions = {{ e = "{e}", eh = "{eh}" }}
    end.time = 10
    cost.running = "e^2 + 0.1*w^2"
    law = {{ inputs = ["e", "eh"], period = 0 }}"""
SLOPE = CAR.format(x=0, psi="pi/4", e="y - 1e3*sin(x/1e3)", eh="psi - pi/4")
CIRCLE = CAR.format(
    x=5, psi="pi/2", e="hypot(x, y) - 5", eh="(x*cos(psi) + y*sin(psi))/hypot(x, y)"
)


def slowest_poles(problem, law):
    return np.sort_complex(loop_of(problem, read_law(problem, law)).worst.loop.poles[:2])


def test_a_path_over_x_has_the_poles_of_its_error_equations():
    """At 45 degrees, e gains 2*sqrt(2) times the heading's error."""
    problem = plant(SLOPE)
    assert tracking_of(problem).drivers == ("x",)
    wanted = np.sort_complex(np.roots([1, 2, 2 * 2**0.5]))
    assert slowest_poles(problem, "-e - 2*eh") == pytest.approx(wanted, rel=1e-3)


@pytest.mark.slow
def test_a_circle_without_targets_is_followed_and_judged():
    """To first order, de/dt = 2*eh and d(eh)/dt = -w - 2*e/25, less its value on the circle."""
    problem = plant(CIRCLE)
    wanted = np.sort_complex(np.roots([1, 2, 2 * (1 + 2 / 25)]))
    assert slowest_poles(problem, "0.4 + e + 2*eh") == pytest.approx(wanted, rel=1e-3)
    assert classical_baseline(problem)(e=0, eh=0) == pytest.approx(0.4, rel=0.02)


@pytest.mark.slow
def test_a_flight_straight_off_the_circle_is_no_pass_though_small_errors_do_not_grow():
    problem = plant(CIRCLE.replace('rate = "w"', 'rate = "w + pi/2 - psi"'))
    along = loop_of(problem, read_law(problem, "0.01*e"))
    assert (
        along.tracker.track.strays
        and checks_of(problem, "0.01*e")["Along the flight"].status != "pass"
    )
    problem = plant(CIRCLE)
    assert not loop_of(problem, read_law(problem, "0.4 + e + 2*eh")).tracker.track.strays
