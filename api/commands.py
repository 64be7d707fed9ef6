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
from psp_control.simulation.plants.flight import Flight, fly
from psp_control.simulation.plants.stepped.sources import PlantName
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

    Parameters
    ----------
    problem
        A built-in name, a problem file, a dictionary of its tables, or a loaded problem.
    plant
        A simulator to fly in place of any equations: `gym:ID`, `FILE.py:CLASS`, an FMU's path, or a
        function that makes an object with Gymnasium's `reset` and `step`.
    overrides
        Values of parameters, requirements or the period, by name.
    loop
        Whether the law reads the problem's inputs, or the time alone.
    method
        The default search, or the paper's.
    nominal
        Whether to train without the disturbances. By default, only an open loop does.
    seed
        The same seed gives the same result.
    flights, time_limit
        The budget, in flights or seconds. By default it is counted work.
    max_size, memory
        The most nodes, and the most states, of a law.
    functions, form
        The parts that a law may use, and a formula with gaps that it keeps to.
    least_cost
        Drop the demands that the law be sound and short.
    guess
        A law to start from.
    islands
        The tasks in a round, and so the most cores that are used. It changes the result.
    jobs, scheduler
        The cores to use, which are all by default, or a Dask scheduler's address.
    out
        A new or empty folder. By default, one is made in `runs/`.
    progress
        Called with a `Progress` after each round.

    Returns
    -------
    Run
        The law, the best of each size, and the evidence in `summary`.

    Raises
    ------
    Interrupted
        At Ctrl-C, once the search is saved.

    Examples
    --------
    >>> run = psp.evolve(psp.new_problem("cart.toml"), flights=300, jobs=1, out="run")
    >>> run.summary["success"]
    True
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
    """Fly a law once.

    Parameters
    ----------
    target
        A `Run`, the path of a run folder or of an exported JSON law, or a problem with `law`.
    law
        A `Law`, a formula, a line for each term and control, or a system of python-control.
    overrides
        Values of parameters, requirements or the period, by name.
    case
        Take only this one of the problem's cases.
    size
        Take the run's best law of at most this many nodes.
    flight, seed
        The number and the seed of a Monte Carlo's disturbed flight. By default, nothing disturbs.
    plant
        A simulator to fly in place of any equations: `gym:ID`, `FILE.py:CLASS`, an FMU's path, or a
        function that makes an object with Gymnasium's `reset` and `step`.

    Returns
    -------
    Flight
        Its `success`, `failure`, `cost`, last `state` and `trajectory`.

    Examples
    --------
    >>> cart = psp.new_problem("cart.toml")
    >>> psp.simulate(cart, "0").state["x"]
    -3.0
    """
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
    """Count how often a law succeeds under the disturbances.

    Parameters
    ----------
    target
        A `Run`, the path of a run folder or of an exported JSON law, or a problem with `law`.
    law
        A `Law`, a formula, a line for each term and control, or a system of python-control.
    overrides
        Values of parameters, requirements or the period, by name.
    case
        Take only this one of the problem's cases.
    size
        Take the run's best law of at most this many nodes.
    baseline
        Fly the classical law instead.
    runs
        The number of flights.
    seed
        The same seed gives the same result.
    jobs, scheduler
        The cores to use, which are all by default, or a Dask scheduler's address.
    plant
        A simulator to fly in place of any equations: `gym:ID`, `FILE.py:CLASS`, an FMU's path, or a
        function that makes an object with Gymnasium's `reset` and `step`.

    Returns
    -------
    MonteCarlo
        The `success_rate`, its confidence `interval`, and the spread of the cost and the ends.

    Examples
    --------
    >>> cart = psp.new_problem("cart.toml")
    >>> psp.montecarlo(cart, "-6*x - 6*v", runs=200, jobs=1).success_rate
    1.0
    """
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
