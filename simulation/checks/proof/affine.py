"""Bound a tape's formulas over a set: each by a linear function with an error, and an interval.

The linear part keeps what the values have in common, so the error falls with the square of the
set's size. Kinks and jumps need no derivatives: they only widen the error.
"""

import math

import numpy as np

from psp_control.simulation.checks.proof.curves import band
from psp_control.simulation.checks.proof.layout import (
    BULK,
    CENTRE,
    CONSTANT,
    ERROR,
    EXTREME,
    FLOOR,
    GATED,
    GENERATORS,
    HIGH,
    HUGE,
    JUMP,
    LOW,
    MIDDLE,
    PAD,
    PRODUCT,
    RADIUS,
    ROOT_ROUNDING,
    ROUNDING,
    SHAPE,
    SUM,
    SWEEP,
    TINY,
    UNIT,
    WHERE,
    Tape,
    Work,
    internal,
)


@internal
def reach(gradients: np.ndarray, vectors: np.ndarray, matrices: np.ndarray, order: int) -> float:
    """The most that a linear function changes from the middle of the set."""
    total = square = along = 0.0
    for k in range(order):
        change = 0.0
        for i in range(len(gradients)):
            change += gradients[i] * matrices[GENERATORS, k, i]
        total += abs(change)
    for i in range(len(gradients)):
        if gradients[i] != 0.0:
            row = 0.0
            for j in range(len(gradients)):
                row += matrices[SHAPE, i, j] * gradients[j]
            square += gradients[i] * row
            along += gradients[i] * vectors[SWEEP, i]
            total += abs(gradients[i]) * (vectors[PAD, i] + ROOT_ROUNDING * vectors[RADIUS, i])
    return total + abs(along) + math.sqrt(abs(square))


@internal
def extent(matrices: np.ndarray, order: int, i: int) -> float:
    """Of the flown set along one variable."""
    total = math.sqrt(matrices[SHAPE, i, i])
    for k in range(order):
        total += abs(matrices[GENERATORS, k, i])
    return total * (1.0 + ROUNDING) + TINY


@internal
def _set(work: Work, node: int, centre: float, error: float) -> None:
    """A value that does not follow the variables. An infinite error means: not finite."""
    for i in range(work.gradients.shape[1]):
        work.gradients[node, i] = 0.0
    row = work.values[node]
    row[CENTRE], row[ERROR], row[BULK] = centre, error, 0.0
    row[LOW], row[HIGH] = centre - error, centre + error


@internal
def _copy(work: Work, node: int, source: int) -> None:
    for i in range(work.gradients.shape[1]):
        work.gradients[node, i] = work.gradients[source, i]
    for i in range(work.values.shape[1]):
        work.values[node, i] = work.values[source, i]


@internal
def _difference(work: Work, order: int, node: int, x: int, y: int) -> tuple[float, float]:
    """The range of x - y. It uses the row of the `node`, which is yet to be written."""
    first, second = work.values[x], work.values[y]
    low, high = first[LOW] - second[HIGH], first[HIGH] - second[LOW]
    if first[BULK] == 0.0 or second[BULK] == 0.0:
        return low, high
    for i in range(work.gradients.shape[1]):
        work.gradients[node, i] = work.gradients[x, i] - work.gradients[y, i]
    centre = first[CENTRE] - second[CENTRE]
    spread = reach(work.gradients[node], work.vectors, work.matrices, order)
    spread += first[ERROR] + second[ERROR]
    spread += ROUNDING * (spread + abs(centre) + first[BULK] + second[BULK]) + TINY
    return max(low, centre - spread), min(high, centre + spread)


