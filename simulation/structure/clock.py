"""The signals that time alone moves, and what they do once the flight has ended."""

import math
from collections.abc import Iterable

import numpy as np

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.memory import operators_in
from psp_control.psp.formula.nodes import Call, Formula, names, parts
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.reflight.formulas import Formulas

HOLD_LENGTHS = 5.0  # a loop is watched for this many lengths of its flight
STOPPED_BY = 0.95  # of the flight
# In lengths of the flight. They are uneven, so as not to beat with a period.
LENGTHS = np.sort([0.0, 1.0, *HOLD_LENGTHS * np.random.default_rng(0).random(1000)])
_STILL = 1e-3  # of its range, by which a signal that has stopped may move
_MOMENTS, _SUDDEN = 10_000, 20.0  # of a flight; and a jump, in times the changes beside it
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
        self._problem, self._signals = problem, signals

    @property
    def jumps(self) -> list[float]:
        """The times in the flight just after which a signal has leapt."""
        problem, found = self._problem, set()
        times = np.linspace(0, problem.max_time, _MOMENTS + 1)
        for signal in self._signals:
            values = evaluate(signal, {**problem.parameters, "t": times}) + 0 * times
            changes = np.pad(abs(np.diff(values)), 1)
            sudden = changes[1:-1] > _SUDDEN * np.maximum(changes[:-2], changes[2:])
            found |= set(times[1:][sudden & (changes[1:-1] > _STILL * np.ptp(values))].tolist())
        return sorted(found)

    @property
    def frequencies(self) -> list[float]:
        """Of the sines and cosines that go on for ever at a steady pace, the slowest first."""
        lasting = [signal for signal, on in zip(self._signals, self.recurs, strict=True) if on]
        phases = [part.args[0] for part in parts(lasting) if part.op in ("sin", "cos")]
        times, found = self._problem.max_time * np.arange(1.0, 4.0), set()
        for phase in phases:
            with np.errstate(all="ignore"):
                paces = np.diff(
                    evaluate(phase, {**self._problem.parameters, "t": times}) + 0 * times
                )
            if paces[0] and math.isclose(*paces):
                found.add(float(f"{abs(paces[0]) / times[0]:.10g}"))
        return sorted(found)
