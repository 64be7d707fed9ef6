"""Arrays of intervals, as midpoints and radii, with the bounds that the core needs."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from psp_control.simulation.checks.proof.layout import ROUNDING, TINY

_UP = 1 + ROUNDING
_SHORT, _TERMS = 1 / 16, 8  # the norm at which the exponential's series is summed, and its length


@dataclass(frozen=True)
class Bounds:
    """What is not finite becomes NaN, and so fails every comparison."""

    middle: np.ndarray
    radius: np.ndarray

    @staticmethod
    def exactly(values: np.ndarray) -> "Bounds":
        return Bounds(np.asarray(values, float), np.zeros(np.shape(values)))

    @staticmethod
    def between(low: np.ndarray, high: np.ndarray) -> "Bounds":
        with np.errstate(invalid="ignore"):
            return _rounded((low + high) / 2, (high - low) / 2, abs(low) + abs(high))

    @property
    def magnitude(self) -> np.ndarray:
        return (abs(self.middle) + self.radius) * _UP

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.magnitude).all())

    def __getitem__(self, index: Any) -> "Bounds":
        return Bounds(self.middle[index], self.radius[index])

    def rearranged(self, change: Any) -> "Bounds":
        """By a function that moves entries or adds zeros."""
        return Bounds(change(self.middle), change(self.radius))

    def __add__(self, other: "Bounds") -> "Bounds":
        total = self.middle + other.middle
        return _rounded(total, self.radius + other.radius, abs(total))

    def __sub__(self, other: "Bounds") -> "Bounds":
        return self + Bounds(-other.middle, other.radius)

    def __mul__(self, factor: Any) -> "Bounds":
        """By numbers, which may each be off by a few roundings."""
        product = self.middle * factor
        return _rounded(product, self.radius * abs(factor), abs(product))

    def __matmul__(self, other: "Bounds") -> "Bounds":
        size = abs(self.middle)
        radius = size @ other.radius + self.radius @ other.magnitude
        return _rounded(self.middle @ other.middle, radius, size @ abs(other.middle))


def _rounded(middle: np.ndarray, radius: np.ndarray, sizes: np.ndarray) -> Bounds:
    return Bounds(middle, radius + ROUNDING * (radius + sizes) + TINY)


def identity(size: int) -> Bounds:
    return Bounds.exactly(np.eye(size))


def length(values: Bounds) -> float:
    """At least the root of the sum of squares, and so at least a matrix's norm."""
    return float(np.linalg.norm(values.magnitude)) * _UP * _UP + TINY


def norm(matrix: Bounds) -> float:
    """At least the 2-norm, and closely: turned to its singular vectors, M'M is nearly diagonal."""
    if not matrix.finite:
        return math.inf
    turn = Bounds.exactly(np.linalg.svd(matrix.middle)[2].T)
    skew = length(turn.rearranged(np.transpose) @ turn - identity(len(turn.middle)))
    turned = Bounds.exactly(matrix.middle) @ turn
    square = (turned.rearranged(np.transpose) @ turned).magnitude.sum(axis=1).max()
    spread = length(Bounds.exactly(matrix.radius))
    return (math.sqrt(square / (1 - skew)) + spread) * _UP if skew < 0.5 else math.inf


def inverse(matrix: Bounds) -> tuple[Bounds, float]:
    """S and k, so that every inverse is S times a matrix whose norm is at most k, or infinity."""
    try:
        near = Bounds.exactly(np.linalg.inv(matrix.middle))
    except np.linalg.LinAlgError:
        return identity(len(matrix.middle)), math.inf
    miss = length(matrix @ near - identity(len(matrix.middle)))
    return near, _UP / (1 - miss) if miss < 0.9 else math.inf


def transition(rates: Bounds) -> Bounds:
    """Holds X(1) for X' = A(t) X and X(0) = I, however A moves within `rates`.

    Each term of the Peano-Baker series is a mean of products of such matrices.
    """
    size = float(rates.magnitude.sum(axis=1).max())
    if not math.isfinite(size):
        return rates * math.nan
    halvings = max(0, math.ceil(math.log2(size / _SHORT + TINY)))
    short = rates * 2.0**-halvings
    total = term = identity(len(rates.middle))
    for k in range(1, _TERMS + 1):
        term = (short @ term) * (1 / k)
        total += term
    remainder = 2 * _SHORT ** (_TERMS + 1) / math.factorial(_TERMS + 1)
    total = _rounded(total.middle, total.radius + remainder, 0 * total.radius)
    for _ in range(halvings):
        total @= total
    return total


def ellipsoid(shape: np.ndarray, radius: float) -> np.ndarray:
    """A matrix Q for which sqrt(a'Qa) bounds a.d wherever |shape d| <= radius."""
    near, slack = inverse(Bounds.exactly(shape))
    square = (near @ near.rearranged(np.transpose)).middle * (radius * slack * _UP) ** 2
    square = (square + square.T) / 2
    return square + np.diag(np.diag(square) * len(square) * ROUNDING + TINY**2)
