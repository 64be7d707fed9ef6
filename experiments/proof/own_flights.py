"""Fly the problem as it is written, to see whether what a proof assumes decides the outcome."""

from collections import Counter
from typing import NamedTuple

from psp_control.psp.law import Law
from psp_control.simulation.plants.flight import fly_many
from psp_control.simulation.problem.model import Problem

_FLIGHTS = 2000  # of a problem with disturbances
_SEED = 0  # fixed, so that a check flies the same ones


class OwnFlights(NamedTuple):
    flown: int
    failures: Counter[str]  # flights, by the reason

    @property
    def success(self) -> float:
        return (self.flown - self.failures.total()) / self.flown


def own_flights(problem: Problem, law: Law) -> OwnFlights:
    """Of one case, with all its states, disturbances and targets, up to its end time."""
    count = _FLIGHTS if problem.disturbances.random else 1
    outcomes = fly_many(problem, law, _SEED, 0, count)
    return OwnFlights(count, Counter(outcomes.failure[~outcomes.success].tolist()))
