"""The `Objective` whose judge is any Python function of a law."""

import math
import traceback
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.finiteness import Box, Finiteness
from psp_control.psp.formula.memory_bounds import prove_finite_in_any_order
from psp_control.psp.formula.nodes import Formula
from psp_control.psp.formula.program import Program
from psp_control.psp.law import Control, Law
from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.objective import (
    INTERVAL,
    BaseSignal,
    Cases,
    Depth,
    Inspection,
    Measurement,
    Mirror,
    Range,
    Ranking,
    Samples,
    Scores,
    Signal,
    least_squares,
)
from psp_control.psp.search.sketch import Sketch

Ranges = Mapping[str, tuple[float, float]]
_POINTS = 128  # at which two laws are compared
# For laws with memory, those points are a few runs of sine waves across the inputs' ranges.
_RUNS, _PERIODS_APART, _RADIANS_APART = 8, 4, (0.1, 0.6)
_CALL_WORK = 5e-4
_IMMATERIAL = 1e-4  # of the score; nothing is known of what it measures, so little is given up
_PROOF_EFFORT = 400  # boxes


class Failure(NamedTuple):
    """The judge raised an error or gave NaN. It is text, since not every error can be pickled."""

    law: str
    cause: str

    def __str__(self) -> str:
        return f"For the law {self.law} it {self.cause}"


@dataclass
class Failures:
    first: Failure | None = None
    raised: int = 0  # calls
    calls: int = 0


_failures: ContextVar[Failures] = ContextVar("failures")


def with_failures(function: Callable[[Any], Any], task: Any) -> tuple[Any, Failures]:
    """Run a task on any worker, and bring back how the judge failed in it."""
    token = _failures.set(found := Failures())
    try:
        return function(task), found
    finally:
        _failures.reset(token)


