"""The analysis of switches, relays, rate limits and difference equations."""

import math

import control as ct
import numpy as np
import pytest

import psp_control
from psp_control.experiments.analysis.soundness import soundness
from psp_control.simulation.analysis.actuators import demands_of
from psp_control.simulation.analysis.chatter import chatters
from psp_control.simulation.analysis.equilibrium import equilibrium_of
from psp_control.simulation.analysis.holding import hold_of
from psp_control.simulation.baseline.lqr import lqr_law
from psp_control.simulation.checks.actuators import actuators_check
from psp_control.simulation.plants.flight import fly, fly_many
from psp_control.simulation.problem.loading import problem_from_text
from tests.regulators import case, closed, example, plant
from tests.servo import SERVO

SPRING = """
states.x = { initial = 1, rate = "v" }
states.v = { initial = 0, rate = "u - 3*v + FORCE" }
controls.u = { min = -9, max = 9 }
end.time = 20
targets.x = { value = 0, tolerance = 0.1 }
cost.running = "x^2"
law.period = 0
"""


def servo(more="", **settings):
    return problem_from_text(SERVO + more, "servo", {"disturbed": 0, **settings})


def findings(problem, law):
    analysis = psp_control.analyze(problem, law)
    return analysis, {check.title: check for check in analysis.findings}


def test_a_gate_is_a_jump_of_its_size_and_the_branch_at_rest_gives_the_poles():
    analysis, checks = findings(servo(), {"far": "abs(x) - 0.5", "u": "where(far > 0, -3*x, -2*x)"})
    (jump,) = analysis.jumps
    assert jump["size"] == pytest.approx(0.5) and not jump["chatters"]
    assert checks["Jumps"].status == "measured" and list(analysis.program) == ["far", "u"]
    assert analysis.rest["poles"] == [pytest.approx([0.8, 0])]


@pytest.mark.parametrize("law", ["where(x > 0, -0.3, 0.3)", "-0.3*sign(x - 1e-9)"])
def test_a_relay_chatters_and_has_no_poles(law):
    _, checks = findings(servo(), law)
    assert checks["Jumps"].status == "caution" and "chatters across" in checks["Jumps"].fault
    assert checks["Rest point"].status == "fail" and "jumps" in checks["Rest point"].text


def test_chatter_that_only_the_sensor_causes():
    noisy = servo("[disturbances.sensor_noise]\nx = { absolute = 0.05 }")
    _, checks = findings(noisy, "-2*x + where(x > 0.02, -0.01, 0)")
    assert "A disturbed flight chatters" in checks["Jumps"].text


def test_the_search_charges_for_chatter_but_not_for_a_kink():
    noisy, box = servo("[disturbances.sensor_noise]\nx = { absolute = 0.05 }"), {"x": (-1, 2)}
    assert chatters(*closed(noisy, "-2*x + where(x > 0.02, -0.01, 0)"), box, 0)
    assert not chatters(*closed(noisy, "where(x > 0, -2*x, -x)"), box, 0)


def test_a_guarded_root_is_finite():
    problem, law = closed(servo(), "-2*x - where(x > 0.5, sqrt(x - 0.5), 0)")
    assert soundness(problem, law).checks()[0].status == "pass"


@pytest.mark.parametrize(
    ("force", "stiffness", "remark"),
    [
        ("where(x > 0.5, -9*x, -x)", 2, ""),
        ("where(x > 0, -x, 0.5*x)", 0.5, "plant has a kink"),
        ("where(v > 0, -0.01, 0.01)", 1, "dry friction"),
    ],
)
def test_a_plants_switch_at_rest(force, stiffness, remark):
    rest = equilibrium_of(*closed(plant(SPRING.replace("FORCE", force)), "-x"))
    assert np.poly(rest.poles) == pytest.approx([1, 3, stiffness], rel=1e-5)
    assert remark in " ".join(rest.remarks)


