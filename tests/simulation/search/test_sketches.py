"""What is derived from a plant's equations, against closed forms."""

import numpy as np
import pytest

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import Const, Name, names
from psp_control.simulation.problem.loading import load_problem
from psp_control.simulation.problem.model import half_range, middle
from psp_control.simulation.search.sketches.descending import pulls_of
from psp_control.simulation.search.sketches.energy import energies_of
from psp_control.simulation.search.sketches.goals import goals_of
from psp_control.simulation.search.sketches.steering import steering_sketches
from psp_control.simulation.structure.cloud import Cloud
from psp_control.simulation.structure.drive import drive_of
from psp_control.simulation.structure.structure import structure_of
from tests.regulators import example, plant

LANDER = """parameters.k = "pi/180"
    states.east = {{ initial = 900, rate = "ve" }}
    states.depth = {{ initial = -700, rate = "sink" }}
    states.ve = {{ initial = -20, rate = "{east}/mass" }}
    states.sink = {{ initial = 30, rate = "1.6 - {up}/mass" }}
    states.mass = {{ initial = 500, rate = "-0.5" }}
    controls = {{ {controls} }}
    end = {{ when = "depth >= 0", max_time = 200 }}
    targets.east = {{ value = 0, tolerance = 5 }}
    targets.ve = {{ value = 0, tolerance = 1 }}
    targets.sink = {{ value = 1, tolerance = 1 }}
    cost.final = "t"
    law.period = 0.5"""
THRUST = "f = { min = 0, max = 3000 }"
WAYS_TO_STEER = {
    "components": ("fx", "fz", "fx = { min = -2e3, max = 2e3 }, fz = { min = 0, max = 3e3 }"),
    "from the vertical": ("f*sin(a)", "f*cos(a)", THRUST + ", a = { min = -1.5, max = 1.5 }"),
    "degrees from the west": ("-f*cos(k*a)", "f*sin(k*a)", "a = { min = 0, max = 180 }, " + THRUST),
    "a input_gain with an idle, and a canted engine": (
        "(600 + 2400*f)*sin(a + 0.3)",
        "(600 + 2400*f)*cos(a + 0.3)",
        'f = { min = 0, max = 1 }, a = { min = "-pi", max = "pi", wrap = true }',
    ),
}


def cloud_of(problem, sizes, centre=None):
    start = problem.start()
    centre = [start[name] for name in problem.state_names] if centre is None else centre
    states = np.c_[centre] + np.c_[sizes] * np.random.default_rng(1).uniform(
        -1, 1, (len(sizes), 500)
    )
    return Cloud(problem, list(problem.inputs), states)


def drive(cloud):
    controls = cloud.problem.law_controls
    return drive_of(
        cloud, np.array([*map(middle, controls)]), np.array([*map(half_range, controls)])
    )


@pytest.mark.parametrize("way", WAYS_TO_STEER)
def test_a_sketch_with_the_textbook_gains_asks_for_the_acceleration_of_least_effort(way):
    """That is -6 e/T^2 - 4 v/T - 2 v_end/T, whatever the controls are."""
    east, up, controls = WAYS_TO_STEER[way]
    problem = plant(LANDER.format(east=east, up=up, controls=controls))
    cloud = cloud_of(problem, [400, 300, 20, 20, 50])
    (sketch,) = steering_sketches(cloud, drive(cloud), goals_of(problem), ())
    # Each range is about its textbook value, which these ratios of its ends tell.
    about = {20: 4, 7.5: 2.5, 2.8: 2, 1.22: 1 / 0.9, 30: -4}
    numbers = {
        name: 0.0 if slot.optional else slot.low * about.get(round(slot.high / slot.low, 2), 1)
        for name, slot in sketch.slots.items()
    }
    program = sketch.program._replace(lines=(Const(40.0), *sketch.program.lines[1:]))
    state = {"east": 300.0, "depth": -400.0, "ve": -12.0, "sink": 19.0, "mass": 480.0}
    commands = [evaluate(f, state | numbers) for f in program.written_out()]
    known = problem.parameters | state | dict(zip(problem.control_names, commands, strict=True))
    flown = [evaluate(rate, known) for rate in problem.phases[0].rates[2:4]]
    wanted = [-6 * 300 / 40**2 + 4 * 12 / 40, 6 * 400 / 40**2 - 4 * 19 / 40 - 2 / 40]
    assert flown == pytest.approx(wanted, rel=1e-4)


