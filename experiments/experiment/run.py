"""Run every variant of an experiment with every seed, going on from whatever is there."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from psp_control.experiments.experiment.file import Experiment, load_experiment
from psp_control.experiments.experiment.report import write_report
from psp_control.experiments.experiment.tasks import Trial, is_finished, run_trials
from psp_control.experiments.parallel.workers import check_jobs
from psp_control.experiments.storage.run_folder import Run, load_run
from psp_control.psp.errors import InputError
from psp_control.psp.storage import locked, new_folder, read_json, to_json, write_atomically

FORMAT = 1
SETUP_FILE = "experiment.json"


@dataclass(frozen=True)
class ExperimentResult:
    folder: Path
    table: list[dict[str, Any]]  # a row for each variant
    runs: dict[str, list[Run]] = field(repr=False)  # by variant, in the order of the seeds


def run_experiment(
    file: str | Path,
    out: str | Path | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[str], None] = lambda line: None,
) -> ExperimentResult:
    """Compare settings of the search over many seeds. Call it again to go on.

    Parameters
    ----------
    file
        An experiment file.
    out
        Its folder, by default `runs/NAME`.
    jobs, scheduler
        The cores to use, or a Dask scheduler's address. Each search takes one core or worker.
    progress
        Called with each line of progress.

    Returns
    -------
    ExperimentResult
        The `table` by variant, and the `runs`.

    Examples
    --------
    >>> cart = psp.new_problem("cart.toml")
    >>> text = 'format = 1\\nproblem = "cart.toml"\\nseeds = 1\\nsettings.flights = 300'
    >>> _ = cart.with_name("trial.toml").write_text(text)
    >>> len(psp.run_experiment("trial.toml", jobs=1).runs)
    1
    """
    experiment = load_experiment(Path(file))
    check_jobs(jobs)
    folder = Path("runs", experiment.name) if out is None else Path(out)
    trials = {
        (name, seed): Trial(
            folder / name / f"seed-{seed}",
            experiment.problem,
            settings.model_copy(update={"seed": seed}),
        )
        for seed in experiment.seeds  # seed by seed, so that a half-done experiment compares all
        for name, settings in experiment.variants.items()
    }
    with _claim(folder, experiment):
        left = [trial for trial in trials.values() if not is_finished(trial.folder)]
        done = len(trials) - len(left)
        progress(f"{folder}: {len(trials)} searches, {done} finished before.")
        for number, trial in enumerate(run_trials(left, jobs, scheduler), done + 1):
            score = load_run(trial.folder).summary["score"]
            progress(f"{number}/{len(trials)} {trial.folder}: score {score}")
        runs = {
            name: [load_run(trials[name, seed].folder) for seed in experiment.seeds]
            for name in experiment.variants
        }
        return ExperimentResult(folder, write_report(folder, runs), runs)


@contextmanager
def _claim(folder: Path, experiment: Experiment) -> Iterator[None]:
    """Make the folder, or check that it is this experiment's. Seeds and variants may be added."""
    path = folder / SETUP_FILE
    setup: dict[str, Any] = {
        "format": FORMAT,
        "problem": experiment.problem.text,
        "parameters": dict(experiment.problem.overrides),
        "variants": {n: s.model_dump(exclude={"seed"}) for n, s in experiment.variants.items()},
    }
    if not path.exists():
        write_atomically(new_folder(folder, folder) / SETUP_FILE, to_json(setup))
    with locked(folder):
        stored = read_json(path, FORMAT)
        try:
            change = next(_changes(stored, setup), None)
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path}: damaged at {error}. Restore a copy.") from None
        if change:
            raise InputError(
                f"{folder}: made with {change}, and left as it is. Choose another with --out."
            )
        setup["variants"] = stored["variants"] | setup["variants"]
        write_atomically(path, to_json(setup))
        yield


def _changes(old: dict[str, Any], new: dict[str, Any]) -> Iterator[str]:
    if old["problem"] != new["problem"]:
        yield "another problem file"
    if old["parameters"] != new["parameters"]:
        yield f"other parameters ({old['parameters'] or 'none set'})"
    for name, settings in new["variants"].items():
        for key, before in old["variants"].get(name, {}).items():
            if before != settings[key]:
                yield f"variants.{name}.{key} = {before!r}, not {settings[key]!r}"
