import numpy as np
import pytest

from psp_control.simulation.analysis.holding import hold_of, holding
from psp_control.simulation.plants.flight import fly, fly_many
from psp_control.simulation.plants.simulator import Flights
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.structure.regulation import far_set_point
from tests.regulators import CAR, CLASSICAL, LUCKY_CARTPOLE, plant, with_law

# x = 1 until u acts, so every flight is known in closed form.
INTEGRATOR = """
states.x = { initial = 1, rate = "u" }
controls.u = { min = -1, max = 1 }
cost.running = "x^2"
"""
TARGET = "targets.x = { value = 0, tolerance = 0.1 }"


@pytest.mark.slow
@pytest.mark.parametrize("name", CLASSICAL)
def test_the_classical_laws_hold(name):
    hold = hold_of(*with_law(name))
    assert hold.holds and hold.share > 0.98 and hold.cause == ""


def test_a_law_that_only_crosses_its_target_does_not_hold():
    problem, law = with_law("cartpole-positions", LUCKY_CARTPOLE)
    assert fly(problem, law).success
    hold = hold_of(problem, law)
    assert not hold.holds and "x leaves its target, 0 ± 0.05, after the end" in hold.cause


@pytest.mark.parametrize(
    ("law", "cause"),
    [("-x", ""), ("0.01 - x", ""), ("-0.1", "drifts away"), ("0", "does not come to")],
)
def test_without_targets(law, cause):
    problem = plant(f"{INTEGRATOR}end.time = 10")
    hold = hold_of(problem, read_law(problem, law))
    assert hold.holds == (not cause) and cause in hold.cause


def test_noise_about_the_equilibrium_is_no_drift():
    noisy = "end.time = 10\ndisturbances.noise.u = { absolute = 1, distribution = 'normal' }"
    problem = plant(INTEGRATOR.replace("initial = 1", "initial = 0") + noisy)
    assert hold_of(problem, read_law(problem, "-x")).holds


@pytest.mark.slow
def test_an_angle_holds_after_any_number_of_turns():
    problem, law = with_law("pendulum", "-15*s - 3*w", max_torque=20)
    ends = fly_many(problem, law, 0, 0, 64).state["theta"]
    assert (abs(ends - 2 * np.pi) < 0.01).any()
    assert (holding(problem, law, Flights(0, 0, 64, True)) == (np.cos(ends) > 0.99)).all()


@pytest.mark.slow
def test_each_flight_is_judged_by_its_own_set_point():
    """Without the integrator, e = 0.002 v^2 - 1.25 at rest."""
    problem = plant(CAR)
    flights = Flights(0, 0, 64, True)
    assert holding(problem, read_law(problem, "e + 0.2*z"), flights).all()
    far = flights._replace(variation=far_set_point(problem, -2))
    assert holding(problem, read_law(problem, "e + 0.2*z"), far).all()
    law = read_law(problem, "1.25 + e")
    speeds = fly_many(problem, law, 0, 0, 64).state["v"]
    expected = abs(0.002 * speeds**2 - 1.25) <= 0.1
    assert 10 < expected.sum() < 54 and (holding(problem, law, flights) == expected).all()
    assert "of disturbed flights do not" in hold_of(problem, law).cause


def test_hold_carries_a_flight_past_its_event():
    problem = plant(
        f'{INTEGRATOR}{TARGET}\nend = {{ when = "x <= 0.05", max_time = 10, hold = true }}'
    )
    assert hold_of(problem, read_law(problem, "-x")).holds
    passing = read_law(problem, "-0.5")
    assert fly(problem, passing).success and not hold_of(problem, passing).holds


def test_only_the_last_phase_is_lengthened():
    problem = plant(f"""{INTEGRATOR}
        [[phases]]
        name = "go"
        end.time = 1
        [[phases]]
        name = "stay"
        end.time = 2
        {TARGET}""")
    assert hold_of(problem, read_law(problem, ["u_go=-1", "u_stay=0"])).holds
    assert not hold_of(problem, read_law(problem, ["u_go=-1", "u_stay=0.05"])).holds
