"""The scales with which exported C solves for its memory, in a bumpless start."""

import math
from collections.abc import Mapping

import numpy as np

from psp_control.psp.export.listing import Envelope
from psp_control.psp.formula.recurrence import STARTED
from psp_control.psp.law import Law

_SAMPLES, _RUNS = 32, 16  # of random inputs
_MOST_GROWTH = 1e6  # of a scale, to let a state move a command by its range


def start_scales(
    law: Law, envelope: Envelope, constants: Mapping[str, float]
) -> tuple[list[float], list[float]]:
    """A typical change of each state, and the range of each control."""
    recurrence, rng = law.recurrence, np.random.default_rng(0)
    states = {name: np.zeros(_RUNS) for name in recurrence.updates}
    for _ in range(_SAMPLES):
        inputs = {name: rng.uniform(*envelope.get(name, (-1, 1)), _RUNS) for name in law.inputs}
        states = recurrence.advance({**inputs, **constants, **states})[1]

    def commands(moved: Mapping[str, np.ndarray]) -> np.ndarray:
        known = recurrence.advance({**inputs, **constants, **states, **moved})[0]
        return np.array([known[name] + np.zeros(_RUNS) for name in recurrence.commands])

    before, sizes = commands({}), []
    ranges = [
        control.high - control.low if 0 < control.high - control.low < math.inf else _size(own)
        for control, own in zip(law.controls, before, strict=True)
    ]
    for name in [name for name in states if name != STARTED]:
        size = _size(states[name])
        with np.errstate(all="ignore"):
            moves = abs(commands({name: states[name] + size}) - before).T / ranges
        felt = float(np.nan_to_num(moves, posinf=0.0).max())
        sizes.append(size * min(max(1 / felt, 1.0), _MOST_GROWTH) if felt else size)
    return sizes, ranges


def _size(values: np.ndarray) -> float:
    size = float(np.median(abs(values)))
    return size if 1e-20 < size < 1e20 else 1.0
