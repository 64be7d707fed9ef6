"""What a search is asked to do, and the parts that the tuned method is put together from.

Work is counted in about seconds of a typical core.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.constraints import Constraints
from psp_control.psp.search.context import Context, Feature, Tuner
from psp_control.psp.search.evaluator import Evaluator
from psp_control.psp.search.starts import designs, fits, random_laws, sketches
from psp_control.psp.search.starts.start import Start
from psp_control.psp.search.tuning.levenberg_marquardt import levenberg_marquardt
from psp_control.psp.search.variation import blind, features, gating, growing, pruning, sharing
from psp_control.psp.search.variation.mutation import Mutation

STARTS = (
    designs.DESIGN,
    sketches.SKETCH,
    fits.FIT,
    random_laws.IMITATION,
    random_laws.BLIND,
    random_laws.RANDOM,
)
MUTATIONS = (
    growing.GROW,
    pruning.PRUNE,
    pruning.CUT_AND_SWARM,
    pruning.REPLACE,
    pruning.DROP_INPUTS,
    sharing.SHARE,
    sharing.REUSE,
    sharing.DISSOLVE,
    gating.GATE,
    blind.EDIT,
    blind.EDIT_AND_SWARM,
    blind.SWARM_AGAIN,
    blind.SWARM_WIDELY,
    blind.TUNE_AGAIN,
)
FEATURES = (
    features.error,
    features.offset,
    features.clearance,
    features.nearness,
    features.trigonometric,
    features.remembered,
)


class Pace(NamedTuple):
    """The numbers of the loop that differ from task to task, or that the ablation changes."""

    least_patience: float = 16.0  # work without gain, beyond the work so far, that ends a search
    work_before_reference: float = 1.0  # a short search does not wait for the optimum
    work_before_widening: float = 6.0  # nor for a wide law
    work_until_widening_again: float = 0.0  # times the work so far; 0 for never
    least_task_work: float = 0.04  # at first, for an early answer
    rivals: bool = True  # or else every island works on the leader
    work_for_fitted_laws: float = 10.0  # to succeed, before sketches are tried beside them
    work_for_hard_cases: float = 0.15  # of an island in a round, from which seeking them pays
    work_before_growth: float = 25.0  # of the limit on size, if laws then still fail
    growth: float = 1.12
    surviving_share: float = 1 / 3  # of the populations that reach the end of a level
    stride_halvings: tuple[int, ...] = (0, 0, 0, 1, 1, 2, 2, 3, 4, 8)  # by level, under noise
    nominal_halvings: tuple[int, ...] = (0, 1, 2, 3, 4, 8)  # without noise the step's error shows


class Budget(NamedTuple):
    """Only `seconds` reads the clock, and only a user's own time limit sets it."""

    cases: float = math.inf
    seconds: float = math.inf
    stop_when_stalled: bool = False
    work: float = math.inf
    # After this work a good law ends the search, unless the later half of it gained this share.
    usual_work: float = math.inf
    worth_waiting_for: float = math.inf


class Plan(NamedTuple):
    method: Literal["tuned", "paper"]
    seed: int
    constraints: Constraints
    islands: int  # tasks in a round
    guess: Candidate | None = None
    starts: tuple[Start, ...] = STARTS
    mutations: tuple[Mutation, ...] = MUTATIONS
    features: tuple[Feature, ...] = FEATURES
    tuner: Tuner = levenberg_marquardt  # of laws that are new to a population
    pace: Pace = Pace()
    swarming: bool = True  # or else particles are drawn anew in place of each move
    screening: bool = True  # or else edits are ranked by chance in place of their gradients
    linear_first: Budget | None = None  # of a search for a linear law, which any other has to beat
    void_after: float = math.inf  # the cases that are left, while a round is tried at full length

    def without_start(self, *names: str) -> "Plan":
        return self._replace(starts=tuple(s for s in self.starts if s.name not in names))

    def paced(self, **changes: object) -> "Plan":
        return self._replace(pace=self.pace._replace(**changes))  # type: ignore[arg-type]

    def rng(self, round_number: int, task: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, round_number, task])

    def context(self, evaluator: Evaluator, round_number: int, task: int) -> Context:
        rng = self.rng(round_number, task)
        return Context(
            evaluator,
            self.constraints,
            self.features,
            self.tuner,
            self.swarming,
            rng,
            self.screening,
        )
