"""A flight's result is the same to the bit, however the flights are grouped."""

import numpy as np
import pytest

from psp_control.simulation.plants.calibration import coarse_strides
from psp_control.simulation.plants.flight import fly, fly_many, scorer_for
from psp_control.simulation.plants.kernel import phase_kernel
from psp_control.simulation.plants.kernel.layout import NOT_FINITE
from psp_control.simulation.plants.simulator import Flights, Recording, Simulator
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import load_problem, problem_from_text

LAW = "0.143*(v + 5) + tanh(0.691*(v + 5) + 2.712*(h/1000)^2*u - 0.668) - 9.449"
STEERING = "sqrt(8.92) - 0.0007*t + 0.0002*v"
SHAKEN = {"dispersion": "1", "sensor_noise": "1", "sensor_bias": "1"}
CASES = {
    "held": ("lunar-descent", SHAKEN | {"rate_limit": "0.05"}, LAW),
    "continuous": ("lunar-descent", SHAKEN | {"period": "0"}, STEERING),
    "closest approach": ("lunar-descent-published", {"noise": "0.05"}, STEERING),
    "phases": ("lunar-two-phase", {}, {"beta_braking": STEERING, "beta_vertical": "1.57"}),
}


def prepare(name, settings, law):
    problem = load_problem(name, settings)
    simulator = scorer_for(problem).simulator
    programs = simulator.compile(read_law(problem, law).formulas)
    return simulator, programs, np.concatenate([program.constants for program in programs])


def table(results):
    return np.column_stack(
        [part for r in results for part in (r.end, r.judged, r.misses, r.status, r.steps)]
    )


@pytest.mark.slow
@pytest.mark.parametrize("stride", [1, 8])
@pytest.mark.parametrize("case", CASES)
def test_lanes_chunks_and_recording_change_nothing(case, stride):
    simulator, programs, constants = prepare(*CASES[case])
    rows = constants * (1 + np.random.default_rng(0).normal(0, 0.003, (4, len(constants))))
    rows[1, 0] = np.nan
    together = simulator.run(programs, rows, Flights(5, 10, 23, True, stride))
    assert (together[0].status[23:46] == NOT_FINITE).all()
    assert np.isfinite(together[-1].end[46:, 0]).all()
    expected = table(together).reshape(4, 23, -1)
    for row, first, many in [(0, 0, 1), (0, 22, 1), (2, 3, 20), (3, 11, 9), (1, 4, 2)]:
        flights = Flights(5, 10 + first, many, True, stride)
        apart = simulator.run(programs, rows[[row]], flights, True, Recording(1, 50, 300))
        np.testing.assert_array_equal(table(apart), expected[row, first : first + many])
    chosen = simulator.run(programs, rows, Flights(5, 3, 1, True, stride, numbers=(32, 10, 17)))
    np.testing.assert_array_equal(table(chosen).reshape(4, 3, -1), expected[:, [22, 0, 7]])


@pytest.mark.slow
@pytest.mark.parametrize("case", ["held", "closest approach"])
def test_a_long_run_changes_to_wide_code_with_the_same_bits(case, monkeypatch):
    monkeypatch.setattr(phase_kernel, "has_wide_code", lambda model: False)
    monkeypatch.setattr(phase_kernel, "_NARROW_STEPS", 1000)
    usual, programs, constants = prepare(*CASES[case])
    simulator, found = Simulator(usual.problem), []
    for _ in range(2):
        address = simulator.kernels[0]._plan[0]
        found.append((address, simulator.run(programs, constants[None], Flights(5, 0, 40, True))))
    (narrow, first), (wide, second) = found
    assert narrow != wide
    np.testing.assert_array_equal(table(first), table(second))


