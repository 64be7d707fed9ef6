"""Fly a finished law: once with its whole trajectory, or many times under disturbance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from psp_control.psp.formula.bytecode import Bytecode
from psp_control.psp.formula.memory import operators_in
from psp_control.psp.formula.nodes import Name
from psp_control.psp.law import Law
from psp_control.simulation.plants.calibration import calibrated
from psp_control.simulation.plants.diagnosis import why_diverged, why_not_finite
from psp_control.simulation.plants.kernel.layout import DIVERGED, NOT_FINITE
from psp_control.simulation.plants.scoring import Scorer
from psp_control.simulation.plants.simulator import Flights, PhaseResult, Recording
from psp_control.simulation.plants.step_check import Pilot, StepCheck, checked_step, gains_by_step
from psp_control.simulation.problem.derived import kept_by_the_problem
from psp_control.simulation.problem.laws import flyable, flyable_program
from psp_control.simulation.problem.model import Problem

_MOST_SAMPLES = 20_000  # of a trajectory
_MOST_CHECKED_LAWS = 64


@dataclass(frozen=True)
class Flight:
    """One flight. `trajectory` maps t, the states, the inputs and the controls to arrays.

    It also holds each operator of a law with memory, under its own text, and `last u` if it
    reads the control u.
    """

    success: bool
    failure: str  # why not; empty on success
    time: float
    state: dict[str, float]
    targets: dict[str, float]  # the value that each target of the last phase came to
    cost: float
    score: float
    phase_times: list[float]
    trajectory: dict[str, np.ndarray] = field(repr=False)
    cause: str = ""  # where and how it turned NaN or diverged, if it did
    case: str = ""  # that it flew, if the problem has cases
    step: float = 0.0  # of the integration, as it suits this law
    method: str = "rk4"  # or "stiff"
    step_warning: str = ""  # how its figures depend on the step, if they do

    def summary(self) -> dict[str, Any]:
        keys = ("success", "failure", "time", "state", "targets", "cost", "score", "cause")
        flown = ("case", "step", "method", "step_warning")
        return {key: getattr(self, key) for key in (*keys, *flown)}


@dataclass(frozen=True)
class Outcomes:
    """The same for many flights, as arrays and without trajectories."""

    failure: np.ndarray
    time: np.ndarray
    state: dict[str, np.ndarray]
    targets: dict[str, np.ndarray]
    cost: np.ndarray

    @property
    def success(self) -> np.ndarray:
        return self.failure == ""

    def cycled(self, count: int) -> "Outcomes":
        """These flights again and again, until there are so many."""
        order = np.arange(count) % len(self.cost)
        return Outcomes(
            self.failure[order],
            self.time[order],
            {name: values[order] for name, values in self.state.items()},
            {name: values[order] for name, values in self.targets.items()},
            self.cost[order],
        )


@kept_by_the_problem
def scorer_for(problem: Problem) -> Scorer:
    """The problem's calibrated simulator and its scorer."""
    return Scorer(calibrated(problem))


def step_for(scorer: Scorer, law: Law) -> StepCheck:
    """This scorer at a step that suits the law. Every reported figure is flown with that."""
    return _checked(scorer, law)[0]


def _checked(scorer: Scorer, law: Law) -> tuple[StepCheck, Pilot]:
    key, known = (law.program, *law.parameters.items()), scorer.checked_laws
    if (found := known.get(key)) is None:
        if len(known) >= _MOST_CHECKED_LAWS:
            known.clear()
        pilot = _pilot(law)
        found = known[key] = checked_step(scorer, pilot), pilot
    return found


def scorer_for_law(problem: Problem, law: Law) -> Scorer:
    return step_for(scorer_for(problem), law).scorer


def lives_on_step_error(scorer: Scorer, law: Law, flights: Flights) -> bool:
    """Whether these flights owe their success or cost to the step. It costs three times theirs."""
    return gains_by_step(scorer, _pilot(law), flights)


def _pilot(law: Law) -> Pilot:
    programs: dict[str, list[Bytecode]] = {}  # by method, since each has rows of its own

    def pilot(scorer: Scorer, flights: Flights) -> list[PhaseResult]:
        if (method := scorer.simulator.method) not in programs:
            programs[method] = compile_law(scorer, law)
        return run_programs(scorer, law, programs[method], flights, False)

    return pilot


