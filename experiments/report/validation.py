"""Validate laws, and write one self-contained report of the evidence."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from psp_control.experiments.montecarlo.run import check_sampling, runs_for
from psp_control.experiments.parallel.workers import meanwhile
from psp_control.experiments.report.page import (
    comparison_figures,
    draw_figures,
    png_files,
    render_page,
)
from psp_control.experiments.report.references import Sweep, default_sweep, make_sweep
from psp_control.experiments.report.requirements import requirements_of
from psp_control.experiments.report.stepped import SteppedTrial, stepped_page, stepped_trial
from psp_control.experiments.report.study import Sampling, Study, Trial, run_study, with_comparison
from psp_control.experiments.report.verdict import judge
from psp_control.experiments.storage.law_file import problem_hash
from psp_control.experiments.storage.subject import Subject, Target, load_subject
from psp_control.psp.errors import InputError
from psp_control.psp.law import Law
from psp_control.psp.storage import new_folder, require_new, to_json, write_new
from psp_control.simulation.checks.estimate import check_requirements
from psp_control.simulation.plants.stepped.sources import PlantName
from psp_control.simulation.problem.laws import LawText
from psp_control.simulation.problem.loading import Overrides
from psp_control.simulation.problem.model import Problem

FORMAT = 1


@dataclass(frozen=True)
class Validation:
    report: Path  # the HTML page
    figures: list[Path] = field(repr=False)
    studies: list[Study] = field(repr=False)  # one for each distinct problem
    stepped: list[SteppedTrial] = field(default_factory=list, repr=False)  # in place of those

    def summary(self) -> dict[str, Any]:
        return {
            "report": str(self.report),
            "figures": list(map(str, self.figures)),
            "laws": [_summary(study, trial) for study in self.studies for trial in study.trials]
            + [trial.summary() for trial in self.stepped],
            "comparison": [row for study in self.studies for row in _comparison(study)],
        }


def validate(
    targets: Target | Sequence[Target],
    law: Law | LawText | None = None,
    overrides: Overrides | None = None,
    out: str | Path | None = None,
    runs: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    *,
    size: int | None = None,
    case: str | None = None,
    sweep: Mapping[str, Sequence[float | str]] | None = None,
    progress: Callable[[str], None] = lambda step: None,
    plant: PlantName | None = None,
) -> Validation:
    """Judge one or several laws, and write the report.

    Parameters
    ----------
    targets
        Runs or exported laws, or a problem with `law`.
    law
        A typed law, which is set beside any others.
    overrides
        Values of parameters, requirements or the period, by name.
    out
        A new folder, or a new .html file. By default it is `validation`, inside the first run or
        else in the working directory.
    runs
        The flights of each Monte Carlo.
    seed
        The same seed gives the same result.
    jobs
        The cores to use, or None for all.
    size
        Take the run's best law of at most this many nodes.
    case
        Take only this one of the problem's cases.
    sweep
        One parameter, with the values at which to compare the laws. By default it is the one that
        scales the disturbance.
    progress
        Called with each step's name.
    plant
        A simulator, as for `evolve`. The report sets it beside the problem's equations.

    Returns
    -------
    Validation
        The path of the `report`, and the verdicts in `summary()`.

    Examples
    --------
    >>> cart = psp.new_problem("cart.toml")
    >>> found = psp.validate(cart, "-6*x - 6*v", runs=200, jobs=1)
    >>> found.summary()["laws"][0]["verdict"]
    'pass'
    """
    check_sampling(runs, seed, jobs)
    several = isinstance(targets, Sequence) and not isinstance(targets, str)
    given: list[Any] = list(targets) if several else [targets]  # type: ignore[arg-type]
    if not given:
        raise InputError("Nothing to validate. Give a run folder, or a problem and a law.")
    subjects = _subjects(
        given, law, size, partial(load_subject, overrides=overrides, case=case, plant=plant)
    )
    groups = _by_problem(subjects)
    for subject in subjects:
        check_requirements(subject.problem)
    stepping = [bool(subject.problem.wiring) for subject in subjects]
    if any(stepping) and (sweep or not all(stepping)):
        raise InputError(
            "A report on a stepped plant has no sweep, and no law on formulas beside it. Validate "
            "those apart, or use psp montecarlo --sweep."
        )
    sweeps = [
        _sweep(next(iter(own.values())).problem, sweep) for own in groups if not any(stepping)
    ]
    page, folder, made = _reserve(None if out is None else Path(out), subjects[0])
    try:
        sampling = Sampling(runs_for(subjects[0].problem, runs), seed, jobs)
        studies = [
            run_study(*pair, sampling, progress) for pair in zip(groups, sweeps, strict=False)
        ]
        named = [pair for group in groups for pair in group.items() if any(stepping)]
        stepped = [stepped_trial(*pair, sampling, progress) for pair in named]
        if stepped:
            progress("Drawing the report")
            images, html = stepped_page(stepped)
        else:
            progress("Comparing, and drawing the report")
            figures, claims = draw_figures(studies)
            with meanwhile(partial(png_files, figures), jobs) as rendered:
                studies = [with_comparison(study, sampling) for study in studies]
                images = rendered()
            images = png_files(comparison_figures(studies)) | images
            html = render_page(studies, images, claims)
    except BaseException:
        if made:
            with suppress(OSError):
                folder.rmdir()
        raise
    validation = Validation(page, [folder / name for name in images], studies, stepped)
    for name, image in images.items():
        write_new(folder / name, image)
    write_new(folder / "validation.json", to_json({"format": FORMAT, **validation.summary()}))
    write_new(page, html)
    return validation


def _subjects(
    targets: Sequence[Target],
    law: Law | LawText | None,
    size: int | None,
    load: Callable[..., Subject],
) -> list[Subject]:
    """Among several targets a run keeps its own law, and `law` flies once on each problem.

    Those are the problems that came without a law, or failing any, those of the runs.
    """
    if not law or len(targets) == 1:
        return [load(target, law, size=size) for target in targets]
    stored = [_has_law(target) for target in targets]
    if size is not None and not any(stored):
        raise InputError("--size picks a law from a run's front, so it needs a RUN.")
    subjects, flown = [], set()
    pairs = list(zip(targets, stored, strict=True))
    for target, own in pairs + [(target, False) for target in targets] * all(stored):
        if own:
            subjects.append(load(target, size=size))
        elif _identity((typed := load(target, law)).problem) not in flown:
            flown.add(_identity(typed.problem))
            subjects.append(typed)
    return subjects


def _has_law(target: Target) -> bool:
    try:
        load_subject(target, flies=False)
    except InputError:  # any other fault shows when the target is opened with the typed law
        return False
    return True


def _identity(problem: Problem) -> object:
    return (
        problem.text,
        problem.period,
        *problem.parameters.items(),
        *problem.requirements.asked.items(),
    )


def _by_problem(subjects: Sequence[Subject]) -> list[dict[str, Subject]]:
    """Laws by name, in groups that can be compared since their problem is the same."""
    groups: dict[object, dict[str, Subject]] = {}
    for number, subject in enumerate(subjects, 1):
        name = str(subject.run.folder) if subject.run else "given law"
        if any(name in group for group in groups.values()):
            name = f"{name} ({number})"
        groups.setdefault(_identity(subject.problem), {})[name] = subject
    return list(groups.values())


def _sweep(problem: Problem, sweep: Mapping[str, Sequence[float | str]] | None) -> Sweep | None:
    if sweep is None:
        return default_sweep(problem)
    if len(sweep) != 1:
        raise InputError("sweep: expected one parameter, such as {'noise': [0, 0.02, 0.05]}.")
    return make_sweep(problem, *next(iter(sweep.items())))


def _reserve(out: Path | None, first: Subject) -> tuple[Path, Path, bool]:
    """The page's path, the folder for the other files, and whether that folder is new."""
    if out is not None and out.suffix.lower() == ".html":
        require_new(out)
        return out, new_folder(None, out.with_name(f"{out.stem}-files")), True
    made = out is None or not out.exists()
    folder = new_folder(out, (first.run.folder if first.run else Path()) / "validation")
    return folder / "report.html", folder, made


