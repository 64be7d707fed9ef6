"""The signals that time alone moves, and what they do once the flight has ended."""

from collections.abc import Iterable

import numpy as np

from psp_control.psp.formula.memory import operators_in
from psp_control.psp.formula.nodes import Call, Formula, names
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.reflight.formulas import Formulas

HOLD_LENGTHS = 5.0  # a loop is watched for this many lengths of its flight
STOPPED_BY = 0.95  # of the flight
# In lengths of the flight. They are uneven, so as not to beat with a period.
LENGTHS = np.sort([0.0, 1.0, *HOLD_LENGTHS * np.random.default_rng(0).random(1000)])
_STILL = 1e-3  # of its range, by which a signal that has stopped may move
_EARLY = 3.0  # lengths, in which a signal that is bounded shows all its range
_WIDER, _NARROWER = 1.1, 0.5  # a later range over that


def signals_of(problem: Problem, formulas: Iterable[Formula], drivers: set[str]) -> list[Formula]:
    """The largest parts without memory that read a driver, such as t, and else only parameters."""
    found: dict[Formula, None] = {}
    pending, seen = list(formulas)[::-1], set()
    while pending:
        if (node := pending.pop()) in seen:
            continue
        seen.add(node)
        read = set(names(node)) - set(problem.parameters)
        if read and read <= drivers and not operators_in([node]):
            found[node] = None
        elif read & drivers and isinstance(node, Call):
            pending += node.args[::-1]
    return list(found)


def has_stopped(values: np.ndarray) -> np.ndarray:
    """For each row of values at the `LENGTHS`, whether it stands still before the flight ends."""
    return np.ptp(values[:, LENGTHS >= STOPPED_BY], axis=1) <= _STILL * np.ptp(values, axis=1)


class Clock:
    """Of some formulas. The arrays run over their signals of t."""

    def __init__(self, problem: Problem, formulas: Iterable[Formula]) -> None:
        signals, times = signals_of(problem, formulas, {"t"}), LENGTHS * problem.max_time
        with np.errstate(all="ignore"):
            found = Formulas(signals, ["t"], problem.parameters)(times)
            values = np.reshape(found, (len(signals), len(times)))
            early, late = (np.ptp(values[:, (LENGTHS > _EARLY) == k], axis=1) for k in (0, 1))
            self.stops = has_stopped(values)
            self.bounded = np.ptp(values, axis=1) <= _WIDER * early
            self.recurs = self.bounded & (late >= _NARROWER * early) & ~self.stops
