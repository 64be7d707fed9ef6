"""Prove a law with memory finite for every sequence of inputs within their ranges."""

from collections.abc import Sequence

from psp_control.psp.formula.finiteness import DEFAULT_EFFORT, Box, Finiteness, prove_finite
from psp_control.psp.formula.interval_math import MayNotBeFinite, magnitude
from psp_control.psp.formula.memory import opened, operators_in
from psp_control.psp.formula.nodes import Formula
from psp_control.psp.formula.printer import to_text
from psp_control.psp.formula.tape import enclosure_of

MOST_SAMPLES = 1e9  # since a reset, for which an integral is bounded: 11 days at 1 kHz


def prove_finite_in_any_order(
    formulas: Sequence[Formula], box: Box, period: float, effort: int = DEFAULT_EFFORT
) -> Finiteness:
    """`box` has the inputs, and the controls whose last values are read."""
    ranges = dict(box)
    for operator in operators_in(formulas):
        signal = opened(operator.args[:1])[0]
        try:
            low, high = enclosure_of(signal, ranges)
        except MayNotBeFinite:
            return Finiteness("unknown", None, operator, "no bound on its signal was found")
        if operator.op == "integral":
            most = MOST_SAMPLES * period * magnitude((low, high))
            low, high = -most * (low < 0), most * (high > 0)
        elif operator.op == "derivative":  # its lag moves by no more than the signal's range
            low, high = (low - high) / period, (high - low) / period
        ranges[to_text(operator)] = (low, high)
    return prove_finite(opened(formulas), ranges, effort)
