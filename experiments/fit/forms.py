"""The two forms of a fit: with the user's equations, and without."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomli_w
import tomlkit

from psp_control.experiments.fit.result import Fit
from psp_control.psp.errors import InputError, suggest
from psp_control.psp.formula.nodes import Formula, Name, names
from psp_control.psp.formula.tokens import plain
from psp_control.simulation.fitting.assessment import Assessment, assessed
from psp_control.simulation.fitting.estimation import Model, refined, searched
from psp_control.simulation.fitting.linear_plant import LinearPlant, Names
from psp_control.simulation.fitting.log import Log, split_at_gaps, working_copies
from psp_control.simulation.fitting.reading import (
    Reading,
    Wanted,
    headings_for,
    headings_of,
    matching,
    read_log,
    source_of,
)
from psp_control.simulation.fitting.rewriting import dispersions, rounded, with_fitted
from psp_control.simulation.fitting.selection import selected
from psp_control.simulation.fitting.step_task import problem_text
from psp_control.simulation.problem import schema
from psp_control.simulation.problem.loading import Overrides, problem_from_text, text_of
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.problem.toml_file import read_tables, read_text

_MOST_SIGNALS = 4  # inputs, and outputs, without equations; their states have to fit a problem
_MOST_LOGS = 32
_TOGETHER = 0.98  # correlation of two inputs whose effects cannot be told apart
_STAND_INS = {"end": "\n[end]\ntime = 1\n", "cost": "\n[cost]\nfinal = 0\n"}


class Asked(NamedTuple):
    logs: Sequence[Any]
    tests: Sequence[Any]
    time: str | None
    period: float | None
    test_columns: Mapping[str, str]


@dataclass
class Found:
    inputs: Sequence[str]
    outputs: Sequence[str]
    units: dict[str, str]
    notes: list[str]
    faults: list[str] = field(default_factory=list)
    assessment: Assessment | None = None
    parameters: dict[str, float] = field(default_factory=dict)
    models: dict[str, dict[str, str]] = field(default_factory=dict)
    text: str = ""

    def result(self, out: Path | None, figure: Path | None) -> Fit:
        def by_output(key: str) -> dict[str, float]:
            figures = getattr(self.assessment, key, None)
            return {} if figures is None else dict(zip(self.outputs, figures.tolist(), strict=True))

        spreads = self.assessment.spreads if self.assessment else {}
        return Fit(
            parameters=self.parameters,
            dispersions={name: spreads[name] for name in self.parameters if name in spreads},
            **{key: by_output(key) for key in ("rmse", "held_out_rmse", "test_rmse", "noise")},
            models=self.models,
            faults=self.faults,
            notes=self.notes,
            text="" if self.faults else self.text,
            out=None if self.faults else out,
            figure=figure if self.assessment else None,
        )


def _read(
    asked: Asked, wanted: Wanted, named: Sequence[str]
) -> tuple[list[Reading], list[Log], list[Log]]:
    """All the readings, the pieces to fit, and the tests."""
    if len(asked.logs) + len(asked.tests) > _MOST_LOGS:
        raise InputError(f"More logs than the limit of {_MOST_LOGS}. Give fewer.")
    for name in set(asked.test_columns) - {*named, "t"}:
        raise InputError(f"--test-column {name}: it is not in the fit. {suggest(name, named)}")
    own = [
        asked.test_columns.get(*pair)
        for pair in zip(named, [*wanted.inputs, *wanted.outputs], strict=True)
    ]
    readings = [read_log(asked.logs[0], wanted)]
    wanted, count = (
        wanted._replace(time_unit=readings[0].time_unit or wanted.time_unit),
        len(wanted.inputs),
    )
    readings += [read_log(log, wanted) for log in asked.logs[1:]]
    time = asked.test_columns.get("t", wanted.time)
    tests = [
        read_log(log, wanted._replace(time=time, inputs=own[:count], outputs=own[count:]))
        for log in asked.tests
    ]
    pieces = [
        [piece for reading in group for piece in split_at_gaps(reading.log)]
        for group in (readings, tests)
    ]
    return readings + tests, *pieces


def without_equations(
    asked: Asked, inputs: Sequence[tuple[str, str]], outputs: Sequence[tuple[str, str]]
) -> Found:
    source = source_of(asked.logs[0])
    if not (0 < len(inputs) <= _MOST_SIGNALS and 0 < len(outputs) <= _MOST_SIGNALS):
        known = ", ".join(filter(None, headings_of(asked.logs[0])))[:300]
        raise InputError(
            f"{source}: give one to {_MOST_SIGNALS} of both --input and --output, each as a column's "
            f"number or heading. {f'It has: {known}.' if known else 'It has no headings.'}"
        )
    wanted = Wanted(
        asked.time, asked.period, *([column for _, column in own] for own in (inputs, outputs))
    )
    headings, taken = headings_for(asked.logs[0], [*wanted.inputs, *wanted.outputs]), Names()
    letters = [
        letter + str(k + 1) * (len(own) > 1)
        for letter, own in (("u", inputs), ("y", outputs))
        for k in range(len(own))
    ]
    every = [
        taken.new(name or heading.name, letter)
        for (name, _), heading, letter in zip([*inputs, *outputs], headings, letters, strict=True)
    ]
    readings, logs, tests = _read(asked, wanted, every)
    units = {name: own.unit for name, own in zip(every, headings, strict=True)} | {
        "t": readings[0].time_unit
    }
    found = Found(
        every[: len(inputs)], every[len(inputs) :], units, [n for r in readings for n in r.notes]
    )
    found.faults = _idle_inputs(logs, found.inputs)
    if found.faults:
        return found
    models, running, rest = selected(working_copies(logs))
    plant = LinearPlant(found.inputs, found.outputs, models, rest)
    found.models = {
        output: {found.inputs[k]: channel.description for k, channel in own.channels.items()}
        for output, own in zip(found.outputs, models, strict=True)
    }
    found.faults = _unexplained(plant, logs)
    if not all(own.channels for own in models):
        return found
    problem = problem_from_text(tomli_w.dumps(plant.to_refine(logs)), source)
    guess = np.array([problem.parameters[p.name] for p in problem.free])
    model = Model(problem, [problem.definitions[name] for name in found.outputs])
    found.assessment = assessed(refined(model, logs, running, guess), found.outputs, tests)
    values = found.assessment.values
    kept = [plant.name(key, *place) for place, own in plant.channels.items() for key in own.values]
    found.parameters = {name: values[name] for name in kept}
    main = [
        plant.name(key, *place)
        for place in plant.main_channels(logs)
        for key in plant.channels[place].values
    ]
    found.faults += found.assessment.faults(main)
    found.notes += [own for own in found.assessment.faults(kept) if own not in found.faults]
    found.text = problem_text(plant.with_values(values), logs, found.assessment, units)
    return found


def _idle_inputs(logs: Sequence[Log], inputs: Sequence[str]) -> list[str]:
    moves = np.vstack([log.inputs for log in logs]).T
    faults = [
        f"The input {name} does not move: it is {own[0]:g} throughout. Log a step of it, from "
        "some time before that step."
        for name, own in zip(inputs, moves, strict=True)
        if not np.ptp(own)
    ]
    return faults or [
        f"The inputs {a} and {b} move together, so the log cannot tell their effects apart. "
        "Step them one at a time."
        for (a, first), (b, second) in combinations(zip(inputs, moves, strict=True), 2)
        if abs(np.corrcoef(first, second)[0, 1]) > _TOGETHER
    ]


def _unexplained(plant: LinearPlant, logs: Sequence[Log]) -> list[str]:
    moves, acting = np.vstack([log.inputs for log in logs]).T, {k for _, k in plant.channels}
    return [
        f"The input {name} hardly moves, or has no effect that the log shows. It stays between "
        f"{own.min():g} and {own.max():g}. Log a larger or longer step of it."
        for k, (name, own) in enumerate(zip(plant.inputs, moves, strict=True))
        if k not in acting
    ] + [
        f"No model of low order predicts {name} from the inputs. Check the columns, and look for "
        "a disturbance or feedback during the test."
        for name, own in zip(plant.outputs, plant.models, strict=True)
        if not own.channels
    ]


def with_equations(
    asked: Asked, given: Any, columns: Mapping[str, str], overrides: Overrides, out: Path | None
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
    inputs, outputs = _matched(problem, asked.logs[0], {plain(n): c for n, c in columns.items()})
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
    wanted = Wanted(
        asked.time, asked.period, [*inputs.values()], [*outputs.values()], problem.time_unit
    )
    readings, logs, tests = _read(asked, wanted, [*inputs, *outputs])
    units = {"t": readings[0].time_unit, **problem.units}
    found = Found(list(inputs), list(outputs), units, [n for r in readings for n in r.notes])
    found.assessment = result = assessed(
        searched(Model(problem, formulas, [units.get(name, "") for name in outputs]), logs),
        found.outputs,
        tests,
    )
    found.parameters = result.values
    if faults := result.faults(result.spreads, " Or fix a value with --set."):
        found.faults = faults + _idle_inputs(logs, found.inputs)
    found.notes += result.notes + _beyond_bounds(problem, logs)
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
    listed = f"It has: {', '.join(filter(None, headings))[:300]}." if any(headings) else ""
    for name in (name for name, own in inputs.items() if not own):
        raise InputError(
            f"{source_of(log)}: no column is named after the control {name}. Give --column {name}=COLUMN. {listed}"
        )
    if not outputs:
        raise InputError(
            f"{source_of(log)}: no column is named after a state or a definition of "
            f"{problem.source}. Give --column {readable[0]}=COLUMN. {listed}"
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
