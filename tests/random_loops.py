"""Random loops with a delay, a quantiser, a varying gain, several parameters and a thin constraint.

Each is judged by the product, and then attacked by a simulation and by poles that are written here.
`python -m tests.random_loops 300` counts the false passes and the false fails of so many.
"""

import itertools
import sys
from collections import Counter
from typing import NamedTuple

import numpy as np

import psp_control
from psp_control.experiments.analysis.soundness import soundness
from tests.loops import radius
from tests.regulators import closed, plant

END, TOLERANCE, POST = 20.0, 0.02, 0.03
PARTS = 10  # of a period, in which the simulation steps
INSIDE = 0.97  # of a stated margin
SPARE = 1.05  # on the requirements: a loop that has so much must not fail
TEXT = """definitions.q = "1 + peak*exp(-((t - when)/width)^2) + ripple*sin(pace*t)"
    definitions.h = "1 + together*k1*k2 + inside*exp(-((k1 - middle)/0.3)^2)"
    states.x = {{ initial = 1, rate = "v" }}
    states.v = {{ initial = 0, rate = "-stiffness*x - damping*v + q*h*delay(u, late)" }}
    definitions.seen = "{seen}"
    controls.u = {{ min = -1000, max = 1000 }}
    end.time = {END}
    targets.x = {{ value = 0, tolerance = {TOLERANCE} }}
    constraints.post = {{ formula = "hypot(30*(t - moment), x - side)", min = {POST} }}
    cost.running = "x^2"
    law = {{ inputs = ["seen", "v"], period = {period} }}
    requirements = {{ gain_margin = {gain_margin}, delay_margin = {delay_margin} }}
    disturbances.dispersion = {{ k1.absolute = 1, k2.absolute = 1 }}
    disturbances.resolution.seen = {resolution}
    parameters = {{ k1 = 0, k2 = 0, {values} }}"""


class Drawn(NamedTuple):
    period: float
    kp: float
    kd: float
    gain_margin: float
    delay_margin: float
    by_floor: bool
    # The rest are the file's parameters.
    step: float
    stiffness: float
    damping: float
    late: float
    peak: float
    when: float
    width: float
    ripple: float
    pace: float
    together: float
    inside: float
    moment: float
    side: float
    middle: float

    @property
    def levels(self):
        grid = np.linspace(-1, 1, 9)
        return np.array(list(itertools.product([*grid, self.middle], grid))).T

    def gain(self, t, k1, k2):
        varying = self.peak * np.exp(-(((t - self.when) / self.width) ** 2))
        dispersed = self.together * k1 * k2 + self.inside * np.exp(
            -(((k1 - self.middle) / 0.3) ** 2)
        )
        return (1 + varying + self.ripple * np.sin(self.pace * t)) * (1 + dispersed)

    def closed(self):
        values = ", ".join(f"{name} = {getattr(self, name)}" for name in self._fields[6:])
        seen = "step*floor(x/step + 0.5)" if self.by_floor else "x"
        more = {"resolution": 0 if self.by_floor else self.step, "seen": seen, "values": values}
        text = TEXT.format(**self._asdict(), **more, END=END, TOLERANCE=TOLERANCE, POST=POST)
        return closed(plant(text), f"-{self.kp}*seen - {self.kd}*v")


def drawn(seed):
    rng = np.random.default_rng(seed)

    def sometimes(low, high, chance=0.5):
        return rng.uniform(low, high) * (rng.random() < chance)

    period, speed = float(rng.choice([0.02, 0.05, 0.1, 0.2])), rng.uniform(1, 2.5)
    step = sometimes(0.0005, 0.01, 0.7)
    return Drawn(
        period=period,
        kp=speed**2,
        kd=rng.uniform(0.8, 1.8) * speed,
        gain_margin=rng.uniform(1.3, 2.5),
        delay_margin=rng.uniform(0.02, 0.12),
        by_floor=bool(step and rng.random() < 0.5),
        step=step,
        stiffness=rng.uniform(-0.3, 2),
        damping=rng.uniform(0, 1.5),
        late=period / PARTS * round(sometimes(0, 0.1, 0.7) * PARTS / period),
        peak=sometimes(0.3, 3),
        when=rng.uniform(1, 15),
        width=rng.uniform(0.5, 3),
        ripple=sometimes(0.1, 0.5, 0.35),
        pace=rng.uniform(0.5, 4),
        together=sometimes(-0.45, 0.45),
        inside=sometimes(0.2, 1.5, 0.35),
        moment=rng.uniform(3, 18),
        side=float(rng.choice([0.0, 3.0], p=[0.15, 0.85])),
        middle=rng.uniform(-0.8, 0.8),
    )


