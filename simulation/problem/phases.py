"""Build the phases of a problem: how each ends, its targets, constraints and control bounds."""

import math
from dataclasses import replace

from psp_control.psp.errors import suggest
from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import Const, Formula, Name, call, names
from psp_control.psp.formula.printer import to_text
from psp_control.psp.formula.tokens import is_name, split_comparisons
from psp_control.psp.law import Control
from psp_control.simulation.problem import schema
from psp_control.simulation.problem.delays import delays_in
from psp_control.simulation.problem.model import Condition, Phase
from psp_control.simulation.problem.scope import ANYTHING, CONSTANT, OBSERVABLE, Scope


def build_phases(file: schema.ProblemFile, scope: Scope) -> tuple[Phase, ...]:
    for name, state in file.states.items():
        if state.rate is None and state.next is None:
            scope.fail(f"states.{name}.rate", "missing. Add it, or next for a difference equation.")
        if state.rate is not None and state.next is not None:
            scope.fail(f"states.{name}", "give rate or next, not both.")
        if state.next is not None and file.phases:
            scope.fail(f"states.{name}.next", "a difference equation needs a file without phases.")
    phases = _phases(file, scope)
    for phase in phases:
        _check_windows(phase, phases[-1].max_time, scope)
    return phases


def _phases(file: schema.ProblemFile, scope: Scope) -> tuple[Phase, ...]:
    if not file.phases:
        if file.end is None:
            scope.fail("end", "missing. Add [end] with a time, or with when and max_time.")
        only = schema.Phase(name="", end=file.end, targets=file.targets)
        return (_phase(file, only, "", scope),)
    if file.end is not None or file.targets:
        scope.fail("phases", "each phase has its own end and targets. Move them into the last.")
    phases: list[Phase] = []
    for number, entry in enumerate(file.phases, 1):
        prefix = f"phases.{number}."
        if not is_name(entry.name) or entry.name in [phase.name for phase in phases]:
            scope.fail(f"{prefix}name", "needs a name of its own, of letters, digits and _.")
        if entry.end.hold is not None and number < len(file.phases):
            scope.fail(f"{prefix}end.hold", "only the last phase can hold. Move this key there.")
        for name in entry.initial:
            scope.require(f"{prefix}initial.{name}", name, file.states, "a state")
            if number == 1:
                scope.fail(f"{prefix}initial", f"the first phase starts at states.{name}.initial.")
        phases.append(_phase(file, entry, prefix, scope))
        if phases[-1].max_time < max(phase.max_time for phase in phases):
            scope.fail(f"{prefix}end", "ends before an earlier phase. Count from the very start.")
    return tuple(phases)


def _phase(file: schema.ProblemFile, entry: schema.Phase, prefix: str, scope: Scope) -> Phase:
    rates = {n: (f"states.{n}.rate", state.rate or "0") for n, state in file.states.items()}
    nexts = {name: state.next for name, state in file.states.items() if state.next is not None}
    for name, text in entry.rates.items():
        scope.require(f"{prefix}rates.{name}", name, rates, "a state")
        rates[name] = (f"{prefix}rates.{name}", text)
    controls = {n: _control(f"controls.{n}", n, c, scope) for n, c in file.controls.items()}
    for name, control in entry.controls.items():
        scope.require(f"{prefix}controls.{name}", name, controls, "a control")
        control = control.model_copy(update={"unit": controls[name].unit})
        controls[name] = _control(f"{prefix}controls.{name}", name, control, scope)
    event, end_time, max_time = _end(f"{prefix}end", entry.end, scope)
    if event is None and end_time is None and not entry.targets:
        scope.fail(f"{prefix}end", "nothing ends the flight. Give when, time or some targets.")
    if not 1e-30 <= max_time <= 1e30:
        scope.fail(f"{prefix}end", f"a flight lasts from 1e-30 to 1e30, not {max_time:g}.")
    constraints = {f"constraints.{n}": (n, c) for n, c in file.constraints.items()}
    constraints |= {f"{prefix}constraints.{n}": (n, c) for n, c in entry.constraints.items()}
    return Phase(
        name=entry.name,
        rates=tuple(scope.formula(key, text, ANYTHING) for key, text in rates.values()),
        controls=tuple(controls.values()),
        event=event,
        end_time=end_time,
        max_time=max_time,
        targets=tuple(
            _condition(f"{prefix}targets.{n}", n, c, scope) for n, c in entry.targets.items()
        ),
        constraints=tuple(_constraint(key, *named, scope) for key, named in constraints.items()),
        hold=entry.end.hold,
        jumps={
            name: scope.formula(f"{prefix}initial.{name}", text, OBSERVABLE)
            for name, text in entry.initial.items()
        },
        nexts={n: scope.formula(f"states.{n}.next", text, ANYTHING) for n, text in nexts.items()},
    )


