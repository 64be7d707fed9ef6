"""A stable loop's margins, read from its sensitivity S = 1/(1 + L) at the plant's input."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from psp_control.simulation.analysis.delay_margin import FINE, Precision, exact_delay_margin
from psp_control.simulation.analysis.frequencies import refined, with_neighbours
from psp_control.simulation.analysis.linear import LinearLoop

_WIDEST = 1e6  # a gain margin beyond this factor is none
_REAL = 0.05  # radians; a response this near to the real axis at the grid's end lies on it
_LARGEST_CHANGE = 0.4  # of the logarithm of L or of S, between two frequencies
_NEAR_THE_PEAK = 0.9
_SLIGHT_GAIN = 0.7  # of L; where it is less, a part of a sample's delay cannot lift it to 1
_BALANCINGS = 12
_THREE_DECIBELS = 10**-0.3  # in power
_BETWEEN = np.linspace(0, 1, 17)[:, None]  # of the two intervals beside a peak


class Figures(NamedTuple):
    """Arrays, with one number for each response."""

    least_gain: np.ndarray
    most_gain: np.ndarray
    phase_margin: np.ndarray
    crossover: np.ndarray
    delay_margin: np.ndarray
    disk_margin: np.ndarray
    sensitivity_peak: np.ndarray
    bandwidth: np.ndarray


@dataclass(frozen=True)
class Margins:
    """By control, with the loop broken there and the other loops closed."""

    gain_margin: dict[str, tuple[float, float]]  # factors; 0 and infinity mean no limit
    phase_margin: dict[str, float]  # degrees; infinite if the loop's gain never crosses 1
    crossover: dict[str, float]  # radians in unit time, where that margin is; NaN if nowhere
    delay_margin: dict[str, float]
    disk_margin: dict[str, float]  # 1/max|S - 1/2|
    sensitivity_peak: dict[str, float]  # max|S|
    joint_disk_margin: float  # with all the controls changed at once, each in its own way
    bandwidth: dict[str, float]  # where |1 - S| is first 3 dB below its steady value; or infinite

    @staticmethod
    def least(several: Sequence["Margins"]) -> "Margins":
        """The worst of each figure."""
        names = list(several[0].gain_margin)
        by_phase = {n: min(several, key=lambda one: one.phase_margin[n]) for n in names}
        lows = {n: max(one.gain_margin[n][0] for one in several) for n in names}
        return Margins(
            {n: (lows[n], min(one.gain_margin[n][1] for one in several)) for n in names},
            {n: by_phase[n].phase_margin[n] for n in names},
            {n: by_phase[n].crossover[n] for n in names},
            {n: min(one.delay_margin[n] for one in several) for n in names},
            {n: min(one.disk_margin[n] for one in several) for n in names},
            {n: max(one.sensitivity_peak[n] for one in several) for n in names},
            min(one.joint_disk_margin for one in several),
            {n: min(one.bandwidth[n] for one in several) for n in names},
        )


def margins_of(
    loops: Sequence[LinearLoop], names: Sequence[str], precision: Precision | None = FINE
) -> Margins:
    """The least of these stable loops', whose controls have these names.

    Without a `precision`, a delay margin is the phase lag over the crossover frequency.
    """
    found = []
    for loop in loops:
        frequencies, sensitivity = _resolved(loop)
        each = np.diagonal(sensitivity, axis1=1, axis2=2).T
        figures = figures_of(frequencies, each, bool(loop.period))
        low, high, *others = (dict(zip(names, row.tolist(), strict=True)) for row in figures)
        joint = float(1 / _structured_gain(sensitivity).max()) if names else math.inf
        phase, crossover, delay, disk, peak, bandwidth = others
        strong = abs(1 - each) > _SLIGHT_GAIN * abs(each)
        for k, name in enumerate(names):
            reach = float(frequencies[strong[k]].max(initial=0.0))
            if precision:
                delay[name] = exact_delay_margin(loop, k, delay[name], reach, precision)
        gains = {name: (low[name], high[name]) for name in names}
        found.append(Margins(gains, phase, crossover, delay, disk, peak, joint, bandwidth))
    return Margins.least(found)


def response_of(loop: LinearLoop) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, and L over (controls, frequencies) for negative feedback."""
    frequencies, sensitivity = _resolved(loop)
    with np.errstate(all="ignore"):
        return frequencies, 1 / np.diagonal(sensitivity, axis1=1, axis2=2).T - 1


