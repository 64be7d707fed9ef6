"""The one definition of a law's memory: lower it to plain formulas, which every back end folds.

At sample k, with the period h:

    lag(x, T)         L[k] = L[k-1] + (1 - exp(-h/T)) (x[k] - L[k-1]), from L[-1] = x[0]
    derivative(x, T)  (L[k] - L[k-1]) / h
    integral(x)       I[k], with I[0] = 0 and I[k+1] = I[k] + h x[k], unless it is held
    integral(x, a, b) the same, clipped to [a, b] at every sample
    previous(x)       x[k-1], from x[-1] = 0
    resonator(x, w)   s/(s^2 + w^2) behind a zero-order hold, from rest
    notch(x, w, d)    Tustin's form of (s^2 + w^2)/(s^2 + d s + w^2), with its zero at w and its
                      half-power points d apart. It starts settled on x[0].
    a control's name  its last command, after its limits; at first, the allowed value nearest to 0

An integral is held while its new value would push a command further beyond a bound, or would
enlarge the signal of an integral that is held. One in a loop of terms is never held.

A resonator and a notch turn their two states by two shears. Unlike a direct form, that keeps the
poles of the turn on the unit circle however its one coefficient is rounded.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Protocol

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.loops import DELAYING, kind_of
from psp_control.psp.formula.memory import (
    MEMORY_OPERATORS,
    controls_read,
    holder,
    is_in_a_loop,
    is_operator,
    operators_in,
    signal_of,
)
from psp_control.psp.formula.nodes import Call, Const, Formula, Name, call, names, unfolded

# The names of states and steps start with these, as no input's can.
STATE, STEP = "@", "#"
STARTED = f"{STATE}started"  # 1 after the first sample
INNER = "inner"  # the second state of a notch or a resonator


class Bounded(Protocol):
    """A control, as far as memory needs to know it."""

    @property
    def name(self) -> str: ...
    @property
    def low(self) -> float: ...
    @property
    def high(self) -> float: ...
    @property
    def wrap(self) -> bool: ...
    @property
    def levels(self) -> tuple[float, ...]: ...
    @property
    def thresholds(self) -> list[float]: ...
    def limit(self, command: Any) -> Any: ...


@dataclass(frozen=True)
class Recurrence:
    """One sample of a law: evaluate the steps in order, then the updates. States start at 0."""

    steps: dict[str, Formula]  # of the inputs, the states and earlier steps
    commands: tuple[str, ...]  # the step that holds each control's command, before its limits
    updates: dict[str, Formula]  # by state; none reads another state, so any order will do
    meanings: dict[str, Formula]  # by state, but for STARTED: its operator, or its control's name
    outputs: dict[Formula, str]  # the step that holds each operator's or last control's value
    terms: dict[str, str]  # the step that holds each term, unless that is a bare number or input

    def advance(
        self, values: Mapping[str, Any], fold: Callable[[Formula, Any], Any] = evaluate
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """From the inputs and the states: all values of this sample, and the next states."""
        known = dict(values)
        for name, formula in self.steps.items():
            known[name] = fold(formula, known)
        return known, {name: fold(formula, known) for name, formula in self.updates.items()}


def lower(
    formulas: Sequence[Formula],
    controls: Sequence[Bounded],
    period: Formula,
    inputs: Collection[str] = (),
    behind: Formula | None = None,
    holding: bool = True,
    terms: Mapping[str, Formula] | None = None,
) -> Recurrence:
    """`period` is the time to the next sample, and `behind` that since the last, if it differs.

    A name among the `inputs` is never a control's last value. Without `holding`, integrals wind up.
    Each of the `terms`, which are parts of the formulas, becomes a step of that name.
    """
    lowering = _Lowering(formulas, controls, period, inputs, behind or period, terms or {})
    return lowering.recurrence(holding)


class _Lowering:
    def __init__(
        self,
        formulas: Sequence[Formula],
        controls: Sequence[Bounded],
        period: Formula,
        inputs: Collection[str],
        behind: Formula,
        terms: Mapping[str, Formula],
    ) -> None:
        self.formulas, self.controls, self.period, self.behind = formulas, controls, period, behind
        self.operators = operators_in(formulas)
        # An edit may leave a term that no command reads. Its own operators then have no state.
        self.terms = {
            formula: name
            for name, formula in terms.items()
            if all(operator in self.operators for operator in operators_in([formula]))
        }
        self.lasts = controls_read(formulas, [c.name for c in controls if c.name not in inputs])
        self.steps: dict[str, Formula] = {}
        self.named: dict[Formula, Name] = {}  # the steps, by their formulas
        self.labels: dict[Formula, str] = {}  # of what has a state: lag_1, integral_2
        held: list[Formula] = [*map(holder, self.operators), *map(Name, self.lasts)]
        for kept in dict.fromkeys(held):
            kind = kind_of(kept) if isinstance(kept, Call) else "last"
            number = sum(label.startswith(kind) for label in self.labels.values()) + 1
            self.labels[kept] = f"{kind}_{number}"

    def recurrence(self, holding: bool) -> Recurrence:
        read: list[Formula] = [*self.operators, *map(Name, self.lasts)]
        outputs = {node: self.step("value", self.value(node)).name for node in read}
        commands = [
            self.step(f"command_{j}", self.value(formula))
            for j, formula in enumerate(self.formulas, 1)
        ]
        values = [(node, self.value(node)) for node in self.terms]
        updates: dict[Formula, Formula] = self.integrated(commands if holding else [])
        for control, command in zip(self.controls, commands, strict=True):
            if control.name in self.lasts:
                updates[Name(control.name)] = _limited(control, command)
        updates |= {kept: self.updated(kept) for kept in self.labels if kept not in updates}
        by_state = {STATE + label: updates[kept] for kept, label in self.labels.items()}
        meanings = {STATE + label: kept for kept, label in self.labels.items()}
        for kept, label in self.labels.items():
            if isinstance(kept, Call) and MEMORY_OPERATORS[kind_of(kept)].states > 1:
                by_state[f"{STATE}{label}_{INNER}"] = self.turned(kept)[kept.op == "resonator"]
                meanings[f"{STATE}{label}_{INNER}"] = call(INNER, kept)
        return Recurrence(
            steps=self.steps,
            commands=tuple(command.name for command in commands),
            updates=by_state | ({STARTED: Const(1.0)} if f"{STEP}first" in self.steps else {}),
            meanings=meanings,
            outputs=outputs,
            terms={
                self.terms[node]: step.name
                for node, step in values
                if isinstance(step, Name) and step.name in self.steps
            },
        )

    def step(self, label: str, formula: Formula) -> Name:
        """A name for the formula's value. Equal formulas are evaluated once."""
        if isinstance(formula, Name) and formula.name in self.steps:
            return formula
        if formula not in self.named:
            name, copies = STEP + label, 1
            while name in self.steps:
                copies += 1
                name = f"{STEP}{label}_{copies}"
            self.steps[name], self.named[formula] = formula, Name(name)
        return self.named[formula]

    def value(self, node: Formula, tried: Call | None = None) -> Formula:
        """The node at this sample, or as it would be if the integral `tried` had its new value."""
        if isinstance(node, Name) and node.name in self.lasts:
            (control,) = (c for c in self.controls if c.name == node.name)
            last: Formula = Name(STATE + self.labels[node])
            if control.levels and 0 not in control.levels:
                last = _limited(control, last)
            elif not control.low <= 0 <= control.high:
                last = _clipped(control, last)
            return self.step(self.labels[node], last)
        if not isinstance(node, Call):
            return node
        if not is_operator(node):
            value = call(node.op, *[self.value(arg, tried) for arg in node.args])
            term = self.terms.get(node) if self.terms else None
            return self.step(f"term_{term}", value) if term else value
        if node.op in ("lag", "derivative"):
            return self.filtered(node, tried)
        if node.op == "notch":
            return self.notched(node, tried)
        label = self.labels[node]
        now = self.step(label, self.clamped(node, Name(STATE + label)))
        if node != tried:
            return now
        return self.step(f"{label}_tried", self.clamped(node, call("+", now, self.increment(node))))

    def clamped(self, operator: Call, value: Formula) -> Formula:
        limits = unfolded(operator).args[1:] if kind_of(operator) == "integral" else ()
        return call("clip", value, *limits) if limits else value

    def updated(self, kept: Formula) -> Formula:
        """The next value of a state that is never held."""
        assert isinstance(kept, Call)
        if kind_of(kept) == "previous":
            return self.step(f"{self.labels[kept]}_signal", self.signal(kept))
        return self.value(kept) if kept.op == "lag" else self.turned(kept)[kept.op == "notch"]

    def signal(self, operator: Call, tried: Call | None = None) -> Formula:
        signal, label = self.value(signal_of(operator), tried), self.labels[holder(operator)]
        return self.step(f"{label}_signal", signal) if isinstance(signal, Call) else signal

    def settled(self, operator: Call, tried: Call | None) -> Name:
        """Its state, which at the first sample is its signal."""
        label, first = self.labels[holder(operator)], call("-", 1, Name(STARTED))
        start = call("*", self.step("first", first), self.signal(operator, tried))
        return self.step(f"{label}_before", call("+", Name(STATE + label), start))

    def notched(self, notch: Call, tried: Call | None = None) -> Formula:
        """The signal, less what a resonator makes of the result."""
        label, inner = self.labels[notch], self.inner(notch)
        weight = self.number(f"{label}_width", "tan", call("*", 0.5, self.angle(notch.args[2])))
        ringing = call("-", call("+", inner, inner), self.settled(notch, tried))
        left = call("-", self.signal(notch, tried), call("*", weight, ringing))
        return self.step(label, call("/", left, _folded(call("+", 1, weight))))

    def turned(self, operator: Call) -> tuple[Formula, Formula]:
        """The next values of the state that is driven, and of the one that sums it."""
        label, angle = self.labels[operator], self.angle(operator.args[1])
        if operator.op == "notch":
            driven, summed = self.inner(operator), self.settled(operator, None)
            push = self.notched(operator)
        else:
            driven, summed = self.step(label, Name(STATE + label)), self.inner(operator)
            gain = _folded(call("/", call("sin", angle), operator.args[1]))
            push = call("*", gain, self.signal(operator))
        half = self.number(f"{label}_turn", "sin", call("*", 0.5, angle))
        following = self.step(f"{label}_next", call("+", driven, call("-", push, summed)))
        shear = _folded(call("*", 4, call("*", half, half)))
        return following, call("+", summed, call("*", shear, following))

    def inner(self, operator: Call) -> Name:
        label = f"{self.labels[operator]}_{INNER}"
        return self.step(label, Name(STATE + label))

    def angle(self, frequency: Formula) -> Formula:
        return call("*", frequency, self.period)

    def number(self, label: str, function: str, angle: Formula) -> Formula:
        value = _folded(call(function, angle))
        return value if isinstance(value, Const) else self.step(label, value)

    def increment(self, integral: Call) -> Formula:
        return call("*", self.period, self.signal(integral))

    def filtered(self, node: Call, tried: Call | None) -> Formula:
        label, signal = self.labels[holder(node)], self.signal(node, tried)
        before = self.settled(node, tried)
        share = _share(self.behind, node.args[1])
        change = self.step(f"{label}_change", call("*", share, call("-", signal, before)))
        if node.op == "lag":
            return self.step(label, call("+", before, change))
        return self.step(label.replace("lag", "derivative"), call("/", change, self.behind))

    def integrated(self, commands: Sequence[Name]) -> dict[Formula, Formula]:
        """The integrals' next values, which these commands may hold."""
        # Each is a formula of the law, and the sign in which it must not move on; 0 if it is free.
        barred: list[tuple[Formula, Formula, Formula]] = []
        for control, formula, command in zip(self.controls, self.formulas, commands, strict=False):
            if not control.wrap and (math.isfinite(control.low) or math.isfinite(control.high)):
                side = call("sign", call("-", command, _clipped(control, command)))
                barred.append((formula, command, side))
        updates: dict[Formula, Formula] = {}
        for integral in [node for node in reversed(self.operators) if kind_of(node) == "integral"]:
            label, increment = self.labels[integral], self.increment(integral)
            pushes = [
                call("*", side, call("sign", call("-", self.value(formula, integral), now)))
                for formula, now, side in (barred if not is_in_a_loop(integral) else ())
                if _feels(formula, integral)
            ]
            if pushes:
                worst = reduce(lambda a, b: call("max", a, b), [*pushes, Const(0.0)])
                held, signal = self.step(f"{label}_held", worst), self.signal(integral)
                increment = call("*", call("-", 1, held), increment)
                barred.append((signal_of(integral), signal, call("*", held, call("sign", signal))))
            updates[integral] = self.clamped(integral, call("+", self.value(integral), increment))
        return updates


