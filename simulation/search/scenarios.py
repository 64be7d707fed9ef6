"""Flights that a law is trained on beside the problem's own, so that it does not suit those alone.

A regulator's start from the far side of its equilibrium, and last longer. The textbook's designs
show which of them can be flown at all, so a law is never asked for more.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from psp_control.psp.law import Law
from psp_control.psp.search.objective import Cases, Measurement
from psp_control.simulation.analysis.holding import holding
from psp_control.simulation.baseline.first_errors import arrives
from psp_control.simulation.plants.flight import (
    outcomes_of,
    run_law,
    scorer_for,
)
from psp_control.simulation.plants.kernel.layout import Variation
from psp_control.simulation.plants.simulator import Flights
from psp_control.simulation.problem.model import Condition, Problem
from psp_control.simulation.structure.regulation import far_set_point, far_start, regulation_of

_POOL, _POOL_SEED = 512, -(2**62) - 7  # flights of each scenario; no other flights have that seed
_SHARE = 4  # training flights for each one of a scenario
_LONGER = 1.3  # so that swinging through the targets at the last instant does not pay
_FAR, _NEAR = -2.0, 0.02  # times the start's distance from rest
# An integral rests at another value for each set-point, and a law must not lean on one of them.
_SET_POINTS = {"twice the opposite": _FAR, "the opposite": -1.0, "half the": 0.5, "twice the": 2.0}
_WIDER = 3.0  # times the start's dispersion, for a plant that starts at rest
_SCATTER = 2.5  # times the absolute dispersions, for a wide law
_BIAS = 0.5  # of the noise's amplitude
_ARRIVALS, _NEAR_MISS = 64, 10.0  # flights, and tolerances: what tuning may yet mend
_AT_REST = 1e-6  # a shift under this share of the start is none


class Kind(NamedTuple):
    title: str
    variation: Variation
    cost_weight: float  # beside the problem's own flights, which have 1
    penalty_weight: float
    demanded: bool = True  # whether a sound law has to recover as often as the textbook's
    # If given, a flight recovers by ending within these, even if it broke a constraint on the way.
    arrival: tuple[Condition, ...] = ()


class Scenario(NamedTuple):
    kind: Kind
    pool: Flights
    possible: np.ndarray  # for each flight of the pool, whether some textbook design succeeds
    known_cost: np.ndarray  # and the first design's cost
    cost_scale: float  # of the problem's own flights
    success_rate: float  # of the first design

    def flights_for(self, cases: Cases) -> Flights:
        many = min(max(cases.many // _SHARE, 1), self.pool.many)
        first = cases.seed % (self.pool.many - many + 1)
        return self.pool._replace(first=first, many=many, stride=cases.stride)

    def recovered(self, problem: Problem, law: Law) -> np.ndarray:
        """For each flight of the pool."""
        return recovers(problem, law, self.pool, self.kind.arrival)

    def weighed(self, found: Measurement, flights: Flights) -> Measurement:
        """Its cost counts as a share of the textbook's, and an impossible flight not at all."""
        which = slice(flights.first, flights.first + flights.many)
        possible, known = self.possible[which], self.known_cost[which]
        usual = np.maximum(abs(known), np.mean(abs(self.known_cost[self.possible]))) + 1e-300
        with np.errstate(all="ignore"):
            dearer = np.nan_to_num(np.arcsinh((found.base - known) / usual), nan=0.0, posinf=0.0)
            base = np.where(possible, self.kind.cost_weight * self.cost_scale * dearer, 0.0)
            penalty = self.kind.penalty_weight * (found.merit - np.nan_to_num(found.base))
        weights = (self.kind.penalty_weight * possible)[:, None]
        return found._replace(
            merit=base + np.where(possible, penalty, 0.0),
            base=base,
            residuals=found.residuals * possible[:, None],
            slope=found.slope * weights,
            curvature=found.curvature * weights,
        )


def biased_flights(problem: Problem) -> list[Scenario]:
    """White noise averages out, so with no dispersion a law could lean on the exact model."""
    disturbances = problem.disturbances
    if not any(s.active for s in disturbances.noise) or any(
        s.active for s in disturbances.dispersion
    ):
        return []
    sizes = tuple(_BIAS * (kind == "noise") for kind, _ in disturbances.spreads)
    kind = Kind("a bias", Variation(spreads=sizes, steady_noise=True), 0.0, 0.1, demanded=False)
    pool = Flights(_POOL_SEED, 0, _POOL, True, variation=kind.variation)
    return [Scenario(kind, pool, np.ones(_POOL, dtype=bool), np.zeros(_POOL), 0.0, 0.0)]


