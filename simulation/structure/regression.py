"""Write a quantity as a short sum of products of a law's inputs, by sparse regression."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.nodes import Const, Formula, Name, call, size
from psp_control.psp.formula.simplify import simplify
from psp_control.psp.formula.sums import sum_of
from psp_control.simulation.structure.cloud import Cloud

_MOST_PRODUCTS = 350  # in a library; the degree is lowered until there are no more
_EXACT = 1e-5  # a share of the target that finite differences may leave
_CHARGE_FOR_A_NODE = 0.03  # in the logarithm of the error
_DIGITS = 6  # of a gain, so that one of 1 is exactly that
_DEPENDENT = 1e-7  # such as cos(x)^2 beside 1 and sin(x)^2


class Fit(NamedTuple):
    parts: list[Formula]  # the weightiest first
    gains: list[float]
    error: float  # the root mean square of what is left

    @property
    def formula(self) -> Formula:
        addends = [(1, call("*", *pair)) for pair in zip(self.gains, self.parts, strict=True)]
        return simplify(sum_of(addends)) if addends else Const(0.0)


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def factors_of(cloud: Cloud) -> list[Formula]:
    """The inputs, with its sine and cosine for an angle."""
    found: list[Formula] = []
    for label in cloud.inputs:
        name, scale = Name(label), cloud.radians.get(label)
        angle = simplify(call("*", scale or 1.0, name))
        found += [call("sin", angle), call("cos", angle)] if scale else [name]
    return found


def products_of(cloud: Cloud, degree: int) -> list[Formula]:
    """From 1 upwards, without those that simpler ones add up to."""
    factors = factors_of(cloud)
    while degree > 1 and math.comb(len(factors) + degree, degree) > _MOST_PRODUCTS:
        degree -= 1
    products: list[Formula] = [Const(1.0)]
    for count in range(1, degree + 1):
        chosen = combinations_with_replacement(factors, count)
        products += [simplify(reduce(lambda a, b: call("*", a, b), own)) for own in chosen]
    basis, kept = np.empty((0, cloud.states.shape[1])), []
    for product, values in zip(products, _unit_rows(cloud.table(products)), strict=True):
        for _ in range(2):  # the second pass takes out the rounding of the first
            values = values - (basis @ values) @ basis
        if (length := np.linalg.norm(values)) > _DEPENDENT:
            basis = np.vstack([basis, values / length])
            kept.append(product)
    return kept


def sparse_fits(
    library: Sequence[Formula],
    table: np.ndarray,
    target: np.ndarray,
    most: int,
    together: bool = False,
) -> list[Fit]:
    """The best sum of no part, of one, of two, and so on. `table` has each part's values.

    Parts are added greedily and then taken out greedily, which mends the early choices. That misses
    parts which help only `together`, and those are sought in the fit of the whole library.
    """
    rows, nodes = _unit_rows(table), np.array([size(part) for part in library])
    left, fresh, chosen = target.copy(), rows.copy(), list[int]()
    sets = [chosen]
    while len(chosen) < min(most, len(library)) and rms(left) > _EXACT * rms(target):
        lengths = np.sum(fresh**2, axis=1)
        errors = left @ left - (fresh @ left) ** 2 / np.maximum(lengths, _DEPENDENT)
        losses = np.log(np.maximum(errors, _EXACT**2 * (target @ target))) / 2
        losses = np.where(lengths > _DEPENDENT, losses, np.inf)
        # The charge breaks ties, and must not make a useless short part win.
        helps = losses < losses.min() / 2 + math.log(left @ left) / 4
        best = int(np.argmin(np.where(helps, losses + _CHARGE_FOR_A_NODE * nodes, np.inf)))
        if not helps[best]:
            break
        direction = fresh[best] / math.sqrt(lengths[best])
        left, fresh = (
            left - (left @ direction) * direction,
            fresh - np.outer(fresh @ direction, direction),
        )
        sets.append(chosen := [*chosen, best])
    sets += _thinned(rows, target, chosen)
    if together:
        weights = np.linalg.lstsq(rows.T, target, _DEPENDENT)[0]
        sets += _thinned(rows, target, np.argsort(-abs(weights))[:most].tolist())
    fits = sorted((_fit(library, table, target, own) for own in sets), key=lambda fit: -fit.error)
    by_length = {len(fit.parts): fit for fit in fits}
    return [by_length[length] for length in sorted(by_length)]


def _thinned(rows: np.ndarray, target: np.ndarray, chosen: list[int]) -> list[list[int]]:
    """What is left of the chosen rows after each removal of the one that is missed least."""
    sets = []
    while len(chosen) > 1:
        inverse = np.linalg.pinv(rows[chosen] @ rows[chosen].T)
        idlest = np.argmin((inverse @ rows[chosen] @ target) ** 2 / inverse.diagonal())
        sets.append(chosen := [j for place, j in enumerate(chosen) if place != idlest])
    return sets


def shortest_fit(
    cloud: Cloud, library: Sequence[Formula], target: np.ndarray, allowed: float, most: int
) -> Fit:
    """The first that leaves no more than the `allowed` error, or else the longest."""
    fits = sparse_fits(library, cloud.table(library), target, most)
    return next((fit for fit in fits if fit.error <= allowed), fits[-1])


def _fit(
    library: Sequence[Formula], table: np.ndarray, target: np.ndarray, chosen: list[int]
) -> Fit:
    if not chosen:
        return Fit([], [], rms(target))
    lengths = np.linalg.norm(table[chosen], axis=1)
    weights = np.linalg.lstsq((table[chosen] / lengths[:, None]).T, target, None)[0]
    order, gains = np.argsort(-abs(weights)), weights / lengths
    error = rms(target - gains @ table[chosen])
    return Fit(
        [library[chosen[j]] for j in order],
        [float(f"{g:.{_DIGITS}g}") for g in gains[order]],
        error,
    )


def _unit_rows(table: np.ndarray) -> np.ndarray:
    return table / (np.linalg.norm(table, axis=1, keepdims=True) + 1e-300)