def _summary(study: Study, trial: Trial) -> dict[str, Any]:
    verdict, flight = judge(study, trial), trial.flight
    optima = {"optimum": study.optimum, "bound": study.bound}
    return {
        "name": trial.name,
        "problem": study.problem.name,
        "sha256": problem_hash(study.problem),
        "law": trial.law.text,
        "program": trial.law.lines,
        "size": trial.law.size,
        "verdict": verdict.status,
        "headline": verdict.headline,
        "checks": [check._asdict() for check in verdict.checks],
        "requirements": [row._asdict() for row in requirements_of(study, trial)],
        "constraints": [
            room._asdict() | {"constraint": room.constraint.name} for room in trial.rooms
        ],
        "unseen": [result._asdict() for result in trial.unseen or trial.loads],
        "flight": flight.summary() | {"fuel": study.fuel(flight.state, trial.law.parameters)},
        **{
            name: best
            and {
                "cost": best.cost,
                "time": best.time,
                "fuel": study.fuel(best.state, best.parameters),
                "gap": best.gap(flight.cost) if flight.success else None,
            }
            for name, best in optima.items()
        },
        "reflight": {"success": trial.reflight.success, **asdict(trial.reflight)},
        "analysis": trial.analysis.summary(),
        "monte_carlo": trial.monte_carlo and trial.monte_carlo.summary(),
    }


def _comparison(study: Study) -> list[dict[str, Any]]:
    sweep, keys = study.sweep, ("success_rate", "interval", "mean_cost", "mean_end")
    return [
        {
            "name": name,
            "problem": study.problem.name,
            "set": {sweep.parameter: sweep.values[level]} if sweep else {},
            **{key: result.summary()[key] for key in keys},
        }
        for name, results in study.comparison.items()
        for level, result in enumerate(results)
    ]
