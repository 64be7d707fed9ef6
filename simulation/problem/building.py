"""Build the `Problem` of one case from the tables of a file."""

import math
from collections.abc import Collection, Mapping
from pathlib import Path

from psp_control.psp.errors import InputError
from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.function_list import read_functions
from psp_control.simulation.problem import schema
from psp_control.simulation.problem.model import (
    SECONDS_IN,
    Disturbances,
    Guess,
    Phase,
    Plot,
    Problem,
    Scoring,
    SearchHints,
    Spread,
    State,
    middle,
)
from psp_control.simulation.problem.phases import build_phases
from psp_control.simulation.problem.plant import REWARD, PlantTable
from psp_control.simulation.problem.requirements import read_requirements
from psp_control.simulation.problem.scope import ANYTHING, CONSTANT, OBSERVABLE, Scope
from psp_control.simulation.problem.timing import check_timing, default_period, time_unit_of


def build_problem(
    file: schema.ProblemFile,
    text: str,
    settings: Mapping[str, str],
    scope: Scope,
    longest: float | None = None,
) -> Problem:
    source = scope.source
    if not file.controls and all(entry.value is not None for entry in file.parameters.values()):
        scope.fail("controls", "missing. Add a control, or a free parameter with a min and a max.")
    phases = build_phases(file, scope)
    if file.cost is None:
        scope.fail("cost", "missing. Add it.")
    if file.cost.final is None and file.cost.running is None:
        scope.fail("cost", 'empty. Give final, running or both, such as final = "t".')
    longest = longest or phases[-1].max_time
    period, time_unit = _period(file, scope, phases, longest), _time_unit(file.time_unit, scope)
    inputs = _input_names(file, scope)
    running = file.cost.running
    tables = (file.parameters, file.definitions, file.states, file.controls)
    problem = Problem(
        name=file.name or Path(source).stem,
        description=file.description,
        source=source,
        text=text,
        overrides=settings,
        parameters=scope.values,
        free=tuple(scope.free),
        definitions={name: scope.meaning(name) for name in file.definitions},
        states=tuple(_state(name, entry, scope) for name, entry in file.states.items()),
        phases=phases,
        final_cost=scope.formula("cost.final", file.cost.final or "0", OBSERVABLE),
        running_cost=scope.formula("cost.running", running, ANYTHING) if running else None,
        inputs={name: scope.formula("law.inputs", name, OBSERVABLE) for name in inputs},
        units={name: entry.unit for t in tables for name, entry in t.items() if entry.unit}
        | ({"t": time_unit} if time_unit else {}),
        period=period,
        step=scope.optional_positive("simulation.step", file.simulation.step),
        disturbances=_disturbances(file, scope, inputs, period, longest),
        guess=_guess(file, scope),
        plot=_plot(file, scope),
        memory=file.law.memory,
        form=file.law.form,
        scoring=_scoring(file.score, scope, phases),
        search=_search(file.search, scope, inputs),
        envelope=_envelope(file.law, scope, inputs),
        method=file.simulation.method,
        time_unit=time_unit,
        labels=file.law.labels,
        varying={name: f for name, f in scope.written_out.items() if name in file.parameters},
        has_equations=not file.plant.outputs,
        plant=_plant(file, scope),
        requirements=read_requirements(file.requirements, scope, phases),
    )
    check_timing(problem)
    if problem.has_equations:
        _check_start(problem, scope)
    return problem


def _plant(file: schema.ProblemFile, scope: Scope) -> PlantTable:
    for name in file.plant.variables:
        scope.require(f"plant.variables.{name}", name, scope.kinds, "a name of this file")
    timeout = scope.optional_positive("plant.timeout", file.plant.timeout)
    return PlantTable(file.plant.source, file.plant.variables, timeout)


