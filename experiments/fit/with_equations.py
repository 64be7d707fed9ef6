"""A fit of a problem's own equations."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from psp_control.experiments.fit.request import (
    Found,
    Request,
    idle_inputs,
    listed_headings,
    read_logs,
)
from psp_control.psp.errors import InputError, suggest
from psp_control.psp.formula.nodes import Formula, Name, names
from psp_control.psp.formula.tokens import plain
from psp_control.simulation.fitting.assessment import assessed
from psp_control.simulation.fitting.estimation import Model, searched
from psp_control.simulation.fitting.log import Log
from psp_control.simulation.fitting.reading import (
    headings_of,
    matching,
    source_of,
)
from psp_control.simulation.fitting.rewriting import dispersions, rounded, with_fitted
from psp_control.simulation.problem import schema
from psp_control.simulation.problem.loading import Overrides, problem_from_text, text_of
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.problem.toml_file import read_tables, read_text

_STAND_INS = {"end": "\n[end]\ntime = 1\n", "cost": "\n[cost]\nfinal = 0\n"}


def fit_with_equations(
    request: Request, given: Any, columns: Mapping[str, str], overrides: Overrides, out: Path | None
) -> Found:
    text, source = (given.text, given.source) if isinstance(given, Problem) else text_of(given)
    settings = {
        **getattr(given, "overrides", {}),
        **{plain(n): str(x) for n, x in overrides.items()},
    }
    file = read_tables(text, source, schema.ProblemFile, schema.FORMAT)
    absent = [table for table in _STAND_INS if not (getattr(file, table) or file.phases)]
    problem = problem_from_text(
        text + "".join(map(_STAND_INS.__getitem__, absent)), source, settings
    )
    problem.require_equations("a fit")
    if len(problem.phases) > 1:
        raise InputError(f"{source}: phases: a fit takes one phase. Fit the logged one by itself.")
    inputs, outputs = _matched(problem, request.logs[0], {plain(n): c for n, c in columns.items()})
    formulas: list[Formula] = [problem.definitions.get(name, Name(name)) for name in outputs]
    (phase,) = problem.phases
    starts = [state.initial for state in problem.states]
    felt = set[str]().union(*map(names, [*phase.rates, *phase.nexts.values(), *starts, *formulas]))
    problem = replace(problem, free=tuple(p for p in problem.free if p.name in felt))
    if not problem.free:
        raise InputError(
            f"{source}: parameters: none of the plant's is free. Give each that is to be fitted a "
            "range, as in k = { min = 0.1, max = 10 }."
        )
    found = read_logs(request, inputs, outputs, problem.units)
    logs, model = found.logs, Model(problem, formulas, [problem.units.get(n, "") for n in outputs])
    found.assessment = result = assessed(searched(model, logs), found.outputs, found.tests)
    found.parameters = result.values
    if faults := result.faults(result.spreads, " Or fix a value with --set."):
        found.faults = faults + idle_inputs(logs, found.inputs)
    found.notes += [
        f"{name} is at a limit. The best fit may lie beyond." for name in result.at_limits
    ]
    found.notes += _beyond_bounds(problem, logs)
    found.notes += [f"Add [{table}] to the file before psp evolve." for table in absent]
    values = {name: rounded(x, result.deviations[name]) for name, x in result.values.items()}
    values |= {n: _as_toml(x) for n, x in settings.items() if n in file.parameters}
    # A table's file is named from the problem's folder. Elsewhere, its data has to come along.
    beside = (
        out and Path(source).is_file() and out.resolve().parent == Path(source).resolve().parent
    )
    text = read_text(Path(source)) if beside and not isinstance(given, Problem) else text
    found.text = with_fitted(text, values, dispersions(problem, result.values, result.spreads))
    return found


def _as_toml(setting: str) -> str:
    try:
        return repr(float(setting))
    except ValueError:
        return tomlkit.string(setting).as_string()


def _matched(
    problem: Problem, log: Any, given: Mapping[str, str]
) -> tuple[dict[str, str], dict[str, str]]:
    """The column of each control, and of each state and definition that has one."""
    readable = [*problem.state_names, *problem.definitions]
    for name in set(given) - {*problem.control_names, *readable}:
        mend = suggest(name, [*problem.control_names, *readable])
        raise InputError(
            f"--column {name}: {problem.source} has no such control, state or definition. {mend}"
        )
    known = {*problem.control_names, *readable, *problem.parameters}
    headings = [own for own in headings_of(log) if own not in given.values()]

    def column(name: str) -> str | None:
        return given.get(name) or matching(
            name, [h for h in headings if h == name or h not in known]
        )

    inputs = {name: column(name) or "" for name in problem.control_names}
    outputs = {name: own for name in readable if (own := column(name))}
    lacking = [name for name, own in inputs.items() if not own] or readable * (not outputs)
    if lacking:
        what = f"the control {lacking[0]}" if lacking[0] in inputs else "a state or a definition"
        raise InputError(
            f"{source_of(log)}: no column is named after {what} of {problem.source}. "
            f"Give --column {lacking[0]}=COLUMN. {listed_headings(log)}"
        )
    return inputs, outputs


def _beyond_bounds(problem: Problem, logs: Sequence[Log]) -> list[str]:
    moves = np.vstack([log.inputs for log in logs]).T
    return [
        f"{c.name} goes from {own.min():g} to {own.max():g} in the log, beyond its bounds. It was "
        "taken as logged, so check its units."
        for c, own in zip(problem.phases[0].controls, moves, strict=True)
        if own.min() < c.low or own.max() > c.high
    ]
