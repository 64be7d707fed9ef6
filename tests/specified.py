"""Three plants with requirements, as matrices written apart from their files, for python-control.

Each gives, for one set of parameters: A, B, a steady rate, the delay, and the law's inputs.
"""

import itertools

import control
import numpy as np
from scipy.linalg import expm


def roll(p):
    push = 20 * p["q"] * p["power"]
    a = [[0, 1, 0], [0, -2 * p["q"] ** 0.5 * p["damping"], push], [0, 0, -20]]
    sensors = [[-1, 0, 0], [0, 1, 0], [0, 0, 0]], [p["ref"], 0, p["q"]]
    return a, [[0], [0], [20]], [0, push * p["trim"], 0], 0.03, sensors


def ship(p):
    decay = p["speed"] / (12 * p["sluggishness"])
    push = 0.15 * p["turning"] * p["speed"] * decay
    a = [[0, 1, 0], [0, -decay, push], [0, 0, -0.5]]
    sensors = [[-1, 0, 0], [0, 1, 0], [0, 0, 0]], [p["ordered"], 0, p["speed"]]
    return a, [[0], [0], [0.5]], [0, push * p["wind"], 0], 0.5, sensors


def gimbal(p):
    inverse = np.diag([1, 1 / 0.6]) / p["payload"]
    coupling = inverse @ [[-0.3, -p["wheel"]], [p["wheel"], -0.3]]
    a = np.block([[np.zeros((2, 2)), np.eye(2)], [np.zeros((2, 2)), coupling]])
    b = np.vstack([np.zeros((2, 2)), p["motor"] * inverse])
    sensors = np.diag([-1.0, -1, 1, 1, 0])[:, :4], [p["aim"], 0, 0, 0, p["payload"]]
    return a, b, [0, 0, p["pull"] / p["payload"], 0], 0.06, sensors


def least_margins(problem, law, model):
    """The gain margin, up or down, and the phase margin: over cases, corners and controls."""
    spreads, gains, phases = problem.disturbances.dispersion, [], []
    for case, signs in itertools.product(
        problem.cases.values(), itertools.product((-1, 1), repeat=len(spreads))
    ):
        p = {**problem.parameters, **case}
        p |= {
            s.name: p[s.name] * (1 + k * s.relative) + k * s.absolute
            for s, k in zip(spreads, signs, strict=True)
        }
        loop = _loop(law, *model(p))
        assert max(abs(control.feedback(loop, np.eye(loop.ninputs)).poles())) < 1
        for j in range(loop.ninputs):
            others = np.diag(np.arange(loop.ninputs) != j).astype(float)
            speeds = np.geomspace(1e-4, 0.999, 400) * np.pi / law.period
            response = control.feedback(loop, others)[j, j](np.exp(1j * speeds * law.period))
            gain, phase, *_ = control.stability_margins(
                control.frd(response, speeds), returnall=True
            )
            gains += [max(factor, 1 / factor) for factor in gain]
            phases += [abs(angle) for angle in phase]
    return min(gains), min(phases)


def _loop(law, a, b, steady, delay, sensors):
    """From the controls round to minus the commands, about the rest that a flight comes to."""
    (n, m), period, (c, offsets) = np.shape(b), law.period, sensors
    whole, part = divmod(round(delay / period, 9), 1)

    def held(time):
        rates = np.zeros((n + m + 1, n + m + 1))
        rates[:n] = np.column_stack([a, b, steady])
        return np.split(expm(rates * time)[:n], [n, n + m], axis=1)

    (carry, push, drift), (_, newer, _) = held(period), held((1 - part) * period)
    kept = m * (int(whole) + 1)  # the last commands, the newest first
    big = np.block([[carry, np.zeros((n, kept))], [np.zeros((kept, n)), np.eye(kept, k=-m)]])
    big[:n, -2 * m :] = np.hstack([newer, push - newer])
    into, out = np.eye(n + kept, m, -n), np.hstack([c, np.zeros((len(c), kept))])
    system, state = law.to_control(), np.zeros(n + kept)
    memory = np.zeros(system.nstates)
    for _ in range(1500):
        inputs = out @ state + offsets
        commands = system.output(0, memory, inputs)
        memory = system.dynamics(0, memory, inputs) if system.nstates else memory
        pushed = into @ np.atleast_1d(commands) + np.r_[drift[:, 0], np.zeros(kept)]
        before, state = state, big @ state + pushed
        if abs(state - before).max() < 1e-7:
            break
    feedback = control.linearize(system, memory, inputs)
    plant = control.ss(big, into, out, 0, period)
    return -control.ss(feedback.A, feedback.B, feedback.C, feedback.D, period) * plant
