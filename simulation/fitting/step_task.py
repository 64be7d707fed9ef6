"""A task that suits a fitted linear plant: a step of each set-point, and then a load."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psp_control.simulation.fitting.linear_plant import LinearPlant
from psp_control.simulation.fitting.log import Log
from psp_control.simulation.problem.timing import round_down

# As shares of a control's half range. Together they leave room for a gain that is dispersed.
STEP, LOAD = 0.3, 0.15
_NEXT_STEP = -0.6  # times the last output's, so that the controls have to work apart
_BALANCE_INSIDE = 0.4  # of the half range, at least, between an integrator's balance and a bound
_DECAYS, _DEAD_TIMES = 4.0, 12.0  # that a loop with 45 degrees needs to settle
_RISES_OF_A_RAMP = 8.0  # in which the step's effort makes an integrator's step
_RAMPS = 4.0  # of those times, to settle
_SAMPLES_IN_A_RISE, _MOST_SAMPLES = 15, 1000
_FEWEST_LEVELS = 5  # of a sensor, to tell its resolution


class StepTask(NamedTuple):
    low: np.ndarray  # of each control
    high: np.ndarray
    rest: np.ndarray
    holding: np.ndarray  # the change of each control that holds a unit of each set-point
    levels: np.ndarray  # of each output at rest
    steps: np.ndarray
    settling: float
    period: float

    @property
    def rooms(self) -> np.ndarray:
        """How far each control can move, either way."""
        return np.minimum(self.high - self.rest, self.rest - self.low)


def step_task(plant: LinearPlant, logs: Sequence[Log]) -> StepTask:
    inputs, first = np.vstack([log.inputs for log in logs]), plant.rest
    measured = np.vstack([log.outputs for log in logs])
    low, high = inputs.min(axis=0), inputs.max(axis=0)
    middle, half = (low + high) / 2, (high - low) / 2
    ramps = np.array([plant.integrates(j) for j in range(len(plant.outputs))])
    # An output that integrates is at rest only where its rate is 0.
    gains, sample = np.zeros((len(ramps), len(first))), logs[0].period
    for (j, k), channel in plant.channels.items():
        gains[j, k] = channel.values["gain"] * (channel.integrates == ramps[j])
    drifts = np.array([own.drift for own in plant.models]) + gains @ (middle - first)
    rest = middle - half * (np.linalg.pinv(gains[ramps] * half) @ drifts[ramps])
    low = np.minimum(low, rest - _BALANCE_INSIDE * half)
    high = np.maximum(high, rest + _BALANCE_INSIDE * half)
    room = np.minimum(high - rest, rest - low)
    reach = abs(gains) @ room
    holding = room[:, None] * np.linalg.pinv(gains * room / reach[:, None]) / reach * ~ramps
    moves = holding @ (reach * _NEXT_STEP ** np.arange(len(ramps)))
    moves *= STEP / (abs(moves / room).max() or 1.0)
    rises = np.array([max(c.rise, sample) for c in plant.channels.values()])
    ramping = np.maximum(
        _RISES_OF_A_RAMP * rises.max(), np.nanstd(measured, axis=0) / (2 * STEP * reach)
    )
    own = [_DECAYS * c.decay + _DEAD_TIMES * (c.lateness + sample) for c in plant.channels.values()]
    settling = float(max(*own, *(_RAMPS * ramping[ramps]), 0.0))
    wanted = round_down(max(rises.min() / _SAMPLES_IN_A_RISE, 4 * settling / _MOST_SAMPLES))
    period = max(wanted, float(f"{sample:.2g}"))
    levels = np.array([own.level for own in plant.models]) + gains @ (rest - first)
    return StepTask(
        low,
        high,
        rest,
        holding,
        np.where(ramps, np.nanmean(measured, axis=0), levels),
        np.where(ramps, STEP * reach * ramping, gains @ moves),
        10 * period * math.ceil(settling / period / 10),
        period,
    )


def resolution_of(readings: np.ndarray) -> float:
    """The step of a sensor whose readings all lie on one grid, or else 0."""
    levels = np.unique(readings[np.isfinite(readings)])
    if not _FEWEST_LEVELS <= len(levels) <= len(readings) / 2:
        return 0.0
    steps = np.diff(levels)
    step = float(np.median(steps[steps < 1.5 * steps.min()]))
    return step if (abs(steps / step - np.round(steps / step)) < 0.2).all() else 0.0