def _feels(node: Formula, integral: Call) -> bool:
    """Whether the node changes at once with the integral, which it does not through another."""
    if not isinstance(node, Call) or kind_of(node) in (*DELAYING, "resonator"):
        return node == integral
    return any(_feels(arg, integral) for arg in node.args)


def _folded(formula: Formula) -> Formula:
    """As one number, unless it reads a name."""
    return formula if names(formula) else Const(float(evaluate(formula, {})))


def _share(period: Formula, time_constant: Formula) -> Formula:
    """Of the way to its signal, that a lag covers in one period."""
    if isinstance(period, Const) and isinstance(time_constant, Const):
        return Const(-math.expm1(-period.value / time_constant.value))
    return call("-", 1, call("exp", call("neg", call("/", period, time_constant))))


def _clipped(control: Bounded, value: Formula) -> Formula:
    if math.isfinite(control.low):
        value = call("max", value, control.low)
    return call("min", value, control.high) if math.isfinite(control.high) else value


def _limited(control: Bounded, command: Formula) -> Formula:
    if control.levels:
        return nearest_level(control.levels, control.thresholds, command)
    if control.wrap:
        span = control.high - control.low
        turns = call("floor", call("/", call("-", command, control.low), span))
        command = call("-", command, call("*", span, turns))
    return _clipped(control, command)


def nearest_level(
    levels: Sequence[float], thresholds: Sequence[float], command: Formula
) -> Formula:
    """By bisection, so that many levels make no deep tree."""
    if not thresholds:
        return Const(levels[0])
    half = len(thresholds) // 2
    above = nearest_level(levels[half + 1 :], thresholds[half + 1 :], command)
    below = nearest_level(levels[: half + 1], thresholds[:half], command)
    return call("where", call(">=", command, thresholds[half]), above, below)
