"""Prove a law with memory finite for every sequence of inputs within their ranges."""

from collections.abc import Sequence

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.finiteness import DEFAULT_EFFORT, Box, Finiteness, prove_finite
from psp_control.psp.formula.interval_math import MayNotBeFinite, magnitude
from psp_control.psp.formula.loops import kind_of
from psp_control.psp.formula.memory import is_in_a_loop, opened, operators_in
from psp_control.psp.formula.nodes import Formula, unfolded
from psp_control.psp.formula.printer import to_text
from psp_control.psp.formula.tape import enclosure_of

MOST_SAMPLES = 1e9  # since a reset, for which an integral is bounded: 11 days at 1 kHz
_RINGING = 2.0  # no sample of a notch's or a resonator's impulse response is larger, in periods


def prove_finite_in_any_order(
    formulas: Sequence[Formula], box: Box, period: float, effort: int = DEFAULT_EFFORT
) -> Finiteness:
    """`box` has the inputs, and the controls whose last values are read."""
    ranges = dict(box)
    for operator in operators_in(formulas):
        _, *numbers = (plain := unfolded(operator)).args
        if is_in_a_loop(operator):
            return Finiteness("unknown", None, operator, "it feeds itself back, so it may grow")
        try:
            low, high = enclosure_of(opened(plain.args[:1])[0], ranges)
        except MayNotBeFinite:
            return Finiteness("unknown", None, operator, "no bound on its signal was found")
        most = MOST_SAMPLES * period * magnitude((low, high))
        match kind_of(operator):
            case "integral" if numbers:
                low, high = (float(evaluate(number, {})) for number in numbers)
            case "integral":
                low, high = -most * (low < 0), most * (high > 0)
            case "derivative":  # its lag moves by no more than the signal's range
                low, high = (low - high) / period, (high - low) / period
            case "previous":
                low, high = min(low, 0.0), max(high, 0.0)
            case "resonator":
                low, high = -_RINGING * most, _RINGING * most
            case "notch":
                low, high = -_RINGING * most / period, _RINGING * most / period
        ranges[to_text(operator)] = (low, high)
    return prove_finite(opened(formulas), ranges, effort)