class FunctionObjective:
    random, dear, choosing_cases, spare_rows = False, True, 1, 1
    ranking = Ranking(immaterial=_IMMATERIAL)

    def __init__(
        self,
        judge: Callable[[Law], Any],
        inputs: Ranges,
        outputs: Ranges,
        period: float = 0.0,
        remembers: bool = False,
    ) -> None:
        self.judge, self.period, self.remembers = judge, period, remembers
        self.controls = tuple(Control(name, *bounds) for name, bounds in outputs.items())
        self.inputs: Sequence[Signal] = [Signal(name) for name in inputs]
        self.outputs: Sequence[Range] = [
            Range((low + high) / 2, (high - low) / 2) for low, high in outputs.values()
        ]
        self.free: Sequence[Range] = []
        self.strides: Sequence[int] = [1]
        self.starts: Sequence[Candidate] = []
        self.sketches: Sequence[Sketch] = []
        self.offered: Sequence[Formula] = []
        self.signals: Sequence[BaseSignal] = []
        self.mirrors: Sequence[Mirror] = []
        self.variations = ()
        self.envelope = {**outputs, **inputs} if remembers else dict(inputs)
        rng = np.random.default_rng(0)
        if remembers:
            self.samples = {name: _waves(rng, *ends) for name, ends in self.envelope.items()}
            later = np.arange(_POINTS) % (_POINTS // _RUNS) > 0
            self.samples[INTERVAL] = later * (_PERIODS_APART * period)
        else:
            self.samples = {name: rng.uniform(*ends, _POINTS) for name, ends in inputs.items()}

    def law(self, program: Program) -> Law:
        return law_of(program, [s.name for s in self.inputs], self.controls, self.period)

    def answer(self, law: Law) -> np.ndarray:
        """The judge's number, or its errors. NaN if it fails."""
        if (failures := _failures.get(None)) is not None:
            failures.calls += 1
        try:
            answer = _as_numbers(self.judge(law))
        except Exception as error:
            # Without this frame, so that the traceback starts in the user's own code.
            frames = error.__traceback__ and error.__traceback__.tb_next
            lines = traceback.format_exception(type(error), error, frames)
            _record(law, f"raised an error:\n{''.join(lines).rstrip()}", raised=True)
            return np.array(math.nan)
        if np.isnan(answer).any():
            _record(law, "returned NaN.", raised=False)
        return answer

    def proof(self, program: Program) -> Finiteness:
        formulas = program.written_out()
        return prove_finite_in_any_order(formulas, self.envelope, self.period, _PROOF_EFFORT)

    def prepare(self, program: Program) -> "_Judged":
        return _Judged(self, Candidate(program))

    def inspect(self, candidate: Candidate, depth: Depth, stride: int) -> Inspection:
        if (proof := self.proof(candidate.program)).status == "proved":
            return Inspection(self.envelope, work=_CALL_WORK)
        fault = f"it is not proved finite: {proof.cause}"
        return Inspection(self.envelope, fault, math.inf, _CALL_WORK)

    def refined(self, halvings: int) -> "FunctionObjective":
        return self

    def guided_by(self, wide: Candidate) -> "FunctionObjective":
        return self

    def first_samples(self) -> list[Samples]:
        return [self.samples] * len(self.outputs)

    def first_envelope(self) -> Box:
        return self.envelope


def law_of(
    program: Program, inputs: Iterable[str], controls: tuple[Control, ...], period: float
) -> Law:
    written = program if program.terms else None
    return Law(dict.fromkeys(inputs, ""), controls, program.written_out(), period, {}, written)


def _waves(rng: np.random.Generator, low: float, high: float) -> np.ndarray:
    speeds, phases = rng.uniform(*_RADIANS_APART, (_RUNS, 1)), rng.uniform(0, math.tau, (_RUNS, 1))
    shares = (1 + np.sin(phases + speeds * np.arange(_POINTS // _RUNS))) / 2
    return low + (high - low) * shares.ravel()


def _as_numbers(answer: Any) -> np.ndarray:
    if answer is None:  # which NumPy would take for NaN
        raise TypeError("The objective returned None. Return a number, or an array of errors.")
    return np.array(answer, dtype=float)


def _record(law: Law, cause: str, raised: bool) -> None:
    if (failures := _failures.get(None)) is not None:
        failures.first = failures.first or Failure("; ".join(str(law).splitlines()), cause)
        failures.raised += raised


@dataclass
class _Commands:
    """A `Behaviour`: the commands at fixed points."""

    task: FunctionObjective
    values: np.ndarray

    def weights(self) -> np.ndarray:
        return np.full(self.values.shape[1], 1 / _POINTS)

    def samples(self) -> list[Samples]:
        return self.task.first_samples()


@dataclass(frozen=True)
class _Judged:
    task: FunctionObjective
    candidate: Candidate

    def measure(self, rows: np.ndarray, cases: Cases, watch: bool) -> Measurement:
        task = self.task
        laws = [task.law(self.candidate.with_row(row).program) for row in rows]
        answers = [task.answer(law) for law in laws]
        # A run that ends early may give fewer errors than the others, or one number instead.
        base = np.array([[0.0 if answer.ndim else float(answer)] for answer in answers])
        residuals = np.zeros((len(rows), 1, max((a.size for a in answers if a.ndim), default=0)))
        for row, answer in zip(residuals, answers, strict=True):
            if answer.ndim:
                row[0, : answer.size] = answer.ravel()
        behaviour = (
            _Commands(task, np.array([self._behaviour(law) for law in laws])) if watch else None
        )
        return least_squares(base, residuals, behaviour, _CALL_WORK * len(rows))

    def score(self, rows: np.ndarray, cases: Cases) -> Scores:
        found = self.measure(rows, cases, False)
        return Scores(found.merit, np.isinf(found.merit), found.merit, found.work)

    def _behaviour(self, law: Law) -> np.ndarray:
        samples = self.task.samples
        commands = (
            _commands_in_runs(law, samples)
            if self.task.remembers and law.memory
            else [evaluate(formula, samples) for formula in law.formulas]
        )
        scaled = [
            (command - usual.middle) / usual.half + np.zeros(_POINTS)
            for command, usual in zip(commands, self.task.outputs, strict=True)
        ]
        return np.arcsinh(np.concatenate(scaled))


def _commands_in_runs(law: Law, samples: Samples) -> np.ndarray:
    recurrence = replace(law, period=_PERIODS_APART * law.period).recurrence
    runs = {name: samples[name].reshape(_RUNS, -1) for name in law.inputs}
    states = dict.fromkeys(recurrence.updates, 0.0)
    commands = np.empty((len(law.controls), _RUNS, _POINTS // _RUNS))
    for k in range(commands.shape[2]):
        known, states = recurrence.advance({n: run[:, k] for n, run in runs.items()} | states)
        for command, name in zip(commands, recurrence.commands, strict=True):
            command[:, k] = known[name]
    return commands.reshape(len(commands), -1)
