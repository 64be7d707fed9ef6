"""How a loop's Jacobians vary along a flight: the instants that tell all of it, and its period."""

from typing import NamedTuple

import numpy as np

_NEGLIGIBLE = 1e-6  # of a row's largest entry; the differences are not much better
_KNEE = 0.1  # of an entry's peak; above it a change counts by its ratio
_ALIKE = 0.05  # so instants whose gains are within about 5 % stand for each other
_RESIDUAL_WEIGHT = 0.3  # a moving equilibrium may change the gains, so it gets a few instants too
_REPEATS = 0.02  # of the usual squared difference between two instants
_FEWEST_SAMPLES = 4  # in a period


class Telling(NamedTuple):
    chosen: list[int]  # numbers of samples
    nearest: np.ndarray  # for each sample, the place in `chosen` of the one that is most like it


def features_of(jacobians: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Over (samples, what varies), from Jacobians and residuals whose first axis is time."""
    jacobians = np.nan_to_num(jacobians, posinf=0.0, neginf=0.0)
    residuals = np.nan_to_num(residuals, posinf=0.0, neginf=0.0)
    peaks = abs(jacobians).max(axis=0)
    rows = peaks.max(axis=1, initial=0.0)
    felt = peaks > _NEGLIGIBLE * rows[:, None]
    gains = np.arcsinh(jacobians[:, felt] / (_KNEE * peaks[felt]))
    moves = _RESIDUAL_WEIGHT * np.tanh(residuals / np.where(rows > 0, rows, np.inf))
    found = np.hstack([gains, moves])
    return found[:, np.ptp(found, axis=0) > _ALIKE / 10]


def telling(features: np.ndarray, most: int) -> Telling:
    """The last sample, the extremes, and then each time the one that is least like those so far."""
    chosen, nearest = list[int](), np.zeros(len(features), dtype=int)
    apart = np.full(len(features), np.inf)
    extremes = [
        int(find(part)) for part in _main_parts(features).T for find in (np.argmax, np.argmin)
    ]
    wanted = list(dict.fromkeys([len(features) - 1, *extremes]))
    while len(chosen) < most and (wanted or apart.max() > _ALIKE):
        sample = wanted.pop(0) if wanted else int(apart.argmax())
        if apart[sample] > 0:
            distances = abs(features - features[sample]).max(axis=1, initial=0.0)
            nearest[distances < apart] = len(chosen)
            apart, chosen = np.minimum(apart, distances), [*chosen, sample]
    return Telling(chosen, nearest)


def period_of(features: np.ndarray) -> float | None:
    """In samples. None unless the features come round again at least once."""
    series, count = _main_parts(features), len(features)
    if not series.size:
        return None
    spectrum = abs(np.fft.rfft(series, 2 * count, axis=0)) ** 2
    products = np.fft.irfft(spectrum, axis=0).sum(axis=1)[: count // 2 + 1]
    lags, squares = np.arange(len(products)), np.append(0.0, np.cumsum((series**2).sum(axis=1)))
    differences = (squares[count - lags] + squares[-1] - squares[lags] - 2 * products) / (
        count - lags
    )
    usual = 2 * squares[-1] / count
    before, here, after = differences[:-2], differences[1:-1], differences[2:]
    has_left = np.maximum.accumulate(here) > usual
    bends = before - 2 * here + after
    with np.errstate(all="ignore"):  # the parabola through each three
        shifts = (before - after) / (2 * bends)
        repeats = (
            (here < before) & (here <= after) & (here - bends * shifts**2 / 2 < _REPEATS * usual)
        )
    found = np.flatnonzero(has_left & repeats & (lags[1:-1] >= _FEWEST_SAMPLES))
    return float(found[0] + 1 + shifts[found[0]]) if len(found) else None


def _main_parts(features: np.ndarray) -> np.ndarray:
    """The two principal components."""
    centred = features - features.mean(axis=0)
    return centred @ np.linalg.eigh(centred.T @ centred)[1][:, :-3:-1]
