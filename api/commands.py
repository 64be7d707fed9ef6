"""Functions that take names, paths and text as their commands do."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from psp_control.experiments.evolution import search as evolution
from psp_control.experiments.evolution.setup import settings_for
from psp_control.experiments.montecarlo.run import MonteCarlo, monte_carlo, runs_for
from psp_control.experiments.storage.run_folder import Run
from psp_control.experiments.storage.subject import Target, load_subject, open_problem
from psp_control.psp.errors import InputError
from psp_control.psp.law import Law
from psp_control.simulation.flying.flight import Flight, fly
from psp_control.simulation.plants.sources import PlantName
from psp_control.simulation.problem.laws import LawText
from psp_control.simulation.problem.loading import Overrides, Tables
from psp_control.simulation.problem.model import Problem


def evolve(
    problem: str | Path | Tables | Problem | None = None,
    *,
    plant: PlantName | None = None,
    overrides: Overrides | None = None,
    loop: Literal["closed", "open"] = "closed",
    method: Literal["tuned", "paper"] = "tuned",
    nominal: bool | None = None,
    seed: int = 0,
    flights: int | None = None,
    time_limit: float | None = None,
    max_size: int | None = None,
    functions: str | Sequence[str] | None = None,
    least_cost: bool = False,
    memory: int | None = None,
    form: LawText | None = None,
    guess: Law | LawText | None = None,
    islands: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: str | Path | None = None,
    progress: evolution.Watcher | None = None,
) -> Run:
    """Search for a law, as `psp evolve` does, and write a run folder.

    `plant` is a simulator that flies in place of any equations: `gym:ID`, `FILE.py:CLASS`, an
    FMU's path, or a function that makes an object with Gymnasium's `reset` and `step`.
    `progress` is called with a `Progress` after each round. Ctrl-C saves the search and raises
    `Interrupted`, whose `run` holds the best law so far.
    """
    loaded = open_problem(problem, overrides, plant=plant)
    settings = settings_for(
        loaded, guess, loop=loop, method=method, nominal=nominal, seed=seed,
        flights=flights, time_limit=time_limit, max_size=max_size, islands=islands,
        functions=functions, least_cost=least_cost, memory=memory, form=form,
    )  # fmt: skip
    return evolution.evolve(loaded, settings, out, jobs, scheduler, progress)


def simulate(
    target: Target,
    law: Law | LawText | None = None,
    *,
    overrides: Overrides | None = None,
    case: str | None = None,
    size: int | None = None,
    flight: int | None = None,
    seed: int = 0,
    plant: PlantName | None = None,
) -> Flight:
    """Fly a law once: undisturbed, or as disturbed flight number `flight` of a Monte Carlo."""
    subject = load_subject(target, law, overrides, size, case=case, plant=plant)
    return fly(subject.problem, subject.law, None if flight is None else seed, flight or 0)


def montecarlo(
    target: Target,
    law: Law | LawText | None = None,
    *,
    overrides: Overrides | None = None,
    case: str | None = None,
    size: int | None = None,
    baseline: bool = False,
    runs: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    plant: PlantName | None = None,
) -> MonteCarlo:
    """Fly a law, or else the classical `baseline`, through `runs` disturbed flights."""
    if not baseline:
        subject = load_subject(target, law, overrides, size, case=case, plant=plant)
        return monte_carlo(
            subject.problem, subject.law, runs_for(subject.problem, runs), seed, jobs, scheduler
        )
    if law or size:
        raise InputError("The baseline flies in place of a law. Leave out law and size.")
    from psp_control.simulation.baseline.classical import baseline_on

    problem, pilot = baseline_on(open_problem(target, overrides, case, flies=False), plant)
    return monte_carlo(problem, pilot, runs_for(problem, runs), seed, jobs, scheduler)
