"""Move a set by a linear map with an error: at a sample, or over one step of the plant.

The errors join one ellipsoid. Unlike a box, an ellipsoid does not grow by being turned.
"""

import math

from psp_control.simulation.checks.proof.affine import bound, extent
from psp_control.simulation.checks.proof.layout import (
    ABOUT,
    ADDED,
    BULK,
    CENTRE,
    ERROR,
    FLOW,
    GENERATORS,
    HUGE,
    LINEAR,
    MAP,
    MIDDLE,
    PAD,
    POINT,
    RADIUS,
    RATE,
    ROUNDING,
    SCRATCH,
    SERIES,
    SHAPE,
    SPARE,
    SWEEP,
    TERM,
    TINY,
    Model,
    Tape,
    Work,
    inlined,
    internal,
)

_MOST_TERMS = 16  # of the series
_REMAINDER = 1e-8  # of the rates, at which the series stops
_NEGLIGIBLE = 0.02  # or of the step's other errors


@internal
def _transform(model: Model, work: Work) -> bool:
    """Apply MAP to the set about its centre, and add the box ADDED. False if it is not finite."""
    vectors, matrices, size = work.vectors, work.matrices, work.vectors.shape[1]
    linear, shape, scratch = matrices[MAP], matrices[SHAPE], matrices[SCRATCH]
    added, widths, spare = vectors[ADDED], vectors[SPARE], vectors[SPARE + 1]
    for i in range(size):
        spare[i] = math.sqrt(shape[i, i])
    for i in range(size):
        moved = widths[i] = 0.0
        for j in range(size):
            moved += abs(linear[i, j]) * vectors[RADIUS, j]
            widths[i] += abs(linear[i, j]) * spare[j]
        added[i] += ROUNDING * (added[i] + moved + abs(vectors[POINT, i])) + TINY
        if not added[i] + moved + abs(vectors[POINT, i]) < HUGE:
            return False
    for k in range(model.order):
        for i in range(size):
            total = 0.0
            for j in range(size):
                total += linear[i, j] * matrices[GENERATORS, k, j]
            spare[i] = total
        for i in range(size):
            matrices[GENERATORS, k, i] = spare[i]
    for i in range(size):
        for j in range(size):
            total = 0.0
            for k in range(size):
                total += linear[i, k] * shape[j, k]
            scratch[i, j] = total
    trace = 0.0
    for i in range(size):
        for j in range(i + 1):
            total = 0.0
            for k in range(size):
                total += scratch[i, k] * linear[j, k]
            shape[i, j] = shape[j, i] = total
            trace += (1.0 if i == j else 2.0) * total * model.weights[i, j]
        shape[i, i] += size * ROUNDING * widths[i] ** 2
    # A sum of ellipsoids Q lies in sum(s) sum(Q/s) for any s > 0. These s give the least trace.
    own = whole = math.sqrt(abs(trace)) + TINY
    for i in range(size):
        spare[i] = math.sqrt(model.weights[i, i])
        whole += added[i] * spare[i]
    whole *= 1.0 + ROUNDING
    for i in range(size):
        for j in range(size):
            shape[i, j] *= whole / own
        shape[i, i] += added[i] * whole / spare[i]
    return True


@inlined
def bound_at_once(tape: Tape, model: Model, work: Work, section: int) -> None:
    for i in range(work.vectors.shape[1]):
        work.vectors[MIDDLE, i] = work.vectors[POINT, i]
        work.vectors[SWEEP, i] = work.vectors[PAD, i] = 0.0
    bound(tape, work, model.order, section)


@internal
def jump(tape: Tape, model: Model, work: Work, section: int) -> bool:
    """Replace the variables by a section's results."""
    bound_at_once(tape, model, work, section)
    for i in range(work.vectors.shape[1]):
        node = tape.results[section, i]
        work.vectors[POINT, i] = work.values[node, CENTRE]
        work.vectors[ADDED, i] = work.values[node, ERROR]
        for j in range(work.vectors.shape[1]):
            work.matrices[MAP, i, j] = work.gradients[node, j]
    return _transform(model, work)


@internal
def linear_rate(work: Work, i: int, at: int) -> float:
    rate = work.vectors[RATE, i]
    for j in range(work.vectors.shape[1]):
        rate += work.matrices[LINEAR, i, j] * (work.vectors[at, j] - work.vectors[ABOUT, j])
    return rate


@internal
def move(tape: Tape, model: Model, work: Work, step: float) -> bool:
    """x(h) = x + S (f0 + A (x - m)), where S sums A^k h^(k+1)/(k+1)! for k < K.

    That is off by at most the same sum of |A| on e, plus its term K on the largest rate.
    """
    vectors, matrices, order = work.vectors, work.matrices, model.order
    linear, series, term = matrices[LINEAR], matrices[SERIES], matrices[TERM]
    errors, rates, spare = vectors[SPARE], vectors[SPARE + 1], vectors[SPARE + 2]
    more_errors, more_rates, first = vectors[SPARE + 3], vectors[SPARE + 4], vectors[SPARE + 5]
    for i in range(vectors.shape[1]):
        vectors[ADDED, i] = 0.0
    for i in range(order):
        rate = work.values[tape.results[FLOW, i]]
        errors[i] = step * rate[ERROR]
        rates[i] = first[i] = step * (abs(rate[CENTRE]) + rate[BULK] + rate[ERROR])
        for j in range(order):
            series[i, j] = term[i, j] = step if i == j else 0.0
    for k in range(1, _MOST_TERMS + 1):
        factor, small = step / (k + 1), True
        for i in range(order):
            vectors[ADDED, i] += errors[i] + ROUNDING * rates[i]
            error = largest = 0.0
            for j in range(order):
                error += abs(linear[i, j]) * errors[j]
                largest += abs(linear[i, j]) * rates[j]
            more_errors[i], more_rates[i] = factor * error, factor * largest
            small &= more_rates[i] <= _NEGLIGIBLE * vectors[ADDED, i] + _REMAINDER * first[i]
        if small or k == _MOST_TERMS:
            break
        for i in range(order):
            errors[i], rates[i] = more_errors[i], more_rates[i]
            for j in range(order):
                total = 0.0
                for m in range(order):
                    total += term[i, m] * linear[m, j]
                spare[j] = factor * total
            for j in range(order):
                term[i, j] = spare[j]
                series[i, j] += spare[j]
    for i in range(order):
        vectors[ADDED, i] += more_rates[i]
        spare[i] = linear_rate(work, i, POINT)
    for i in range(vectors.shape[1]):
        for j in range(vectors.shape[1]):
            matrices[MAP, i, j] = 1.0 if i == j else 0.0
    for i in range(order):
        change = 0.0
        for m in range(order):
            change += series[i, m] * spare[m]
            for j in range(vectors.shape[1]):
                matrices[MAP, i, j] += series[i, m] * linear[m, j]
        vectors[POINT, i] += change
        vectors[ADDED, i] += ROUNDING * vectors[RADIUS, i]
    return _transform(model, work)


@internal
def relative_size(model: Model, work: Work) -> float:
    """The set's largest extent, in scales."""
    size = 0.0
    for i in range(model.order):
        size = max(size, extent(work.matrices, model.order, i) / model.scale[i])
    return size
