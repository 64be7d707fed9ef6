"""A linearly implicit step for stiff plants: ROS34PW2 (Rang and Angermann 2005).

It is L-stable, and of third order with any matrix for the Jacobian, so differences will do.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

from psp_control.psp.formula import vector_math as vm
from psp_control.psp.formula.lanes import Lanes, fma, select

Rates = Callable[[Sequence[Lanes]], list[Lanes]]
_Matrix = list[dict[int, Lanes]]  # each row's entries by column, without those that are always 0

_GAMMA = 0.435866521508459
_POINTS = ((), (0.87173304301691801,), (0.84457060015369423, -0.11299064236484185), (0, 0, 1.0))
_COUPLINGS = (
    (),
    (-0.87173304301691801,),
    (-0.90338057013044082, 0.054180672388095326),
    (0.24212380706095346, -1.2232505839045147, 0.54526025533510214),
)
_WEIGHTS = (0.24212380706095346, -1.2232505839045147, 1.545260255335102, _GAMMA)
_SECOND_ORDER = (0.37810903145369372, -0.096042292212423178, 0.5, 0.2179332607542295)

_DIFFERENCE = 1e-7  # of a variable's size, for the Jacobian
_TOLERANCE = 1e-5  # of a state's size, in the second-order solution
_SIZE_SHARE = 0.1  # of a state's typical size, that counts beside its present one
_LARGEST_SHARE = 1e-4  # of the largest state, in place of a typical size that is not yet known
_CURVATURE_WEIGHT = 0.1  # the later stages remove most of the error that it measures
_LEAST_PIVOT = 0.25  # below it a mode grows too fast for the step, which would damp it


class StiffStep(NamedTuple):
    end: list[Lanes]
    error: Lanes  # in tolerances
    without_fast_modes: Callable[[Sequence[Lanes]], list[Lanes]]  # filters a vector
    time_constants: list[Lanes]  # how long a slope of each variable lasts, up to the step


def rosenbrock_step(
    rates: Rates, start: Sequence[Lanes], h: Lanes, sizes: Sequence[Lanes]
) -> StiffStep:
    """`start` is t, the states, and then integrals that no rate reads. `sizes` are the states'."""
    first, states = rates(start), range(1, 1 + len(sizes))
    spans = [abs(start[j]) + _floor(sizes[j - 1], abs(h * first[j]) * _DIFFERENCE) for j in states]
    jacobian = _jacobian(rates, start, first, [abs(start[0]) + h, *spans])
    factors = _factorised(jacobian, h * _GAMMA)
    stages: list[list[Lanes]] = []
    for reaches, couplings in zip(_POINTS, _COUPLINGS, strict=True):
        point = _combined(start, reaches, stages)
        slopes = rates(point)
        # Carrying the couplings through the solve spares a product with the Jacobian.
        shares = [coupling / _GAMMA for coupling in couplings]
        solved = _solve(factors, _combined([h * slope for slope in slopes], shares, stages))
        stages.append(_combined(solved, [-share for share in shares], stages))
    end = _combined(start, _WEIGHTS, stages)

    def without_fast_modes(vector: Sequence[Lanes]) -> list[Lanes]:
        return _solve(factors, _solve(factors, vector))

    # The fast modes are no part of the error, since they decay within the step.
    gaps = [a - b for a, b in zip(_WEIGHTS, _SECOND_ORDER, strict=True)]
    estimate = _combined([h.block.lanes(0.0)] * len(start), gaps, stages)
    slow = without_fast_modes(estimate)
    # They decay to the right place only if the Jacobian holds across the step.
    bends = [
        reduce(lambda rest, j: fma(row[j], start[j] - point[j], rest), row, last - slope)
        for row, last, slope in zip(jacobian, slopes, first, strict=True)
    ]
    curved = _solve(factors, [bend * h * (_GAMMA * _CURVATURE_WEIGHT) for bend in bends])
    present = {j: vm.maximum(abs(start[j]), abs(end[j])) for j in states}
    unknown = reduce(vm.maximum, present.values()) * _LARGEST_SHARE
    errors = [
        (abs(slow[j]) + abs(curved[j])) / (present[j] + _floor(sizes[j - 1], unknown))
        for j in states
    ]
    error = reduce(vm.maximum, errors) * (1 / _TOLERANCE)
    for j in states:
        error = select(factors[j][j] * (factors[j][j] - 1 / _LEAST_PIVOT) > 0.0, math.inf, error)
    lasting = [h / fma(h, abs(row[j]), 1.0) if j in row else h for j, row in enumerate(jacobian)]
    return StiffStep(end, error, without_fast_modes, lasting)


def _floor(size: Lanes, otherwise: Lanes) -> Lanes:
    return select(size < math.inf, size * _SIZE_SHARE, otherwise + 1e-100)


def _combined(
    base: Sequence[Lanes], weights: Sequence[float], stages: Sequence[Sequence[Lanes]]
) -> list[Lanes]:
    total = list(base)
    for weight, stage in zip(weights, stages, strict=True):
        if weight:
            total = [fma(weight, k, y) for k, y in zip(stage, total, strict=True)]
    return total


def _jacobian(
    rates: Rates, point: Sequence[Lanes], slopes: Sequence[Lanes], spans: Sequence[Lanes]
) -> _Matrix:
    """A rate that does not read a variable comes back as the very same `Lanes`."""
    rows: _Matrix = [{} for _ in slopes]
    for j, span in enumerate(spans):
        moved = fma(span, _DIFFERENCE, point[j])
        inverse = 1.0 / (moved - point[j])
        for i, slope in enumerate(rates([*point[:j], moved, *point[j + 1 :]])):
            if slope is not slopes[i]:
                rows[i][j] = (slope - slopes[i]) * inverse
    return rows


def _factorised(jacobian: _Matrix, reach: Lanes) -> _Matrix:
    """LU of I - reach*J without exchanges, with the pivots' reciprocals on the diagonal."""
    rows = [{j: -reach * entry for j, entry in row.items()} for row in jacobian]
    zero, one = reach.block.lanes(0.0), reach.block.lanes(1.0)
    for i, row in enumerate(rows):
        row[i] = row[i] + 1.0 if i in row else one
        for k in range(i):
            if k in row:
                row[k] *= rows[k][k]
                for j in [j for j in rows[k] if j > k]:
                    row[j] = fma(-row[k], rows[k][j], row.get(j, zero))
        row[i] = 1.0 / row[i]
    return rows


def _solve(factors: _Matrix, right: Sequence[Lanes]) -> list[Lanes]:
    x = list(right)
    for i, row in enumerate(factors):
        for j in [j for j in row if j < i]:
            x[i] = fma(-row[j], x[j], x[i])
    for i, row in reversed(list(enumerate(factors))):
        for j in [j for j in row if j > i]:
            x[i] = fma(-row[j], x[j], x[i])
        x[i] *= row[i]
    return x
