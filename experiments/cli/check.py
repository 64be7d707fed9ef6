"""`psp check`."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from psp_control.experiments.cli.common import (
    CaseOption,
    JsonOption,
    LawOption,
    PlantOption,
    ProblemArgument,
    SetOption,
    console,
    parse_settings,
    print_json,
    print_table,
)
from psp_control.experiments.cli.simulate import print_flight

if TYPE_CHECKING:
    from psp_control.experiments.authoring.check import Check
    from psp_control.psp.formula.nodes import Formula
    from psp_control.simulation.problem.model import Phase, Problem

_LONGEST_FORMULA = 200  # characters; --json gives the whole of each
_OWN_METHOD = "the plant's own,"
_MOST_SKIPPED, _LONGEST_SKIPPED = 8, 60  # lines of a CSV file, and characters of each


def check(
    problem: ProblemArgument,
    law: LawOption = None,
    settings: SetOption = None,
    case: CaseOption = None,
    plant: PlantOption = None,
    json: JsonOption = False,
) -> None:
    """Validate a problem, show the model as understood, and fly it once."""
    from psp_control.experiments.authoring.check import check as check_problem

    checked = check_problem(
        problem, law=law, overrides=parse_settings(settings), case=case, plant=plant
    )
    if json:
        print_json(checked.summary())
        return
    output = console()
    output.print(f"{checked.problem.source} is a valid problem.\n")
    print_table(["part", "as understood"], _model_rows(checked))
    trial = "" if law else " with a stand-in law, which need not succeed"
    output.print(f"\nOne flight{trial}:\n{checked.law}\n")
    print_flight(checked.problem, checked.flight)
    for warning in checked.warnings:
        output.print(f"Warning: {warning}")
    if checked.unchecked:
        output.print(f"Note: {checked.unchecked}")


def _model_rows(checked: "Check") -> Iterator[tuple[str, str]]:
    problem, start = checked.problem, checked.problem.start()
    free = {p.name: f", free from {p.low:g} to {p.high:g}" for p in problem.free}
    for name, value in problem.parameters.items():
        yield "parameter", f"{name} = {value:.10g}{_unit(problem, name)}{free.get(name, '')}"
    for case, values in problem.cases.items():
        listed = ", ".join(f"{name} = {x:.10g}{_unit(problem, name)}" for name, x in values.items())
        yield "case", f"{case}: {listed or 'the parameters as above'}"
    if problem.time_unit:
        yield "time", f"in {problem.time_unit}"
    summary = checked.summary()
    if plant := summary["plant"]:
        yield "plant", plant["source"]
        yield from (("output", f"{name} is its {own}") for name, own in plant["outputs"].items())
        for part in ("input", "setting"):
            yield from ((part, f"its {own} gets {text}") for own, text in plant[f"{part}s"].items())
    for name in () if plant else problem.state_names:
        yield "start", f"{name} = {start[name]:.10g}{_unit(problem, name)}"
    for phase in problem.phases:
        prefix = f"{phase.name}: " if phase.name else ""
        yield from ((prefix + part, text) for part, text in _phase_rows(problem, phase))
    running = problem.running_cost
    integral = "" if running is None else f" + the integral of {_shown(running)}"
    yield "cost", f"{_shown(problem.final_cost)}{integral}".removeprefix("0 + ")
    timing = f"every {problem.period:g}" if problem.period else "continuously"
    law = f"reads {', '.join(problem.inputs)} {timing}"
    yield "law", law if problem.law_controls else "no control, so just the free parameters"
    for name, (low, high) in problem.envelope.items():
        ends = [f"from {low:g}"] * math.isfinite(low) + [f"up to {high:g}"] * math.isfinite(high)
        yield "envelope", f"{name} {' '.join(ends)}{_unit(problem, name)}"
    from psp_control.simulation.analysis.specification import side_of

    yield from [] if plant else [("task", _task(summary["task"]))]
    for name, value in problem.requirements.asked.items():
        yield (
            "requirement",
            f"{name} {side_of(name)} {value:g}",
        )
    for name, table in summary["tables"].items():
        axes = [f"{len(axis)} points from {axis[0]:g} to {axis[-1]:g}" for axis in table["axes"]]
        yield "table", f"{name}, {table['method']}: {', by '.join(axes)}"
        yield from (("", text) for text in (_file_rows(table["file"]) if table["file"] else ()))
    method = "RK4" if summary["method"] == "rk4" else "linearly implicit, for a stiff plant,"
    yield "integration", f"{_OWN_METHOD if plant else method} in steps of {checked.step:g}"
    for kind, spreads in summary["disturbances"].items():
        for spread in spreads:
            sizes = [f"{spread['relative'] * 100:g} %"] * bool(spread["relative"])
            sizes += [f"{spread['absolute']:g}"] * bool(spread["absolute"])
            shape = "normal, with deviation" if spread["normal"] else "uniform, within"
            time = spread["correlation_time"]
            colour = f", correlated over {time:g}" if time else ""
            yield kind, f"{spread['name']}: {shape} {' + '.join(sizes)}{colour}"
    for name, step in summary["resolution"].items():
        yield "resolution", f"{name}: in steps of {step:g}"


def _file_rows(file: dict[str, Any]) -> Iterator[str]:
    columns = [f"{c['column']} ({c['heading']})".removesuffix(" ()") for c in file["columns"]]
    taken = f"{columns[0]} to {columns[-1]}" if len(columns) > 12 else ", ".join(columns)
    first, last = file["lines"]
    yield f"a {file['layout']} in {file['name']}: lines {first} to {last}, columns {taken}"
    for line in file["skipped"][:_MOST_SKIPPED]:
        yield f"skipped line {line['line']}: {line['text'][:_LONGEST_SKIPPED]!r}"
    if more := file["skipped"][_MOST_SKIPPED:]:
        yield f"and {len(more)} more, up to line {more[-1]['line']}, which --json lists"
    if zeros := file["dashes_read_as_zero"]:
        yield f"a dash is read as 0 in line {', '.join(map(str, zeros))}"


def _task(task: dict[str, Any]) -> str:
    found = []
    if reference := task["reference"]:
        found.append(
            f"follows a reference that {reference['description']}, so a law must be stable along "
            f"its flight and keep {', '.join(reference['errors'])} near 0"
        )
    if task["regulates"]:
        found.append(_regulation(task))
    return "; it also ".join(found) or f"does not regulate, since {task['why_not']}"


def _regulation(task: dict[str, Any]) -> str:
    rest = task["rest"]["state"] | task["rest"]["controls"]
    point = ", ".join(f"{name} = {value:.6g}" for name, value in rest.items())
    return f"regulates, so a law must be stable and hold at {point}"


def _phase_rows(problem: "Problem", phase: "Phase") -> Iterator[tuple[str, str]]:
    for name, formula in phase.jumps.items():
        yield "start", f"{name} becomes {_shown(formula)}"
    for name, rate in zip(problem.state_names, phase.rates, strict=True):
        if problem.wiring:
            break
        if name in phase.nexts:
            yield (
                "next",
                f"{name} becomes {_shown(phase.nexts[name])} after each {problem.period:g}",
            )
        else:
            yield "rate", f"d{name}/dt = {_shown(rate)}"
    for control in phase.controls:
        bounds = f"[{control.low:g}, {control.high:g}]{_unit(problem, control.name)}"
        yield "control", f"{control.name}, {control.limiting} {bounds}"
    if phase.end_time is not None:
        yield "end", f"at t = {_shown(phase.end_time)}"
    elif phase.event is not None:
        yield "end", f"when {_shown(phase.event)} falls to 0, by t = {phase.max_time:g}"
    else:
        yield "end", f"nearest to the targets, by t = {phase.max_time:g}"
    for part, conditions in (("target", phase.targets), ("constraint", phase.constraints)):
        for condition in conditions:
            yield (
                part,
                f"{_shown(condition.formula)}: {condition.allowed} {condition.window}".rstrip(),
            )


def _unit(problem: "Problem", name: str) -> str:
    return f" {problem.units[name]}" if name in problem.units else ""


def _shown(formula: "Formula") -> str:
    from psp_control.psp.formula.printer import to_text

    text = to_text(formula)
    return text if len(text) <= _LONGEST_FORMULA else f"{text[:_LONGEST_FORMULA]} ..."
