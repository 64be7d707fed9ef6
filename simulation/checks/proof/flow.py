"""Carry a whole set of states through one period of the loop, with every error bounded.

A step guesses a tube that holds the set throughout, and bounds the rates over it as
f0 + A (x - m), to within e. If they cannot take any state out of the tube, the guess is proved.
The linear motion then has a series with a known remainder, which `motion` sums.
"""

import math

from psp_control.simulation.checks.proof.affine import bound, reach
from psp_control.simulation.checks.proof.layout import (
    ABOUT,
    CENTRE,
    ERROR,
    FLOW,
    HIGH,
    LEAST,
    LINEAR,
    LOW,
    MIDDLE,
    MOST,
    PAD,
    POINT,
    RATE,
    RATE_ERROR,
    ROUNDING,
    SPARE,
    SWEEP,
    TINY,
    Model,
    Tape,
    Work,
    inlined,
    internal,
)
from psp_control.simulation.checks.proof.motion import bound_at_once, linear_rate, move

_TICKS = 2**30  # in a leg, so that the steps add up to it exactly
_LONGEST = 0.3  # a step, over the rates' fastest time scale
_ALLOWANCE = 1.2  # of the tube's padding, over what the last step's rates ask for
_PADDING_ROUNDS = 4
_ATTEMPTS = 6  # at a tube; the step is halved from the third on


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
            work.matrices[LINEAR, i, j] = work.gradients[node, j]
    return True


@internal
def _longest_step(model: Model, work: Work, stride: float) -> float:
    """It moves the set by at most `stride` scales, since the tube's length adds to the error."""
    linear, once, speed, square = work.matrices[LINEAR], work.vectors[SPARE], 0.0, 0.0
    for i in range(model.order):
        speed = max(speed, abs(linear_rate(work, i, POINT)) / model.scale[i])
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
            vectors[SWEEP, i] = 0.5 * step * linear_rate(work, i, MIDDLE)
        for i in range(order):
            vectors[MIDDLE, i] = vectors[POINT, i] + vectors[SWEEP, i]
    for i in range(order):
        spread[i] = reach(work.matrices[LINEAR, i], vectors, work.matrices, order)
        spread[i] += abs(linear_rate(work, i, MIDDLE) - 2.0 * vectors[SWEEP, i] / step)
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


@inlined
def begin_flow(tape: Tape, model: Model, work: Work) -> bool:
    """Find the rates from which the first tube is guessed."""
    bound_at_once(tape, model, work, FLOW)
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
        if not (holds and move(tape, model, work, step)):
            return False, steps
        ticks -= taken
    return True, steps
