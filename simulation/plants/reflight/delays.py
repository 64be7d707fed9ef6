"""The past of a flight by SciPy, from which its delayed signals are read: the method of steps."""

import math
from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import Call, Formula, Name, names
from psp_control.simulation.plants.reflight.formulas import Formulas
from psp_control.simulation.problem.delays import read_delay, replace_delays
from psp_control.simulation.problem.model import Problem

_INSIDE = 1e-12  # of the flight's length: how far from a jump its side is decided

Evaluator = Callable[..., list[Any]]


class _Line(NamedTuple):
    signal: Evaluator
    time: float
    before: float
    reads: set[str]


class Past:
    """`formulas` makes formulas that take t, the states and the controls, and look back unaided.

    `present` gives the states and the held controls at the start of the step under way.
    """

    def __init__(
        self, problem: Problem, start: Mapping[str, float], present: Callable[[], Sequence[float]]
    ) -> None:
        self._problem, self._start, self.present = problem, start, present
        self._variables = ["t", *problem.state_names, *problem.control_names]
        self._ends: list[float] = []
        self._steps: list[Callable[[float], Sequence[float]]] = []
        self._lines: dict[Call, _Line] = {}
        self._margin = _INSIDE * problem.max_time
        self.span = (
            0.0,
            math.inf,
        )  # that is being integrated, and holds no jump of a delayed control
        for node in problem.delays:
            signal, time, before = read_delay(node, problem.phases[0].controls)
            lag, first = (float(evaluate(formula, start)) for formula in (time, before))
            self._lines[node] = _Line(self.formulas([signal]), lag, first, set(names(signal)))

    def formulas(self, formulas: Sequence[Formula]) -> Evaluator:
        read: dict[Call, Name] = {}

        def named(node: Call) -> Formula:
            if self._lines[node].time == 0:
                return replace_delays(node.args[0], named)
            return read.setdefault(node, Name(f"@{len(read)}"))

        opened = [replace_delays(formula, named) for formula in formulas]
        variables = [*self._variables, *[name.name for name in read.values()]]
        parameters = {name: self._start[name] for name in self._problem.parameters}
        compiled = Formulas(opened, variables, parameters)
        if not read:
            return compiled

        def looking_back(t: Any, *point: Any) -> list[Any]:
            lines = [self._lines[node] for node in read]
            past = [[self._recall(line, moment) for moment in np.ravel(t)] for line in lines]
            return compiled(t, *point, *[np.reshape(values, np.shape(t)) for values in past])

        return looking_back

    def keep(self, end: float, point_at: Callable[[float], Sequence[float]]) -> None:
        """A step that has been flown. `point_at` gives its states and controls at a time."""
        if self._lines:
            self._ends.append(end)
            self._steps.append(point_at)

    def stops(self, begin: float, end: float) -> list[float]:
        """Where a sample of the law, or the start, comes out of a delay. Then `end` itself."""
        period, found = self._problem.period, set()
        for line in self._lines.values():
            samples = max(0, math.ceil((begin - line.time) / period)) if period else 0
            found.add(line.time + samples * period)
        return [*sorted(t for t in found if begin + self._margin < t < end - self._margin), end]

    @property
    def longest_step(self) -> float:
        """No step may look into itself, except for a control that is held."""
        held = {*self._problem.control_names} if self._problem.period else set()
        known = {"t", *self._problem.parameters, *held}
        times = [line.time for line in self._lines.values() if not line.reads <= known]
        return min(filter(None, times), default=math.inf)

    def _recall(self, line: _Line, t: float) -> float:
        begin, end = span = self.span
        side = max(min(t, end - self._margin), begin + self._margin) - line.time
        if side < 0:
            return line.before
        step = bisect_left(self._ends, side)
        self.span = (side - self._margin, side + self._margin)  # for the delays inside this one
        point = self._steps[step](t - line.time) if step < len(self._steps) else self.present()
        value = line.signal(t - line.time, *point)[0]
        self.span = span
        return value