@internal
def _operate(work: Work, order: int, row: np.ndarray, number: float) -> None:
    """The result is its centre + a x + b y + c z, each less its own centre, within an error."""
    operation, node, x, y, z = row[0], row[1], row[2], row[3], row[4]
    if operation == CONSTANT:
        return (
            _set(work, node, number, 0.0) if abs(number) < HUGE else _set(work, node, 0.0, math.inf)
        )
    first, second, third = work.values[x], work.values[y], work.values[z]
    if operation == WHERE and (third[LOW] > 0.0 or third[HIGH] < 0.0):
        return _copy(work, node, x if third[LOW] > 0.0 else y)
    finite = first[ERROR] + second[ERROR] + third[ERROR] < math.inf
    if operation == UNIT:
        return _copy(work, node, x) if first[ERROR] < 1.0 else _set(work, node, 0.0, 1.0)
    x_zero = first[LOW] == 0.0 and first[HIGH] == 0.0
    y_zero = second[LOW] == 0.0 and second[HIGH] == 0.0
    if (operation == GATED and x_zero) or (operation == JUMP and first[LOW] == first[HIGH]):
        return _set(work, node, 0.0, 0.0)
    if not finite or operation == JUMP:
        return _set(work, node, 0.0, math.inf)

    c = 0.0
    if operation == SUM:
        if y_zero:
            return _copy(work, node, x)
        a, b, centre, error = 1.0, number, first[CENTRE] + number * second[CENTRE], 0.0
        low = first[LOW] + min(number * second[LOW], number * second[HIGH])
        high = first[HIGH] + max(number * second[LOW], number * second[HIGH])
    elif operation in (PRODUCT, GATED):
        if x_zero or y_zero:
            return _set(work, node, 0.0, 0.0)
        a, b = second[CENTRE], first[CENTRE]
        centre = a * b
        error = max(first[HIGH] - b, b - first[LOW]) * max(second[HIGH] - a, a - second[LOW])
        p, q = first[LOW] * second[LOW], first[LOW] * second[HIGH]
        r, s = first[HIGH] * second[LOW], first[HIGH] * second[HIGH]
        low, high = min(p, q, r, s), max(p, q, r, s)
    elif operation == EXTREME:
        behind, ahead = _difference(work, order, node, x, y)
        if number < 0.0:
            behind, ahead = -ahead, -behind
        if behind >= 0.0 or ahead <= 0.0:
            return _copy(work, node, x if behind >= 0.0 else y)
        a = ahead / (ahead - behind)
        b = 1.0 - a
        error = 0.5 * max(-a * behind, b * ahead)
        centre = a * first[CENTRE] + b * second[CENTRE] + number * error
        low = number * max(number * first[LOW], number * second[LOW])
        high = number * max(number * first[HIGH], number * second[HIGH])
    elif operation == WHERE:
        behind, ahead = _difference(work, order, node, x, y)
        a, b, centre = 0.5, 0.5, 0.5 * (first[CENTRE] + second[CENTRE])
        error = 0.5 * max(-behind, ahead)
        c = number * 0.25 * (behind + ahead) / (max(-third[LOW], third[HIGH]) + TINY)
        centre += c * third[CENTRE]
        low, high = min(first[LOW], second[LOW]), max(first[HIGH], second[HIGH])
    elif operation == FLOOR:
        low, high = np.floor(first[LOW]), np.floor(first[HIGH])
        if low == high:
            return _set(work, node, low, 0.0)
        a, b, centre, error = 0.0, 0.0, 0.5 * (low + high), 0.5 * (high - low)
    else:
        a, centre, error, low, high = band(
            operation, number, first[LOW], first[HIGH], first[CENTRE]
        )
        b = 0.0

    bulk = abs(a) * first[BULK] + abs(b) * second[BULK] + abs(c) * third[BULK]
    error += abs(a) * first[ERROR] + abs(b) * second[ERROR] + abs(c) * third[ERROR]
    sizes = abs(centre) + abs(a * first[CENTRE]) + abs(b * second[CENTRE]) + bulk + error
    sizes += abs(c * third[CENTRE])
    if not sizes < HUGE:
        return _set(work, node, 0.0, math.inf)
    for i in range(work.gradients.shape[1]):
        work.gradients[node, i] = (
            a * work.gradients[x, i] + b * work.gradients[y, i] + c * work.gradients[z, i]
        )
    result = work.values[node]
    result[CENTRE], result[BULK] = centre, bulk * (1.0 + ROUNDING)
    result[ERROR] = error + ROUNDING * sizes + TINY
    # What cannot be negative stays so, for a root to be taken of it. An underflow keeps its sign.
    floor = 0.0 if math.copysign(1.0, low) > 0.0 else -math.inf
    result[LOW] = max(low - ROUNDING * abs(low) - TINY, floor)
    result[HIGH] = high + ROUNDING * abs(high) + TINY
    return None


@internal
def bound(tape: Tape, work: Work, order: int, section: int) -> None:
    """Bound every node of a section over the set that `work` describes."""
    vectors, values = work.vectors, work.values
    for i in range(vectors.shape[1]):
        radius = extent(work.matrices, order, i) + abs(vectors[SWEEP, i]) + vectors[PAD, i]
        radius += ROUNDING * (radius + abs(vectors[MIDDLE, i]))
        fits = radius + abs(vectors[MIDDLE, i]) < HUGE
        _set(work, i, vectors[MIDDLE, i] if fits else 0.0, radius if fits else math.inf)
        if fits:
            work.gradients[i, i], values[i, ERROR], values[i, BULK] = 1.0, 0.0, radius
        vectors[RADIUS, i] = radius
    for k in range(tape.sections[section, 0], tape.sections[section, 1]):
        row = tape.operations[k]
        _operate(work, order, row, tape.numbers[k])
        result = values[row[1]]
        if row[5] and result[BULK] > 0.0:
            spread = reach(work.gradients[row[1]], vectors, work.matrices, order) + result[ERROR]
            spread += ROUNDING * (spread + abs(result[CENTRE]))
            result[LOW] = max(result[LOW], result[CENTRE] - spread)
            result[HIGH] = min(result[HIGH], result[CENTRE] + spread)
