"""Poles and margins, against python-control on models that are linearised by hand."""

import math

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings

from psp_control.simulation.analysis.envelope import envelope_of
from psp_control.simulation.analysis.equilibrium import equilibrium_of
from psp_control.simulation.analysis.holding import holding
from psp_control.simulation.analysis.loop import is_stable, loop_of
from psp_control.simulation.plants.simulator import Flights
from psp_control.simulation.problem.laws import make_law, read_law
from psp_control.simulation.structure.regulation import regulation_of
from tests.formulas import formulas
from tests.loops import radius
from tests.regulators import ATTITUDE, CAR, HEATER, HOVER, LUCKY_CARTPOLE, plant, with_law


def motor():
    inertia, friction, constant, resistance = 3.2284e-6, 3.5077e-6, 0.0274, 4
    damping = (constant**2 / resistance + friction) / inertia
    a = [[0, 1, 0], [0, -damping, 0], [1, 0, 0]]
    return a, [[0], [constant / resistance / inertia], [0]], [[-23.75, -0.14803, -423.32]], 0.001


def cartpole():
    inertia = 0.5 * (4 / 3 - 0.1 / 1.1)
    spin_a, spin_f, lever = 9.8 / inertia, -1 / 1.1 / inertia, 0.1 * 0.5 / 1.1
    a = np.zeros((6, 6))
    a[0, 1] = a[2, 3] = 1
    a[1, 2], a[3, 2] = -lever * spin_a, spin_a
    a[4, 0], a[4, 4], a[5, 2], a[5, 5] = 25, -25, 25, -25
    b = [[0], [1 / 1.1 - lever * spin_f], [0], [spin_f], [0], [0]]
    dx, da = 4.0286 * 25, 9.6475 * 25
    return a, b, [[2.8403 + dx, 0, 38.779 + da, 0, -dx, -da]], 0.02


def quadrotor():
    a, b = np.zeros((6, 6)), np.zeros((6, 2))
    a[0, 1] = a[2, 3] = a[4, 5] = 1
    a[1, 4] = 9.8
    b[3], b[5] = 1 / 0.027, np.array([-1, 1]) * 0.0397 / math.sqrt(2) / 1.4e-5
    lift = np.array([0, 0, -0.09, -0.055, 0, 0])
    tilt = np.array([0.029283, 0.023217, 0, 0, 0.07585, 0.011073])
    return a, b, [lift + tilt, lift - tilt], 0.02


def dead_time():
    """y = Pade(u)/(s + 2), then the integral of -y."""
    section = ct.tf(*ct.pade(1, 2))
    lag = ct.ss(section * section * ct.tf(1, [1, 2]))
    a = np.block([[lag.A, np.zeros((5, 1))], [-lag.C, np.zeros((1, 1))]])
    return a, [*lag.B, [0]], [[*(-1.1602 * lag.C[0]), 0.66836]], 0.05


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("motor-reduced", motor),
        ("cartpole-positions", cartpole),
        ("planar-quadrotor", quadrotor),
        ("dead-time", dead_time),
    ],
)
def test_poles_and_margins_agree_with_python_control(name, model):
    a, b, gains, period = map(np.array, model())
    held = ct.c2d(ct.ss(a, b, gains, 0), float(period))
    rest = equilibrium_of(*with_law(name))
    poles = ct.feedback(held, np.eye(len(gains)), sign=1).poles()
    assert np.sort_complex(rest.poles) == pytest.approx(np.sort_complex(poles), abs=1e-6)
    assert rest.stable and rest.spectral_radius == pytest.approx(abs(poles).max())
    for j, control in enumerate(rest.gain_margin):
        others = np.diag(np.arange(len(gains)) != j).astype(float)
        loop = -ct.feedback(held, others, sign=1)[j, j]
        frequencies = np.geomspace(1e-4, 1, 2000) * math.pi / period
        response = ct.frd(loop, frequencies * (1 - 1e-9))
        factors, phases, _, _, crossovers, _ = ct.stability_margins(response, returnall=True)
        at_nyquist = loop(-1).real  # python-control leaves out a crossing at the very end
        factors = [*factors, -1 / at_nyquist if at_nyquist < 0 else math.inf]
        low = max((k for k in factors if k < 1), default=0)
        expected = (low, min(k for k in factors if k > 1))
        assert rest.gain_margin[control] == pytest.approx(expected, rel=1e-3, abs=1e-4)
        delay = min(np.radians(phases % 360) / crossovers)
        assert rest.delay_margin[control] == pytest.approx(
            delay, abs=float(period)
        )  # for whole samples
        near, beyond = (
            rest.delay_margin[control] * np.eye(len(gains))[j] * k for k in (0.999, 1.001)
        )
        assert radius(a, b, gains, period, near) < 1 < radius(a, b, gains, period, beyond)


def test_a_continuous_loop_in_closed_form():
    """(2 s + 1)/s^2 crosses over at w^2 = 2 + sqrt(5), with a phase margin of atan(2 w)."""
    rest = equilibrium_of(*with_law("double-integrator", "-x - 2*v"))
    crossover = math.sqrt(2 + math.sqrt(5))
    assert rest.poles == pytest.approx([-1, -1], abs=1e-4)
    assert rest.gain_margin == {"u": (0, math.inf)}
    assert rest.delay_margin["u"] == pytest.approx(math.atan(2 * crossover) / crossover)