def _period(
    file: schema.ProblemFile, scope: Scope, phases: tuple[Phase, ...], max_time: float
) -> float:
    period = scope.optional_positive("law.period", file.law.period, or_zero=True)
    if phases[0].nexts and not period:
        scope.fail("law.period", "a state with next steps once in each period. Give one above 0.")
    if period is None:
        return default_period(max_time)
    if period == 0 and file.law.memory:
        scope.fail("law.memory", "memory needs a sampled law. Set law.period above 0.")
    if period == 0 and any(control.levels for phase in phases for control in phase.controls):
        scope.fail("law.period", "a control with levels needs a sampled law. Set this above 0.")
    return period


def _time_unit(text: str, scope: Scope) -> str:
    unit = time_unit_of(text)
    if text.strip() and not unit:
        scope.fail("time_unit", f"expected one of {', '.join(SECONDS_IN)}, not {text!r:.60}.")
    return unit


def _state(name: str, entry: schema.StateEntry, scope: Scope) -> State:
    initial = scope.formula(f"states.{name}.initial", entry.initial, CONSTANT)
    scope.value(f"states.{name}.initial", initial)
    scale = scope.optional_positive(f"states.{name}.scale", entry.scale)
    return State(name, initial, entry.unit, scale, discrete=entry.next is not None)


def _input_names(file: schema.ProblemFile, scope: Scope) -> list[str]:
    if file.law.inputs is None:
        return [name for name in file.states if name != REWARD or not file.plant.outputs]
    inputs = file.law.inputs
    readable = [*file.states, *file.definitions, "t"]
    for name in inputs:
        scope.require("law.inputs", name, readable, "a state, a definition or t")
    if not inputs or len(set(inputs)) < len(inputs):
        scope.fail("law.inputs", "name at least one input, and each only once.")
    return inputs


def _envelope(table: schema.Law, scope: Scope, inputs: list[str]) -> dict[str, tuple[float, float]]:
    ranges = {}
    for name, entry in table.envelope.items():
        key = f"law.envelope.{name}"
        scope.require(key, name, [*inputs, "t"], "an input of the law")
        low, high = ranges[name] = scope.bounds(key, entry.min, entry.max)
        if low == high or (math.isinf(low) and math.isinf(high)):
            scope.fail(key, "give a finite min, a larger max, or both.")
    return ranges


def _disturbances(
    file: schema.ProblemFile, scope: Scope, inputs: list[str], period: float, max_time: float
) -> Disturbances:
    table = file.disturbances

    def spreads(kind: str, known: Collection[str], what: str) -> tuple[Spread, ...]:
        found = []
        for name, entry in getattr(table, kind).items():
            key = f"disturbances.{kind}.{name}"
            scope.require(key, name, known, what)
            relative = scope.positive(f"{key}.relative", entry.relative, or_zero=True)
            absolute = scope.positive(f"{key}.absolute", entry.absolute, or_zero=True)
            time = entry.correlation_time if isinstance(entry, schema.Noise) else "0"
            memory = scope.positive(f"{key}.correlation_time", time, or_zero=True)
            found.append(Spread(name, relative, absolute, entry.distribution == "normal", memory))
        return tuple(found)

    rate_limit = {}
    for name, text in table.rate_limit.items():
        key = f"disturbances.rate_limit.{name}"
        scope.require(key, name, file.controls, "a control")
        rate_limit[name] = scope.positive(key, text, or_zero=True) or math.inf
        if file.controls[name].levels and rate_limit[name] < math.inf:
            scope.fail(key, "a control with levels jumps between them. Remove its rate limit.")
        if period == 0 and rate_limit[name] < math.inf:
            scope.fail(key, "a rate limit needs a sampled law. Set law.period above 0.")
    resolution = {}
    for name, text in table.resolution.items():
        key = f"disturbances.resolution.{name}"
        scope.require(key, name, inputs, "an input of the law")
        resolution[name] = scope.positive(key, text, or_zero=True)
        if period == 0 and resolution[name]:
            scope.fail(key, "a sensor with steps needs a sampled law. Set law.period above 0.")
    hold = scope.optional_positive("disturbances.period", table.period)
    return Disturbances(
        period=hold or period or default_period(max_time),
        noise=spreads("noise", [*file.parameters, *file.controls], "a parameter or a control"),
        dispersion=spreads(
            "dispersion", [*file.parameters, *file.states], "a parameter or a state"
        ),
        sensor_noise=spreads("sensor_noise", inputs, "an input of the law"),
        sensor_bias=spreads("sensor_bias", inputs, "an input of the law"),
        rate_limit=rate_limit,
        resolution=resolution,
    )


