"""One structure of a law, flown with any rows of constants."""

from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from psp_control.psp.formula.nodes import FUNCTIONS, Call, names, walk
from psp_control.psp.formula.program import Program
from psp_control.psp.formula.tables import Table
from psp_control.psp.search.objective import (
    HARD_SEED,
    Cases,
    Measurement,
    Objective,
    Scores,
    Variant,
    least_squares,
)
from psp_control.simulation.analysis.shortfalls import Shortfalls
from psp_control.simulation.checks.evidence import Yardstick
from psp_control.simulation.checks.response import response_shortfalls
from psp_control.simulation.plants.flight import scorer_for
from psp_control.simulation.plants.kernel.layout import Variation
from psp_control.simulation.plants.scoring import Scorer
from psp_control.simulation.plants.simulator import Flights, PhaseResult, Recording
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.search.imitation import deviations
from psp_control.simulation.search.scenarios import Scenario
from psp_control.simulation.search.traces import Traces, recording_for

_HARD_WEIGHT = 0.005  # of each hard flight, where the others have 1 together
_MARGIN_WEIGHT = 30.0  # cost scales, for a loop at the edge of stability; so firm that it is met
_RESPONSE_WEIGHT = 0.5  # of the logarithm of a figure over its limit, beside a share of a margin
_REQUIRED = 2.0  # on a shortfall of a required margin, which may cost more than its own share
_MARGIN_SOFTNESS = 0.015
_MARGINS_CALL_WORK, _MARGIN_WORK = 7e-4, 4e-6  # of a call, and of each shortfall
_NARROW = 0.97  # of a tolerance
_LOST = 1e9  # cost scales; what one NaN flight among finite ones is charged
# Counted work, in seconds on a typical core: of a call, and in a step of each node of the law.
_CALL_WORK, _NODE_WORK = 2.5e-4, 0.1e-9
# In nodes: reading a number from a table, keeping a delay's history, and solving for a stiff state.
_READ_NODES, _DELAY_NODES, _STIFF_STATE_NODES = 15, 40, 20
_STIFF_STEPS = 6  # the parts of a stiff step cost about as much as so many plain ones
_PYTHON_WORK, _FMU_WORK = 4e-5, 3e-6  # of a usual stepped plant's step, since none is timed
_END_STEPS = 40  # starting and judging a flight costs as much as so many steps
_SPARE_LANES = 16  # a batch costs as much as so many more flights


class Training(Objective, Protocol):
    """An objective whose cases are flights."""

    problem: Problem
    disturbed: bool
    scenarios: Sequence[Scenario]
    yardstick: Yardstick
    penalty_factor: float
    runaway_cost: float
    model_work: float
    variations: dict[Variant, Variation]

    @property
    def scorer(self) -> Scorer: ...


