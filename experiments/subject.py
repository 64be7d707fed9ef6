"""What a command works on: a run, or a problem with a typed law."""

from dataclasses import dataclass
from pathlib import Path

from experiments.run_folder import Run, load_run
from psp.errors import InputError
from psp.law import Law
from simulation.laws import LawText, read_law
from simulation.problem.loading import Overrides, load_problem, with_overrides
from simulation.problem.model import Problem

Target = str | Path | Run | Problem


@dataclass(frozen=True)
class Subject:
    problem: Problem
    law: Law
    run: Run | None  # where the law came from


def load_subject(
    target: Target,
    law: Law | LawText | None = None,
    overrides: Overrides | None = None,
    size: int | None = None,
) -> Subject:
    if isinstance(target, str | Path):
        target = load_run(target) if Path(target).is_dir() else load_problem(target)
    run = target if isinstance(target, Run) else None
    problem = with_overrides(target.problem if isinstance(target, Run) else target, overrides or {})
    if size is not None and (law or run is None):
        raise InputError("--size picks a law from a run's front, so it needs a RUN and no --law.")
    if law:
        run = None
    elif run is None:
        raise InputError(
            f"{problem.source}: which law should fly? Add --law FORMULA, or give a run folder."
        )
    else:
        law = run.law if size is None else run.law_of_size(size)
    if isinstance(law, Law):
        return Subject(problem, read_law(problem, law.text, law.parameters, "law"), run)
    return Subject(problem, read_law(problem, law), run)
