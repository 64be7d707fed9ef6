"""What a command works on: a run, an exported JSON law, or a problem with a typed law."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from psp_control.experiments.storage.law_file import Origin, is_law_file, read_law_file
from psp_control.experiments.storage.run_folder import SETUP_FILE, Run, load_run
from psp_control.psp.errors import InputError
from psp_control.psp.formula.finiteness import Box
from psp_control.psp.law import Law
from psp_control.simulation.plants.opening import of_the_plant_alone, problem_for, with_plant
from psp_control.simulation.plants.stepped.sources import PlantName, names_a_plant
from psp_control.simulation.problem.laws import LawText, make_law, read_law
from psp_control.simulation.problem.loading import (
    Overrides,
    Tables,
    is_builtin,
    problem_in_case,
    with_overrides,
)
from psp_control.simulation.problem.model import Problem

Target = str | Path | Tables | Run | Problem


@dataclass(frozen=True)
class Subject:
    problem: Problem
    law: Law
    run: Run | None  # where the law came from
    origin: Origin = field(default_factory=Origin)
    envelope: Box | None = None  # as stored, for an export that cannot fly a stepped plant


def load_subject(
    target: Target,
    law: Law | LawText | Path | None = None,
    overrides: Overrides | None = None,
    size: int | None = None,
    source: str = "--law",
    case: str | None = None,
    plant: PlantName | None = None,
    flies: bool = True,
) -> Subject:
    """The target's own law, unless `law` gives another: formulas, or the path of a JSON law.

    A problem without equations gets its `plant` too, unless the law never `flies`.
    """
    own_problem, own = _open(target, plant, overrides)
    problem = problem_in_case(own_problem, case)
    problem = with_plant(problem, plant) if flies or plant else problem
    if size is not None and (law or own is None or own.run is None):
        raise InputError("--size picks a law from a run's front, so it needs a RUN and no --law.")
    if law:
        return _with_law(problem, law, source)
    if own is None and not problem.control_names:
        return Subject(problem, make_law(problem, []), None)
    if own is None:
        raise InputError(
            f"{problem.source}: which law should fly? Add --law FORMULA, or give a run folder."
        )
    return _carried_over(own, own.run.law_of_size(size) if own.run and size else own.law, problem)


def open_problem(
    target: Target | None,
    overrides: Overrides | None = None,
    case: str | None = None,
    plant: PlantName | None = None,
    flies: bool = True,
) -> Problem:
    """The target's problem, without any law. Without a target, the plant states the task."""
    if target is None and plant is None:
        raise InputError("Give a problem, or a simulator with --plant.")
    if target is None:
        assert plant is not None
        return of_the_plant_alone(plant, overrides)
    problem = problem_in_case(_open(target, plant, overrides)[0], case)
    return with_plant(problem, plant) if flies or plant else problem


def _open(
    target: Target, plant: PlantName | None, overrides: Overrides | None
) -> tuple[Problem, Subject | None]:
    """The problem with the overrides, and any law as it was stored."""
    stored = _stored(target)
    if stored is None:
        assert not isinstance(target, Run)
        if not isinstance(target, Problem):
            return problem_for(target, plant, overrides), None
        return with_overrides(target, overrides or {}), None
    return with_overrides(stored.problem, overrides or {}), stored


def _stored(target: Target) -> Subject | None:
    if isinstance(target, str | Path) and not names_a_plant(target):
        if Path(target, SETUP_FILE).exists() or (Path(target).is_dir() and not is_builtin(target)):
            target = load_run(target)
        elif is_law_file(target):
            return _from_file(target)
    if isinstance(target, Problem | Mapping | str | Path):
        return None
    if not isinstance(target, Run):
        raise InputError(f"Expected a problem, a run or a path, not a {type(target).__name__}.")
    origin = Origin(
        version=target.versions.get("psp-control", "unknown"),
        seed=target.settings.seed,
        validation=target.summary.get("validation"),
    )
    envelope = (target.summary.get("analysis") or {}).get("envelope")
    return Subject(target.problem, target.law, target, origin, envelope)


def _from_file(path: str | Path) -> Subject:
    problem, law, origin, envelope = read_law_file(path)
    return Subject(problem, law, None, origin, envelope)


def _with_law(problem: Problem, law: Law | LawText | Path, source: str) -> Subject:
    if isinstance(law, Law):
        return Subject(
            problem, read_law(problem, law.lines, law.parameters, "law", printed=True), None
        )
    if isinstance(law, list | tuple) and len(law) == 1:
        law = law[0]
    names_json = isinstance(law, str) and law.lower().endswith(".json") and not law.startswith("@")
    if isinstance(law, Path) or (isinstance(law, str) and names_json):
        stored = _from_file(law)
        return _carried_over(stored, stored.law, problem)
    return Subject(problem, read_law(problem, law, source=source), None)


def _carried_over(source: Subject, law: Law, problem: Problem) -> Subject:
    """A success rate holds only for the very law and problem on which it was measured."""
    old = source.problem
    same_problem = all(
        getattr(problem, key) == getattr(old, key)
        for key in ("text", "parameters", "cases", "period")
    )
    law = read_law(problem, law.lines, law.parameters, "law", printed=True)
    origin = source.origin
    if not same_problem or law != source.law:
        origin = origin.model_copy(update={"validation": None})
    return Subject(problem, law, source.run, origin, source.envelope if same_problem else None)
