"""What a command works on: a run, an exported JSON law, or a problem with a typed law."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from psp_control.experiments.storage.law_file import Origin, is_law_file, read_law_file
from psp_control.experiments.storage.run_folder import SETUP_FILE, Run, load_run
from psp_control.psp.errors import InputError
from psp_control.psp.law import Law
from psp_control.simulation.problem.laws import LawText, make_law, read_law
from psp_control.simulation.problem.loading import (
    Overrides,
    Tables,
    is_builtin,
    load_problem,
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


def load_subject(
    target: Target,
    law: Law | LawText | Path | None = None,
    overrides: Overrides | None = None,
    size: int | None = None,
    source: str = "--law",
    case: str | None = None,
) -> Subject:
    """The target's own law, unless `law` gives another: formulas, or the path of a JSON law."""
    own_problem, own = _open(target)
    problem = problem_in_case(with_overrides(own_problem, overrides or {}), case)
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
    target: Target, overrides: Overrides | None = None, case: str | None = None
) -> Problem:
    """The target's problem, without any law."""
    return problem_in_case(with_overrides(_open(target)[0], overrides or {}), case)


def _open(target: Target) -> tuple[Problem, Subject | None]:
    if isinstance(target, Mapping):
        return load_problem(target), None
    if isinstance(target, str | Path):
        if Path(target, SETUP_FILE).exists() or (Path(target).is_dir() and not is_builtin(target)):
            target = load_run(target)
        elif is_law_file(target):
            stored = _from_file(target)
            return stored.problem, stored
        else:
            target = load_problem(target)
    if isinstance(target, Problem):
        return target, None
    if not isinstance(target, Run):
        raise InputError(f"Expected a problem, a run or a path, not a {type(target).__name__}.")
    origin = Origin(
        version=target.versions.get("psp-control", "unknown"),
        seed=target.settings.seed,
        validation=target.summary.get("validation"),
    )
    return target.problem, Subject(target.problem, target.law, target, origin)


def _from_file(path: str | Path) -> Subject:
    problem, law, origin = read_law_file(path)
    return Subject(problem, law, None, origin)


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
    return Subject(problem, law, source.run, origin)
