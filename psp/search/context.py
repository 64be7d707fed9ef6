"""What every way of proposing a law has to hand."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from psp_control.psp.formula.finiteness import Box, prove_finite
from psp_control.psp.formula.nodes import Formula
from psp_control.psp.formula.program import Program
from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.constraints import Constraints
from psp_control.psp.search.evaluator import EDIT_WORK, Evaluator
from psp_control.psp.search.objective import Cases, Objective, Signal
from psp_control.psp.search.particles.swarm import Swarm
from psp_control.psp.search.tuning.effort import Effort, Tuned

T = TypeVar("T")
Weights = tuple[tuple[str, float], ...]  # relative chances, by name

_PROOF_EFFORT = 60  # boxes, for the quick proof that an offspring is finite


class Observed(NamedTuple):
    """One input, as a law meets it."""

    signal: Signal
    values: np.ndarray
    low: float  # of its envelope
    high: float


Tuner = Callable[["Context", Candidate, Effort], Tuned]
Feature = Callable[[Observed, "Context"], list[Formula]]  # a repeated formula is drawn more often


@dataclass
class Context:
    evaluator: Evaluator
    constraints: Constraints
    features: Sequence[Feature]
    tuner: Tuner  # of laws that are new to a population
    swarming: bool
    rng: np.random.Generator
    screening: bool = True
    donors: Sequence[Program] = ()  # good laws to borrow parts from

    @property
    def objective(self) -> Objective:
        return self.evaluator.objective

    @property
    def evolving(self) -> list[int]:
        """The outputs whose formulas may change."""
        return [output for output, usual in enumerate(self.objective.outputs) if usual.evolves]

    def finite(self, law: Candidate, envelope: Box | None) -> bool:
        """By a quick proof. Memory has no known range yet, and is left to the inspection."""
        if envelope is None or self.constraints.memory:
            return True
        self.evaluator.work += EDIT_WORK / 2
        return self.proved(law.program.written_out(), envelope)

    def proved(self, formulas: Sequence[Formula], box: Box) -> bool:
        return prove_finite(formulas, box, _PROOF_EFFORT).status == "proved"

    def rows_are_free(self, cases: Cases, rows: int) -> bool:
        """Whether so many rows of constants cost little more than one."""
        return cases.many == 1 and self.objective.spare_rows >= rows

    def move(self, swarm: Swarm, inertia: float) -> None:
        if self.swarming:
            swarm.move(inertia, self.rng)
        else:
            swarm.scatter_again(self.rng)

    def draw(self, weights: Weights) -> str:
        return pick(weights, self.rng.random())

    def one_of(self, items: Sequence[T]) -> T:
        return items[int(self.rng.integers(len(items)))]

    def log_uniform(self, bounds: tuple[float, float]) -> float:
        return math.exp(self.rng.uniform(math.log(bounds[0]), math.log(bounds[1])))


def pick(weights: Weights, place: float) -> str:
    """The name at a place from 0 to 1, where each has a stretch as long as its weight."""
    left = place * sum(weight for _, weight in weights)
    for name, weight in weights:
        left -= weight
        if left < 0:
            return name
    return weights[-1][0]
