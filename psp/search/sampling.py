"""A formula's values on samples, which tell the search how large each part of a law is."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from psp_control.psp.formula.evaluate import NUMPY_OPERATIONS, interpret
from psp_control.psp.formula.nodes import Formula, names
from psp_control.psp.formula.program import Program
from psp_control.psp.search.objective import INTERVAL, Samples

_IN_A_BAND = 0.1  # of the change between two samples, that a notch is taken to remove


def sampled(formula: Formula, samples: Samples) -> Any:
    """Samples are far apart, so an operator with memory gets its size right and no more."""
    intervals = samples.get(INTERVAL, 1.0)

    def integral(signal: Any, low: float = -math.inf, high: float = math.inf) -> np.ndarray:
        steps = np.atleast_1d(signal * intervals)
        totals = np.cumsum(steps)
        starts = np.where(np.equal(intervals, 0), np.arange(len(totals)), 0)
        return np.clip(totals - totals[np.maximum.accumulate(starts)], low, high)

    def derivative(signal: Any, _: float) -> np.ndarray:
        signal = np.atleast_1d(signal)
        return np.where(np.equal(intervals, 0), 0.0, np.diff(signal, prepend=signal[0]) / intervals)

    def notch(signal: Any, *_: float) -> np.ndarray:
        signal = np.atleast_1d(signal)
        return signal - _IN_A_BAND * np.diff(signal, prepend=signal[0])

    memory: dict[str, Any] = {
        "integral": integral,
        "derivative": derivative,
        "resonator": lambda signal, frequency: signal / frequency,
        **dict.fromkeys(("lag", "previous"), lambda signal, *_: signal),
        "notch": notch,
    }
    with np.errstate(all="ignore"):
        return interpret(formula, samples, NUMPY_OPERATIONS | memory)


def samples_by_line(program: Program, by_output: Sequence[Samples]) -> list[Samples]:
    """With the values of the terms. A term has the samples of the first output that it feeds."""
    if not program.terms:
        return list(by_output)
    extended: dict[int, dict[str, Any]] = {}  # outputs of one phase share their samples
    for samples in by_output:
        if id(samples) not in extended:
            known = extended[id(samples)] = dict(samples)
            known |= dict.fromkeys(program.terms, 0 * next(iter(samples.values())))  # for loops
            for name, line in zip(program.terms, program.lines, strict=False):
                known[name] = sampled(line, known) + np.zeros_like(next(iter(samples.values())))
    first = len(program.terms)
    found: list[Samples] = [extended[id(s)] for s in [by_output[0]] * first + list(by_output)]
    for place in reversed(range(first)):
        later = range(place + 1, len(found))
        readers = (line for line in later if program.terms[place] in names(program.lines[line]))
        found[place] = found[next(readers, -1)]
    return found


def typical(values: np.ndarray | float) -> float:
    """The root mean square, or NaN if it is no use as a scale."""
    scale = math.sqrt(np.vdot(values, values) / np.size(values))
    return scale if 1e-100 < scale < 1e100 else math.nan
