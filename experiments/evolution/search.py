"""Start or continue a search, with its run folder."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from psp_control.experiments.evolution.checkpoint import (
    checkpoint_is_due,
    read_checkpoint,
    write_checkpoint,
)
from psp_control.experiments.evolution.conclusion import (
    add_evidence,
    earlier_result,
    keep_copy_of_result,
    save_result,
    with_stored_laws,
)
from psp_control.experiments.evolution.hopeless import is_hopeless, why_hopeless
from psp_control.experiments.evolution.setup import SearchSetup, set_up_search
from psp_control.experiments.parallel.plants import hosted, workers_for
from psp_control.experiments.parallel.workers import check_jobs
from psp_control.experiments.storage.run_folder import Run, plant_of, read_setup, write_setup
from psp_control.experiments.storage.settings import Settings, read_settings
from psp_control.psp.errors import InputError, PspError
from psp_control.psp.law import Law
from psp_control.psp.search.candidate import Entry
from psp_control.psp.search.loop.state import SearchState
from psp_control.psp.search.plan import Budget
from psp_control.psp.storage import locked, new_folder
from psp_control.simulation.plants.opening import with_plant
from psp_control.simulation.plants.stepped.sources import PlantName
from psp_control.simulation.problem.model import Problem


class Progress(NamedTuple):
    """What `progress` is called with after each round of a search.

    Attributes
    ----------
    seconds, flights
        What the search has used.
    seconds_left
        An estimate of the most, or infinity.
    law, score, cost, success_rate
        Of the best law so far, on the flights that the search chooses by, or None.
    done
        Whether this was the last round.

    Examples
    --------
    >>> cart = psp.new_problem("cart.toml")
    >>> rounds = []
    >>> run = psp.evolve(cart, flights=300, jobs=1, progress=rounds.append)
    >>> rounds[-1].done
    True
    """

    seconds: float
    flights: int
    seconds_left: float  # an estimate of the most; infinite if that is not known
    law: Law | None
    score: float | None
    success_rate: float | None  # on the flights that the search chooses by
    done: bool
    cost: float | None = None  # the score without its charge for failing, if any flight succeeds


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a search, which is saved.

    Attributes
    ----------
    run
        Has the best law so far, or is None.

    Examples
    --------
    >>> try:
    ...     run = psp.evolve(psp.new_problem("cart.toml"), flights=300, jobs=1)
    ... except psp.Interrupted as stop:
    ...     run = stop.run
    """

    def __init__(self, folder: Path, run: Run | None) -> None:
        kept = "The best law so far is saved. " if run else ""
        super().__init__(f"Stopped. {kept}To go on: psp resume {folder}")
        self.run = run


Watcher = Callable[[Progress], None]


def evolve(
    problem: Problem,
    settings: Settings,
    out: str | Path | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Watcher | None = None,
) -> Run:
    check_jobs(jobs)
    name = re.sub(r"[^\w-]+", "-", problem.name).strip("-")[:60] or "problem"
    default = Path("runs") / f"{name}-{settings.loop}-seed{settings.seed}"
    with hosted(problem, jobs):
        setup = set_up_search(problem, settings)
    folder = new_folder(None if out is None else Path(out), default)
    with locked(folder):
        write_setup(folder, problem, settings)
        return _search(folder, setup, SearchState(), jobs, scheduler, progress)


def resume(
    folder: str | Path,
    flights: int | None = None,
    time_limit: float | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Watcher | None = None,
    *,
    plant: PlantName | None = None,
) -> Run:
    """Go on with a search that was stopped, or extend one.

    Parameters
    ----------
    folder
        The run's.
    flights, time_limit
        A new budget, which replaces the old one and counts from the start of the search.
    jobs, scheduler
        The cores to use, which are all by default, or a Dask scheduler's address.
    progress
        Called with a `Progress` after each round.
    plant
        A simulator to fly in place of any equations: `gym:ID`, `FILE.py:CLASS`, an FMU's path, or a
        function that makes an object with Gymnasium's `reset` and `step`.

    Returns
    -------
    Run
        Its law is replaced only by one that scores at least as well.

    Examples
    --------
    >>> run = psp.evolve(psp.new_problem("cart.toml"), flights=300, jobs=1, out="run")
    >>> psp.resume("run", flights=600, jobs=1).summary["flights"] >= 600
    True
    """
    check_jobs(jobs)
    folder = Path(folder)
    problem, settings, _ = read_setup(folder)
    if plant and not plant_of(folder):
        raise InputError(
            f"{folder}: this search flew its formulas. For another plant, use psp tune."
        )
    problem = with_plant(problem, plant, plant_of(folder))
    with locked(folder):
        state = read_checkpoint(folder)
        earlier = earlier_result(
            folder
        )  # refuses one from a newer release before anything is written
        if flights is not None or time_limit is not None:
            changed = settings.model_dump() | {"flights": flights, "time_limit": time_limit}
            settings = read_settings(changed, "resume")
            write_setup(folder, problem, settings)
        setup = set_up_search(problem, settings)
        if earlier and state.inherited:
            keep_copy_of_result(folder)
        state = with_stored_laws(setup, state, earlier)
        return _search(folder, setup, state, jobs, scheduler, progress)


def _search(
    folder: Path,
    setup: SearchSetup,
    state: SearchState,
    jobs: int | None,
    scheduler: str | None,
    progress: Watcher | None,
) -> Run:
    due = checkpoint_is_due()
    try:
        with workers_for(setup.problem, jobs, scheduler) as spread:
            for reached in setup.rounds(state, spread, folder):
                state = reached
                if due(state):
                    write_checkpoint(folder, state)
                if state.round and not state.stopped and is_hopeless(setup, state):
                    write_checkpoint(folder, state)
                    raise PspError(why_hopeless(setup, state))
                if progress:
                    best = setup.chosen(state)
                    law = setup.law(best) if best else None
                    charge = setup.objective.ranking.failure_charge
                    progress(progress_of(state, setup.budget, best, law, charge))
        with hosted(setup.problem, jobs):
            return add_evidence(save_result(folder, setup, state), setup, jobs, scheduler)
    except KeyboardInterrupt:
        write_checkpoint(folder, state)
        run = save_result(folder, setup, state) if setup.chosen(state) else None
        raise Interrupted(folder, run) from None


def progress_of(
    state: SearchState, budget: Budget, best: Entry | None, law: Law | None, charge: float = 0.0
) -> Progress:
    """The seconds left are those that the rest of the budget would take at the pace so far.

    `charge` is the score's for failing in every case.
    """
    used = max(state.cases / budget.cases, state.work / budget.work)
    at_this_pace = state.seconds * (1 / used - 1) if used else math.inf
    left = max(0.0, min(budget.seconds - state.seconds, at_this_pace))
    return Progress(
        state.seconds,
        state.cases,
        0.0 if state.stopped else left,
        law,
        best.score if best else None,
        1 - best.failing if best else None,
        state.stopped is not None,
        best.score - charge * best.failing if best and best.failing < 1 else None,
    )
