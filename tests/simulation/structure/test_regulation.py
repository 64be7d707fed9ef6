"""Which tasks regulate, and about which point. The equilibria are worked out by hand."""

import math

import numpy as np
import pytest

from psp_control.psp.errors import InputError
from psp_control.simulation.problem.loading import load_problem
from psp_control.simulation.structure.course import regulates
from psp_control.simulation.structure.regulation import (
    far_set_point,
    far_start,
    regulation_of,
    why_not,
)
from tests.regulators import (
    ATTITUDE,
    CAR,
    EXAMPLES,
    HEATER,
    HOVER,
    edited,
    example,
    plant,
    with_law,
)

TRACKING = """
states.x = { initial = 1, rate = "u" }
controls.u = { min = -3, max = 3 }
end.time = "2*pi"
cost.running = "(x - sin(t))^2"
"""


def test_cruise_control_rests_on_the_hill():
    resistance = 1600 * 9.8 * (math.sin(math.radians(2)) + 0.01) + 0.5 * 1.3 * 0.32 * 2.4 * 400
    torque = 190 * (1 - 0.4 * (12 * 20 / 420 - 1) ** 2)
    regulation = regulation_of(example("cruise-hill"))
    assert regulation.state == pytest.approx([20, 0])
    assert regulation.controls == pytest.approx([resistance / (12 * torque)])


def test_the_pendulum_rests_upright_though_it_starts_near_the_bottom():
    assert regulation_of(example("pendulum")).inputs == {"c": 1, "s": 0, "w": 0}


@pytest.mark.slow
@pytest.mark.parametrize(
    "top",
    [
        'formula = "1 + cos(k*th)", max = 0.002',
        'formula = "-cos(k*th)", min = 0.995',
        'formula = "cos(k*th)", value = -1, tolerance = 0.002',
    ],
)
@pytest.mark.parametrize("turn", [math.tau, 360])
def test_a_target_at_the_peak_of_a_cosine_is_met_exactly_upright(top, turn):
    regulation = regulation_of(
        plant(f"""parameters.k = "2*pi/{turn!r}"
        states.th = {{ initial = 0, rate = "w/k" }}
        states.w = {{ initial = 0, rate = "4*u - 0.2*w - 20*sin(k*th)" }}
        controls.u = {{ min = -1.5, max = 1.5 }}
        end.time = 10
        targets.top = {{ {top} }}
        cost.running = "1 + cos(k*th) + 0.1*u^2"
        """)
    )
    assert [regulation.state[0] % turn, *regulation.controls] == pytest.approx([turn / 2, 0])
    assert regulation.trim.sizes[0] <= turn
    other_way_round = np.array([-regulation.state[0], 0.0])
    assert regulation.trim.distances(other_way_round) == pytest.approx([0, 0], abs=1e-9)


def test_the_least_cost_trades_the_error_against_the_control():
    """With u = x at rest, (x - 3)^2 + 2 u^2 is least at 1."""
    text = TRACKING.replace('"u"', '"u - x"').replace("sin(t))^2", "3)^2 + 2*u^2")
    regulation = regulation_of(plant(text.replace("initial = 1", "initial = -2")))
    assert [*regulation.state, *regulation.controls] == pytest.approx([1, 1], rel=1e-6)


def test_a_mass_is_frozen_and_a_quaternion_keeps_its_norm():
    hover = regulation_of(plant(HOVER))
    assert hover.state == pytest.approx([1737130, 0, 15000], abs=1e-3)
    assert hover.controls == pytest.approx([15000 * 4.9e12 / 1737130**2])
    attitude = plant(ATTITUDE)
    assert regulation_of(attitude).state == pytest.approx([1, 0, 0])
    far = np.add([0.5, math.sqrt(0.75), 0], far_start(attitude, -2).start)
    assert math.hypot(*far) == pytest.approx(1) and far[1] < 0


@pytest.mark.parametrize(("most", "temperature"), [(4, 52.5), (3, 50)])
def test_a_band_is_met_as_near_to_its_middle_as_the_control_allows(most, temperature):
    assert regulation_of(plant(HEATER, most=most)).state == pytest.approx([temperature])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: load_problem("lunar-descent"), "fixed time"),
        (lambda: example("bryson-denham"), "no equilibrium"),
        (lambda: plant(HEATER, most=2), "no equilibrium"),
        (lambda: plant(HOVER, flow=0.1), "no equilibrium"),
        (lambda: example("maximum-radius"), "final cost"),
        (lambda: plant(TRACKING), "moves with t"),
        (lambda: edited("dead-time", "[end]", "[end]\nhold = false"), "hold = false"),
    ],
)
def test_tasks_that_do_not_regulate(make, reason):
    assert regulation_of(make()) is None and reason in why_not(make())


def test_a_law_that_reads_t_regulates_only_if_the_file_says_so():
    problem, law = with_law("dead-time", "e + 0.01*t")
    assert regulates(*with_law("dead-time")) and not regulates(problem, law)
    assert regulates(edited("dead-time", "[end]", "[end]\nhold = true"), law)


def test_a_far_start_moves_filters_along_and_leaves_integrators():
    shift = far_start(example("cartpole-positions"), -2).start
    assert shift == pytest.approx([-1.5, 0, -0.3, 0, -1.5, -0.3])
    assert far_start(plant(CAR), 2).start == pytest.approx([0, -5, 0])


def test_a_far_set_point():
    problem = example("dead-time")
    moved = dict(zip(problem.parameters, far_set_point(problem, -2).parameters, strict=True))
    assert moved == pytest.approx(problem.parameters | {"r": -2})
    assert far_set_point(problem, 3) is None  # it would take u = 6, and the bound is 5
    assert far_set_point(example("cartpole-positions"), -2) is None


@pytest.mark.slow
def test_check_says_which_kind_of_task_it_is(psp):
    task = psp("check", EXAMPLES / "dead-time.toml", "--json").json["task"]
    assert task["regulates"] and task["rest"]["controls"] == pytest.approx({"u": 2})
    assert "regulates, so" in psp("check", EXAMPLES / "dead-time.toml").out
    assert "does not regulate, since it does not end" in psp("check", "lunar-descent").out


def test_check_warns_of_a_hold_that_cannot_be(psp, tmp_path):
    (tmp_path / "cold.toml").write_text(f"format = 1\nend.hold = true\n{HEATER}")
    warnings = psp("check", "cold.toml", "--set", "most=2", "--json").json["warnings"]
    assert any(warning.startswith("end.hold") for warning in warnings)


def test_only_the_last_phase_can_hold():
    phases = """phases = [
        { name = "first", end = { time = 1, hold = true } },
        { name = "second", end = { time = 2 } },
    ]"""
    with pytest.raises(InputError, match=r"phases\.1\.end\.hold: only the last"):
        plant(TRACKING.replace('end.time = "2*pi"', phases))