@pytest.mark.parametrize(
    "law", [f"w = v + 5\nbeta = where(h > 50, {LAW}, 1e-3*integral(w) + lag(w, 2) + beta/2)", LAW]
)
def test_a_long_monte_carlo_compiles_its_law_and_keeps_the_bits(law, monkeypatch):
    monkeypatch.setattr(phase_kernel, "_INTERPRETED_STEPS", 1000)
    monkeypatch.setattr(phase_kernel, "_MONTE_CARLO", 50)
    problem = load_problem(*CASES["held"][:2])
    simulator = Simulator(problem)
    (program,) = simulator.compile(read_law(problem, law).program)
    rows = program.constants * np.array([[1.0], [1.001]])
    first, second = (simulator.run([program], rows, Flights(5, 0, 59, True)) for _ in range(2))
    assert simulator.kernels[0]._law_addresses and np.isfinite(first[0].end).all()
    np.testing.assert_array_equal(table(first), table(second))


def test_a_trace_belongs_to_its_own_law_and_flight():
    simulator, programs, constants = prepare(*CASES["held"])
    rows, recording = constants * np.linspace(1, 1.001, 3)[:, None], Recording(2, 30, 100)
    (together,) = simulator.run(programs, rows, Flights(5, 0, 127, True), True, recording)
    for row in range(3):
        (alone,) = simulator.run(programs, rows[[row]], Flights(5, 0, 2, True), True, recording)
        np.testing.assert_array_equal(together.trace[row], alone.trace[0])


def test_one_flight_of_a_monte_carlo_can_be_flown_again():
    problem = load_problem("lunar-descent", SHAKEN)
    law = read_law(problem, LAW)
    many, one = fly_many(problem, law, 3, 100, 70), fly(problem, law, 3, 169)
    assert one.state == {name: values[69] for name, values in many.state.items()}
    assert len(set(many.state["m"])) == 70


def test_coarse_steps_keep_the_spread_that_the_noise_causes():
    simulator, programs, constants = prepare("lunar-descent", {}, "2.9 - 0.0007*t")
    fine, coarse = (
        simulator.run(programs, constants[None], Flights(1, 0, 2000, True, stride))[0]
        for stride in (1, 8)
    )
    assert coarse.steps.mean() < fine.steps.mean() / 5
    t_u_v = [0, 2, 3]
    assert coarse.end[:, t_u_v].std(axis=0) == pytest.approx(
        fine.end[:, t_u_v].std(axis=0), rel=0.1
    )


HELD = """
format = 1
parameters.gust = 0
states.x = { initial = 1, rate = "q + gust" }
controls.q = { min = -1, max = 1 }
end.time = 6
cost.final = "x"
law.period = 0.5
simulation.step = "0.5/48"
disturbances = { period = 0.125, noise.gust.absolute = 0.1 }
"""


def test_a_stride_within_the_period_keeps_the_samples_and_the_noise():
    problem = problem_from_text(HELD, "held")
    simulator = scorer_for(problem).simulator
    assert coarse_strides(simulator) == [4, 2, 1]  # with 8, a step would span two gusts
    programs = simulator.compile(read_law(problem, "-0.4*x").formulas)

    def ends(disturbed, stride):
        flights = Flights(3, 0, 5, disturbed, stride)
        (result,) = simulator.run(programs, programs[0].constants[None], flights)
        assert result.steps == pytest.approx(12 * 48 / stride)
        return result.end[:, 1]

    assert ends(False, 4) == pytest.approx((1 - 0.4 * 0.5) ** 12)
    assert ends(True, 4) == pytest.approx(ends(True, 1))
    assert np.ptp(ends(True, 4)) > 0.01


def test_free_parameters_follow_the_constants():
    problem = load_problem("lunar-pinpoint")
    simulator = scorer_for(problem).simulator
    programs = simulator.compile(read_law(problem, {"theta": "0", "psi": "0", "F": "0"}).formulas)
    rows = np.array([[0, 0, 0, 31.0, 39.0], [0, 0, 0, 38.0, 32.0]])
    (result,) = simulator.run(programs, rows, Flights(), True, Recording(1, 1, 1))
    x, y, z = result.trace[:, 0, 0, 1:4].T
    angles = np.degrees([np.arctan2(z, x), np.arccos(y / 1753e3)]).T
    assert angles == pytest.approx(rows[:, 3:])
