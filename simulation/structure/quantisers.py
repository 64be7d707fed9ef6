"""Formulas without their quantisers, whose gain over any few steps is that of a straight line."""

from collections.abc import Callable

import numpy as np

from psp_control.psp.formula.nodes import Call, Formula, call, parts, replaced

_FEWEST_STEPS = 5  # within the sizes; a floor with fewer selects something, such as a gear
_CONSTANT = 1e-9  # of a formula's range


def without_steps(formula: Formula, sampled: Callable[[Formula], np.ndarray | None]) -> Formula:
    """`sampled` gives a formula's values at typical points, or None if it cannot."""
    for floor in [part for part in parts([formula]) if part.op == "floor"][::-1]:
        values = sampled(floor.args[0])
        if values is not None and not np.nanmax(values) - np.nanmin(values) >= _FEWEST_STEPS:
            continue
        sums = [
            part for part in parts([formula]) if part.op in ("+", "-") and floor in parts([part])
        ]
        if not any(_cancels(part, floor, sampled) for part in sums):
            formula = _straightened(formula, floor)
    return formula


def _cancels(total: Call, floor: Call, sampled: Callable[[Formula], np.ndarray | None]) -> bool:
    """Whether the floor only takes whole turns off, as in x - floor(x)."""
    before, after = sampled(total), sampled(_straightened(total, floor))
    return before is not None and after is not None and np.ptp(after) < _CONSTANT * np.ptp(before)


def _straightened(formula: Formula, floor: Call) -> Formula:
    return replaced(formula, floor, call("-", floor.args[0], 0.5))
