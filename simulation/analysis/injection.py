"""Measure a loop's margins on a stepped plant, by injecting a small pulse at each control.

Two flights differ only by the pulse. The difference of their controls is the impulse response of
the sensitivity S = 1/(1 + L), whose Fourier transform gives every margin.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.evaluate import evaluate
from psp_control.simulation.analysis.margins import Figures, figures_of
from psp_control.simulation.analysis.response import Fly
from psp_control.simulation.plants.kernel.layout import ENDED, PLANT_ENDED, Variation
from psp_control.simulation.plants.simulator import Flights, Recording, Simulator
from psp_control.simulation.problem.loading import each_case
from psp_control.simulation.problem.model import Problem

PULSES = (0.05, 0.3)  # of a control's half range; the larger is for sensors that have steps
# In lengths of a flight, when the pulse comes and the end: as a rule, while constants are tuned,
# and for a plant that stops at the end of its episode.
_WHOLE, _BRIEF, _WITHIN = (1.0, 4.0), (0.75, 2.25), (0.25, 1.0)
_SETTLED = 0.03  # the most that the last quarter of a response may add to S
_CLEAR = 5.0  # times that error, below which S is not known
_ROUNDING = 2e-4  # of S, from observations in single precision
_SATURATED = 0.05  # of the samples, beyond which a small pulse shows no gain
_FREQUENCIES = 500
_MOST_CORNERS, _DEVIATIONS = 8, 3.0


class Point(NamedTuple):
    case: int
    corner: dict[str, float]  # the dispersed parameters; empty for the nominal ones
    parameters: dict[str, float]


class Measured(NamedTuple):
    frequencies: np.ndarray
    sensitivity: np.ndarray  # over (laws, controls, frequencies)
    # For each law, what is left of the pulses at the end, over what may be. Infinite if a flight
    # fails, or a control rests at its bound.
    lingering: np.ndarray

    @property
    def settles(self) -> np.ndarray:
        return self.lingering < 1

    def figures(self) -> Figures:
        """Over (laws, controls)."""
        shape = self.sensitivity.shape[:2]
        flat = figures_of(self.frequencies, self.sensitivity.reshape(math.prod(shape), -1), True)
        return Figures(*(figure.reshape(shape) for figure in flat))


def why_no_margins(problem: Problem) -> str:
    """As a clause. Empty if they can be sought."""
    phase = problem.phases[0]
    if phase.end_time is None or phase.hold is False:
        return "the task does not stay anywhere"
    if not phase.controls or any(control.levels for control in phase.controls):
        return "a loop with levels, or with no control, is not linear"
    return ""


def points_of(problem: Problem, corners: bool) -> Iterator[Point]:
    """Each case's nominal parameters, and then up to eight corners of its dispersions."""
    spreads = [
        s for s in problem.disturbances.dispersion if s.active and s.name in problem.parameters
    ]
    signs: list[tuple[int, ...]] = list(itertools.product((-1, 1), repeat=min(len(spreads), 3)))
    if 2 ** len(spreads) > _MOST_CORNERS:
        half = np.random.default_rng(0).choice([-1, 1], (_MOST_CORNERS // 2, len(spreads)))
        signs = list(map(tuple, np.vstack([half, -half]).tolist()))
    for number, case in enumerate(each_case(problem).values()):
        own = dict(case.parameters)
        yield Point(number, {}, own)
        for ends in signs if corners and spreads else ():
            draws = [
                end * (_DEVIATIONS if s.normal else 1.0)
                for end, s in zip(ends, spreads, strict=True)
            ]
            corner = {
                s.name: own[s.name] * (1 + s.relative * draw) + s.absolute * draw
                for s, draw in zip(spreads, draws, strict=True)
            }
            yield Point(number, corner, own | corner)


@lru_cache(maxsize=2)
def _transform(count: int, period: float) -> tuple[np.ndarray, np.ndarray]:
    """The lowest frequency stands for 0."""
    frequencies = np.append(1e-3 / count, np.geomspace(0.5 / count, math.pi, _FREQUENCIES))
    return frequencies / period, np.exp(-1j * np.outer(np.arange(count), frequencies))


def measured(
    simulator: Simulator, fly: Fly, point: Point, pulse: float = PULSES[0], brief: bool = False
) -> Measured:
    problem, period = simulator.problem, simulator.problem.period
    controls, end_time = problem.phases[0].controls, problem.phases[0].end_time
    assert end_time is not None
    samples = float(evaluate(end_time, point.parameters)) / period

    def flown(sizes: np.ndarray, first: int, length: float) -> tuple[np.ndarray, np.ndarray, bool]:
        """The controls from the pulse on, which laws flew to the end, and if the plant ended it."""
        values, last = tuple(point.parameters.values()), math.floor(length * samples)
        varied = Variation((), length, (), values, pulse=tuple(sizes), pulse_time=first * period)
        recording = Recording(1, last, simulator.sample_every)
        (result,) = fly(Flights(first=point.case, variation=varied), recording)
        assert result.trace is not None
        times = result.end[:, 0] / period
        stopped = np.isin(result.status, (ENDED, PLANT_ENDED)) & (abs(times - samples) < 1)
        whole = (result.status == ENDED) & (times > last - 1)
        return result.trace[:, 0, first:, -len(controls) :], whole, bool(stopped.any())

    for begin, length in (_BRIEF if brief else _WHOLE, _WITHIN):
        first = round(begin * samples)
        calm, settles, stopped = flown(np.zeros(len(controls)), first, length)
        if not stopped:
            break
    responses = []
    for j, control in enumerate(controls):
        size = pulse * simulator.half_ranges[j]
        pulsed, whole, _ = flown(size * np.eye(len(controls))[j], first, length)
        bound = (calm[..., j] <= control.low) | (calm[..., j] >= control.high)
        settles &= whole & (bound.mean(axis=1) < _SATURATED)
        responses.append(np.nan_to_num((pulsed - calm)[..., j] / size))
    impulse = np.stack(responses, axis=1)
    impulse[..., 0] += 1
    errors = abs(np.cumsum(impulse[..., : -impulse.shape[2] // 4 : -1], axis=2)).max(axis=2)
    frequencies, waves = _transform(impulse.shape[2], period)
    sensitivity = _without_the_unknown(impulse @ waves, _CLEAR * (errors + _ROUNDING))
    return Measured(
        frequencies, sensitivity, np.where(settles, errors.max(axis=1) / _SETTLED, np.inf)
    )


def _without_the_unknown(sensitivity: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Where an integrator makes S vanish, its first known value stands in for the lower ones."""
    first = (abs(sensitivity) > floors[..., None]).argmax(axis=2)[..., None]
    places = np.maximum(np.arange(sensitivity.shape[2]), first)
    return np.take_along_axis(sensitivity, places, axis=2)


def achieved(figures: Figures) -> Mapping[str, np.ndarray]:
    """By the names of the requirements."""
    with np.errstate(all="ignore"):
        return figures._asdict() | {
            "gain_margin": np.fmin(1 / figures.least_gain, figures.most_gain)
        }