def test_a_push_in_space_is_turned_into_its_thrust_and_both_angles():
    problem = load_problem("lunar-pinpoint")
    cloud = cloud_of(problem, [1e4, 1e4, 1e4, 300, 300, 300, 50])
    found, push = drive(cloud), np.array([300.0, -800.0, 500.0])
    commands = found.commands([*map(Const, push)], Const(np.linalg.norm(push)))
    rates = cloud.rates(
        {n: evaluate(f, {}) for n, f in zip(problem.control_names, commands, strict=True)}
    )
    assert rates[:6] == pytest.approx((found.drift + np.tensordot(push, found.effects, 1))[:6])
    # Newton: the acceleration is the force over the mass.
    assert np.linalg.norm(found.effects[:, 3:6], axis=1) * cloud.states[6] == pytest.approx(1)


def test_a_plant_that_feels_an_angle_in_other_ways_has_no_push():
    text = LANDER.format(
        east="f*sin(a)", up="f*(1 - a^2)", controls=WAYS_TO_STEER["from the vertical"][2]
    )
    assert drive(cloud_of(plant(text), [400, 300, 20, 20, 50])) is None


def test_the_energy_of_a_two_link_arm_is_found_and_the_motor_works_on_the_shoulder():
    problem = load_problem(example("pendubot").source, {"friction": 0})
    cloud = cloud_of(problem, [np.pi, np.pi, 8, 8])
    assert structure_of(problem).turns == pytest.approx({0: 2 * np.pi, 1: 2 * np.pi})
    exact = min(
        energies_of(cloud, drive(cloud), np.zeros(1), np.zeros(4)), key=lambda energy: energy.leak
    )
    p, (q1, q2, w1, w2) = problem.parameters, cloud.states
    kinetic = p["J1"] * w1**2 / 2 + p["J2"] * w2**2 / 2 + p["J12"] * np.cos(q1 - q2) * w1 * w2
    energy = kinetic + p["G1"] * np.cos(q1) + p["G2"] * np.cos(q2)
    assert np.corrcoef(cloud.of(exact.formula), energy)[0, 1] == pytest.approx(1, abs=1e-8)
    assert exact.input_gains[0].parts == [Name("w1")]


def test_an_orbit_grows_by_thrust_along_it_and_stretches_by_thrust_at_its_ends():
    """By Gauss's equations for a round orbit, de/dt goes with 2 cos f along it, and sin f out."""
    problem = example("spiral")
    cloud = cloud_of(problem, [3000, 0.02, np.pi, 5], [15000, 0.03, 0, 300])
    size, shape = pulls_of(cloud, drive(cloud), goals_of(problem))
    assert (names(size.error), names(shape.error)) == (["a"], ["e"])
    assert cloud.of(size.components[0].formula) == pytest.approx(-1, abs=0.01)
    assert size.schedule[0] == "a" and size.schedule[2] == pytest.approx(-1.5, abs=0.1)
    way = np.array([cloud.of(fit.formula) for fit in shape.components])
    gauss = -np.array([2 * np.cos(cloud.states[2]), np.sin(cloud.states[2])])
    assert np.min(np.sum(way * gauss, axis=0) / np.hypot(*way) / np.hypot(*gauss)) > 0.97


