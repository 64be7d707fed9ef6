"""Observers, notches and anti-windup: their design, and how they are judged."""

import control
import numpy as np
import pytest

from psp_control import InputError, analyze, load_problem, prove, simulate, validate
from psp_control.experiments.analysis.soundness import soundness
from psp_control.experiments.storage.subject import load_subject
from psp_control.simulation.analysis import stress
from psp_control.simulation.baseline.classical import classical_baseline
from psp_control.simulation.plants.flight import fly_many
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.search.other_loads import load_trials
from tests.regulators import case, case_file, checks_of, plant

MASS = """
states.x = { initial = 0, rate = "v" }
states.v = { initial = 0, rate = "u" }
definitions.e = "1 - x"
controls.u = { min = -100, max = 100 }
end.time = 12
targets.e = { value = 0, tolerance = 0.05 }
cost.running = "e^2 + 0.01*u^2"
law = { inputs = ["e", "v"], period = 0.002 }
disturbances.sensor_noise.v = { absolute = 0.01, distribution = "normal" }
"""
MEMORISING = """
A = 0.08647*derivative(e, 0.02654)
u = where(e > 0.07983, e + A + 0.3266,
          0.5441*tanh(1.774*e) + 4.845*integral(lag(e, 0.02913)) + 1.153*A - 0.01594)
"""


def two_mass_loop(law, k):
    """By python-control, from matrices that are written apart from the problem file."""
    shaft = np.array([k, 0.004, -k, -0.004, 0])
    a = [[0, 1, 0, 0, 0], ([0, -0.002, 0, 0, 1] - shaft) / 0.002, [0, 0, 0, 1, 0], shaft / 0.004]
    drive = control.ss([*a, [0, 0, 0, 0, -500]], [[0]] * 4 + [[500]], [[0, 0, 1, 0, 0]], 0)
    system = law.to_control()
    memory = system.dynamics(0, np.zeros(system.nstates), [0])
    linear = control.linearize(system, memory, [0])
    return control.ss(linear.A, linear.B, linear.C, linear.D, 0.002) * drive.sample(0.002)


def margins_by_python_control(loop):
    speeds = np.geomspace(0.01, 0.999 * np.pi / loop.dt, 4000)
    response = control.frd(loop(np.exp(1j * speeds * loop.dt)), speeds)
    gains, phases, *_ = control.stability_margins(response, returnall=True)
    return min(max(gain, 1 / gain) for gain in gains), min(abs(phases))


@pytest.mark.slow
def test_the_baseline_of_one_noisy_sensor_is_an_observer_with_its_margins():
    problem = case("two-mass")
    law = classical_baseline(problem)
    flown = fly_many(problem, law, 0, 0, 200)
    assert law.memory <= 5 and flown.success.all() and flown.cost.mean() < 3.6  # a PID costs 70
    for k in (18, 22):
        gain, phase = margins_by_python_control(two_mass_loop(law, k))
        assert gain >= 2 and phase >= 35


@pytest.mark.slow
def test_a_sine_in_the_plant_gets_a_resonator_at_its_frequency():
    law = classical_baseline(case("resonant"))
    assert "resonator(e, 314.159" in str(law) and simulate(case("resonant"), law).success


def test_a_typed_notch_has_the_textbook_figures():
    problem, text = case("notch"), "0.6*notch(e, wn, wn)"
    margins = soundness(problem, read_law(problem, text)).equilibrium.margins
    assert simulate(problem, text).cost < 0.0366  # which a notch that starts from rest costs
    assert margins.phase_margin["u"] == pytest.approx(54, abs=1)
    assert margins.gain_margin["u"][1] == pytest.approx(3.9, abs=0.1)


def test_a_system_of_python_control_is_a_law_with_its_own_margins():
    s = control.tf("s")
    controller = (0.9 + 2 / s + 0.1 * s / (0.02 * s + 1)).sample(0.002, "bilinear")
    problem = case("two-mass")
    law = load_subject(problem, controller).law
    wave = np.sin(np.arange(50.0)) / 10
    stepping = law.controller()
    assert [stepping.step(e) for e in wave] == pytest.approx(
        control.forced_response(controller, U=wave).outputs, abs=1e-9
    )
    margins = soundness(problem, law).equilibrium.margins
    gain, phase = margins_by_python_control(two_mass_loop(law, 20))
    assert margins.phase_margin["u"] == pytest.approx(phase, abs=0.1)
    assert margins.gain_margin["u"][1] == pytest.approx(gain, rel=0.01)


@pytest.mark.parametrize(
    "system, cause",
    [
        (control.tf([1], [1, -0.5], 0.1), "dt=0.1"),
        (control.tf([1, 0], [1]), "more zeros than poles"),
        (control.ss([], [], [], [[1, 2]]), "2 input"),
    ],
)
def test_a_system_that_does_not_fit_is_refused(system, cause):
    with pytest.raises(InputError, match=cause):
        simulate(case("two-mass"), system)


