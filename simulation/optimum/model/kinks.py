"""Remove the corners that can be removed exactly, since IPOPT cannot settle on one.

In a running cost, |x| becomes a further control s with s >= x and s >= -x. That is exact wherever a
larger s costs more, as in the least-fuel cost abs(u). A limit on abs, min or max becomes two,
and a norm that has to vanish becomes its parts. `rounding.py` has the other corners.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import (
    Call,
    Const,
    Formula,
    Name,
    call,
    names,
    substitute,
    without_clip,
)
from psp_control.psp.law import Control
from psp_control.simulation.problem.model import Condition, Problem
from psp_control.simulation.structure.aims import parts_of_norm

_MOST_SIDES = 16  # into which one limit is split


def with_plain_conditions(problem: Problem, use_tolerances: bool) -> Problem:
    """The same flights meet the targets and constraints, which have fewer corners."""
    free = {parameter.name for parameter in problem.free}
    fixed = {name: Const(v) for name, v in problem.parameters.items() if name not in free}

    def split(condition: Condition) -> list[Condition]:
        formula, low, high = condition.formula, condition.low, condition.high
        if not isinstance(formula, Call):
            return [condition]
        if formula.op == "abs" and low <= 0:
            return split(replace(condition, formula=formula.args[0], low=-high))
        if np.isinf(low) != np.isinf(high):
            direction = 1 if np.isinf(low) else -1
            if len(sides := _sides(without_clip(formula), direction, fixed)) in range(
                2, _MOST_SIDES + 1
            ):
                return [replace(condition, formula=side) for side in sides]
        if high == 0 and not (use_tolerances and condition.tolerance):
            parts = parts_of_norm(substitute(formula, fixed), condition.tolerance)
            zeros = [
                replace(condition, formula=p.error, low=0, tolerance=p.tolerance) for p in parts
            ]
            return zeros or [condition]
        return [condition]

    def split_all(conditions: Iterable[Condition]) -> list[Condition]:
        return [part for condition in conditions for part in split(condition)]

    phases = tuple(
        replace(p, targets=tuple(split_all(p.targets)), constraints=tuple(split_all(p.constraints)))
        for p in problem.phases
    )
    return replace(problem, phases=phases)


def _sides(formula: Formula, direction: float, fixed: Mapping[str, Formula]) -> list[Formula]:
    """Formulas of which this is the largest, or for a negative direction the least."""
    if not isinstance(formula, Call) or not set(names(formula)) - set(fixed):
        return [formula]
    op, first, last = formula.op, formula.args[0], formula.args[-1]

    def sides(part: Formula, sign: float = 1) -> list[Formula]:
        return _sides(part, direction * sign, fixed)[: _MOST_SIDES + 1]

    def sign_of(factor: Formula) -> float:
        known = set(names(factor)) <= set(fixed)
        return float(np.sign(evaluate(substitute(factor, fixed), {}))) if known else 0.0

    if op == "abs" and direction > 0:
        return sides(first) + sides(call("neg", first))
    if op == ("max" if direction > 0 else "min"):
        return sides(first) + sides(last)
    if op == "neg":
        return [call(op, side) for side in sides(first, -1)]
    if op in ("+", "-"):
        return [call(op, a, b) for a in sides(first) for b in sides(last, 1 if op == "+" else -1)]
    if op in ("*", "/") and sign_of(last):
        return [call(op, side, last) for side in sides(first, sign_of(last))]
    if op == "*" and sign_of(first):
        return [call(op, first, side) for side in sides(last, sign_of(first))]
    return [formula]


def without_kinks(problem: Problem) -> Problem:
    """The same problem, with any further controls after its own. Each has its definition."""
    fixed = set(problem.parameters) - {parameter.name for parameter in problem.free}
    arguments: dict[str, Formula] = {}

    def positive(formula: Formula) -> bool:
        return set(names(formula)) <= fixed and evaluate(formula, problem.parameters) > 0

    def rewrite(formula: Formula) -> Formula:
        if isinstance(formula, Const | Name):
            return formula
        op, first, last = formula.op, formula.args[0], formula.args[-1]
        if op == "abs" and not set(names(first)) <= fixed:
            name = f"abs() number {len(arguments) + 1} of the cost"  # no user's name has spaces
            arguments[name] = first
            return Name(name)
        if op == "+":
            return call(op, rewrite(first), rewrite(last))
        if op == "-" or (op in ("*", "/") and positive(last)):
            return call(op, rewrite(first), last)
        if op == "*" and positive(first):
            return call(op, first, rewrite(last))
        return formula

    running = problem.running_cost and rewrite(problem.running_cost)
    controls = tuple(Control(name, -np.inf, np.inf, False, "") for name in arguments)
    # A re-flight adds up the true cost, so it need not keep these.
    limits = tuple(
        Condition(name, call(sign, Name(name), argument), 0, np.inf, tolerance=np.inf)
        for name, argument in arguments.items()
        for sign in "+-"
    )
    phases = tuple(
        replace(phase, controls=phase.controls + controls, constraints=phase.constraints + limits)
        for phase in problem.phases
    )
    definitions = {**problem.definitions, **{n: call("abs", a) for n, a in arguments.items()}}
    return replace(problem, running_cost=running, phases=phases, definitions=definitions)