def test_an_acrobots_energy_is_found_though_no_part_of_gravity_helps_alone():
    problem = example("acrobot")
    cloud = cloud_of(problem, [np.pi, np.pi, 10, 15])
    energies = energies_of(cloud, drive(cloud), np.zeros(1), np.zeros(4))
    p, (a, b, wa, wb) = problem.parameters, cloud.states
    kinetic = p["J1"] * wa**2 + p["J2"] * (wa + wb) ** 2 + 2 * p["J12"] * np.cos(b) * wa * (wa + wb)
    energy = kinetic / 2 + p["G1"] * np.cos(a) + p["G2"] * np.cos(a + b)
    assert np.corrcoef(cloud.of(energies[-1].formula), energy)[0, 1] == pytest.approx(1, abs=1e-8)
    hanging, upright = np.array([np.pi, 0, 0, 0]), np.zeros(4)
    assert all(cloud.of(e.formula, hanging) < cloud.of(e.formula, upright) for e in energies)


def test_a_pendulums_energy_is_found_beside_a_wheel_that_only_its_motor_turns():
    problem = plant("""states.q = { initial = 0, rate = "qd" }
        states.qd = { initial = 0, rate = "-80*sin(q) - u" }
        states.wheel = { initial = 0, rate = "150*u - 0.3*wheel" }
        controls.u = { min = -10, max = 10 }
        end.time = 8
        cost.running = "cos(q)"
        """)
    cloud = cloud_of(problem, [np.pi, 15, 300])
    first, *_ = energies_of(cloud, drive(cloud), np.zeros(1), np.array([np.pi, 0, 0]))
    q, qd, _ = cloud.states
    assert cloud.of(first.formula) == pytest.approx(qd**2 - 160 * np.cos(q), abs=0.01)


def test_an_angle_is_known_in_degrees_and_as_an_error_but_its_sine_is_none():
    problem = plant("""definitions = { tilt = "(180 - a)*pi/180", s = "sin(a*pi/180)" }
        states.a = { initial = 0, rate = "w" }
        states.w = { initial = 0, rate = "u - 700*s" }
        controls.u = { min = -100, max = 100 }
        end.time = 8
        cost.running = "cos(a*pi/180)"
        law.inputs = ["a", "tilt", "s", "w"]
        """)
    assert cloud_of(problem, [180, 300]).radians == pytest.approx({"a": np.pi / 180, "tilt": 1})


def test_the_error_of_an_orbits_size_stays_finite_at_escape():
    """By the vis-viva equation a = 1/(2/r - v^2), which has its pole at the speed of escape."""
    problem = plant("""states.r = { initial = 1, rate = "0.1*u" }
        states.v = { initial = 1, rate = "u" }
        controls.u = { min = -1, max = 1 }
        end = { when = "abs(1/(2/r - v^2) - 3) <= 0.03", max_time = 100 }
        cost.final = "t"
        """)
    (goal,) = goals_of(problem)
    error = cloud_of(problem, [0.1, 0.1]).error_in_inputs(goal.whole)
    lower, there, escaping = evaluate(error, {"r": 1.0, "v": np.sqrt([1, 5 / 3, 2])})
    assert lower < 0 < escaping < np.inf and there == pytest.approx(0, abs=1e-12)


def test_a_pendulum_that_steps_has_the_energy_of_one_that_flows():
    problem = plant("""definitions.later = "w + 0.01*(10*sin(th) + u)"
        states.th = { initial = 3, next = "th + 0.01*later" }
        states.w = { initial = 0, next = "later" }
        controls.u = { min = -2, max = 2 }
        end.time = 10
        cost.running = "-cos(th)"
        law.period = 0.01""")
    cloud = cloud_of(problem, [np.pi, 6])
    first, *_ = energies_of(cloud, drive(cloud), np.zeros(1), np.zeros(2))
    th, w = cloud.states
    assert cloud.of(first.formula) == pytest.approx(w**2 + 20 * np.cos(th), abs=0.3)
