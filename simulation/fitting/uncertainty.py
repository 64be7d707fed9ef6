"""The covariance of a least-squares estimate whose residuals are correlated in time."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.fft import dct, irfft, rfft

_LEAST_SINGULAR = 1e-9  # of the largest singular value; a direction below that is unseen
_BAND_FREEDOM = 4.0  # degrees of freedom in the lowest band of frequencies
_BAND_GROWTH = 1.6
_FEWEST_INDEPENDENT = 8.0


def covariance(
    jacobian: np.ndarray, residuals: np.ndarray, series: Sequence[int], floor: float
) -> np.ndarray:
    """The rows are series in time, one after another, and `series` gives their lengths.

    The usual formula takes the residuals for white. This one weighs each frequency by the power
    that they have there. No residual counts as less than white noise of deviation `floor`.
    """
    norms = np.linalg.norm(jacobian, axis=0)
    norms = np.where(norms > 0, norms, _LEAST_SINGULAR)
    left, singular, right = np.linalg.svd(jacobian / norms, full_matrices=False)
    middle, cuts = floor**2 * np.eye(len(singular)), np.cumsum(series)[:-1]
    for basis, own in zip(np.split(left, cuts), np.split(residuals, cuts), strict=True):
        if len(own):
            waves = dct(basis, axis=0, norm="ortho")
            power = _spectrum(dct(own, norm="ortho") ** 2, 1 - (waves**2).sum(axis=1))
            middle += waves.T @ (power[:, None] * waves)
    inverse = right.T / np.maximum(singular, _LEAST_SINGULAR) / norms[:, None]
    return inverse @ middle @ inverse.T


def price_of_a_parameter(residuals: np.ndarray) -> float:
    """The factor by which one more has to cut the RMS error, by Schwarz's criterion.

    Correlated residuals count as so many fewer independent ones.
    """
    products = irfft(abs(rfft(residuals, 2 * len(residuals))) ** 2)[: len(residuals)]
    correlations = products / (products[0] or 1.0)
    length = 2 * correlations[: np.append(correlations <= 0, True).argmax()].sum() - 1
    count = max(len(residuals) / max(length, 1.0), _FEWEST_INDEPENDENT)
    return math.exp(math.log(count) / (2 * count))


def _spectrum(squares: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """Means over ever wider bands. The fit has used up part of each frequency's freedom."""
    power, reached = np.empty(len(squares)), np.cumsum(np.maximum(freedom, 0.0))
    first, width, used = 0, _BAND_FREEDOM, 0.0
    while first < len(squares):
        stop = int(reached.searchsorted(used + width)) + 1
        stop = len(squares) if reached[-1] < used + 2 * width else stop
        power[first:stop] = squares[first:stop].sum() / max(reached[stop - 1] - used, 1.0)
        first, width, used = stop, width * _BAND_GROWTH, reached[stop - 1]
    return power
