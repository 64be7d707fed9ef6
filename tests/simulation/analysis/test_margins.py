"""Margins against python-control, on loops that are built here from their matrices."""

import math

import control as ct
import numpy as np
import pytest

from psp_control.psp.formula.nodes import constants_of
from psp_control.simulation.analysis.equilibrium import equilibrium_of
from psp_control.simulation.analysis.margins import margins_of
from psp_control.simulation.analysis.operating_points import OperatingPoints
from tests.loops import crossings
from tests.regulators import closed, plant

H, ORDER = 0.05, 4


def random_loop(seed):
    """A resonance and two real poles, one often unstable, under LQR on its sampled model.

    By the seed it has two controls, a delay of whole samples, and an integral and a lag.
    """
    rng, controls = np.random.default_rng(seed), 1 + seed % 2
    late, remembers = (0, 1, 3)[seed % 3], seed % 4 < 2
    w, damping = rng.uniform(4, 20), 10 ** rng.uniform(-2.5, -1)
    a = np.diag([rng.uniform(-1, 1), -rng.uniform(1, 5), -damping * w, -damping * w])
    a[0, 1], a[2, 3], a[3, 2] = 1, w, -w
    b = rng.normal(size=(ORDER, controls))
    held = ct.c2d(ct.ss(a, b, np.eye(ORDER), 0), H)
    gains = ct.dlqr(held, np.eye(ORDER), 10 ** rng.uniform(-0.5, 1) * np.eye(controls))[0]
    xs, us = [f"x{k}" for k in range(ORDER)], [f"u{j}" for j in range(controls)]

    def total(factors, terms):
        return " + ".join(f"{f!r}*{x}" for f, x in zip(factors.tolist(), terms, strict=True))

    delayed = [f"delay({u}, {late * H})" for u in us]
    lines = [
        f'states.{x} = {{ initial = 1, rate = "{total(np.append(*row), xs + delayed)}" }}'
        for x, *row in zip(xs, a, b, strict=True)
    ]
    lines += [f"controls.{u} = {{ min = -50, max = 50 }}" for u in us]
    lines += ["end.time = 20", f"law.period = {H}"]
    lines += [f'cost.running = "{" + ".join(f"{name}^2" for name in xs + us)}"']
    law = {u: total(-row, xs) for u, row in zip(us, gains, strict=True)}
    frequencies = np.geomspace(1e-9, 1, 15_000) * math.pi / H
    frequencies = np.union1d(frequencies, w * np.linspace(0.8, 1.2, 4000))
    z = np.exp(1j * H * frequencies)
    feedback = np.repeat(gains[:, :, None], len(z), axis=2).astype(complex)
    if remembers:
        first, share = gains[0, 0].item(), 1 - math.exp(-H / 0.3)
        law["u0"] += f" - {0.05 * first!r}*integral(x0) - 0.1*lag(x2, 0.3)"
        feedback[0, 0] += 0.05 * first * H / (z - 1)
        feedback[0, 2] += 0.1 * share * z / (z - 1 + share)
    poles, modes = np.linalg.eig(held.A)
    response = np.einsum(
        "ik,kj,kf->ijf", modes, np.linalg.solve(modes, held.B), 1 / (z - poles[:, None])
    )
    loop = np.einsum("ikf,kjf->ijf", feedback, response) / z**late
    return closed(plant("\n".join(lines)), law), frequencies, loop


def broken_at(loop, j):
    if len(loop) == 1:
        return loop[0, 0]
    return loop[j, j] - loop[j, 1 - j] * loop[1 - j, j] / (1 + loop[1 - j, 1 - j])


