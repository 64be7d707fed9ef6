"""Run laws on the objective, and count their cases and work against one task's budget."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from psp_control.psp.formula.program import Program
from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.objective import (
    Cases,
    Depth,
    Inspection,
    Measurement,
    Objective,
    Scores,
    Structure,
)

JUDGING_SEED, CHOOSING_SEED, FIRST_TRAINING_SEED = 0, 1, 2
EDIT_WORK = 3e-4  # of building one formula in Python
_GRACE, _LEAST_GRACE = 0.25, 0.05  # for finishing what has been started: a share, and work


class OverBudgetError(Exception):
    """One task has run more cases than its whole round may, so the round is void."""


class Evaluator:
    def __init__(self, objective: Objective, work: float = math.inf, cases: float = math.inf):
        self.objective = objective
        self.most_work, self.most_cases = work, cases
        self.work, self.cases = 0.0, 0
        self.void_after = math.inf  # cases

    def count(self, work: float, cases: int) -> None:
        self.work += work
        self.cases += cases
        if self.cases > self.void_after:
            raise OverBudgetError

    @property
    def spent(self) -> bool:
        return self.work >= self.most_work or self.cases >= self.most_cases

    @property
    def overdue(self) -> bool:
        """Whether even what has been started must stop."""
        late = self.work >= (1 + _GRACE) * self.most_work + _LEAST_GRACE
        return late or self.cases >= self.most_cases

    @contextmanager
    def unhurried(self) -> Iterator[None]:
        """For work that is worthless if it is cut short. It still counts."""
        allowance, self.most_work = self.most_work, math.inf
        try:
            yield
        finally:
            self.most_work = allowance

    def prepare(self, program: Program) -> "Prepared":
        return Prepared(self, self.objective.prepare(program))

    def measure(self, candidate: Candidate, cases: Cases, watch: bool = False) -> Measurement:
        return self.prepare(candidate.program).measure(candidate.row()[None], cases, watch)

    def inspect(
        self, candidate: Candidate, depth: Depth = Depth.YOUNG, stride: int = 1
    ) -> Inspection:
        found = self.objective.inspect(candidate, depth, stride)
        self.work += found.work
        return found


class Prepared:
    """One structure, run with any rows of constants."""

    def __init__(self, evaluator: Evaluator, structure: Structure) -> None:
        self.evaluator, self.objective, self._structure = evaluator, evaluator.objective, structure

    def measure(self, rows: np.ndarray, cases: Cases, watch: bool = False) -> Measurement:
        found = self._structure.measure(rows, cases, watch)
        self.evaluator.count(found.work, found.merit.size)
        return found

    def merits(self, rows: np.ndarray, cases: Cases) -> np.ndarray:
        return self.measure(rows, cases).means

    def score(self, rows: np.ndarray, cases: Cases) -> Scores:
        found = self._structure.score(rows, cases)
        self.evaluator.count(found.work, found.score.size)
        return found

    def inside_bounds(self, rows: np.ndarray) -> np.ndarray:
        """Clip the free parameters, in place."""
        if free := self.objective.free:
            middle, half = np.array(free)[:, :2].T
            rows[..., -len(free) :] = np.clip(rows[..., -len(free) :], middle - half, middle + half)
        return rows
