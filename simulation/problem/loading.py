"""Load a built-in problem or a problem file into a checked `Problem`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from psp_control.psp.errors import InputError, suggest
from psp_control.psp.formula.tokens import plain
from psp_control.simulation.problem import schema
from psp_control.simulation.problem.building import build_problem
from psp_control.simulation.problem.cases import joined
from psp_control.simulation.problem.model import (
    Problem,
)
from psp_control.simulation.problem.phases import build_phases
from psp_control.simulation.problem.scope import Scope
from psp_control.simulation.problem.tables import with_files_written_in
from psp_control.simulation.problem.toml_file import read_tables, read_text
from psp_control.simulation.problem.wiring import wired

BUILTIN_FOLDER = Path(__file__).parent.parent / "builtin"

Overrides = Mapping[str, float | str]
Tables = Mapping[str, Any]  # those of a problem file, with SymPy expressions for any formulas


def builtin_names() -> list[str]:
    """List the built-in problems.

    Returns
    -------
    list of str
        Their names.

    Examples
    --------
    >>> "mars-descent" in psp.problems()
    True
    """
    return sorted(path.stem for path in BUILTIN_FOLDER.glob("*.toml"))


def is_builtin(name: str | Path, folder: Path = Path()) -> bool:
    """A file of that name in `folder` hides a built-in problem. A mere subfolder does not."""
    return str(name) in builtin_names() and not (folder / name).is_file()


def load_problem(
    problem: str | Path | Tables | Problem, overrides: Overrides | None = None
) -> Problem:
    """Read and check a problem.

    Parameters
    ----------
    problem
        A built-in name, a problem file, a dictionary of its tables, or a loaded problem.
    overrides
        Values of parameters, requirements or the period, by name.

    Returns
    -------
    Problem
        The other functions take it, and share what they derive from it.

    Raises
    ------
    InputError
        If the problem has a fault.

    Examples
    --------
    >>> psp.load_problem("lunar-vertical", {"g": 3.71}).parameters["g"]
    3.71
    """
    if isinstance(problem, Problem):
        return with_overrides(problem, overrides or {})
    return problem_from_text(*text_of(problem), overrides)


def text_of(problem: str | Path | Tables) -> tuple[str, str]:
    """With its tables' files written in, and its source for messages."""
    if isinstance(problem, Mapping):
        from psp_control.simulation.problem.from_python import SOURCE, problem_text  # loads SymPy

        return with_files_written_in(problem_text(problem), Path(SOURCE)), SOURCE
    path = BUILTIN_FOLDER / f"{problem}.toml" if is_builtin(problem) else Path(problem)
    if not path.exists():
        known = builtin_names() + [str(file) for file in path.parent.glob("*.toml")]
        raise InputError(
            f"{problem}: no such file or built-in problem. {suggest(str(problem), known)}"
        )
    return with_files_written_in(read_text(path), path), str(problem)


def with_overrides(problem: Problem, overrides: Overrides) -> Problem:
    """The same problem with further parameters set."""
    if not overrides:
        return problem
    only = problem.case if len(problem.cases) == 1 else None
    other = problem_from_text(
        problem.text, problem.source, {**problem.overrides, **overrides}, only
    )
    return wired(other, problem.wiring.plant) if problem.wiring else other


def problem_in_case(problem: Problem, name: str | None) -> Problem:
    """The problem with this case as its only one. Without a name, it stays as it is."""
    if not name:
        return problem
    if name in problem.cases:
        return problem.in_case(name)
    return problem_from_text(problem.text, problem.source, problem.overrides, name)


def each_case(problem: Problem) -> dict[str, Problem]:
    """By name. A problem without cases is its own only case, which has an empty name."""
    return {name: problem_in_case(problem, name) for name in problem.cases or [""]}


def with_settings(
    file: schema.ProblemFile, settings: Mapping[str, str], source: str
) -> tuple[schema.ProblemFile, dict[str, str]]:
    """The file with the period and the requirements that are set, and the other settings.

    A key needs its table's name only where a parameter has its own.
    """
    law, asked, others = file.law, file.requirements, {}
    for name, text in settings.items():
        key, _, control = name.removeprefix("requirements.").partition(".")
        if name in file.parameters:
            others[name] = text
        elif name in ("period", "law.period"):
            law = law.model_copy(update={"period": text})
        elif key == "command_noise":
            noise = {**(asked.command_noise if control else {}), control: text}
            asked = asked.model_copy(update={key: noise})
        elif key in schema.Requirements.model_fields and not control:
            asked = asked.model_copy(update={key: text})
        elif name.startswith("requirements."):
            mend = suggest(key, schema.Requirements.model_fields)
            raise InputError(f"{source}: --set {name}: no such requirement. {mend}")
        else:
            others[name] = text
    return file.model_copy(update={"law": law, "requirements": asked}), others


def _with_states(file: schema.ProblemFile, source: str) -> schema.ProblemFile:
    """A stepped plant's outputs are states that only the plant moves."""
    outputs = file.plant.outputs
    if outputs and (file.states or len(set(outputs)) < len(outputs)):
        raise InputError(f"{source}: plant.outputs: name each once, and give no [states] beside.")
    if not (outputs or file.states):
        raise InputError(
            f"{source}: states: missing. Add them, or name a simulator or an FMU with --plant."
        )
    still = dict.fromkeys(outputs, schema.StateEntry(initial="1", rate="0"))
    return file.model_copy(update={"states": file.states or still})


def problem_from_text(
    text: str, source: str, overrides: Overrides | None = None, case: str | None = None
) -> Problem:
    file = _with_states(read_tables(text, source, schema.ProblemFile, schema.FORMAT), source)
    settings = {plain(name): str(value) for name, value in (overrides or {}).items()}
    file, values = with_settings(file, settings, source)
    if case is not None and (case := plain(case)) not in file.cases:
        mend = suggest(case, file.cases) if file.cases else "The file has no [cases]."
        raise InputError(f"{source}: --case: '{case}' is not a case. {mend}")
    if not file.cases:
        return build_problem(file, text, settings, Scope(file, source, values))
    if not all(name.strip() for name in file.cases):
        raise InputError(f"{source}: cases: a case has an empty name. Give it one.")
    scopes = {name: Scope(file, source, values, name) for name in file.cases}
    # The default periods follow from the longest flight of any case.
    longest = max(build_phases(file, scope)[-1].max_time for scope in scopes.values())
    by_case = {
        n: build_problem(file, text, settings, scope, longest) for n, scope in scopes.items()
    }
    problem = joined(by_case, set[str]().union(*[scope.by_case for scope in scopes.values()]))
    return problem_in_case(problem, case)
