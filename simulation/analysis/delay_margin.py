"""The exact delay margin of a sampled loop.

A phase lag over its crossover frequency holds only for whole samples. A part of one mixes two
commands, which changes the gain too, so the loop is stepped again with each delay that is tried.
"""

import math
from typing import NamedTuple

import numpy as np

from psp_control.simulation.analysis.linear import LinearLoop
from psp_control.simulation.analysis.linearisation import loop_from

_NEARBY = 0.02  # of the estimate, within which a quickly sampled loop has its margin
_FEW_SAMPLES = 4  # up to here every part of every period is tried
_QUICKLY_SAMPLED = 0.3  # radians in a period, under which the estimate is good to 1 %


class Precision(NamedTuple):
    share: float  # of the margin
    parts: int  # of a period, at which a slowly sampled loop is tried
    angle: float  # radians in a period, under which the estimate is as good


ROUGH, FINE = Precision(0.01, 4, _QUICKLY_SAMPLED), Precision(2e-4, 8, 0.03)


def exact_delay_margin(
    loop: LinearLoop, control: int, estimate: float, reach: float, precision: Precision
) -> float:
    """`reach` is the highest frequency at which the loop's gain is more than slight."""
    if loop.unsampled is None:
        return estimate
    terms, discrete, order, problem = loop.unsampled
    period, flowing = problem.period, np.flatnonzero(~discrete)
    swings = np.linalg.eigvals(terms[0.0][np.ix_(flowing, flowing)]).imag
    aliased = abs(swings).max(initial=0.0) * period > math.pi / 2
    angle = math.pi if aliased or discrete.any() else reach * period
    if angle < precision.angle:
        return estimate

    def stable(delay: float) -> bool:
        column = np.arange(len(terms[0.0])) == order + control
        late = {lag: term * ~column for lag, term in terms.items()}
        for lag, term in terms.items():
            late[lag + delay] = late.get(lag + delay, 0.0) + term * column
        return loop_from(late, discrete, order, problem).without_conserved().stable()

    low = 0.0
    for high in _trials(estimate / period, angle < _QUICKLY_SAMPLED, precision.parts) * period:
        if not stable(high):
            while high - low > precision.share * max(high, period / precision.parts):
                middle = (low + high) / 2
                low, high = (middle, high) if stable(middle) else (low, middle)
            return float(low)
        low = high
    return estimate


def _trials(estimate: float, quick: bool, parts: int) -> np.ndarray:
    """Delays in periods, in rising order."""
    if quick:
        return estimate * np.array([1 - _NEARBY, 1 + _NEARBY])[: 2 * math.isfinite(estimate)]
    whole = math.floor(estimate) if math.isfinite(estimate) else _FEW_SAMPLES - 2
    periods = sorted({*range(min(whole, _FEW_SAMPLES)), *range(max(whole - 1, 0), whole + 2)})
    return np.add.outer(periods, np.arange(1, parts + 1) / parts).ravel()