def flown(loop, factors, delays, levels, end):
    """x at each step, over (steps, flights), by the midpoint rule. Delays are whole steps."""
    dt, (k1, k2) = loop.period / PARTS, levels
    late, flights = np.floor((loop.late + delays) / dt + 1e-9).astype(int), np.arange(len(k1))
    steps, first = round(end / dt), late.max()
    commands, xs = np.zeros((first + steps + PARTS, len(k1))), np.empty((steps + 1, len(k1)))
    x, v = np.ones(len(k1)), np.zeros(len(k1))
    gains = factors * loop.gain((np.arange(steps)[:, None] + 0.5) * dt, k1, k2)
    for k in range(steps):
        if k % PARTS == 0:
            seen = loop.step * np.floor(x / loop.step + 0.5) if loop.step else x
            commands[first + k : first + k + PARTS] = np.clip(
                -loop.kp * seen - loop.kd * v, -1e3, 1e3
            )
        xs[k], push = x, gains[k] * commands[first + k - late, flights]
        half_v = v + dt / 2 * (push - loop.stiffness * x - loop.damping * v)
        v = v + dt * (push - loop.stiffness * (x + dt / 2 * v) - loop.damping * half_v)
        x = x + dt * half_v
    xs[-1] = x
    return xs


def hits_the_post(loop):
    x, times = flown(loop, 1, np.zeros(1), np.zeros((2, 1)), END)[:, 0], loop.moment
    return abs(np.interp(times, np.linspace(0, END, len(x)), x) - loop.side) < 0.9 * POST


def breaks(loop, changes):
    """Whether a flight with one of these gains and delays never settles, or a pole is unstable."""
    factors, delays = (np.repeat(column, loop.levels.shape[1]) for column in np.transpose(changes))
    x = flown(loop, factors, delays, np.tile(loop.levels, len(changes)), 3 * END)
    earlier, latest = (np.ptp(part, axis=0) for part in np.array_split(x, 3)[1:])
    if ((latest > 4 * TOLERANCE) & (latest > 0.98 * earlier)).any():
        return True
    gains = loop.gain(np.linspace(0, END, 2001)[:, None], *loop.levels)
    a = [[0, 1], [-loop.stiffness, -loop.damping]]
    return any(
        radius(a, [[0], [factor * gain]], [[-loop.kp, -loop.kd]], loop.period, [loop.late + delay])
        >= 1
        for gain in np.linspace(gains.min(), gains.max(), 4)
        for factor, delay in changes
    )


def outcome(loop):
    problem, law = loop.closed()
    found = soundness(problem, law)
    succeeds = psp_control.simulate(problem, law).success
    if succeeds and all(check.status != "fail" for check in found.checks()):
        stated = found.worsts[""].margins
        low, high = stated.gain_margin["u"] if stated else (1 / loop.gain_margin, loop.gain_margin)
        delay = stated.delay_margin["u"] if stated else loop.delay_margin
        changes = [(max(low, 0.1) / INSIDE, 0), (INSIDE * min(high, 30), 0)]
        changes += [(1, share * INSIDE * min(delay, 2)) for share in (0, 0.5, 1)]
        return "false pass" if hits_the_post(loop) or breaks(loop, changes) else "pass"
    gain, delay = SPARE * loop.gain_margin, SPARE * loop.delay_margin
    x = flown(loop, 1, np.zeros(loop.levels.shape[1]), loop.levels, 2 * END)
    arrives = abs(x[len(x) // 2 :]).max() < TOLERANCE / SPARE and loop.side > 0
    sound = arrives and not breaks(loop, [(gain, 0), (1 / gain, 0), (1, delay / 2), (1, delay)])
    return "false fail" if sound else "fail"


if __name__ == "__main__":
    last, first = int(sys.argv[1]), int([*sys.argv, 0][2])
    results = {seed: outcome(drawn(seed)) for seed in range(first, last)}
    print(dict(Counter(results.values())), {s: r for s, r in results.items() if "false" in r})