def test_wind_up_behind_a_clip_is_found_and_its_mend_works():
    check = checks_of(case("cascade"), "10*(clip(2*e + 0.5*integral(e), -2, 2) - v)")["Wind-up"]
    assert check.status == "caution"
    line, use = check.text.partition("write ")[2].removesuffix(".").split(", and then use ")
    mended = f"{line}; a = 10*({use} - v)"
    assert simulate(case("cascade"), mended).trajectory["x"].max() == pytest.approx(20.07, abs=0.01)
    assert checks_of(case("cascade"), mended)["Wind-up"].status == "pass"


def test_a_clipped_integral_is_told_to_clamp_itself():
    check = checks_of(case("stalled"), "2*e + clip(10*integral(e), -2, 2)")["Wind-up"]
    assert check.status == "caution" and "integral(10*e, -2, 2)" in check.text
    path = simulate(case("stalled"), "2*e + integral(10*e, -2, 2)").trajectory
    assert path["t"][abs(path["e"]) > 0.02].max() == pytest.approx(5.69, abs=0.01)


def test_the_response_is_that_of_a_second_order_loop():
    """x'' + 2 x' + 4 x = 4 has a damping ratio of a half."""
    found = soundness(plant(MASS), read_law(plant(MASS), "4*e - 2*v"))
    response, step = found.summary()["response"], control.tf([4], [1, 2, 4])
    assert response["overshoot"] == pytest.approx(np.exp(-np.pi / np.sqrt(3)), abs=2e-3)
    settles = control.step_info(step, np.linspace(0, 12, 6000))["SettlingTime"]
    assert response["settling_time"] == pytest.approx(settles, abs=0.02)
    assert response["command_noise"]["u"] == pytest.approx(2 * 0.01, rel=0.03)
    bandwidth = control.bandwidth(control.tf([2, 4], [1, 2, 4]))
    assert found.equilibrium.margins.bandwidth["u"] == pytest.approx(bandwidth, rel=0.01)


@pytest.mark.parametrize(
    "name, met, missed",
    [
        ("overshoot", 0.17, 0.15),
        ("requirements.settling_time", 4.2, 3.9),
        ("bandwidth", 3.5, 3.8),
        ("command_noise.u", 0.022, 0.018),
    ],
)
def test_a_requirement_that_is_set_is_judged(name, met, missed):
    for value, status in ((met, "pass"), (missed, "fail")):
        assert checks_of(plant(MASS, **{name: value}), "4*e - 2*v")["Requirements"].status == status


def test_set_changes_the_period_unless_a_parameter_has_its_name():
    assert plant(MASS, period=0.01).period == 0.01
    assert plant(f"parameters.period = 1\n{MASS}", period=0.01).period == 0.002
    assert plant(f"parameters.period = 1\n{MASS}", **{"law.period": 0.01}).period == 0.01
    with pytest.raises(InputError, match=r"no such requirement.*overshoot"):
        plant(MASS, **{"requirements.overshot": 0.1})
    with pytest.raises(InputError, match="no input has noise"):
        analyze(load_problem(case_file("notch"), {"command_noise": 1}), "0.1*e")


def test_a_load_is_tried_at_other_sizes_and_times():
    titles = [kind.title for kind in load_trials(case("two-mass"))]
    assert titles == [
        "TL reversed (TL = -0.3)",
        "TL halved (TL = 0.15)",
        "TL tripled (TL = 0.9)",
        "the first jump after 0.1 in place of 1",
        "the first jump after 2 in place of 1",
    ]


@pytest.mark.slow
def test_a_law_that_has_overfitted_its_load_fails(tmp_path, monkeypatch, no_optimum, no_pictures):
    monkeypatch.setattr(stress, "_MOST_FLIGHTS", 100)  # where it breaks is not judged
    report = validate(case("two-mass"), MEMORISING, out=tmp_path, runs=200, jobs=1)
    (found,) = report.summary()["laws"]
    (check,) = (check for check in found["checks"] if check["title"] == "Other loads and steps")
    assert (found["verdict"], check["status"]) == ("fail", "fail") and "TL" in check["fault"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "law", ["-notch(x, 20, 5) - resonator(x, 3)", "s = integral(-x - s); u = s - wrap(x)"]
)
def test_a_proof_covers_the_new_operators(law):
    text = """
    states.x = { initial = 0.1, rate = "u - x" }
    controls.u = { min = -5, max = 5 }
    end.time = 20
    targets.x = { value = 0, tolerance = 0.05 }
    cost.running = "x^2"
    law.period = 0.05
    """
    assert prove(plant(text), law, time_limit=2, jobs=1).summary()["proved"]
