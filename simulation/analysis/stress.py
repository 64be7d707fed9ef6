"""Where a law breaks: under multiples of the disturbances, and from starts it never saw."""

import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from psp_control.psp.law import Law
from psp_control.psp.search.loop.state import Map
from psp_control.simulation.analysis.signals import calm_flights
from psp_control.simulation.plants.flight import (
    Outcomes,
    compile_law,
    outcomes_of,
    run_programs,
    scorer_for_law,
)
from psp_control.simulation.plants.kernel.layout import Variation
from psp_control.simulation.plants.simulator import Flights
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.course import regulates
from psp_control.simulation.structure.regulation import far_set_point, far_start

REQUIRED_RATE = 0.99
# From 0.1 to 100 in steps of about 10 %, which is as finely as 1,000 flights place the limit.
MULTIPLES = tuple(float(f"{10 ** (rung / 24):.2g}") for rung in range(-24, 49))
FAR_FACTORS = (2.0, -1.0, -2.0)
_MOST_FLIGHTS, _FEWEST_FLIGHTS = 1000, 100  # for each rate; under 100 cannot show 99 %
_MOST_STEPS = 5e6  # for each rate, so that long flights are fewer
_CURVE = np.linspace(0.0, 4.0, 17)  # where the rate is measured, in multiples of the limit


class Limit(NamedTuple):
    """The largest of `MULTIPLES` at which enough flights succeed, or 0 if there is none."""

    multiple: float
    failure: str  # the commonest one step further; empty if even the largest multiple is survived


class FarFlights(NamedTuple):
    """Disturbed flights of a regulator that starts `factor` times as far from its equilibrium."""

    moved: str  # "start" or "set-point"
    factor: float
    success_rate: float
    mean_cost: float  # of all the flights; not finite if one of them is not
    failure: str  # the commonest


@dataclass(frozen=True)
class Stress:
    flights: int  # behind each rate
    why_not: str  # why no limit was sought; empty if one was
    limit: Limit | None  # of all the disturbances together
    alone: dict[str, Limit]  # of each with the others off, by its key in the file; weakest first
    curve: dict[float, float]  # multiple of all the disturbances: success rate
    far: list[FarFlights] | None  # None unless the task regulates; empty if it starts at rest

    @property
    def first(self) -> str | None:
        """The disturbance that breaks the law at the smallest multiple."""
        return next((key for key, limit in self.alone.items() if limit.failure), None)


def stress_of(problem: Problem, law: Law, seed: int = 0, each: Map = map) -> Stress:
    """Every multiple meets the same random numbers, so that the rates differ by it alone.

    `each` may share the trials among threads.
    """
    trials = _Trials(problem, law, seed)
    far = _far_flights(problem, trials, each) if regulates(problem, law) else None
    if why_not := _why_no_limit(problem, trials):
        return Stress(trials.many, why_not, None, {}, {}, far)
    spreads = problem.disturbances.spreads
    active = [j for j, (_, spread) in enumerate(spreads) if spread.active]
    singles = [[j] for j in active] if len(active) > 1 else []
    limit, *limits = each(trials.limit, [active, *singles])
    keys = [f"{kind}.{spread.name}" for kind, spread in spreads if spread.active]
    alone = sorted(zip(keys, limits or [limit], strict=False), key=lambda item: item[1].multiple)
    return Stress(trials.many, "", limit, dict(alone), _curve(trials, active, limit, each), far)


def can_fail(problem: Problem) -> bool:
    """Whether success asks more of a flight than that it stays finite."""
    return any(phase.targets or phase.constraints or phase.event for phase in problem.phases)


class _Trials:
    """The same flights of one law, under one variation after another."""

    def __init__(self, problem: Problem, law: Law, seed: int) -> None:
        self._law, self._seed, self._scorer = law, seed, scorer_for_law(problem, law)
        self._programs = compile_law(self._scorer, law)
        self._spreads = len(problem.disturbances.spreads)
        affordable = round(_MOST_STEPS / self._scorer.simulator.most_steps, -2)
        many = int(min(_MOST_FLIGHTS, max(_FEWEST_FLIGHTS, affordable)))
        self.many = many if problem.disturbances.random else calm_flights(problem).many

    def fly(self, variation: Variation, first: int = 0, many: int | None = None) -> Outcomes:
        flights = Flights(self._seed, first, many or self.many, True, variation=variation)
        results = run_programs(self._scorer, self._law, self._programs, flights, False)
        return outcomes_of(self._scorer, results)

    def scaled(self, chosen: Sequence[int], multiple: float) -> Variation:
        """The `chosen` spreads at this multiple, and the others off."""
        return Variation(spreads=tuple(multiple * (j in chosen) for j in range(self._spreads)))

    def limit(self, chosen: Sequence[int]) -> Limit:
        """By bisection, which takes it that more disturbance never helps."""
        failures: dict[float, str] = {}

        def breaks(multiple: float) -> bool:
            failures[multiple] = self._breaking_failure(self.scaled(chosen, multiple))
            return bool(failures[multiple])

        survived = bisect_left(MULTIPLES, True, key=breaks)
        failure = failures[MULTIPLES[survived]] if survived < len(MULTIPLES) else ""
        return Limit(MULTIPLES[survived - 1] if survived else 0.0, failure)

    def _breaking_failure(self, variation: Variation) -> str:
        """The commonest failure if too many flights fail. A few flights often settle that."""
        allowed = self.many - math.ceil(REQUIRED_RATE * self.many)
        failures, few = list[str](), self.many // 8
        for first, many in ((0, few), (few, self.many - few)):
            failures += filter(None, self.fly(variation, first, many).failure)
            if len(failures) > allowed:
                return _commonest(failures)
        return ""


def _commonest(failures: Sequence[str]) -> str:
    counts = Counter(filter(None, failures))
    return counts.most_common(1)[0][0] if counts else ""


def _why_no_limit(problem: Problem, trials: _Trials) -> str:
    if not problem.disturbances.random:
        return "the problem has no disturbance that is switched on"
    if not can_fail(problem):
        return "the problem has no target, constraint or end event to miss"
    if trials.fly(trials.scaled([], 0.0), many=calm_flights(problem).many).success.mean() < 1:
        return "the law fails even undisturbed"
    return ""


def _curve(trials: _Trials, active: Sequence[int], limit: Limit, each: Map) -> dict[float, float]:
    """From no disturbance to well past the limit, and always past the problem's own."""
    reach = min(max(limit.multiple, 0.3), MULTIPLES[-1] / _CURVE[-1])
    multiples = sorted({1.0, limit.multiple, *(float(f"{reach * x:.3g}") for x in _CURVE)})
    flown = each(trials.fly, [trials.scaled(active, m) for m in multiples])
    return {m: float(outcomes.success.mean()) for m, outcomes in zip(multiples, flown, strict=True)}


def _far_flights(problem: Problem, trials: _Trials, each: Map) -> list[FarFlights]:
    variations, found = {}, []
    for moved, vary in (("start", far_start), ("set-point", far_set_point)):
        for factor in FAR_FACTORS:
            variation = vary(problem, factor)
            if variation is None or not (variation.parameters or any(variation.start)):
                continue  # there is no set-point, or the flight starts at rest
            variations[moved, factor] = variation
    for way, outcomes in zip(variations, each(trials.fly, variations.values()), strict=True):
        with np.errstate(all="ignore"):
            rate, cost = float(outcomes.success.mean()), float(outcomes.cost.mean())
        found.append(FarFlights(*way, rate, cost, _commonest(list(outcomes.failure))))
    return found