def test_time_on_the_rate_limit():
    """The command steps by 1 at t = 2, which takes 20 samples of the flight's 80 to follow."""
    problem, law = closed(servo("[disturbances.rate_limit]\nu = 0.51"), "where(t > 1.95, 1, 0)")
    demands = demands_of(problem, law)
    assert demands["u"].time_at_rate_limit == pytest.approx(19 / 79)
    assert demands["u"].overrun == pytest.approx(10 / 0.51)
    assert "outruns the rate limit" in actuators_check(problem, demands, {}).fault
    gentle = actuators_check(problem, demands_of(*closed(problem, "-0.5*x")), {})
    assert gentle.status == "pass" and "within its rate limit" in gentle.text


def test_a_state_that_runs_away_only_far_from_rest_does_not_hold():
    """z' = z (z - 0.1)/(1 + |z|) is stable at 0, and grows without end from 1."""
    text = example("double-integrator").text.replace(
        "[controls]", 'z = { initial = 1, rate = "0.3*z*(z - 0.1)/(1 + abs(z))" }\n[controls]'
    )
    hold = hold_of(*closed(problem_from_text(text, "runaway"), "-x - 2*v"))
    assert not hold.holds and "z diverges" in hold.cause


def test_a_difference_equation_gives_discrete_lqr():
    a, b = [[1.6, -0.68, 0.03], [1, 0, 0], [0, 0, 0]], [[0.05], [0], [1]]
    gains, value, poles = ct.dlqr(a, b, np.diag([1.0, 0, 0]), 0.1)
    problem = case("identified")
    law = lqr_law(problem)
    assert law(*np.eye(3)) == pytest.approx(-gains[0], rel=1e-4)
    assert equilibrium_of(problem, law).spectral_radius == pytest.approx(abs(poles).max(), rel=1e-5)
    assert fly(problem, law).cost == pytest.approx(0.5 * value[:2, :2].sum(), rel=1e-6)


def test_continuous_and_stepped_states_together():
    """A stepped state that holds the last command is a delay of one sample."""
    problem = plant("""states.x = { initial = 1, rate = "w" }
        states.w = { initial = 0, next = "u" }
        controls.u = { min = -9, max = 9 }
        end.time = 20
        cost.running = "x^2 + u^2"
        law.period = 0.5""")
    rest = equilibrium_of(*closed(problem, "-0.8*x"))
    assert np.poly(rest.poles) == pytest.approx([1, -1, 0.4])
    assert rest.gain_margin["u"] == pytest.approx((0, 2.5))
    weights = [[1, 0.25], [0.25, 0.25 / 3]]  # of the mean of (x + w t)^2 over a period
    gains = ct.dlqr([[1, 0.5], [0, 0]], [[0], [1]], weights, 1)[0]
    assert lqr_law(problem)(*np.eye(2)) == pytest.approx(-gains[0], rel=1e-4)


@pytest.mark.slow
def test_a_thermostat_is_judged_by_holding_and_by_its_switches():
    problem = example("thermostat")
    analysis, checks = findings(problem, "where(T > 23.7 - 3.4*on, 1, 0)")
    assert analysis.holds and analysis.rest is None and checks["Actuators"].status == "pass"
    # Undisturbed, it warms from 20.3 to 23.7 towards 26, and cools again towards 19.
    cycle = 3 * math.log(5.7 / 2.3) + 3 * math.log(4.7 / 1.3)
    assert abs(analysis.actuators["on"]["switches"] - 2 * 24 / cycle) <= 1.5
    assert "chatters between its levels" in findings(problem, "T - 21.5")[1]["Actuators"].fault
    assert not hold_of(*closed(problem, "where(T > 24.5 - 3.4*on, 1, 0)")).holds


@pytest.mark.slow
@pytest.mark.parametrize(("name", "switches"), [("thermostat", 10), ("jets", 120)])
def test_the_baseline_for_levels_is_a_relay_that_holds(name, switches):
    problem = case(name)
    law = lqr_law(problem)
    assert fly_many(problem, law, 0, 0, 500).success.all() and hold_of(problem, law).holds
    (demand,) = demands_of(problem, law).values()
    assert 0 < demand.switches <= switches