def _guess(file: schema.ProblemFile, scope: Scope) -> Guess:
    controls = {}
    for name, text in file.guess.controls.items():
        scope.require(f"guess.controls.{name}", name, file.controls, "a control")
        controls[name] = scope.formula(f"guess.controls.{name}", text, OBSERVABLE)
    if file.guess.mesh is not None:
        scope.require("guess.mesh", file.guess.mesh, file.states, "a state")
    return Guess(scope.optional_positive("guess.time", file.guess.time), controls, file.guess.mesh)


def _plot(file: schema.ProblemFile, scope: Scope) -> Plot:
    known = [*file.states, *file.definitions]
    for key, names in (("plot.path", file.plot.path), ("plot.show", file.plot.show)):
        for name in names:
            scope.require(key, name, known, "a state or a definition")
    if len(file.plot.path) not in (0, 2, 3):
        scope.fail("plot.path", 'name two or three axes, such as ["x", "y"].')
    return Plot(tuple(file.plot.path), tuple(file.plot.show))


def _scoring(table: schema.Score, scope: Scope, phases: tuple[Phase, ...]) -> Scoring:
    key, last = "score.miss_weights", phases[-1]
    weights = {n: scope.positive(f"{key}.{n}", text) for n, text in table.miss_weights.items()}
    if weights and (len(phases) > 1 or last.event or last.end_time or last.constraints):
        scope.fail(key, "this score needs one phase, no constraints, and max_time alone in [end].")
    if weights and set(weights) != {target.name for target in last.targets}:
        scope.fail(key, f"give a weight for each of: {', '.join(t.name for t in last.targets)}.")
    return Scoring(
        cost_weight=scope.positive("score.cost_weight", table.cost_weight),
        miss_weights=weights,
        chattering=scope.optional_positive("score.chattering", table.chattering, or_zero=True),
        cost_scale=scope.optional_positive("score.cost_scale", table.cost_scale),
    )


def _search(table: schema.Search, scope: Scope, inputs: list[str]) -> SearchHints:
    units = {}
    for name, text in table.paper_units.items():
        scope.require(f"search.paper_units.{name}", name, [*inputs, "t"], "an input of the law")
        units[name] = scope.positive(f"search.paper_units.{name}", text)
    time_limit = scope.optional_positive("search.time_limit", table.time_limit)
    try:
        functions = None if table.functions is None else read_functions(table.functions)
    except InputError as error:
        scope.fail("search.functions", str(error))
    return SearchHints(time_limit, table.max_size, functions, units)


def _check_start(problem: Problem, scope: Scope) -> None:
    first, start = problem.phases[0], problem.start()
    # A rate may be singular at one value of a control, so it has to fail at two to be at fault.
    trials = [
        start | {c.name: c.limit(middle(c) + shift) for c in first.controls} for shift in (0, 0.37)
    ]
    keys = [f"states.{name}.rate" for name in problem.state_names]
    formulas = dict(zip(keys, first.rates, strict=True))
    formulas |= {f"states.{name}.next": formula for name, formula in first.nexts.items()}
    if problem.running_cost is not None:
        formulas["cost.running"] = problem.running_cost
    for key, formula in formulas.items():
        values = [float(evaluate(formula, trial)) for trial in trials]
        if not any(map(math.isfinite, values)):
            scope.fail(
                key,
                f"this is {str(values[0]).replace('nan', 'NaN')} at the start. Look for a division "
                "by a state that starts at 0, or a root or log of a negative number.",
            )
    if first.event is not None and not problem.along(first.event, start | {"t": [0.0]})[0] >= 0:
        scope.fail("end.when", "already true at the start. Turn it round, or move the start.")
