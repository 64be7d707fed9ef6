"""Fly a law through many disturbed flights, and say how often and how well it succeeds."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any, NamedTuple, Protocol

from psp_control.experiments.montecarlo.tally import (
    SAMPLE,
    Batch,
    CaseTally,
    Moments,
    Tally,
    WorstFlight,
    joined,
    make_batch,
)
from psp_control.experiments.parallel.plants import hosted, workers_for
from psp_control.experiments.parallel.workers import check_jobs
from psp_control.psp.errors import InputError
from psp_control.psp.law import Law
from psp_control.simulation.checks.check import percent
from psp_control.simulation.plants.flight import Outcomes, fly_many, scorer_for, step_for
from psp_control.simulation.problem.model import Problem

CONFIDENCE = 0.95
BATCH = 2048  # flights; fixed, so that sums are rounded alike for any number of workers
_DEAR_BATCH = 128  # of a simulator in Python, so that progress shows
_USUAL_RUNS, _USUAL_DEAR_RUNS = 10_000, 1_000
_IN_FLIGHT = 128  # tasks that may wait for a slow reader, such as a CSV file
LONGEST_BATCH, _FEWEST_BATCHES = 8 * BATCH, 16  # a long run has longer ones


class Guidance(Protocol):
    """Steering that is not a formula, such as the classical baseline."""

    def fly_many(self, seed: int, first: int, count: int) -> Outcomes: ...


class Return(NamedTuple):
    """What a task sends back."""

    tally: Tally
    batch: Batch | None


@dataclass(frozen=True)
class CaseResult:
    """The flights of one of the problem's cases."""

    runs: int
    successes: int
    success_rate: float
    interval: tuple[float, float]
    failures: dict[str, int]
    mean_cost: float  # of the successful flights

    @staticmethod
    def of(tally: CaseTally) -> "CaseResult":
        runs, successes = tally.reasons.total(), tally.reasons[""]
        failures = {reason: n for reason, n in tally.reasons.most_common() if reason}
        interval = confidence_interval(successes, runs)
        return CaseResult(runs, successes, successes / runs, interval, failures, tally.cost.mean)


@dataclass(frozen=True)
class MonteCarlo:
    """Statistics of `runs` flights. Means of successful flights are NaN if there are none."""

    runs: int
    seed: int
    random: bool  # False if the problem has no active disturbance, so a case's flights are alike
    successes: int
    success_rate: float
    interval: tuple[float, float]  # Clopper-Pearson, 95 %
    failures: dict[str, int]  # reason: flights, the commonest first
    mean_cost: float  # of the successful flights
    mean_end: dict[str, float]  # t, the states and the targets, of the successful flights
    cost: dict[str, float] = field(repr=False)  # mean, std, min, p1 ... p99, max of all flights
    end: dict[str, dict[str, float]] = field(repr=False)  # the same for t, states and targets
    worst: list[WorstFlight] = field(repr=False)
    sample: Batch = field(repr=False)  # the first 100,000 flights, which give the percentiles
    cases: dict[str, CaseResult] = field(default_factory=dict)  # those that were flown
    step: float = 0.0  # of the integration
    step_warning: str = ""  # how these figures depend on the step, if they do
    notes: tuple[str, ...] = ()  # what a stepped plant did not fly as the file says

    def summary(self) -> dict[str, Any]:
        plain = {key: value for key, value in vars(self).items() if key != "sample"}
        cases = {n: asdict(c) | {"interval": list(c.interval)} for n, c in self.cases.items()}
        worst = list(map(asdict, self.worst))
        return plain | {
            "interval": list(self.interval),
            "worst": worst,
            "cases": cases,
            "notes": list(self.notes),
        }


