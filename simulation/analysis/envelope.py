"""The envelope: a range for each of a law's inputs and states, in which it must be sound."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.intervals import INTERVAL_OPERATIONS, Interval, MayNotBeFinite
from psp_control.psp.formula.memory import MEMORY_OPERATORS, operators_in
from psp_control.psp.formula.nodes import DELAY, Call, Const, Formula, Name, Recurring, substitute
from psp_control.psp.formula.tables import Table
from psp_control.psp.law import Law
from psp_control.simulation.analysis.signals import along, calm_flights, recording_of
from psp_control.simulation.plants.flight import (
    recalled,
    run_law,
    scorer_for,
)
from psp_control.simulation.plants.simulator import Flights
from psp_control.simulation.problem.derived import kept_by_the_problem
from psp_control.simulation.problem.laws import flyable
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.conserved import affine_fit
from psp_control.simulation.structure.regulation import regulation_of
from psp_control.simulation.structure.structure import structure_of, typical

_FLIGHTS = Flights(seed=-1, many=64, disturbed=True)  # Monte Carlo's seeds are never negative
_DEAR_FLIGHTS = 16  # of a stepped plant
_SAMPLES = 250  # of each flight
_DEVIATIONS = 4.0  # of a normal sensor error
_CLEAR_OF_ZERO = 0.1  # the least magnitude over the largest
_MOTIONLESS, _NARROWEST = 1e-6, 0.01  # of its typical change: an input's range, and its widening
_ROUNDING = 1e-9  # of a range
_LARGEST = 1e30  # of a flight that diverges
_DOMAINS = {"sqrt": (0.0, math.inf), "asin": (-1.0, 1.0), "acos": (-1.0, 1.0)}


@dataclass(frozen=True)
class Envelope:
    box: dict[str, Interval]
    reached: dict[str, Interval]  # by disturbed flights and within the targets' tolerances


class _Input(NamedTuple):
    """What the problem says of an input, whatever the law."""

    formula: Formula
    wanted: tuple[float, ...]  # values at the edges of the targets, and at the equilibrium
    possible: Interval
    usual_change: float


def envelope_of(problem: Problem, law: Law, stride: int = 1) -> Envelope:
    """A `stride` above 1 gives a cheap estimate, from coarse flights."""
    inputs = {name: _inputs(problem).described(name) for name in law.inputs}
    flown = _flown_ranges(problem, law, [entry.formula for entry in inputs.values()], stride)
    return _widened(problem, inputs | dict(_remembered(problem, law)), flown)


def envelope_around(problem: Problem, values: Mapping[str, np.ndarray]) -> Envelope:
    """Of a law whose inputs took these values."""
    inputs = {name: _inputs(problem).described(name) for name in values}
    return _widened(problem, inputs, [(float(v.min()), float(v.max())) for v in values.values()])


def _widened(
    problem: Problem, inputs: dict[str, _Input], flown: list[tuple[float, ...]]
) -> Envelope:
    box, reached = {}, {}
    for (name, entry), seen in zip(inputs.items(), flown, strict=True):
        values = [*seen, *entry.wanted] or [0.0]
        low, high = min(values), max(values)
        rounding = _ROUNDING * (high - low)  # a flight ends on its event only so exactly
        low = entry.possible[0] if abs(low - entry.possible[0]) < rounding else low
        high = entry.possible[1] if abs(high - entry.possible[1]) < rounding else high
        least, most = min(entry.possible[0], low), max(entry.possible[1], high)
        moves = high - low > _MOTIONLESS * entry.usual_change
        width = high - low if moves else _NARROWEST * entry.usual_change
        if low > _CLEAR_OF_ZERO * high > 0:
            least = max(least, low / 2)
        if high < _CLEAR_OF_ZERO * low < 0:
            most = min(most, high / 2)
        reached[name] = _as_sensed(problem, name, low, high)
        derived = _as_sensed(problem, name, max(low - width, least), min(high + width, most))
        box[name] = _overridden(derived, problem.envelope.get(name, (-math.inf, math.inf)))
    return Envelope(box, reached)


def _remembered(problem: Problem, law: Law) -> list[tuple[str, _Input]]:
    """The operators and the last controls. Nothing but the flights tells their sizes."""
    if not law.memory:
        return []
    possible = [_natural_range(o) for o in flyable(problem, operators_in(law.formulas))]
    possible += [(c.low, c.high) for c in law.controls if c.name in law.lasts]
    return [
        (name, _Input(Name(name), (), bounds, 0.0))
        for name, bounds in zip(law.remembered, possible, strict=True)
    ]


def _overridden(derived: Interval, given: Interval) -> Interval:
    low = given[0] if math.isfinite(given[0]) else min(derived[0], given[1])
    return low, given[1] if math.isfinite(given[1]) else max(derived[1], low)


def _flown_ranges(
    problem: Problem, law: Law, formulas: list[Formula], stride: int
) -> list[tuple[float, ...]]:
    """The least and the largest finite value of each formula, and of all that the law recalls."""
    scorer = scorer_for(problem)
    flights = (_FLIGHTS if problem.disturbances.random else calm_flights(problem))._replace(
        stride=stride
    )
    if problem.wiring:
        flights = flights._replace(many=min(flights.many, _DEAR_FLIGHTS))
    recording = recording_of(scorer.simulator, flights, _SAMPLES)
    signals, pieces, memories = slice(0, 1 + len(problem.states)), [], []
    for result in run_law(scorer, law, flights, False, recording):
        assert result.trace is not None
        samples, end = result.trace[0, ..., signals], result.end[:, None, signals]
        samples[:, -1:] = end
        late = samples[..., 0] > end[..., 0]  # a flight may end at a point that it has passed
        pieces.append(np.where(late[..., None], end, samples) if late.any() else samples)
        if result.memory_trace is not None:
            memories.append(np.where(late[..., None], np.nan, result.memory_trace[0]))
    series = along(problem, law, flights, formulas, np.concatenate(pieces, axis=1))
    if memories:
        series += recalled(problem, law, np.concatenate(memories, axis=1)).values()
    ranges: list[tuple[float, ...]] = []
    for values in series:
        ends = np.array([np.fmin.reduce(values, None), np.fmax.reduce(values, None)])
        ranges.append(tuple(np.clip(ends[~np.isnan(ends)], -_LARGEST, _LARGEST).tolist()))
    return ranges


def _as_sensed(problem: Problem, name: str, low: float, high: float) -> Interval:
    for spread in problem.disturbances.sensor_bias + problem.disturbances.sensor_noise:
        if spread.name == name:
            reach = _DEVIATIONS if spread.normal else 1.0
            low -= reach * (spread.absolute + spread.relative * abs(low))
            high += reach * (spread.absolute + spread.relative * abs(high))
    rounding = problem.disturbances.resolution.get(name, 0.0) / 2
    return low - rounding, high + rounding


def _natural_range(formula: Formula) -> Interval:
    """What a definition can give at all: a sine is in [-1, 1], and a norm is not negative."""
    anything = (-_LARGEST, _LARGEST)
    if not isinstance(formula, Call):
        return (formula.value, formula.value) if isinstance(formula, Const) else anything
    if isinstance(formula.op, Table):
        return formula.op.bounds
    if isinstance(formula.op, Recurring):
        return anything
    ranges = [_natural_range(argument) for argument in formula.args]
    if formula.op == DELAY:
        ends = [end for given in ranges[::2] for end in given]  # of its signal, and of `before`
        return min(ends), max(ends)
    if formula.op == "lag":
        return ranges[0]
    if formula.op == "integral" and len(ranges) > 1:
        return ranges[1][0], ranges[2][1]
    if formula.op in MEMORY_OPERATORS:
        low, high = ranges[0] if formula.op in ("integral", "previous") else anything
        return -_LARGEST if low < 0 else 0.0, _LARGEST if high > 0 else 0.0
    low, high = _DOMAINS.get(formula.op, (-math.inf, math.inf))
    ranges[0] = (max(ranges[0][0], low), min(ranges[0][1], high))
    try:
        return INTERVAL_OPERATIONS[formula.op](*ranges)
    except MayNotBeFinite:
        return (0.0, _LARGEST) if formula.op in ("exp", "cosh") else anything


class _Inputs:
    """Relates each input to the targets and the end event, by samples about the start."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.plant = problem, structure_of(problem)
        regulation, start = regulation_of(problem), self.plant.start
        with np.errstate(all="ignore"):
            sizes = regulation.trim.sizes if regulation else self.plant.sizes_about(start, start)
        self.points = self.plant.samples(start, sizes)
        self._known: dict[str, _Input] = {}

    def described(self, name: str) -> _Input:
        if name not in self._known:
            with np.errstate(all="ignore"):
                self._known[name] = self._describe(name)
        return self._known[name]

    def _describe(self, name: str) -> _Input:
        problem = self.problem
        formula = problem.definitions.get(name, Name(name))
        if name == "t":
            return _Input(formula, (0.0,), (0.0, problem.max_time), problem.max_time)
        values = self.plant.function([formula])(self.points)
        varying = {s.name for s in problem.disturbances.dispersion} | {p.name for p in problem.free}
        varying |= set(problem.cases.get(problem.case, ()))
        fixed = {n: Const(value) for n, value in problem.parameters.items() if n not in varying}
        low, high = _natural_range(substitute(formula, fixed))
        wanted = [
            min(max((edge - line[0]) / line[1], low), high)
            for watched, edges in self._target_edges()
            if (line := self._line(values, watched))
            for edge in edges
        ]
        if (regulation := regulation_of(problem)) is not None:
            wanted.append(float(self.plant.function([formula])(regulation.trim.point)[0]))
        if self.plant.phase.event and (line := self._line(values, self.plant.phase.event)):
            end = -line[0] / line[1]
            end = 0.0 if abs(end) < 1e-12 * typical(values)[0] else float(f"{end:.12g}")
            low, high = (max(low, end), high) if line[1] > 0 else (low, min(high, end))
            wanted = [min(max(value, low), high) for value in wanted]
        change = float(typical(values - np.median(np.nan_to_num(values)))[0])
        return _Input(formula, tuple(filter(math.isfinite, wanted)), (low, high), change)

    def _target_edges(self) -> list[tuple[Formula, tuple[float, float]]]:
        """Of the targets of every phase, and of the parts of those that are norms."""
        targets = [target for phase in self.problem.phases for target in phase.targets]
        edges = [(t.formula, (t.low - t.tolerance, t.high + t.tolerance)) for t in targets]
        return edges + [(aim.error, (-aim.tolerance, aim.tolerance)) for aim in self.plant.aims]

    def _line(self, values: np.ndarray, formula: Formula) -> tuple[float, float] | None:
        """The offset and the slope, if the formula is a linear function of the input alone."""
        others = self.plant.function([formula])(self.points)[0]
        finite = np.isfinite(values[0]) & np.isfinite(others)
        fit = affine_fit(values[:, finite], others[finite]) if finite.sum() > 2 else None
        if fit is None or not abs(fit[1]) * np.ptp(values[:, finite]) > np.ptp(others[finite]) / 2:
            return None
        return float(fit[0]), float(fit[1])


_inputs = kept_by_the_problem(_Inputs)
