"""A logged test as arrays, and the shorter copies of it on which starts are tried."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

_GAP = 20.0  # usual steps; a longer pause is a gap
_MOST_GAPS = 8  # each adds unknown starts
_FEWEST_ROWS = 10  # between two gaps
_ON_GRID = 1e-2  # of a step; times that are nearer to a grid were only rounded
_DETAIL_LOST = 0.004  # of an output's deviation, at most, by averaging
_NOISE_SLACK = 1.2  # on the variance of the noise, which is only estimated
_WORKING_ROWS = 1500
_STILL_MOVES = 0.3  # of an input's deviation, in what is left without a held-out part


@dataclass(frozen=True, eq=False)
class Log:
    """Inputs hold from one row to the next. A missing output is NaN."""

    source: str
    times: np.ndarray  # since the first row of the file
    inputs: np.ndarray  # (rows, inputs)
    outputs: np.ndarray  # (rows, outputs)
    resumed: bool = False  # after a gap in which the inputs may have moved

    @property
    def span(self) -> float:
        return float(self.times[-1] - self.times[0])

    @cached_property
    def period(self) -> float:
        """The usual time between two rows."""
        steps = np.diff(self.times)
        return float(np.median(steps[steps > 0]))

    @cached_property
    def step(self) -> float:
        """Of an even grid, on which the rows lie or which is finer than most of them."""
        steps = np.diff(self.times)
        counts = np.round(steps / self.period)
        step = self.span / max(1.0, counts.sum())
        if abs(np.cumsum(steps) / step - np.cumsum(counts)).max() < _ON_GRID:
            return float(step)
        return max(float(np.quantile(steps[steps > 0], 0.1)), self.period / 4) / 2

    @cached_property
    def first_outputs(self) -> np.ndarray:
        """The first of each that is not missing."""
        rows = np.isfinite(self.outputs).argmax(axis=0)
        return np.nan_to_num(self.outputs[rows, np.arange(len(rows))])

    def rows(self, part: slice) -> "Log":
        times, inputs, outputs = self.times[part], self.inputs[part], self.outputs[part]
        return replace(self, times=times, inputs=inputs, outputs=outputs)

    def mean_inputs(self, edges: np.ndarray) -> np.ndarray:
        """Between each two times. A change between two edges keeps its area."""
        times, moves = np.append(self.times, edges[-1] + self.span), self.inputs - self.inputs[0]
        areas = np.vstack([moves[0], np.cumsum(moves * np.diff(times)[:, None], axis=0)])
        reached = np.array([np.interp(edges, times, area) for area in areas.T])
        means = np.diff(reached.reshape(-1, len(edges))) / np.diff(edges)
        return self.inputs[0] + means.T


def split_at_gaps(log: Log) -> list[Log]:
    """Where the inputs are likely to have moved unseen, the state afterwards is unknown."""
    steps = np.diff(log.times)
    is_gap = steps > _GAP * log.period
    moves = np.diff(log.inputs, axis=0)[~is_gap].any(axis=1).sum()
    likely = np.flatnonzero(is_gap & (moves * steps > 0.5 * steps[~is_gap].sum()))
    cuts = sorted(likely[np.argsort(-steps[likely])][:_MOST_GAPS] + 1)
    pieces = [
        replace(log.rows(slice(first, stop)), resumed=first > 0)
        for first, stop in pairwise([0, *cuts, len(log.times)])
        if stop - first >= _FEWEST_ROWS and log.times[stop - 1] > log.times[first]
    ]
    return pieces or [log]


def parts_to_hold_out(inputs: np.ndarray) -> list[np.ndarray]:
    """Quarters of the rows without which every input still moves, the latest first."""
    quarters, least = 4 * np.arange(len(inputs)) // len(inputs), _STILL_MOVES * inputs.std(axis=0)
    spare = [q for q in (3, 2, 1) if (inputs[quarters != q].std(axis=0) >= least).all()]
    return [quarters == q for q in spare or [3]]


def white_noise(series: np.ndarray) -> float:
    """The deviation of what changes from each value to the next."""
    series = series[np.isfinite(series)]
    return float(np.std(np.diff(series, 2)) / math.sqrt(6)) if len(series) > 3 else 0.0


def working_copies(logs: Sequence[Log]) -> list[Log]:
    """Averaged as far as that loses nothing, and cut short once the inputs have moved."""
    total = sum(len(log.times) for log in logs)
    return [_working_copy(log, max(100, _WORKING_ROWS * len(log.times) // total)) for log in logs]


def _working_copy(log: Log, most_rows: int) -> Log:
    if len(log.times) <= most_rows:
        return log
    block = 1
    while len(log.times) > block * most_rows and _keeps_detail(log, 2 * block):
        block *= 2
    reach = np.maximum.accumulate(log.inputs) - np.minimum.accumulate(log.inputs)
    moved = int((reach >= reach[-1] / 2).all(axis=1).argmax())
    short = log.rows(slice(max(2 * moved, block * most_rows)))
    return _averaged(short, max(block, len(short.times) // (2 * most_rows)))


def _keeps_detail(log: Log, block: int) -> bool:
    """Whether straight lines between the blocks' means leave little but the noise."""
    rough = _averaged(log, block)
    for own, means in zip(log.outputs.T, rough.outputs.T, strict=True):
        known = np.isfinite(means)
        lost = np.nanmean((own - np.interp(log.times, rough.times[known], means[known])) ** 2)
        if lost > (1 - 1 / block) * white_noise(
            own
        ) ** 2 * _NOISE_SLACK + _DETAIL_LOST**2 * np.nanvar(own):
            return False
    return True


def _averaged(log: Log, block: int) -> Log:
    if block == 1:
        return log
    step = block * log.period
    edges = log.times[0] + step * np.arange(log.span // step + 2)
    nearest = np.floor((log.times - log.times[0]) / step + 0.5).astype(int)
    # The mean about a row leans half a row early if the block is even, unless its ends count half.
    other = np.ceil((log.times - log.times[0]) / step - 0.5 - 1e-9).astype(int)
    places, count = np.append(nearest, np.maximum(other, 0)), len(edges) - 1
    outputs = np.full((count, log.outputs.shape[1]), np.nan)
    for own, means in zip(np.tile(log.outputs, (2, 1)).T, outputs.T, strict=True):
        known = np.isfinite(own)
        rows, sums = (np.bincount(places[known], x, count)[:count] for x in (None, own[known]))
        np.divide(sums, rows, out=means, where=rows > 0)
    inputs = log.mean_inputs(edges)
    return replace(log, times=edges[:-1], inputs=inputs, outputs=outputs)
