"""The signals that time alone moves, and what they do once the flight has ended."""

import math
from collections.abc import Iterable

import numpy as np

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.memory import operators_in
from psp_control.psp.formula.nodes import COMPARISONS, Call, Formula, names, parts, without_clip
from psp_control.psp.formula.tables import Table
from psp_control.simulation.plants.reflight.formulas import Formulas
from psp_control.simulation.problem.model import Problem

HOLD_LENGTHS = 5.0  # a loop is watched for this many lengths of its flight
STOPPED_BY = 0.95  # of the flight
# In lengths of the flight. They are uneven, so as not to beat with a period.
LENGTHS = np.sort([0.0, 1.0, *HOLD_LENGTHS * np.random.default_rng(0).random(1000)])
_STILL = 1e-3  # of its range, by which a signal that has stopped may move
_MOMENTS = 10_000  # of a flight, between which breakpoints are sought
_BISECTIONS = 40  # which narrow one of those to rounding
_INSTANT = 1e-9  # of the flight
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


def breakpoints(problem: Problem, signals: Iterable[Formula]) -> list[float]:
    """The times within the flight at which one of these signals of t has a step or a corner."""
    moments, found, instant = _moments(problem), [np.empty(0)], _INSTANT * problem.max_time
    for part in parts(map(without_clip, signals)):
        pieces = _pieces(problem, part, moments)
        changes = np.flatnonzero((pieces[:, 1:] != pieces[:, :-1]).any(axis=0))
        early, late = moments[changes], moments[changes + 1]
        for _ in range(_BISECTIONS if len(changes) else 0):
            middle = (early + late) / 2
            same = (_pieces(problem, part, middle) == pieces[:, changes]).all(axis=0)
            early, late = np.where(same, middle, early), np.where(same, late, middle)
        found.append(late)
        # A pulse that fits between two moments lies at an inner corner, as abs(t - 5) < 1e-6 does.
        moments = np.union1d(moments, np.append(early, late))
    times = np.sort(np.concatenate(found))
    return times[(np.diff(times, prepend=0) > instant) & (times < moments[-1] - instant)].tolist()


def _pieces(problem: Problem, part: Call, times: np.ndarray) -> np.ndarray:
    """Rows that number the smooth pieces of this operation. A smooth one has no rows."""
    args = [_in_time(problem, arg, times) for arg in part.args]
    rows: list[np.ndarray]
    if isinstance(part.op, Table):
        knots = slice(None) if part.op.method != "cubic" else [0, -1]
        axes = [axis[knots] for axis in part.op.axes]
        rows = [axis.searchsorted(x, "right") for axis, x in zip(axes, args, strict=True)]
    elif part.op in ("min", "max", *COMPARISONS):
        rows = [args[0] > args[1]]
    elif part.op in ("abs", "sign"):
        rows = [args[0] > 0]
    elif part.op in ("floor", "wrap"):
        rows = [np.floor(args[0] if part.op == "floor" else args[0] / (2 * np.pi) + 0.5)]
    else:
        rows = []
    return np.nan_to_num(np.reshape(rows, (len(rows), len(times))))


def _moments(problem: Problem) -> np.ndarray:
    return np.linspace(0, problem.max_time, _MOMENTS + 1)


def _in_time(problem: Problem, signal: Formula, times: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return evaluate(signal, {**problem.parameters, "t": times}) + 0 * times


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
        instant = _INSTANT * problem.max_time
        for signal in self._signals:
            times = np.array(breakpoints(problem, [signal]))
            before, after, usual = (
                _in_time(problem, signal, t)
                for t in (times - instant, times + instant, _moments(problem))
            )
            found |= set((times + instant)[abs(after - before) > _STILL * np.ptp(usual)].tolist())
        return sorted(found)

    @property
    def frequencies(self) -> list[float]:
        """Of the sines and cosines that go on for ever at a steady pace, the slowest first."""
        lasting = [signal for signal, on in zip(self._signals, self.recurs, strict=True) if on]
        phases = [part.args[0] for part in parts(lasting) if part.op in ("sin", "cos")]
        times, found = self._problem.max_time * np.arange(1.0, 4.0), set()
        for phase in phases:
            paces = np.diff(_in_time(self._problem, phase, times))
            if paces[0] and math.isclose(*paces):
                found.add(float(f"{abs(paces[0]) / times[0]:.10g}"))
        return sorted(found)