def reference(frequencies, response):
    """The figures in the order of `margins.Figures`, and the number of crossovers."""
    factors, phases, crossovers = crossings(frequencies, response)
    # python-control leaves out the crossings at the very ends.
    ends = [-1 / x.real for x in response[[0, -1]] if abs(np.angle(-x)) < 0.05]
    factors = np.array([0, *factors, *ends, math.inf])
    worst = np.argmin(abs(phases)) if len(phases) else None
    sensitivity = 1 / (1 + response)
    return (
        factors[factors < 1].max(),
        factors[factors > 1].min(),
        math.inf if worst is None else abs(phases[worst]),
        math.nan if worst is None else crossovers[worst],
        min(np.radians(phases % 360) / crossovers, default=math.inf),
        1 / abs(sensitivity - 0.5).max(),
        abs(sensitivity).max(),
    ), len(phases)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_margins_of_many_loops():
    seen = []
    for seed in range(28):
        (problem, law), frequencies, loop = random_loop(seed)
        if (margins := (rest := equilibrium_of(problem, law)).margins) is None:
            continue
        row = np.array([[x for formula in law.formulas for x in constants_of(formula)]])
        quick, unstable = OperatingPoints(problem).shortfalls(law.program, {}).figures(row)
        assert not unstable.any()
        # python-control knows no part of a sample, so its delay margin is that of whole ones.
        whole = margins_of([rest.loop], problem.control_names, precision=None)
        for j, u in enumerate(margins.gain_margin):
            expected, crossovers = reference(frequencies, broken_at(loop, j))
            others = (
                "phase_margin",
                "crossover",
                "delay_margin",
                "disk_margin",
                "sensitivity_peak",
            )
            found = [*margins.gain_margin[u], *[getattr(whole, key)[u] for key in others]]
            assert found == pytest.approx(expected, rel=2e-3, abs=1e-3, nan_ok=True), seed
            estimates = [figure[0, 0, j] for figure in quick[: len(expected)]]
            assert estimates == pytest.approx(expected, rel=0.04, abs=1e-2, nan_ok=True), seed
        seen.append((expected[0] > 1e-3, crossovers > 1, seed % 3 > 0, law.memory, j))
    assert len(seen) >= 20 and np.count_nonzero(seen, axis=0).min() >= 4


@pytest.mark.skipif(not hasattr(ct, "disk_margins"), reason="python-control is too old")
def test_the_disk_margin_of_one_control():
    problem = plant("""states.x = { initial = 1, rate = "v" }
        states.v = { initial = 0, rate = "a" }
        states.a = { initial = 0, rate = "10*(u - a)" }
        controls.u = { min = -9, max = 9 }
        end.time = 20
        cost.running = "x^2 + u^2"
        law.period = 0""")
    loop = ct.tf([30, 40], [1, 10, 0, 0])
    expected = ct.disk_margins(loop, np.geomspace(0.01, 100, 2000))[0]
    margins = equilibrium_of(*closed(problem, "-4*x - 3*v")).margins
    assert [margins.disk_margin["u"], margins.joint_disk_margin] == pytest.approx(
        [expected] * 2, 1e-4
    )


def test_the_spinning_satellite_bears_little_in_both_loops_at_once():
    """Zhou, Doyle and Glover's example. Each loop alone is 1/s. Together they bear 0.0998."""
    problem = plant("""definitions = { y1 = "w1 + 10*w2", y2 = "w2 - 10*w1" }
        states.w1 = { initial = 1, rate = "10*w2 + u1" }
        states.w2 = { initial = 0, rate = "-10*w1 + u2" }
        controls = { u1 = { min = -9, max = 9 }, u2 = { min = -9, max = 9 } }
        end.time = 20
        cost.running = "w1^2 + w2^2 + u1^2 + u2^2"
        law = { inputs = ["y1", "y2"], period = 0 }""")
    margins = equilibrium_of(*closed(problem, {"u1": "-y1", "u2": "-y2"})).margins
    s = 1j * np.geomspace(1e-3, 1e3, 5000)
    # S - 1/2 is normal, so its structured singular value is its largest eigenvalue.
    joint = 1 / np.max([abs((s + sign * 10j) / (s + 1) - 0.5) for sign in (1, -1)])
    assert margins.disk_margin == pytest.approx({"u1": 2, "u2": 2}, rel=1e-4)
    assert margins.joint_disk_margin == pytest.approx(joint, rel=1e-4)
    assert joint == pytest.approx(0.0998, abs=1e-3)