def figures_of(frequencies: np.ndarray, sensitivity: np.ndarray, sampled: bool) -> Figures:
    """From S over (responses, frequencies). Crossings are interpolated in the logarithm of L."""
    count = len(sensitivity)

    def least(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        found = np.full(count, math.inf)
        np.fmin.at(found, rows, values)
        return found

    def around(side: np.ndarray) -> tuple[np.ndarray, ...]:
        """Where `side` changes: the row, the place, log(-L) there, and its change to the next."""
        rows, places = np.nonzero(side[:, 1:] != side[:, :-1])
        before, after = (1 - 1 / sensitivity[rows, places + step] for step in (0, 1))
        return rows, places, np.log(before), np.log(after / before)

    with np.errstate(all="ignore"):
        real, imaginary = sensitivity.real, sensitivity.imag
        rows, places, start, change = around(real < 0.5)  # which is where |L| > 1
        share = np.clip(-start.real / change.real, 0, 1)
        lag = (start.imag + share * change.imag) % math.tau
        at = frequencies[places] * (frequencies[places + 1] / frequencies[places]) ** share
        turns = np.degrees(np.minimum(lag, math.tau - lag))
        phase, delay, crossover = least(rows, turns), least(rows, lag / at), np.full(count, np.nan)
        crossover[rows[turns == phase[rows]]] = at[turns == phase[rows]]
        if sampled:  # a gain above 1 at the highest frequency bears not one further sample
            delay[real[:, -1] < 0.5] = 0.0

        rows, _, start, change = around(imaginary > 0)
        share = np.clip(-start.imag / change.imag, 0, 1)
        ends = np.log(1 - 1 / sensitivity[:, [0, -1] if sampled else [0]])
        rows = np.append(rows, np.repeat(np.arange(count), ends.shape[1]))
        crossings = np.append(start + share * change, ends)
        factors = np.where(abs(crossings.imag) < _REAL, np.exp(-crossings.real), np.nan)
        most = least(rows, np.where((factors >= 1) & (factors < _WIDEST), factors, np.nan))
        fewest = least(rows, np.where((factors < 1) & (factors > 1 / _WIDEST), 1 / factors, np.nan))

        squares = real**2 + imaginary**2
        disk = 1 / _peak(frequencies, sensitivity, 0.5, (squares - real).argmax(axis=1))
        peak = _peak(frequencies, sensitivity, 0.0, squares.argmax(axis=1))
        bandwidth = _bandwidth(frequencies, squares - 2 * real + 1)
        return Figures(1 / fewest, most, phase, crossover, delay, disk, peak, bandwidth)


def _bandwidth(frequencies: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """From the squares of the closed loop's gain. The crossing is interpolated in logarithms."""
    below = powers < _THREE_DECIBELS * powers[:, :1]
    rows, after = np.arange(len(powers)), np.maximum(below.argmax(axis=1), 1)
    high, low = powers[rows, after - 1], powers[rows, after]
    share = np.log(_THREE_DECIBELS * powers[:, 0] / high) / np.log(low / high)
    found = frequencies[after - 1] * (frequencies[after] / frequencies[after - 1]) ** share
    return np.where(below.any(axis=1), found, math.inf)


def _peak(
    frequencies: np.ndarray, values: np.ndarray, centre: float, top: np.ndarray
) -> np.ndarray:
    """The largest |value - centre| near each row's `top`. Its inverse is smooth, so fit that."""
    rows, places = np.arange(len(top)), np.clip(top, 1, len(frequencies) - 2) + np.c_[-1:2]
    (x0, x1, x2), (y0, y1, y2) = frequencies[places], 1 / (values[rows, places] - centre)
    slope, x = (y1 - y0) / (x1 - x0), x0 + (x2 - x0) * _BETWEEN
    bend = ((y2 - y1) / (x2 - x1) - slope) / (x2 - x0)
    fitted = 1 / abs(y0 + (x - x0) * (slope + (x - x1) * bend)).min(axis=0)
    seen = abs(values[rows, top] - centre)
    return np.where(top == places[1], np.fmax(seen, fitted), seen)


def _resolved(loop: LinearLoop) -> tuple[np.ndarray, np.ndarray]:
    """S on a grid that follows its shape, and is much finer at its crossings and peaks."""

    def each(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        own = np.diagonal(values, axis1=1, axis2=2)
        gain = 1 / own - 1
        return own, gain, ((abs(gain) > 0.1 / _WIDEST) & (abs(gain) < 10 * _WIDEST))[1:]

    def rough(values: np.ndarray) -> np.ndarray:
        own, gain, matters = each(values)
        change = np.fmax(abs(np.log(own[1:] / own[:-1])), abs(np.log(gain[1:] / gain[:-1])))
        strongest = np.maximum(abs(gain[1:]), abs(gain[:-1]))
        # Far below a delay's first crossing of the real axis, its later ones decide nothing.
        floor = 0.1 * np.where(_crosses(gain), np.minimum(strongest, 1.0), 0.0).max(axis=0)
        marked = (change > _LARGEST_CHANGE) & matters & (strongest > floor)
        return with_neighbours(marked.any(axis=1))

    def decisive(values: np.ndarray) -> np.ndarray:
        own, gain, matters = each(values)
        strength = np.where(_crosses(gain) & matters, abs(gain[1:]), 0.0)
        marked = strength > 0.5 * np.where(strength < 1, strength, 0.0).max(axis=0)
        marked = (marked | np.diff(own.real < 0.5, axis=0)).any(axis=1)
        sizes = np.column_stack([abs(own), abs(own - 0.5), _structured_gain(values)])
        padded = np.pad(sizes, ((1, 1), (0, 0)), mode="edge")
        rises = sizes > (1 + 1e-9) * np.minimum(padded[:-2], padded[2:])
        tops = (sizes >= np.maximum(padded[:-2], padded[2:])) & rises
        peaks = (tops & (sizes > _NEAR_THE_PEAK * sizes.max(axis=0))).any(axis=1)
        return marked | peaks[1:] | peaks[:-1]

    with np.errstate(all="ignore"):
        frequencies, values = refined(loop.sensitivity, loop.frequencies(), rough, 5)
        return refined(loop.sensitivity, frequencies, decisive, 3, values)


def _crosses(gain: np.ndarray) -> np.ndarray:
    """For each interval, whether L crosses the negative real axis."""
    return np.diff(gain.imag > 0, axis=0) & (gain.real[1:] < 0)


def _structured_gain(sensitivity: np.ndarray) -> np.ndarray:
    """At each frequency, a bound on the structured singular value of S - 1/2.

    Osborne's balancing finds the scaling. The bound is exact for one or two controls.
    """
    count = sensitivity.shape[1]
    matrices = sensitivity - np.eye(count) / 2
    if count <= 1:
        return abs(matrices).sum(axis=(1, 2))
    squares = (abs(matrices) ** 2 + 1e-30) * (1 - np.eye(count))
    scales = np.ones(matrices.shape[:2])  # squared
    for k in list(range(count)) * (_BALANCINGS if count > 2 else 1):
        column, row = (squares[:, :, k] * scales).sum(1), (squares[:, k] / scales).sum(1)
        scales[:, k] = np.sqrt(column / row)
    balanced = matrices * np.sqrt(scales[:, :, None] / scales[:, None, :])
    return np.linalg.svd(np.nan_to_num(balanced), compute_uv=False)[:, 0]
