"""What the Monte Carlo's flights do before their end: their band, and their room to each limit."""

from typing import NamedTuple

import numpy as np

from psp_control.experiments.figures.plots import shown_names
from psp_control.experiments.montecarlo.run import BATCH
from psp_control.psp.formula.nodes import Formula, Name
from psp_control.psp.law import Law
from psp_control.simulation.analysis.signals import along, recording_of
from psp_control.simulation.plants.flight import compile_law, run_law, run_programs, scorer_for_law
from psp_control.simulation.plants.simulator import Flights
from psp_control.simulation.problem.model import Condition, Problem

BAND_FLIGHTS, MOST_FLIGHTS = 1_000, 100_000
PERCENTILES = (0, 5, 50, 95, 100)
_SAMPLES = 300  # of a flight
_STILL_FLYING = 0.02  # of the flights; fewer make no band


class Band(NamedTuple):
    flights: int
    times: np.ndarray
    percentiles: dict[str, np.ndarray]  # by name, over (`PERCENTILES`, times)


class Room(NamedTuple):
    """How near the flights came to a path constraint's limit. Below 0 is beyond it."""

    phase: str
    constraint: Condition
    least: float
    median: float
    flight: int  # that came nearest
    broken: int  # flights
    flights: int


def band_of(problem: Problem, law: Law, seed: int, runs: int) -> Band | None:
    """Of the first flights of the seed. None if they are over at once."""
    scorer, flights = scorer_for_law(problem, law), Flights(seed, 0, min(runs, BAND_FLIGHTS), True)
    recording = recording_of(scorer.simulator, flights, _SAMPLES)
    results = run_law(scorer, law, flights, True, recording)
    samples = np.concatenate([r.trace[0] for r in results if r.trace is not None], axis=1)
    # A flight's later slots repeat its last sample, or lie beyond its nearest point.
    ends = np.concatenate([np.tile(r.end[:, :1], recording.slots) for r in results], axis=1)
    clocks = samples[..., 0]
    flying = (np.diff(clocks, axis=1, prepend=-np.inf) > 0) & (clocks <= ends)
    if not (last := np.nanquantile(np.append(ends[:, -1], 0.0), 1 - _STILL_FLYING)) > 0:
        return None
    times, formulas = np.linspace(0, last, _SAMPLES), _drawn(problem)
    values = along(problem, law, flights, list(formulas.values()), samples)
    percentiles = {}
    for name, table in zip(formulas, values, strict=True):
        rows = np.array(
            [
                np.interp(times, clock[kept], row[kept], right=np.nan)
                for clock, row, kept in zip(clocks, table, flying, strict=True)
                if kept.any()
            ]
        ).reshape(-1, len(times))
        seen = np.isfinite(rows).any(axis=0)
        percentiles[name] = np.full((len(PERCENTILES), len(times)), np.nan)
        if seen.any():
            finite = np.where(np.isfinite(rows), rows, np.nan)[:, seen]
            percentiles[name][:, seen] = np.nanpercentile(finite, PERCENTILES, axis=0)
    return Band(flights.many, times, percentiles)


def _drawn(problem: Problem) -> dict[str, Formula]:
    """What has limits comes first."""
    conditions = [c for phase in problem.phases for c in phase.constraints]
    found = {c.name: c.formula for c in (*conditions, *problem.phases[-1].targets)}
    return found | {
        name: problem.definitions.get(name, Name(name))
        for name in shown_names(problem)
        if name not in found
    }


def room_to_limits(problem: Problem, law: Law, seed: int, runs: int) -> list[Room]:
    """At every step of the flights, as the simulator judges them."""
    if not any(phase.constraints for phase in problem.phases):
        return []
    scorer = scorer_for_law(problem, law)
    runs = min(runs, MOST_FLIGHTS) if problem.disturbances.random else max(1, len(problem.cases))
    code, batches = compile_law(scorer, law), []
    for first in range(0, runs, BATCH):
        flights = Flights(seed, first, min(BATCH, runs - first), True)
        batches.append(run_programs(scorer, law, code, flights, False))
    found = []
    for kernel, *results in zip(scorer.kernels, *batches, strict=True):
        excesses = np.concatenate([result.end[:, kernel.columns.excess] for result in results]).T
        for constraint, band, excess in zip(
            kernel.phase.constraints, kernel.constraint_bands, excesses, strict=True
        ):
            # A flight that never entered the window has no room to tell of.
            room = np.where(
                excess < -1e299, np.inf, np.nan_to_num(band.width - excess, nan=-np.inf)
            )
            figures = float(room.min()), float(np.quantile(room, 0.5, method="lower"))
            broken = int((room < 0).sum())
            found.append(
                Room(kernel.phase.name, constraint, *figures, int(room.argmin()), broken, runs)
            )
    return found
