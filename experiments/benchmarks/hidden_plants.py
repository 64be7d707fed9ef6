"""From a log to a law, on random plants that neither `fit` nor `evolve` sees.

SciPy and NumPy make the logs and find the true margins, so the product does not judge itself.
"""

import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, expm
from scipy.signal import tf2ss

from psp_control.experiments.analysis.run import analyze
from psp_control.experiments.evolution.search import evolve
from psp_control.experiments.evolution.setup import settings_for
from psp_control.experiments.fit.run import fit
from psp_control.experiments.parallel.workers import workers
from psp_control.psp.errors import PspError
from psp_control.psp.law import Law
from psp_control.simulation.problem.model import Problem

KINDS = ("lag", "two lags", "integrator", "resonance", "two by two")
LEAST_GAIN_MARGIN, LEAST_PHASE_MARGIN = 4.0, 30.0  # dB, degrees
_REST, _SWING, _LEVEL = 50.0, 10.0, 20.0  # of an input, of its test, and of an output
_LENGTHS = 3  # of the task, that the law flies on the true plant


class HiddenPlant(NamedTuple):
    kind: str
    paths: list[
        list[tuple[float, np.ndarray, float]]
    ]  # by output and input: gain, poles, dead time
    settling: float
    bend: float  # the share by which the slope of each input changes over its swing

    def acting(self, inputs: np.ndarray) -> np.ndarray:
        return (inputs - _REST) * (1 + self.bend * (inputs - _REST) / (2 * _SWING))

    def sampled(self, period: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A, B and C, exactly, for held inputs. Each sample of a dead time is a state."""
        count, parts = len(self.paths), []
        for j, k in np.ndindex(count, count):
            gain, denominator, dead_time = self.paths[j][k]
            a, b, c, _ = tf2ss([gain], denominator)
            order, (whole, part) = len(a), divmod(dead_time, period)
            joint = np.block([[a, b], [np.zeros((1, order + 1))]])
            early, late = expm(joint * part), expm(joint * (period - part))
            # The columns are the states, then the inputs from the oldest to the present one.
            step = np.eye(order + int(whole) + 1, order + int(whole) + 2, 1)
            step[:order] = 0.0
            step[:order, : order + 1] = late[:order, :order] @ early[:order]
            step[:order, order + 1] = late[:order, order]
            row = np.append(c, np.zeros(int(whole) + 1))
            parts.append(
                (step[:, :-1], step[:, -1:] * np.eye(count)[k], np.outer(np.eye(count)[j], row))
            )
        a, b, c = zip(*parts, strict=True)
        return block_diag(*a), np.vstack(b), np.hstack(c)


def drawn(random: np.random.Generator, kind: str) -> HiddenPlant:
    scale = 10 ** random.uniform(-1, 2)

    def path(size: float) -> tuple[float, np.ndarray, float]:
        lag, dead_time = scale * random.uniform(0.6, 1.6), scale * random.uniform(0.05, 0.6)
        damping, second = random.uniform(0.1, 0.5), lag * random.uniform(0.1, 0.9)
        denominator = {
            "two lags": [lag * second, lag + second, 1],
            "integrator": [lag * second, lag, 0],
            "resonance": [(damping * lag) ** 2, 2 * damping**2 * lag, 1],
        }.get(kind, [lag, 1])
        # No plant is exactly of low order.
        return (
            size,
            np.convolve(denominator, [0.02 * scale, 1]),
            dead_time * (damping if kind == "resonance" else 1),
        )

    gain, count = random.choice([-1, 1]) * 10 ** random.uniform(-1, 1), 1 + (kind == "two by two")
    paths = [
        [
            path(gain * (1 if j == k else random.uniform(0.2, 0.6) * random.choice([-1, 1])))
            for k in range(count)
        ]
        for j in range(count)
    ]
    return HiddenPlant(kind, paths, 7 * scale, random.uniform(-0.15, 0.15))


def logged(plant: HiddenPlant, random: np.random.Generator) -> np.ndarray:
    """The time, the inputs and the outputs of one step, or of several. The sensors are poor."""
    count, levels = len(plant.paths), np.array([[0.0, *[1.0] * 7]]).T
    if count > 1 or plant.kind == "integrator" or random.random() < 0.6:
        levels = np.array([0, 1, 1, -1, -1, 0.5, 0.5, -0.5, -0.5, 0, 0, 0], float)[:, None]
    if count > 1:
        levels = np.hstack([levels, np.array([[0, 0, 1, 1, 1, 1, -1, -1, -1, -1, 0, 0]]).T])
    inputs = _REST + _SWING * np.repeat(levels, random.integers(400, 1200) // len(levels), axis=0)
    period = plant.settling * (1.3 if len(levels) == 8 else 4) / len(inputs)
    a, b, c = plant.sampled(period)
    state, outputs = np.zeros(len(a)), np.empty(inputs.shape)
    for row, acting in enumerate(plant.acting(inputs)):
        outputs[row], state = _LEVEL + c @ state, a @ state + b @ acting
    reach = np.ptp(outputs, axis=0)
    outputs += reach * random.uniform(0.002, 0.015) * random.normal(size=outputs.shape)
    resolution = reach * random.uniform(0.002, 0.015)
    return np.column_stack(
        [period * np.arange(len(inputs)), inputs, resolution * np.round(outputs / resolution)]
    )


def on_the_true_plant(plant: HiddenPlant, problem: Problem, law: Law) -> dict[str, Any]:
    """Fly the file's step and load, and take the margins where the loop then rests."""
    (a, b, c), values, names = plant.sampled(law.period), problem.parameters, list(law.inputs)
    setpoints = np.array([values[name.replace("_error", "_setpoint")] for name in names])
    loads = np.array([values[f"{name}_load"] for name in problem.control_names])
    updates = list(law.recurrence.updates)

    def controller(point: np.ndarray) -> np.ndarray:
        """From the errors and the memory, to the controls and the next memory."""
        known, memory = law.recurrence.advance(dict(zip([*names, *updates], point, strict=True)))
        pairs = zip(law.controls, law.recurrence.commands, strict=True)
        return np.array(
            [*(own.limit(known[name]) for own, name in pairs), *map(memory.get, updates)], float
        )

    count, samples = len(names), round(problem.max_time / law.period)
    state, answer, points = np.zeros(len(a)), np.zeros(count + len(updates)), []
    for sample in range(_LENGTHS * samples):
        points.append(np.append(setpoints - _LEVEL - c @ state, answer[count:]))
        answer = controller(points[-1])
        state = a @ state + b @ plant.acting(answer[:count] + loads * (2 * sample >= samples))
    # An unstable loop swings between its bounds, so it is linearised at its mean.
    last = np.array(points[-samples // 2 :])
    point = last.mean(axis=0)
    inputs = controller(point)[:count] + loads
    tolerances = np.array([target.tolerance for target in problem.phases[0].targets])
    steps = np.diag(1e-6 * (abs(point) + np.append(tolerances, np.ones(len(updates)))))
    jacobian = np.array(
        [(controller(point + d) - controller(point - d)) / (2 * d.max()) for d in steps]
    ).T
    margins = _margins(a, b * (1 + plant.bend * (inputs - _REST) / _SWING), c, jacobian)
    return margins | {"settles": bool((abs(last[:, :count]) <= tolerances).all())}


def _margins(a: np.ndarray, b: np.ndarray, c: np.ndarray, jacobian: np.ndarray) -> dict[str, Any]:
    """The least at any control, with the other loops closed."""
    count = len(c)
    (direct, out), (into, memory) = (
        np.hsplit(own, [count]) for own in np.vsplit(jacobian, [count])
    )
    poles = np.linalg.eigvals(np.block([[a - b @ direct @ c, b @ out], [-into @ c, memory]]))
    if abs(poles).max() > 1 + 1e-7:
        return {"stable": False, "gain_margin": 0.0, "phase_margin": 0.0}
    gain, phase, loops = math.inf, 180.0, []
    for z in np.exp(1j * np.geomspace(1e-4, np.pi, 1500)):
        law = direct + out @ np.linalg.solve(z * np.eye(len(memory)) - memory, into)
        whole = law @ c @ np.linalg.solve(z * np.eye(len(a)) - a, b)
        loops.append(1 / np.diag(np.linalg.inv(np.eye(count) + whole)) - 1)
    for loop in np.transpose(loops):
        real = np.append(np.diff(loop.imag > 0), True) & (loop.real < 0)
        gain = min([gain, *abs(20 * np.log10(abs(loop[real])))])
        phase = min([phase, *(180 - abs(np.angle(loop[1:][np.diff(abs(loop) > 1)], deg=True)))])
    return {"stable": True, "gain_margin": float(gain), "phase_margin": float(phase)}


def _trial(task: tuple[int, int]) -> dict[str, Any]:
    seed, number = task
    random = np.random.default_rng([seed, number])
    plant = drawn(random, KINDS[number % len(KINDS)])
    row, columns = {"plant": number, "kind": plant.kind}, 2 + np.arange(2 * len(plant.paths))
    inputs, outputs = (own.tolist() for own in np.split(columns, 2))
    with tempfile.TemporaryDirectory(prefix="psp-") as folder:
        np.savetxt(log := Path(folder, "log.csv"), logged(plant, random), "%.7g", ",")
        try:
            problem = fit(log, time=1, inputs=inputs, outputs=outputs).problem
            run = evolve(problem, settings_for(problem, None, None), Path(folder, "run"), 1)
        except PspError as error:
            return row | {"refused": str(error), "holds": False, "passed": False}
        passed = all(check.status != "fail" for check in analyze(run).findings)
    found = on_the_true_plant(plant, problem, run.law)
    margins = (
        found["gain_margin"] >= LEAST_GAIN_MARGIN and found["phase_margin"] >= LEAST_PHASE_MARGIN
    )
    return (
        row
        | found
        | {
            "law": run.law.lines,
            "size": run.law.size,
            "passed": passed,
            "holds": margins and found["settles"],
        }
    )


def hidden_plants(
    count: int, seed: int, jobs: int | None, progress: Callable[[str], None]
) -> list[dict[str, Any]]:
    """A row for each plant. `passed` is the product's own verdict on the fitted model."""
    rows = []
    with workers(jobs) as spread:
        for row in spread(_trial, [(seed, number) for number in range(count)]):
            rows.append(row)
            outcome = "holds" if row["holds"] else "does not hold"
            progress(f"plant {row['plant']}, {row['kind']}: {outcome}")
    return rows
