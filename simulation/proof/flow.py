"""Carry a whole set of states through one period of the loop, with every error bounded.

A step guesses a tube that holds the set throughout, and bounds the rates over it as
f0 + A (x - m), to within e. If they cannot take any state out of the tube, the guess is proved.
The linear motion then has a series with a known remainder, and e joins an ellipsoid of errors.
Unlike a box, an ellipsoid does not grow by being turned.
"""

import math

from psp_control.simulation.proof.affine import bound, extent, reach
from psp_control.simulation.proof.layout import (
    ABOUT,
    ADDED,
    BULK,
    CENTRE,
    ERROR,
    FLOW,
    GENERATORS,
    HIGH,
    HUGE,
    LEAST,
    LINEAR,
    LOW,
    MAP,
    MIDDLE,
    MOST,
    PAD,
    POINT,
    RADIUS,
    RATE,
    RATE_ERROR,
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

_TICKS = 2**30  # in a leg, so that the steps add up to it exactly
_LONGEST = 0.3  # a step, over the rates' fastest time scale
_ALLOWANCE = 1.2  # of the tube's padding, over what the last step's rates ask for
_PADDING_ROUNDS = 4
_ATTEMPTS = 6  # at a tube; the step is halved from the third on
_MOST_TERMS = 16  # of the series
_REMAINDER = 1e-8  # of the rates, at which the series stops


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
def _bound_at_once(tape: Tape, model: Model, work: Work, section: int) -> None:
    for i in range(work.vectors.shape[1]):
        work.vectors[MIDDLE, i] = work.vectors[POINT, i]
        work.vectors[SWEEP, i] = work.vectors[PAD, i] = 0.0
    bound(tape, work, model.order, section)


@internal
def jump(tape: Tape, model: Model, work: Work, section: int) -> bool:
    """Replace the variables by a section's results."""
    _bound_at_once(tape, model, work, section)
    for i in range(work.vectors.shape[1]):
        node = tape.results[section, i]
        work.vectors[POINT, i] = work.values[node, CENTRE]
        work.vectors[ADDED, i] = work.values[node, ERROR]
        for j in range(work.vectors.shape[1]):
            work.matrices[MAP, i, j] = work.slopes[node, j]
    return _transform(model, work)


@internal
def _keep_rates(tape: Tape, model: Model, work: Work) -> bool:
    for i in range(model.order):
        if not work.values[tape.results[FLOW, i], ERROR] < math.inf:
            return False
    for j in range(work.vectors.shape[1]):
        work.vectors[ABOUT, j] = work.vectors[MIDDLE, j]
    for i in range(model.order):
        node = tape.results[FLOW, i]
        work.vectors[RATE, i] = work.values[node, CENTRE]
        work.vectors[RATE_ERROR, i] = work.values[node, ERROR]
        for j in range(work.vectors.shape[1]):
            work.matrices[LINEAR, i, j] = work.slopes[node, j]
    return True


@internal
def _linear_rate(work: Work, i: int, at: int) -> float:
    rate = work.vectors[RATE, i]
    for j in range(work.vectors.shape[1]):
        rate += work.matrices[LINEAR, i, j] * (work.vectors[at, j] - work.vectors[ABOUT, j])
    return rate


@internal
def _longest_step(model: Model, work: Work, stride: float) -> float:
    """It moves the set by at most `stride` scales, since the tube's length adds to the error."""
    linear, once, speed, square = work.matrices[LINEAR], work.vectors[SPARE], 0.0, 0.0
    for i in range(model.order):
        speed = max(speed, abs(_linear_rate(work, i, POINT)) / model.scale[i])
        once[i] = 0.0
        for j in range(model.order):
            once[i] += abs(linear[i, j]) * model.scale[j]
    for i in range(model.order):
        twice = 0.0
        for j in range(model.order):
            twice += abs(linear[i, j]) * once[j]
        square = max(square, twice / model.scale[i])
    return min(_LONGEST / math.sqrt(square), stride / speed)


@internal
def _guess_tube(model: Model, work: Work, step: float, allowance: float) -> None:
    vectors, order, spread = work.vectors, model.order, work.vectors[SPARE]
    for j in range(vectors.shape[1]):
        vectors[MIDDLE, j], vectors[SWEEP, j], vectors[PAD, j] = vectors[POINT, j], 0.0, 0.0
    for _ in range(2):
        for i in range(order):
            vectors[SWEEP, i] = 0.5 * step * _linear_rate(work, i, MIDDLE)
        for i in range(order):
            vectors[MIDDLE, i] = vectors[POINT, i] + vectors[SWEEP, i]
    for i in range(order):
        spread[i] = reach(work.matrices[LINEAR, i], vectors, work.matrices, order)
        spread[i] += abs(_linear_rate(work, i, MIDDLE) - 2.0 * vectors[SWEEP, i] / step)
        spread[i] += vectors[RATE_ERROR, i]
        spread[i] += 4 * ROUNDING * (abs(vectors[MIDDLE, i]) + abs(vectors[SWEEP, i])) / step
    for _ in range(_PADDING_ROUNDS):
        for i in range(order):
            total = spread[i]
            for j in range(order):
                total += abs(work.matrices[LINEAR, i, j]) * vectors[PAD, j]
            vectors[PAD, i] = allowance * step * total + 4 * TINY


@internal
def _tube_holds(tape: Tape, model: Model, work: Work, step: float) -> bool:
    """No state strays by PAD from the straight motion, so none reaches the tube's wall."""
    for i in range(model.order):
        rate, travel = work.values[tape.results[FLOW, i]], 2.0 * work.vectors[SWEEP, i]
        stray = max(step * rate[HIGH] - travel, travel - step * rate[LOW])
        stray += ROUNDING * (stray + abs(travel) + abs(work.vectors[MIDDLE, i]))
        if not stray < work.vectors[PAD, i]:
            return False
    return True


@internal
def _move(tape: Tape, model: Model, work: Work, step: float) -> bool:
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
            small &= more_rates[i] <= 0.02 * vectors[ADDED, i] + _REMAINDER * first[i]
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
        spare[i] = _linear_rate(work, i, POINT)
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


@inlined
def begin_flow(tape: Tape, model: Model, work: Work) -> bool:
    """Find the rates from which the first tube is guessed."""
    _bound_at_once(tape, model, work, FLOW)
    return _keep_rates(tape, model, work)


@internal
def flow(tape: Tape, model: Model, work: Work, stride: float, most_steps: int) -> tuple[bool, int]:
    """Fly one leg. Returns whether that is proved to keep the constraints, and the steps taken."""
    ticks, steps = _TICKS, 0
    while ticks > 0:
        longest, holds, taken, step = _longest_step(model, work, stride), False, 0, 0.0
        for attempt in range(_ATTEMPTS):
            longest *= 0.5 if attempt >= 2 else 1.0
            pieces = model.leg * ticks / _TICKS / longest
            if not pieces < min(ticks, most_steps - steps):
                return False, steps
            taken = math.ceil(ticks / max(math.ceil(pieces), 1))
            step = model.leg * taken / _TICKS
            _guess_tube(model, work, step, _ALLOWANCE + 0.3 * attempt)
            bound(tape, work, model.order, FLOW)
            steps += 1
            holds = _keep_rates(tape, model, work) and _tube_holds(tape, model, work, step)
            if holds:
                break
        for i in range(model.order, tape.sections[FLOW, 2]):
            holds &= work.values[tape.results[FLOW, i], LOW] >= 0.0
        for i in range(work.vectors.shape[1]):
            work.vectors[LEAST, i] = min(work.vectors[LEAST, i], work.values[i, LOW])
            work.vectors[MOST, i] = max(work.vectors[MOST, i], work.values[i, HIGH])
        if not (holds and _move(tape, model, work, step)):
            return False, steps
        ticks -= taken
    return True, steps


@internal
def relative_size(model: Model, work: Work) -> float:
    """The set's largest extent, in scales."""
    size = 0.0
    for i in range(model.order):
        size = max(size, extent(work.matrices, model.order, i) / model.scale[i])
    return size
