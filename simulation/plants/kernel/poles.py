"""Whether a step jumped across a pole of a rate, which no true path can cross.

A narrow pole, as in s/(0.01 + s), may leave no mark on a step's slopes, and halving the step then
changes nothing. So where a divisor changes sign, the rates are taken right beside its zero.
"""

import math
import operator
from collections.abc import Mapping, Sequence
from functools import reduce

from psp_control.psp.formula import vector_math as vm
from psp_control.psp.formula.lanes import Lanes, fma, select
from psp_control.simulation.plants.kernel.workspace import Workspace

_SECANT_STEPS = 5
_BESIDE = 1e-8  # of the step; on the zero itself, sin(x)/x would be NaN
_GROWTH = 10.0  # of a rate beside the zero, over its sizes in the step, that marks a pole

_Point = Mapping[str, Lanes]


def crosses_zero(w: Workspace, start: _Point, end: _Point) -> Lanes:
    """Whether a divisor changes sign, which is cheap to ask at every step."""
    return _product(w, start) * _product(w, end) < 0.0 if w.model.divisors else w.block.lanes(False)


def _product(w: Workspace, point: _Point) -> Lanes:
    return reduce(operator.mul, map(w.evaluator(w.felt(point)), w.model.divisors))


def jumps_pole(w: Workspace, start: _Point, end: _Point, slopes: Sequence[Lanes]) -> Lanes:
    """`slopes` are those of t and the states at `start`."""
    model = w.model
    if not model.divisors:
        return w.block.lanes(False)

    def on_chord(share: Lanes) -> _Point:
        moving = (*model.signals, *model.delays)
        return {**start, **{n: fma(share, end[n] - start[n], start[n]) for n in moving}}

    w["pole"] = 0.0
    older, newer, crossed = _product(w, start), _product(w, end), crosses_zero(w, start, end)
    with w.block.if_any(crossed):
        if model.event:  # which may lie on the pole itself, as a range of 0 does
            crossed &= w.evaluator(end)(model.event) > 0.0
        before, share = w.block.lanes(0.0), w.block.lanes(1.0)
        for _ in range(_SECANT_STEPS):
            root = share - newer * (share - before) / (newer - older)
            before, share = share, select(abs(root) < math.inf, vm.clip(root, 0.0, 1.0), share)
            older, newer = newer, _product(w, on_chord(share))
        beside, h = w.evaluator(w.felt(on_chord(share + _BESIDE))), end["t"] - start["t"]
        steep = [
            h * abs(beside(model.rates[j]))
            > _GROWTH * (h * abs(slopes[j]) + abs(end[model.signals[j]] - start[model.signals[j]]))
            for j in model.dividing
        ]
        w["pole"] = select(crossed & reduce(operator.or_, steep), 1.0, 0.0)
    return w["pole"] > 0.0