def _control(key: str, name: str, entry: schema.Control, scope: Scope) -> Control:
    if entry.levels is not None:
        if (entry.min, entry.max, entry.wrap) != (None, None, False):
            scope.fail(key, "levels are all that this control can be. Remove min, max and wrap.")
        levels = sorted(scope.number(f"{key}.levels", text) for text in entry.levels)
        if len(set(levels)) < max(2, len(levels)):
            scope.fail(f"{key}.levels", "give two or more different values, such as [0, 1].")
        return Control(name, levels[0], levels[-1], unit=entry.unit, levels=tuple(levels))
    low, high = scope.bounds(key, entry.min, entry.max)
    if entry.wrap and not 0 < high - low < math.inf:
        scope.fail(key, 'wrap needs a min and a larger max, such as 0 and "2*pi".')
    return Control(name, low, high, entry.wrap, entry.unit)


def _end(key: str, end: schema.End, scope: Scope) -> tuple[Formula | None, Formula | None, float]:
    max_time = scope.optional_positive(f"{key}.max_time", end.max_time)
    if end.time is None:
        if max_time is None:
            scope.fail(f"{key}.max_time", "missing. Give the longest flight, or a fixed time.")
        return None if end.when is None else _event(f"{key}.when", end.when, scope), None, max_time
    if end.when is not None:
        scope.fail(key, "give when or time, not both. To limit a flight, use max_time.")
    end_time = scope.formula(f"{key}.time", end.time, CONSTANT)
    if scope.value(f"{key}.time", end_time) <= 0:
        scope.fail(f"{key}.time", "must be above 0.")
    corners = [{p.name: p.low for p in scope.free}, {p.name: p.high for p in scope.free}, {}]
    latest = max(float(evaluate(end_time, scope.values | corner)) for corner in corners[::-1])
    if max_time is not None and scope.value(f"{key}.time", end_time) > max_time:
        scope.fail(f"{key}.time", "is later than max_time. Remove max_time.")
    return None, end_time, latest


def _event(key: str, text: str, scope: Scope) -> Formula:
    parts = split_comparisons(text)
    if len(parts) != 3:
        scope.fail(key, f'expected one comparison with <= or >=, such as "h <= 0", not {text!r}.')
    left, right = (scope.formula(key, side, OBSERVABLE) for side in parts[::2])
    larger, smaller = (left, right) if parts[1].startswith("<") else (right, left)
    event = larger if smaller == Const(0.0) else call("-", larger, smaller)
    if all(scope.kinds[name] == "parameter" for name in names(event)) and not delays_in([event]):
        scope.fail(key, "reads no state and not t, so it never changes.")
    return event


def _constraint(key: str, name: str, entry: schema.Constraint, scope: Scope) -> Condition:
    after = scope.optional_positive(f"{key}.after", entry.after, or_zero=True) or -math.inf
    before = scope.optional_positive(f"{key}.before", entry.before) or math.inf
    if after >= before:
        scope.fail(key, f"no time is after {after:g} and before {before:g}. Swap them.")
    return replace(_condition(key, name, entry, scope), after=after, before=before)


def _check_windows(phase: Phase, max_time: float, scope: Scope) -> None:
    for constraint in phase.constraints:
        if constraint.after >= max_time:
            scope.fail(
                f"constraints.{constraint.name}.after",
                f"{constraint.after:g} is not before the flight's end, {max_time:g}. "
                "Give an earlier time, or make this a target.",
            )


def _condition(key: str, name: str, entry: schema.Condition, scope: Scope) -> Condition:
    if entry.formula is None and name not in scope.kinds:
        mend = suggest(name, [n for n, kind in scope.kinds.items() if kind != "parameter"])
        scope.fail(key, f"'{name}' is no state or definition, and has no formula. {mend}")
    formula = scope.formula(key, entry.formula or name, ANYTHING)
    tolerance = scope.optional_positive(f"{key}.tolerance", entry.tolerance, or_zero=True) or 0.0
    if (entry.value is None) == (entry.min is None and entry.max is None):
        scope.fail(key, "give either a value, or a min, a max or both.")
    if entry.value is None:
        low, high = scope.bounds(key, entry.min, entry.max)
        if math.isinf(low) and math.isinf(high):
            scope.fail(key, "this holds whatever happens. Give a finite min or max.")
    else:
        wanted = scope.formula(f"{key}.value", entry.value, CONSTANT)
        if any(parameter.name in names(wanted) for parameter in scope.free):
            formula, wanted = call("-", formula, wanted), Const(0.0)
        low = high = scope.value(f"{key}.value", wanted)
    if low == high and tolerance == 0:
        scope.fail(f"{key}.tolerance", "no flight hits a value exactly. Give a tolerance above 0.")
    return _alike_in_every_case(key, Condition(name, formula, low, high, tolerance), entry, scope)


def _alike_in_every_case(
    key: str, condition: Condition, entry: schema.Condition, scope: Scope
) -> Condition:
    """A limit that changes with the case is taken from the formula, which then has a limit of 0."""
    for text in (entry.value, entry.min, entry.max):
        if text is None or text in ("inf", "-inf"):
            continue
        limit = scope.formula(key, text, CONSTANT)
        read = set(names(limit))
        if read & scope.by_case and read.isdisjoint(parameter.name for parameter in scope.free):
            shift, name = scope.value(key, limit), condition.name
            return replace(
                condition,
                name=to_text(call("-", Name(name), limit)) if name in scope.kinds else name,
                formula=call("-", condition.formula, limit),
                low=float(f"{condition.low - shift:.12g}"),  # so that rounding tells no cases apart
                high=float(f"{condition.high - shift:.12g}"),
            )
    return condition