def monte_carlo(
    problem: Problem,
    law: Law | Guidance,
    runs: int,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    on_batch: Callable[[Batch], None] | None = None,
    progress: Callable[[int], None] | None = None,
) -> MonteCarlo:
    """Fly flights 0 to `runs` - 1 of `seed`, which no search has trained on.

    The result does not depend on `jobs` or `scheduler`. `on_batch` sees every flight, in order,
    which the workers then have to send. `progress` is told how many more have been flown.
    """
    check_sampling(runs, seed, jobs)
    with hosted(problem, jobs):
        scorer, step_warning = scorer_for(problem), ""
        if isinstance(law, Law):
            scorer, step_warning = step_for(scorer, law)
    firsts = _shares(runs) if scorer.simulator.has_a_free_step else range(0, runs, _DEAR_BATCH)
    kept, tally = list[Batch](), None
    task = partial(fly_share, problem, law, seed, firsts, runs if on_batch else SAMPLE)
    for part, batch in _returns(problem, task, firsts, jobs, scheduler):
        tally = tally.merged(part) if tally else part
        if batch and batch.first < SAMPLE:
            kept.append(batch)
        if batch and on_batch:
            on_batch(batch)
        if progress:
            progress(part.reasons.total())
    assert tally is not None
    successes, sample = tally.reasons.pop("", 0), joined(kept, SAMPLE)
    cost, *ends = map(Moments.describe, tally.moments, [sample.cost, *sample.end.values()])
    mean_cost, *mean_ends = (moments.mean for moments in tally.successful)
    # A simulator gets a seed for each flight, and may make nothing of it.
    alike = problem.disturbances.of_the_plant and cost["min"] == cost["max"] and runs > 1
    alike = alike and not (problem.wiring and problem.wiring.plant.random)
    return MonteCarlo(
        runs=runs,
        seed=seed,
        random=problem.disturbances.random and not alike,
        successes=successes,
        success_rate=successes / runs,
        interval=confidence_interval(successes, runs),
        failures=dict(tally.reasons.most_common()),
        mean_cost=mean_cost,
        mean_end=dict(zip(sample.end, mean_ends, strict=True)),
        cost=cost,
        end=dict(zip(sample.end, ends, strict=True)),
        worst=tally.worst,
        sample=sample,
        cases={
            n: CaseResult.of(c)
            for n, c in zip(problem.cases, tally.cases, strict=True)
            if c.reasons
        },
        step=scorer.simulator.step,
        step_warning=step_warning,
        notes=problem.wiring.notes if problem.wiring else (),
    )


def runs_for(problem: Problem, runs: int | None) -> int:
    """Those that were asked for, or the usual number."""
    dear = problem.wiring and not problem.wiring.plant.is_fmu
    return (_USUAL_DEAR_RUNS if dear else _USUAL_RUNS) if runs is None else runs


def check_sampling(runs: int | None, seed: int, jobs: int | None) -> None:
    if runs is not None and runs < 1:
        raise InputError(f"runs: expected 1 or more flights, not {runs}.")
    if not 0 <= seed < 2**63:
        raise InputError(f"seed: expected 0 to 2^63 - 1, not {seed}. Searches use the others.")
    check_jobs(jobs)


def confidence_interval(successes: int, runs: int) -> tuple[float, float]:
    """Clopper and Pearson's interval. It covers at least 95 %, also for rates near 0 and 1."""
    from scipy.special import betaincinv

    tail, failures = (1 - CONFIDENCE) / 2, runs - successes
    low = betaincinv(successes, failures + 1, tail) if successes else 0.0
    high = betaincinv(successes + 1, failures, 1 - tail) if failures else 1.0
    return float(low), float(high)


def describe_rate(result: MonteCarlo | CaseResult) -> str:
    low, high = map(percent, result.interval)
    return (
        f"{result.successes:,} of {result.runs:,} flights succeed: "
        f"{percent(result.success_rate)} % (95 % confidence: {low} to {high} %)"
    )


def _shares(runs: int) -> range:
    """Each task's first flight. Long batches spare the scheduler, and the statistics' set-up."""
    return range(0, runs, min(LONGEST_BATCH, BATCH * max(1, runs // (BATCH * _FEWEST_BATCHES))))


def _returns(
    problem: Problem,
    task: Callable[[int], Return],
    firsts: range,
    jobs: int | None,
    scheduler: str | None,
) -> Iterator[Return]:
    with workers_for(problem, jobs, scheduler, threads=True) as spread:
        for start in range(0, len(firsts), _IN_FLIGHT):
            yield from spread(task, firsts[start : start + _IN_FLIGHT])


def fly_share(
    problem: Problem, law: Law | Guidance, seed: int, firsts: range, wanted: int, first: int
) -> Return:
    """The flights from `first` to the next of `firsts`. Those below `wanted` are sent whole."""
    fly = partial(fly_many, problem, law) if isinstance(law, Law) else law.fly_many
    count = min(firsts.step, firsts.stop - first)
    if problem.disturbances.random:
        flown = fly(seed, first, count)
    else:
        flown = fly(seed, first, max(1, len(problem.cases))).cycled(count)  # the rest are the same
    batch = make_batch(problem, first, flown)
    return Return(Tally.of(batch), batch if first < wanted else None)
