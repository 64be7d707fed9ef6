"""The undisturbed closed loop as formulas, or the reason why a proof cannot cover it.

Its variables are the plant's states, then the law's memory, then what is held over a period.
One period is: sample the law, let the plant flow, and then step the discrete states.
"""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from psp_control.psp.errors import InputError
from psp_control.psp.formula.nodes import Const, Formula, Name, call, names, substitute
from psp_control.psp.formula.printer import to_text
from psp_control.psp.formula.recurrence import STARTED
from psp_control.psp.formula.tables import Table, lookups_in
from psp_control.psp.law import Control, Law
from psp_control.simulation.problem.model import Condition, Problem

MOST_VARIABLES = 64  # `layout.ROUNDING` covers sums of this many terms
_MOST_KNOTS = 200  # of a table, each of which costs five operations


@dataclass(frozen=True)
class Loop:
    states: tuple[str, ...]  # of the plant, less those that nothing in the loop reads
    memory: dict[str, str]  # by variable, what it remembers; all start at 0
    held: tuple[str, ...]
    period: float
    parameters: dict[str, float]
    steps: dict[str, Formula]  # named values, each of the variables, `STARTED` and earlier steps
    sampled: dict[str, Formula]  # the memory and the held variables after a sample
    rates: tuple[Formula, ...]
    limits: tuple[tuple[str, Formula], ...]  # each constraint's name, and what must not be negative
    stepped: dict[str, Formula]  # the discrete states at the end of a period

    @property
    def variables(self) -> list[str]:
        return [*self.states, *self.memory, *self.held]


def applied_name(control: str) -> str:
    """The memory of a rate limit. No user's name has a space."""
    return f"{control} as applied"


def closed_loop(problem: Problem, law: Law, wanted: Collection[str]) -> Loop:
    """With the `wanted` states, those that the law or a constraint reads, and their causes."""
    refuse_uncovered(problem, law)
    (phase,), recurrence = problem.phases, law.recurrence
    limits = tuple((c.name, margin) for c in phase.constraints for margin in _margins(c))
    sensed = {name: problem.definitions[name] for name in _read(law.formulas, problem.definitions)}
    steps = {name: substitute(formula, sensed) for name, formula in recurrence.steps.items()}
    memory = {name: to_text(meaning) for name, meaning in recurrence.meanings.items()}
    sampled = {name: substitute(recurrence.updates[name], sensed) for name in memory}
    controls = {}
    for control, command in zip(phase.controls, recurrence.commands, strict=True):
        controls[control.name] = _limited(control, Name(command))
        change = problem.disturbances.rate_limit.get(control.name, math.inf)
        if math.isfinite(change):
            last = applied_name(control.name)
            controls[control.name] = _slewed(controls[control.name], Name(last), change, law.period)
            memory[last], sampled[last] = last, controls[control.name]

    motion = dict(zip(problem.state_names, phase.rates, strict=True)) | dict(phase.nexts)
    felt = [*steps.values(), *sampled.values(), *(margin for _, margin in limits)]
    kept = {*wanted, *_read(felt, motion)}
    while more := set(_read([motion[name] for name in kept], motion)) - kept:
        kept |= more
    states = tuple(name for name in problem.state_names if name in kept)
    _refuse_in_formulas(problem, [*felt, *(motion[name] for name in states)])

    rates = tuple(Const(0.0) if name in phase.nexts else motion[name] for name in states)
    nexts = {f"next {n}": substitute(motion[n], controls) for n in states if n in phase.nexts}
    held = controls | nexts if law.period else {}
    if len(states) + len(memory) + len(held) > MOST_VARIABLES:
        raise _refusal(problem, f"over {MOST_VARIABLES} states and controls", "Reduce the model.")
    return Loop(
        states=states,
        memory=memory,
        held=tuple(held),
        period=law.period,
        parameters={**problem.parameters, **law.parameters},
        steps=steps if law.period else steps | controls,
        sampled=sampled | held,
        rates=rates,
        limits=limits,
        stepped={name: Name(f"next {name}") for name in states if name in phase.nexts},
    )


def refuse_uncovered(problem: Problem, law: Law) -> None:
    phase, rate_limits = problem.phases[-1], problem.disturbances.rate_limit
    if len(problem.phases) > 1:
        raise _refusal(problem, "phases", "Write the last phase as a problem of its own.")
    if phase.event is not None:
        raise _refusal(
            problem,
            "a flight that ends at an event (end.when)",
            "Its loop runs for ever: give end.time, and make the event a constraint.",
        )
    if problem.delays:
        raise _refusal(
            problem, "a delay", "Model it as a lag, or as discrete states of one period each."
        )
    for control in phase.controls:
        if control.levels:
            raise _refusal(
                problem,
                f"a control with levels ({control.name})",
                "Such a loop cycles in a band and does not come to rest. Use psp montecarlo.",
            )
        if control.wrap and math.isfinite(rate_limits.get(control.name, math.inf)):
            raise _refusal(
                problem, f"a rate limit on a control that wraps ({control.name})", "Drop either."
            )
    _refuse_in_formulas(problem, [substitute(f, problem.definitions) for f in law.formulas])


def _refuse_in_formulas(problem: Problem, formulas: list[Formula]) -> None:
    if _read(formulas, ["t"]):
        raise _refusal(
            problem,
            "a plant, law or constraint that reads the time t",
            "Write the plant in terms of its errors, or freeze what moves as a parameter.",
        )
    for lookup in lookups_in(formulas):
        table = lookup.op
        assert isinstance(table, Table)
        if len(lookup.args) > 1 or table.method != "linear" or len(table.values) > _MOST_KNOTS:
            raise _refusal(
                problem,
                f"the table {table!s}",
                f"It takes linear tables with one axis and up to {_MOST_KNOTS} values. "
                "Fit a formula to this one.",
            )


def _refusal(problem: Problem, feature: str, mend: str) -> InputError:
    return InputError(f"{problem.source}: a proof cannot cover {feature}. {mend}")


def _read(formulas: Iterable[Formula], among: Collection[str]) -> list[str]:
    read = {name for formula in formulas for name in names(formula)}
    return [name for name in among if name in read]


def _margins(constraint: Condition) -> list[Formula]:
    """A limit is kept exactly. Only a `value` needs its tolerance."""
    slack = constraint.tolerance if constraint.low == constraint.high else 0.0
    above = call("-", constraint.formula, call("-", constraint.low, slack))
    below = call("-", call("+", constraint.high, slack), constraint.formula)
    sides = ((constraint.low, above), (constraint.high, below))
    return [margin for limit, margin in sides if math.isfinite(limit)]


def _limited(control: Control, command: Formula) -> Formula:
    if control.wrap:
        span = call("-", control.high, control.low)
        turns = call("floor", call("/", call("-", command, control.low), span))
        return call("-", command, call("*", span, turns))
    if math.isfinite(control.low):
        command = call("max", command, control.low)
    return call("min", command, control.high) if math.isfinite(control.high) else command


def _slewed(wanted: Formula, last: Formula, rate: float, period: float) -> Formula:
    """The first command is not limited."""
    most = call("*", rate, period)
    limited = call("clip", wanted, call("-", last, most), call("+", last, most))
    return call("where", call(">", Name(STARTED), 0.5), limited, wanted)
