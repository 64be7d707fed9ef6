"""Running statistics of flights, in memory that does not grow with their number."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from psp_control.simulation.plants.flight import Outcomes
from psp_control.simulation.problem.model import Problem

SAMPLE = 100_000  # flights are independent, so the first so many are a fair sample of all
PERCENTILES = (1, 5, 50, 95, 99)
_WORST = 5


class Batch(NamedTuple):
    """Consecutive flights. `end` has t, the states and the other targets."""

    first: int
    failure: np.ndarray
    cost: np.ndarray
    miss: np.ndarray  # the widest miss of a target, in tolerances
    end: dict[str, np.ndarray]
    cases: tuple[str, ...] = ()  # the problem's, which flights take in turn

    def case_of(self, place: int) -> str:
        return self.cases[(self.first + place) % len(self.cases)] if self.cases else ""


@dataclass(frozen=True)
class WorstFlight:
    flight: int
    failure: str
    miss: float  # the widest, in tolerances
    cost: float
    end: dict[str, float]
    case: str = ""


def make_batch(problem: Problem, first: int, outcomes: Outcomes) -> Batch:
    miss = np.zeros(len(outcomes.cost))
    for target in problem.phases[-1].targets:
        miss = np.maximum(miss, abs(target.band().miss(outcomes.targets[target.name])))
    end = {"t": outcomes.time, **outcomes.state, **outcomes.targets}
    # Copies, so that the kernel's wide array of results is freed.
    end = {name: values.copy() for name, values in end.items()}
    return Batch(first, outcomes.failure, outcomes.cost.copy(), miss, end, tuple(problem.cases))


def joined(batches: Sequence[Batch], most: int | None = None) -> Batch:
    """Consecutive batches as one, of at most so many flights."""

    def column(parts: Iterable[np.ndarray]) -> np.ndarray:
        return np.concatenate(list(parts))[:most]

    return Batch(
        batches[0].first,
        column(batch.failure for batch in batches),
        column(batch.cost for batch in batches),
        column(batch.miss for batch in batches),
        {name: column(batch.end[name] for batch in batches) for name in batches[0].end},
        batches[0].cases,
    )


class Moments(NamedTuple):
    """Mean, deviation and range of the finite values of one quantity."""

    flights: int = 0
    mean: float = math.nan
    squares: float = 0.0  # the sum of the squared deviations
    least: float = math.inf
    most: float = -math.inf

    @staticmethod
    def of(values: np.ndarray) -> "Moments":
        values = values[np.isfinite(values)]
        if not len(values):
            return Moments()
        with np.errstate(all="ignore"):
            mean = values.mean()
            squares = np.square(values - mean).sum()
        return Moments(len(values), *map(float, (mean, squares, values.min(), values.max())))

    def merged(self, other: "Moments") -> "Moments":
        """As by Chan, Golub and LeVeque."""
        if not (self.flights and other.flights):
            return self if self.flights else other
        flights = self.flights + other.flights
        shift, share = other.mean - self.mean, other.flights / flights
        squares = self.squares + (other.squares + self.flights * share * shift * shift)
        least, most = min(self.least, other.least), max(self.most, other.most)
        return Moments(flights, self.mean + shift * share, squares, least, most)

    def describe(self, sample: np.ndarray) -> dict[str, float]:
        sample = sample[np.isfinite(sample)]
        if not len(sample):
            return dict.fromkeys(
                ["mean", "std", "min", *map("p{}".format, PERCENTILES), "max"], math.nan
            )
        ranks = np.percentile(sample, PERCENTILES)
        return {
            "mean": self.mean,
            "std": math.sqrt(self.squares / max(1, self.flights - 1)),
            "min": self.least,
            **{f"p{rank}": float(value) for rank, value in zip(PERCENTILES, ranks, strict=True)},
            "max": self.most,
        }


class CaseTally(NamedTuple):
    reasons: Counter[str]  # "" counts the successes
    cost: Moments  # of the successful flights

    @staticmethod
    def of(batch: Batch, case: int) -> "CaseTally":
        own = slice((case - batch.first) % len(batch.cases), None, len(batch.cases))
        failure = batch.failure[own]
        return CaseTally(Counter(failure.tolist()), Moments.of(batch.cost[own][failure == ""]))

    def merged(self, later: "CaseTally") -> "CaseTally":
        return CaseTally(self.reasons + later.reasons, self.cost.merged(later.cost))


class Tally(NamedTuple):
    """Of any number of flights. Merged in their order, it does not depend on who flew them."""

    reasons: Counter[str]  # "" counts the successes
    moments: list[Moments]  # of the cost, and then of each of `Batch.end`
    successful: list[Moments]  # the same, of the successful flights
    worst: list[WorstFlight]
    cases: list[CaseTally]

    @staticmethod
    def of(batch: Batch) -> "Tally":
        success, columns = batch.failure == "", [batch.cost, *batch.end.values()]
        moments = successful = list(map(Moments.of, columns))
        if not success.all():
            successful = [Moments.of(values[success]) for values in columns]
        worst = [
            WorstFlight(
                batch.first + i,
                batch.failure[i],
                float(batch.miss[i]),
                float(batch.cost[i]),
                {name: float(values[i]) for name, values in batch.end.items()},
                batch.case_of(i),
            )
            for i in _worst_first(success, batch.miss, batch.cost)
        ]
        cases = [CaseTally.of(batch, case) for case in range(len(batch.cases))]
        return Tally(Counter(batch.failure.tolist()), moments, successful, worst, cases)

    def merged(self, later: "Tally") -> "Tally":
        worst = self.worst + later.worst
        columns = np.array([(not f.failure, f.miss, f.cost) for f in worst]).T
        return Tally(
            self.reasons + later.reasons,
            list(map(Moments.merged, self.moments, later.moments)),
            list(map(Moments.merged, self.successful, later.successful)),
            [worst[i] for i in _worst_first(*columns)],
            list(map(CaseTally.merged, self.cases, later.cases)),
        )


def _worst_first(success: np.ndarray, miss: np.ndarray, cost: np.ndarray) -> list[int]:
    """Failures, then the widest misses, then the highest costs. NaN is worse than any number."""
    keys = [-np.where(np.isnan(values), np.inf, values) for values in (cost, miss)]
    # Sorting all of a batch would take as long as the rest of its statistics.
    failed = np.flatnonzero(success == 0)
    among = failed if len(failed) >= _WORST else np.arange(len(success))
    if len(among) > _WORST:
        widest = np.partition(keys[1][among], _WORST)[_WORST]
        among = np.union1d(among[keys[1][among] <= widest], failed[:_WORST])
    return among[np.lexsort([key[among] for key in (*keys, success)])[:_WORST]].tolist()
