"""Grids of frequencies that are fine wherever a response changes fast."""

import math
from collections.abc import Callable

import numpy as np

_IN_A_DECADE = 30
_IN_A_TURN = 8  # of the phase that the delays give
_MOST_EVEN = 20_000
_BESIDE_A_POLE = np.sinh(np.linspace(-4.4, 4.4, 24))  # times its distance from the axis
_LEAST_DAMPING = 1e-7  # so that no frequency falls on an undamped pole
_PARTS = np.arange(1, 6) / 6  # of an interval that is too coarse
_MOST_POINTS = 200_000


def grid(lowest: float, highest: float, poles: np.ndarray, lag: float, reach: float) -> np.ndarray:
    """Evenly in the logarithm, and beside each resonance among the continuous `poles`.

    Up to `reach`, it also follows the turning phase of a delay as long as `lag`.
    """
    count = math.ceil(_IN_A_DECADE * math.log10(highest / lowest))
    light = poles[poles.imag > 3 * abs(poles.real)][:, None]
    widths = np.maximum(abs(light.real), _LEAST_DAMPING * light.imag)
    step = math.tau / _IN_A_TURN / lag if lag else math.inf
    even = step * np.arange(1, min(min(reach, highest) / step, _MOST_EVEN))
    offsets = widths * _BESIDE_A_POLE
    further = np.append((light.imag + offsets)[abs(offsets) < light.imag / 3], even)
    further = further[(lowest < further) & (further < highest)]
    return np.unique(np.append(np.geomspace(lowest, highest, count), further))


def follows(lag: float, reach: float) -> bool:
    """Whether `grid` can follow this delay so far."""
    return lag * reach * _IN_A_TURN / math.tau <= _MOST_EVEN


def refined(
    response: Callable[[np.ndarray], np.ndarray],
    frequencies: np.ndarray,
    coarse: Callable[[np.ndarray], np.ndarray],
    rounds: int,
    values: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Divide the intervals that `coarse` marks. Frequency runs along the values' first axis."""
    values = response(frequencies) if values is None else values
    for _ in range(rounds):
        marked = np.flatnonzero(coarse(values))
        if not len(marked) or len(frequencies) + len(marked) * len(_PARTS) > _MOST_POINTS:
            break
        low, high = frequencies[marked, None], frequencies[marked + 1, None]
        added = (low + (high - low) * _PARTS).ravel()
        frequencies, first = np.unique(np.append(frequencies, added), return_index=True)
        values = np.concatenate([values, response(added)])[first]
    return frequencies, values


def with_neighbours(marked: np.ndarray) -> np.ndarray:
    wider = marked.copy()
    wider[1:] |= marked[:-1]
    wider[:-1] |= marked[1:]
    return wider