def fly(problem: Problem, law: Law, seed: int | None = None, number: int = 0) -> Flight:
    """The undisturbed flight, or with a `seed` that seed's disturbed flight `number`.

    The number also picks the case.
    """
    scorer, step_warning = step_for(scorer_for(problem), law)
    if case := problem.case_of(number):
        problem = problem.in_case(case)
    every = math.ceil(scorer.simulator.most_steps / _MOST_SAMPLES)
    recording = Recording(1, scorer.simulator.most_steps // every + 2, every)
    flights = Flights(seed or 0, number, 1, disturbed=seed is not None)
    results = run_law(scorer, law, flights, True, recording)
    outcome = outcomes_of(scorer, results)
    return Flight(
        success=bool(outcome.success[0]),
        failure=outcome.failure[0],
        time=float(outcome.time[0]),
        state={name: float(values[0]) for name, values in outcome.state.items()},
        targets={name: float(values[0]) for name, values in outcome.targets.items()},
        cost=float(outcome.cost[0]),
        score=float(scorer.scores(results).score[0]),
        phase_times=[float(result.end[0, 0]) for result in results],
        trajectory=_trajectory(problem, law, results),
        cause=_cause(problem, scorer, law, results, seed is not None),
        case=case,
        step=scorer.simulator.step,
        method=scorer.simulator.method,
        step_warning=step_warning,
    )


def fly_many(problem: Problem, law: Law, seed: int, first: int, count: int) -> Outcomes:
    """Disturbed flights number `first` onwards. The kernel runs without the GIL."""
    (scorer, _), pilot = _checked(scorer_for(problem), law)
    return outcomes_of(scorer, pilot(scorer, Flights(seed, first, count, True)))


def compile_law(scorer: Scorer, law: Law) -> list[Bytecode]:
    return scorer.simulator.compile(flyable_program(scorer.simulator.problem, law.program))


def run_law(
    scorer: Scorer,
    law: Law,
    flights: Flights,
    tracking: bool = True,
    recording: Recording | None = None,
) -> list[PhaseResult]:
    return run_programs(scorer, law, compile_law(scorer, law), flights, tracking, recording)


def run_programs(
    scorer: Scorer,
    law: Law,
    programs: Sequence[Bytecode],
    flights: Flights,
    tracking: bool = True,
    recording: Recording | None = None,
) -> list[PhaseResult]:
    """With their own constants, and the law's free parameters."""
    problem = scorer.simulator.problem
    free = [law.parameters.get(p.name, problem.parameters[p.name]) for p in problem.free]
    constants = np.concatenate([*[program.constants for program in programs], free])
    return scorer.simulator.run(programs, constants[None], flights, tracking, recording)


def outcomes_of(scorer: Scorer, results: Sequence[PhaseResult]) -> Outcomes:
    kernel, end = scorer.kernels[-1], results[-1].end
    columns, targets = kernel.columns, [target.name for target in kernel.phase.targets]
    return Outcomes(
        failure=scorer.failures(results),
        time=end[:, 0],
        state=dict(zip(kernel.problem.state_names, end[:, columns.states].T, strict=True)),
        targets=dict(zip(targets, end[:, columns.targets].T, strict=True)),
        cost=end[:, columns.cost],
    )


def recalled(problem: Problem, law: Law, memory_trace: np.ndarray) -> dict[str, np.ndarray]:
    """The trace's columns, under the names of `Law.remembered`."""
    if not law.memory:
        return {}
    wanted = flyable(problem, [*operators_in(law.formulas), *map(Name, law.lasts)])
    flown = list(dict.fromkeys(wanted))  # two operators may be one, once written out
    columns = [memory_trace[..., flown.index(node)] for node in wanted]
    return dict(zip(law.remembered, columns, strict=True))


def signals_read(law: Law, flight: Flight) -> dict[str, np.ndarray]:
    """Along a flight: t, the inputs, and all that the law recalls."""
    return {n: flight.trajectory[_title(law, n)] for n in ["t", *law.inputs, *law.remembered]}


def _title(law: Law, name: str) -> str:
    return f"last {name}" if name in law.lasts else name


def _cause(
    problem: Problem, scorer: Scorer, law: Law, results: Sequence[PhaseResult], disturbed: bool
) -> str:
    signals, step = ["t", *problem.state_names], scorer.simulator.step
    for number, (kernel, result) in enumerate(zip(scorer.kernels, results, strict=True)):
        assert result.trace is not None
        end, last, status = result.end[0], result.trace[0, 0, -1], result.status[0]
        # A flight that ends at its nearest point has flown past it.
        point = last if status in (DIVERGED, NOT_FINITE) and last[0] > end[0] else end
        values = {**problem.parameters, **law.parameters, **dict(zip(signals, point, strict=False))}
        values |= zip(reversed(problem.control_names), last[::-1], strict=False)
        if result.memory_trace is not None:
            values = recalled(problem, law, result.memory_trace[0, 0, -1]) | values
        if problem.wiring and status > DIVERGED:
            return problem.wiring.plant.told.get(status, "")
        if status == DIVERGED:
            return why_diverged(problem, values, step)
        judged = np.isfinite(end[kernel.columns.cost]) and not np.isnan(end).any()
        if status == NOT_FINITE or not judged:
            cause = why_not_finite(problem, law, number, values, step, status != NOT_FINITE)
            return cause + " Parameters are given without their disturbances." * disturbed
    return ""


def _trajectory(
    problem: Problem, law: Law, results: Sequence[PhaseResult]
) -> dict[str, np.ndarray]:
    signals, controls = ["t", *problem.state_names], problem.control_names
    pieces = []
    for result in results:
        assert result.trace is not None
        samples, end = result.trace[0, 0], result.end[0]
        if result.memory_trace is not None:
            samples = np.hstack([samples, result.memory_trace[0, 0]])
        moving = np.diff(samples[:, 0], prepend=-np.inf) > 0
        before = samples[moving & (samples[:, 0] < end[0])]
        last = (before[-1] if len(before) else samples[0]).copy()
        last[: len(signals)] = end[: len(signals)]
        pieces += [before, last[None]]
    table = np.concatenate(pieces)
    table, memory = np.split(table, [len(signals) + 2 * len(controls)], axis=1)
    series = dict(zip(signals, table.T, strict=False))
    series |= dict(zip(controls, table[:, table.shape[1] - len(controls) :].T, strict=True))
    free = {name: np.full(len(table), value) for name, value in law.parameters.items()}
    defined = problem.with_definitions(series | free, [*problem.inputs, *law.inputs])
    defined |= {_title(law, name): x for name, x in recalled(problem, law, memory).items()}
    return {name: values for name, values in defined.items() if name not in free}