class Flyer:
    def __init__(self, objective: Training, program: Program) -> None:
        self.objective, self.scorer = objective, objective.scorer
        self.programs = self.scorer.simulator.compile(program)
        self._program, self._compiled = program, False
        problem = objective.problem
        nodes = program.size / len(problem.phases)
        if self.programs[0].memory:  # an instruction does the work of two nodes
            nodes = 2 * len(self.programs[0].code)
        self.step_work = objective.model_work + _NODE_WORK * nodes * (1 if problem.period else 4)

    @cached_property
    def shortfalls(self) -> Shortfalls | None:
        return self.objective.yardstick.margins.shortfalls(self._program)

    def measure(self, rows: np.ndarray, cases: Cases, watch: bool) -> Measurement:
        if cases.reference:
            return self._imitate(rows, cases)
        if cases.often and not self._compiled:
            for kernel, program in zip(self.scorer.kernels, self.programs, strict=True):
                kernel.compile_law(program)
            self._compiled = True
        recording = recording_for(self.scorer, cases) if watch else None
        flights, problem = self._flights(cases), self.objective.problem
        results = self._run(rows, flights, recording)
        found = self._assessed(results, rows, cases)
        if further := [] if cases.plain else self.further_cases(found, rows, cases):
            found = _joined([found, *further])
        behaviour = Traces(self.objective, problem, flights, results, rows) if watch else None
        return found._replace(behaviour=behaviour)

    def further_cases(
        self, found: Measurement, rows: np.ndarray, cases: Cases
    ) -> list[Measurement]:
        further = [self._in(scenario, rows, cases) for scenario in self.objective.scenarios]
        if self.shortfalls:
            further += [self._short_of_margins(rows, cases, max(found.residuals.shape[2], 1))]
        if self.objective.problem.requirements.response:
            further += [self._short_of_response(rows, cases, max(found.residuals.shape[2], 1))]
        return further + ([self._on_hard_cases(rows, cases)] if cases.hard else [])

    def score(self, rows: np.ndarray, cases: Cases) -> Scores:
        results, shape = self._run(rows, self._flights(cases), None), (len(rows), cases.many)
        score, failed, graded = (part.reshape(shape) for part in self.scorer.scores(results))
        found = Scores(self._bounded(score), failed, self._bounded(graded), self._work(results))
        if not (
            self.objective.disturbed and self.objective.random and self.scorer.ranking.by_success
        ):
            return found
        widest = abs(np.hstack([result.misses for result in results])).max(axis=1, initial=0.0)
        return found._replace(narrow=int(np.sum((widest > _NARROW) & ~failed.ravel())))

    def costs(self, row: np.ndarray, cases: Cases) -> np.ndarray:
        """Of the problem's own flights, without any penalty."""
        return self.scorer.assess(self._run(row[None], self._flights(cases), None)).base

    def _flights(self, cases: Cases) -> Flights:
        # Monte Carlo seeds are never negative, so its flights are never ones that a search saw.
        seed, disturbed = -1 - cases.seed, self.objective.disturbed
        variation = self.objective.variations.get(cases.variant, Variation())
        return Flights(seed, cases.first, cases.many, disturbed, cases.stride, variation)

    def _run(
        self, rows: np.ndarray, flights: Flights, recording: Recording | None
    ) -> list[PhaseResult]:
        return self.scorer.simulator.run(self.programs, rows, flights, True, recording)

    def _assessed(self, results: list[PhaseResult], rows: np.ndarray, cases: Cases) -> Measurement:
        found = self.scorer.assess(results, cases.strictness * self.objective.penalty_factor)
        if (cap := self.objective.runaway_cost) < np.inf:
            excess = np.maximum(np.nan_to_num(found.base) - cap, 0.0)
            spared = excess - cap * np.log1p(excess / cap)
            found = found._replace(base=found.base - spared, merit=found.merit - spared)
        shape = (len(rows), len(found.merit) // len(rows))
        each = (*shape, found.misses.shape[1])
        return Measurement(
            self._bounded(found.merit.reshape(shape)),
            found.base.reshape(shape),
            found.misses.reshape(each),
            found.slope.reshape(each),
            found.curvature.reshape(each),
            None,
            self._work(results),
        )

    def _in(self, scenario: Scenario, rows: np.ndarray, cases: Cases) -> Measurement:
        flights = scenario.flights_for(cases)
        return scenario.weighed(
            self._assessed(self._run(rows, flights, None), rows, cases), flights
        )

    def _short_of_margins(self, rows: np.ndarray, cases: Cases, width: int) -> Measurement:
        """Further cases, whose misses tell how far the required margins are from being met."""
        assert self.shortfalls is not None
        short = self.shortfalls(rows, softness=_MARGIN_SOFTNESS)
        short *= _REQUIRED if self.objective.problem.requirements.margins else 1.0
        return self._as_cases(short, cases, width, _MARGINS_CALL_WORK + _MARGIN_WORK * short.size)

    def _short_of_response(self, rows: np.ndarray, cases: Cases, width: int) -> Measurement:
        """The same for overshoot, settling time and command noise."""
        works = []

        def fly(flights: Flights, recording: Recording) -> list[PhaseResult]:
            results = self._run(rows, flights, recording)
            works.append(self._work(results) + _MARGINS_CALL_WORK)
            return results

        short = _RESPONSE_WEIGHT * response_shortfalls(self.scorer.simulator, fly)
        return self._as_cases(short, cases, width, sum(works))

    def _as_cases(self, short: np.ndarray, cases: Cases, width: int, work: float) -> Measurement:
        scale = self.objective.ranking.cost_scale or self.scorer.cost_scale
        short = np.sqrt(_MARGIN_WEIGHT * scale * cases.strictness) * short
        # Folded to the width of a flight's misses, so that the flights need no padding.
        short = np.pad(short, [(0, 0), (0, -short.shape[1] % width)]).reshape(len(short), -1, width)
        return least_squares(np.zeros(short.shape[:2]), short * np.sqrt(short.shape[1]), None, work)

    def _on_hard_cases(self, rows: np.ndarray, cases: Cases) -> Measurement:
        """They are the dearest flights too, so their cost is left out."""
        flights = self._flights(cases._replace(seed=HARD_SEED, many=len(cases.hard)))
        results = self._run(rows, flights._replace(numbers=cases.hard), None)
        weight = _HARD_WEIGHT * len(cases.hard)
        found = self._assessed(results, rows, cases._replace(strictness=weight * cases.strictness))
        base = np.nan_to_num(found.base)
        return found._replace(merit=found.merit - base, base=0 * base)

    def _imitate(self, rows: np.ndarray, cases: Cases) -> Measurement:
        assert cases.reference is not None
        flights = Flights(stride=cases.stride)
        results = self._run(rows, flights, recording_for(self.scorer, cases))
        misses = deviations(results, np.array(cases.reference))[:, None]
        base = np.full((len(rows), 1), self.objective.ranking.origin)
        behaviour = Traces(self.objective, self.objective.problem, flights, results, rows)
        return least_squares(base, misses, behaviour, self._work(results) + _CALL_WORK)

    def _bounded(self, values: np.ndarray) -> np.ndarray:
        finite = np.isfinite(values)
        if finite.all():
            return values
        lost = np.max(values, axis=1, where=finite, initial=0.0) + _LOST * self.scorer.cost_scale
        return np.where(finite, values, np.where(finite.any(axis=1), lost, np.inf)[:, None])

    def _work(self, results: Sequence[PhaseResult]) -> float:
        flights = len(results[0].steps)
        steps = sum(float(result.steps.sum()) / flights + _END_STEPS for result in results)
        spare = 0 if self.objective.dear else _SPARE_LANES
        return _CALL_WORK * len(results) + steps * (flights + spare) * self.step_work


def _joined(parts: list[Measurement]) -> Measurement:
    """Side by side, and scaled so that the mean over all their cases is the sum of their means."""
    counts = [part.merit.shape[1] for part in parts]
    parts = [_padded(part, max(other.residuals.shape[2] for other in parts)) for part in parts]
    gains = np.repeat([sum(counts) / count for count in counts], counts)
    merit, base, residuals, slope, curvature = (
        np.concatenate(arrays, axis=1) for arrays in zip(*[part[:5] for part in parts], strict=True)
    )
    each, work = gains[:, None], sum(part.work for part in parts)
    return Measurement(
        merit * gains, base * gains, residuals, slope * each, curvature * each, None, work
    )


def _padded(part: Measurement, count: int) -> Measurement:
    if not (more := count - part.residuals.shape[2]):
        return part
    residuals, slope, curvature = (np.pad(a, [(0, 0), (0, 0), (0, more)]) for a in part[2:5])
    return part._replace(residuals=residuals, slope=slope, curvature=curvature)


def model_work(problem: Problem) -> float:
    """Of one step. A function of the states costs as much as a dozen sums."""
    if problem.wiring:
        return _FMU_WORK if problem.wiring.plant.is_fmu else _PYTHON_WORK
    formulas = [*problem.phases[0].rates, *filter(None, [problem.running_cost])]
    parts = {node for formula in formulas for _, node in walk(formula) if isinstance(node, Call)}
    states = set(problem.state_names)
    dear = sum(part.op in FUNCTIONS and not states.isdisjoint(names(part)) for part in parts)
    read = sum(
        part.op.terms ** len(part.args) + 4 * len(part.args)
        for part in parts
        if isinstance(part.op, Table)
    )
    work = (
        20 + 1.5 * len(parts) + 18 * dear + _READ_NODES * read + _DELAY_NODES * len(problem.delays)
    )
    if scorer_for(problem).simulator.stiff:
        work = _STIFF_STEPS * (work + _STIFF_STATE_NODES * len(problem.states))
    return _NODE_WORK * work * (1 + len(problem.delays) if problem.period else 2)
