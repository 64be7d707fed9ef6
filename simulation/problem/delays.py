"""Dead time: `delay(x, T, before)` in a problem's formulas.

At a single point a delay is its signal, as at rest. Whatever flies has to keep a history instead.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import (
    DELAY,
    Call,
    Const,
    Formula,
    Name,
    call,
    names,
    parts,
    substitute,
)
from psp_control.psp.law import Control


class Delay(NamedTuple):
    signal: Formula
    time: Formula  # of parameters
    before: Formula  # of the parameters, and of t and the states at the start


def delays_in(formulas: Iterable[Formula]) -> list[Call]:
    """Each once, and after those inside it."""
    return [part for part in parts(formulas) if part.op == DELAY]


def replace_delays(formula: Formula, new: Callable[[Call], Formula]) -> Formula:
    """The outermost ones."""
    if not isinstance(formula, Call):
        return formula
    if formula.op == DELAY:
        return new(formula)
    return call(formula.op, *[replace_delays(arg, new) for arg in formula.args])


def names_in_signal(formula: Formula) -> set[str]:
    """Without those that only set a delay's length: a late sensor need not know how late it is."""
    while delays_in([formula]):
        formula = replace_delays(formula, lambda node: node.args[0])
    return set(names(formula))


def read_delay(node: Call, controls: Iterable[Control]) -> Delay:
    """Unless it is given, `before` is the signal at the start, with the controls nearest to 0."""
    signal, time, *given = node.args
    idle = {c.name: Const(min(max(0.0, c.low), c.high)) for c in controls}
    before = replace_delays([*given, signal][0], lambda inner: read_delay(inner, controls).before)
    return Delay(signal, time, substitute(before, idle))


def evaluate_along(
    formula: Formula, values: Mapping[str, Any], controls: Iterable[Control]
) -> np.ndarray:
    """On recorded flights, with time along the last axis. The past is interpolated linearly."""
    known = dict(values)
    times = np.asarray(values["t"], dtype=float)

    def recalled(node: Call) -> Formula:
        signal, time, before = read_delay(node, controls)
        present, lag, first = np.broadcast_arrays(
            evaluate_along(signal, values, controls),
            evaluate(time, values),
            evaluate(before, values),
        )
        past, name = np.empty(times.shape), f"@{len(known)}"
        for flight in np.ndindex(times.shape[:-1]):
            t = times[flight]
            past[flight] = np.interp(t - lag[flight], t, present[flight], left=first[flight][0])
        known[name] = past
        return Name(name)

    return evaluate(replace_delays(formula, recalled), known) + np.zeros(times.shape)