def test_the_cartpole_that_only_crosses_its_target_is_unstable():
    problem, law = with_law("cartpole-positions", LUCKY_CARTPOLE)
    rest = equilibrium_of(problem, law)
    assert not rest.stable and not is_stable(problem, law) and rest.gain_margin == {}
    assert np.log(rest.poles[0]) / 0.02 == pytest.approx(0.015 + 0.473j, abs=2e-3)
    assert rest.offset["x"] == pytest.approx(0.091, abs=1e-3)


def test_gains_are_checked_against_the_margins():
    problem, law = with_law("cartpole-positions")  # its margins are 0.460 and 7.15
    loop = loop_of(problem, law)
    assert loop.stable_with({"F": (0.47, 7.1)})
    assert not loop.stable_with({"F": (0.45, 2)}) and not loop.stable_with({"F": (0.5, 7.2)})


def test_a_proportional_law_rests_with_an_offset_and_without_the_integrator():
    """y = u/2 and u = 1.5 (1 - y) give e = 4/7."""
    rest = equilibrium_of(*with_law("dead-time", "1.5*e"))
    assert rest.stable and len(rest.poles) == 5 and rest.offset["e"] == pytest.approx(4 / 7)


@pytest.mark.parametrize(
    ("text", "law", "polynomial"),
    [
        (ATTITUDE, "-4*q1 - 3*w", [1, 3, 2]),
        (HOVER, "m*(4.9e12/r^2 - 0.02*(r - 1737130) - 0.3*v)", [1, 0.3, 0.02]),
        (CAR.replace("0.1 }\ndist", "0 }\ndist"), "e + 0.2*z", [1, 1.1, 0.2]),
        (HEATER, "55 - T", [1, 0.1]),
    ],
    ids=["conserved norm", "mass", "position", "saturated"],
)
def test_what_drifts_or_is_conserved_gives_no_pole(text, law, polynomial):
    problem = plant(text)
    rest = equilibrium_of(problem, read_law(problem, law))
    assert rest.stable and np.poly(rest.poles) == pytest.approx(polynomial, rel=1e-5)
    assert rest.remarks


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e7])
def test_scales_and_dry_friction(scale):
    problem = plant(
        """parameters.s = 1
        states.x = { initial = "2*s", rate = "v" }
        states.v = { initial = 0, rate = "u - x - 0.01*s*sign(v)" }
        controls.u = { min = "-9*s", max = "9*s" }
        end.time = 20
        cost.running = "(x - 3*s)^2"
        law.period = 0""",
        s=scale,
    )
    assert regulation_of(problem).controls == pytest.approx([3 * scale])
    rest = equilibrium_of(problem, read_law(problem, "3*s - 5*s*tanh(x/s - 3) - 5*v"))
    assert rest.state / scale == pytest.approx([3, 0], abs=1e-6)
    assert rest.poles == pytest.approx([-2, -3], rel=1e-5)


@pytest.mark.parametrize(
    ("law", "stable", "remark"),
    [
        ("-x - v + 0.5*abs(x)", True, "kink"),
        ("-x - v + 1.5*abs(x)", False, "kink"),  # it pushes x away on one side
        ("-sign(x + v)", False, "jumps"),
        ("-x - sqrt(v)", False, "not finite"),
        ("-v", False, ""),
        ("-x", False, ""),
        ("-x^3 - v", False, ""),
    ],
)
def test_laws_that_are_rough_or_idle_at_rest(law, stable, remark):
    problem, law = with_law("double-integrator", law)
    rest = equilibrium_of(problem, law)
    assert rest.stable == is_stable(problem, law) == stable and remark in " ".join(rest.remarks)


@pytest.mark.parametrize(
    ("law", "integral"),
    [
        ("max(2*e + 0.2*z - 0.1, 0)", lambda u: (u + 0.1) / 0.2),
        ("0.5 + 0.5*tanh(9*e + z + 8)", lambda u: math.atanh(2 * u - 1) - 8),
    ],
)
def test_a_law_that_is_flat_where_its_integrator_starts(law, integral):
    rest = equilibrium_of(*with_law("cruise-hill", law))
    assert rest.stable and rest.state == pytest.approx([20, integral(rest.controls[0])])


def test_a_stable_equilibrium_elsewhere_does_not_count():
    assert is_stable(*with_law("pendulum", "-15*s - 3*w"))
    assert not is_stable(*with_law("pendulum", "-w"))
    problem, law = with_law("double-integrator", "5 - x - v")
    assert equilibrium_of(problem, law).stable and not is_stable(problem, law)
    assert equilibrium_of(*with_law("double-integrator", "1 + x^2")) is None


@pytest.mark.filterwarnings("error")
@settings(max_examples=150)
@given(formulas(["e", "w", "z"]))
@pytest.mark.slow
def test_any_law_gets_an_answer(formula):
    problem, _ = with_law("motor-reduced")
    law = make_law(problem, [formula])
    rest = equilibrium_of(problem, law)
    assert is_stable(problem, law) == bool(rest and rest.stable and rest.near)
    assert holding(problem, law, Flights(0, 0, 2, True)).shape == (2,)
    envelope = envelope_of(problem, law)
    for name, (low, high) in envelope.box.items():
        assert -math.inf < low <= envelope.reached[name][0] <= envelope.reached[name][1] <= high
        assert low < high < math.inf
