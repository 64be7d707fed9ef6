"""Loops with dead time, against exact models that are written here."""

import math

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import lambertw

from psp_control.simulation.analysis.equilibrium import equilibrium_of
from psp_control.simulation.analysis.loop import is_stable
from tests.regulators import case, closed, plant

RESONANT = """
parameters = { early = 0, late = 0, inner = 0, w = 1, damping = 0.01, h = 0.1 }
definitions.seen = "delay(y + r, late)"
states.d = { initial = 0, rate = "5*(delay(u, early) - d)" }
states.y = { initial = 1, rate = "-y + delay(d, inner)" }
states.q = { initial = 0, rate = "w*r" }
states.r = { initial = 0, rate = "-w*q - 2*damping*w*r + w*delay(d, inner)" }
controls.u = { min = -10, max = 10 }
end.time = 10
cost.running = "y^2 + q^2 + u^2"
law = { inputs = ["seen"], period = "h" }
"""
OWN_DELAY = """
parameters = { pull = 1, lag = 1, h = 0.1 }
states.x = { initial = 1, rate = "u - pull*delay(x, lag)" }
controls.u = { min = -10, max = 10 }
end.time = 10
cost.running = "x^2 + u^2"
law.period = "h"
"""


def rates(w, damping):
    """Of d, y, q, r, and then u."""
    found = np.zeros((5, 5))
    found[0, [0, 4]], found[1, :2], found[2, 3] = (-5, 5), (1, -1), w
    found[3, :4] = w, 0, -w, -2 * damping * w
    return found


def shift_register(w, damping, h, lag, gain):
    """In a single loop the delays add up, so one modified z-transform is exact."""
    whole, part = divmod(lag / h, 1)
    first, second = (expm(rates(w, damping) * h * share)[:4] for share in (part, 1 - part))
    step = np.eye(5 + int(whole) + 1, k=-1)  # the states, the command, and its past
    step[:5] = 0
    step[:4, :4] = second[:, :4] @ first[:, :4]
    step[:4, -2], step[:4, -1] = second[:, 4], second[:, :4] @ first[:, 4]
    step[:, [1, 3]] -= gain * step[:, [4]]
    return abs(np.linalg.eigvals(step)).max()


@pytest.mark.parametrize("seed", range(30))
def test_random_resonant_loops_have_the_radius_of_a_shift_register(seed):
    rng = np.random.default_rng(seed)
    lags = rng.uniform(0, 1, 3) * rng.permutation([1, *rng.integers(0, 2, 2)])
    h = rng.choice([0.02, 0.05, 0.125])
    lags = np.ceil(lags / h) * h if seed % 5 == 0 else lags
    w, damping = rng.uniform(1, 100) / lags.sum(), 10 ** rng.uniform(-3, -1)
    gain = float(damping * w / 5 * 10 ** rng.uniform(-0.3, 1))
    given = dict(zip(("early", "late", "inner"), lags, strict=True))
    loop = closed(plant(RESONANT, **given, w=w, damping=damping, h=h), f"-{gain!r}*seen")
    rest, radius = equilibrium_of(*loop), shift_register(w, damping, h, lags.sum(), gain)
    assert rest.spectral_radius == pytest.approx(radius, abs=1e-7)
    assert rest.stable == is_stable(*loop) == (radius < 1)
    if rest.stable:
        most = gain * rest.gain_margin["u"][1]
        radii = [shift_register(w, damping, h, lags.sum(), most * f) for f in (0.5, 0.999, 1.001)]
        assert max(radii[:2]) < 1 < radii[2]


@pytest.mark.parametrize("seed", range(8))
def test_random_continuous_loops_are_stable_as_nyquist_says(seed):
    rng = np.random.default_rng(seed)
    lag, damping = rng.uniform(0.5, 1.5), 10 ** rng.uniform(-3, -2)
    w = rng.uniform(20, 100) / lag
    gain = float(damping * w * rng.uniform(0.5, 0.9))
    s = 1j * np.union1d(np.linspace(0, 3 * w, 20_000), w + damping * w * np.linspace(-30, 30, 999))
    response = 5 / (s + 5) * (1 / (s + 1) + w * s / (s**2 + 2 * damping * w * s + w**2))
    turned = np.unwrap(np.angle(1 + gain * response * np.exp(-s * lag)))[-1]
    problem = plant(RESONANT, early=lag, w=w, damping=damping, h=0)
    assert is_stable(*closed(problem, f"-{gain!r}*seen")) == (abs(turned) < math.pi)


def test_a_resonance_behind_a_long_delay():
    rest = equilibrium_of(*closed(case("pade-resonance"), "-0.5*seen"))
    assert not rest.stable and rest.spectral_radius == pytest.approx(1.001172, abs=1e-6)
    rest = equilibrium_of(*closed(case("pade-resonance", lag=1.0), "-0.5*seen"))
    assert rest.delay_margin["u"] == pytest.approx(0.035, abs=5e-4)


@pytest.mark.parametrize(("lag", "h"), [(1, 0.1), (0.73, 0.1), (0.04, 0.1), (1.7, 0.25), (1, 0)])
def test_a_plant_that_feeds_back_through_its_own_delay(lag, h):
    """s + exp(-s lag) = 0 has the root W(-lag)/lag."""
    rest = equilibrium_of(*closed(plant(OWN_DELAY, lag=lag, h=h), "0"))
    root = lambertw(-lag) / lag
    assert rest.poles[0] == pytest.approx(np.exp(root * h) if h else root, abs=1e-7)
    assert rest.stable == (lag < math.pi / 2)


def test_a_delay_of_thousands_of_samples():
    """Sampled this fast, u = -k x behind a delay of 3 has nearly the continuous root."""
    text = OWN_DELAY.replace("u - pull*delay(x, lag)", "delay(u, lag)")
    problem, h = plant(text, lag=3, h=0.002), 0.002
    rest = equilibrium_of(*closed(problem, "-0.4*x"))
    assert np.log(rest.poles[0]) / h == pytest.approx(lambertw(-1.2) / 3, abs=1e-3)
    assert rest.gain_margin["u"][1] == pytest.approx(math.pi / 2 / 1.2, rel=1e-3)
    assert not is_stable(*closed(problem, "-0.53*x"))


def test_a_model_that_cannot_hold_is_never_called_stable():
    """The delayed pull is strong up to a frequency times delay of thousands."""
    rest = equilibrium_of(*closed(plant(OWN_DELAY, pull=900, lag=5, h=0), "-1000*x"))
    assert not rest.known and not rest.stable
