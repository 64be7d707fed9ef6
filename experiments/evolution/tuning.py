"""Keep a law's form, and tune its constants for a changed problem."""

from pathlib import Path

from psp_control.experiments.evolution.search import Watcher, evolve
from psp_control.experiments.evolution.setup import settings_for
from psp_control.experiments.storage.run_folder import Run
from psp_control.experiments.storage.subject import Target, load_subject
from psp_control.psp.errors import InputError
from psp_control.psp.formula.form import form_texts
from psp_control.psp.formula.nodes import constants_of
from psp_control.psp.law import Law
from psp_control.psp.search.terms import LETTERS, with_repeats_named
from psp_control.simulation.plants.stepped.sources import PlantName
from psp_control.simulation.problem.laws import LawText, make_law
from psp_control.simulation.problem.loading import Overrides
from psp_control.simulation.search.textbook import taken_names


def tune(
    target: Target,
    law: Law | LawText | None = None,
    *,
    overrides: Overrides | None = None,
    size: int | None = None,
    seed: int = 0,
    flights: int | None = None,
    time_limit: float | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: str | Path | None = None,
    progress: Watcher | None = None,
    plant: PlantName | None = None,
) -> Run:
    """Keep a law's form, tune its constants, and write a new run folder.

    Parameters
    ----------
    target
        A `Run`, the path of a run folder or of an exported JSON law, or a problem with `law`.
    law
        A `Law`, a formula, a line for each term and control, or a system of python-control.
    overrides
        Values of parameters, requirements or the period, by name.
    size
        Take the run's best law of at most this many nodes.
    seed
        The same seed gives the same result.
    flights, time_limit
        The budget, in flights or seconds. By default it is counted work.
    jobs, scheduler
        The cores to use, which are all by default, or a Dask scheduler's address.
    out
        A new or empty folder. By default, one is made in `runs/`.
    progress
        Called with a `Progress` after each round.
    plant
        A simulator to fly in place of any equations: `gym:ID`, `FILE.py:CLASS`, an FMU's path, or a
        function that makes an object with Gymnasium's `reset` and `step`.

    Returns
    -------
    Run
        As from `evolve`.

    Examples
    --------
    >>> cart = psp.new_problem("cart.toml")
    >>> psp.tune(cart, "-6*x - 6*v", overrides={"mass": 3}, flights=300, jobs=1).law.size
    7
    """
    subject = load_subject(target, law, overrides, size, plant=plant)
    start, before = subject.law, subject.run and subject.run.settings
    if start.controls and not (start.parameters or any(map(constants_of, start.formulas))):
        raise InputError(
            f"{start}: this law has no constant to tune. Write its gains, as in 1.0*x."
        )
    spare = [name for name in LETTERS if name not in taken_names(subject.problem)]
    tied = with_repeats_named(start.program, spare, to_tie=True)  # such as the 20*t of a dither
    start = make_law(subject.problem, tied, start.parameters)
    settings = settings_for(
        subject.problem,
        start,
        islands=2,  # there are no rival formulas to try
        form=dict(zip(start.lines, form_texts(start.program), strict=True)),
        loop="open" if list(start.inputs) == ["t"] else "closed",
        nominal=before.nominal if before else None,
        least_cost=bool(before and before.least_cost),
        max_size=start.size or None,
        seed=seed,
        flights=flights,
        time_limit=time_limit,
    )
    return evolve(subject.problem, settings, out, jobs, scheduler, progress)