def wider(problem: Problem) -> Variation:
    """A relative dispersion stays, since twice that may turn a mass or a gain negative."""
    spreads = problem.disturbances.spreads
    widened = [kind == "dispersion" and s.absolute and not s.relative for kind, s in spreads]
    return Variation(spreads=tuple(_SCATTER if own else 1.0 for own in widened))


def wider_flights(problem: Problem, wide: Law, cost_scale: float) -> list[Scenario]:
    """Those that a wide law copes with."""
    kind = Kind("wider dispersions", wider(problem), 0.02, 0.25, demanded=False)
    return within_reach(problem, [kind], [wide], True, cost_scale)


def scenarios_for(
    problem: Problem, designs: Sequence[Law], disturbed: bool, cost_scale: float
) -> list[Scenario]:
    """A regulator's. `designs` are the textbook's, the baseline first."""
    return within_reach(problem, _kinds(problem) if designs else (), designs, disturbed, cost_scale)


def within_reach(
    problem: Problem,
    kinds: Iterable[Kind],
    designs: Sequence[Law],
    disturbed: bool,
    cost_scale: float,
) -> list[Scenario]:
    """Those of the kinds of which the designs can fly any."""
    found = []
    for kind in kinds:
        many = _POOL if disturbed and problem.disturbances.random else max(1, len(problem.cases))
        pool = Flights(_POOL_SEED, 0, many, disturbed, variation=kind.variation)
        recovered = [recovers(problem, design, pool, kind.arrival) for design in designs]
        scorer = scorer_for(problem)
        flown = run_law(scorer, designs[0], pool)
        cost = scorer.assess(flown).base
        possible = np.any(recovered, axis=0) & np.isfinite(cost)
        if possible.any():
            rate = float(recovered[0].mean())
            found.append(Scenario(kind, pool, possible, np.nan_to_num(cost), cost_scale, rate))
    return found


def recovers(
    problem: Problem, law: Law, flights: Flights, arrival: Sequence[Condition] = ()
) -> np.ndarray:
    """For each flight, whether it succeeds, or without targets whether it comes to rest."""
    if arrival:
        return arrives(problem, law, flights, arrival)
    if not problem.phases[-1].targets and regulation_of(problem):
        return holding(problem, law, flights)
    scorer = scorer_for(problem)
    return ~scorer.scores(run_law(scorer, law, flights)).failed


def mostly_arrives(problem: Problem, law: Law, disturbed: bool) -> bool:
    """Whether most flights end near their targets, or without targets come to rest."""
    flights = Flights(_POOL_SEED, 0, _ARRIVALS if disturbed else 1, disturbed)
    if not (targets := problem.phases[-1].targets):
        return bool(holding(problem, law, flights).mean() > 0.5)
    scorer = scorer_for(problem)
    ends = outcomes_of(scorer, run_law(scorer, law, flights)).targets
    near = [abs(target.band().miss(ends[target.name])) <= _NEAR_MISS for target in targets]
    return bool(np.all(near, axis=0).mean() > 0.5)


def _kinds(problem: Problem) -> Iterator[Kind]:
    spreads, start = problem.disturbances.spreads, problem.start()
    mirrored, far = far_start(problem, -1.0), far_start(problem, _FAR)
    shifts = zip(far.start, problem.state_names, strict=True)
    if len(problem.phases) == 1:
        mirrored = mirrored._replace(length=_LONGER)
    yield Kind("the opposite start", mirrored, 0.1, 0.5, demanded=False)
    if any(abs(shift) > _AT_REST * abs(start[name]) for shift, name in shifts):
        yield Kind("twice the opposite start", far, 0.02, 0.25)
    else:
        of_states = [kind == "dispersion" and s.name in problem.state_names for kind, s in spreads]
        wider = Variation(spreads=tuple(_WIDER if state else 1.0 for state in of_states))
        yield Kind("a wider start", wider, 0.02, 0.02, demanded=False)
    for title, factor in _SET_POINTS.items():
        if moved := far_set_point(problem, factor):
            yield Kind(f"{title} set-point", moved, 0.02, 0.25)
    if not problem.phases[-1].targets:  # no miss would show that the loop never settles
        near = far_start(problem, _NEAR)._replace(spreads=(_NEAR,) * len(spreads))
        yield Kind("beside the equilibrium", near, 0.02, 0.0)
