"""A task's mirror symmetries: the changes of sign under which it is the same task."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import Formula, Name, names
from psp_control.psp.law import Control, Law
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.parity import Parities
from psp_control.simulation.structure.regulation import Regulation, regulation_of
from psp_control.simulation.structure.tracking import Tracking, reference_parameters, tracking_of

_ZERO = 1e-7  # of a typical change; what a solver, or sin(pi), leaves of an exact zero


@dataclass(frozen=True)
class Mirror:
    """A law treats both sides alike if inputs times their signs give controls times theirs."""

    inputs: Mapping[str, int]  # +1 or -1, for each of the problem's inputs
    controls: Mapping[str, int]  # for each of `Problem.law_controls`
    states: Mapping[str, int]
    parameters: tuple[str, ...]  # the set-points or references that change sign too
    # The undisturbed start looks the same in the mirror, as a pendulum that hangs still does. A
    # symmetric law then leaves it only by a disturbance or by rounding.
    balanced_start: bool

    def allows(self, formula: Formula, sign: int) -> bool:
        """Whether a formula of the inputs and last controls takes this sign in the mirror."""
        signs = {**self.controls, **self.inputs}
        flipped = [name for name in signs if signs[name] < 0]
        parities = Parities(flipped, {})
        found = parities.of(formula)
        return parities.allows(flipped) and (
            found is None or parities.sign(formula, flipped) == sign
        )

    def is_shared_by(self, law: Law) -> bool:
        pairs = zip(law.formulas, law.controls, strict=True)
        return all(self.allows(formula, self.controls[control.name]) for formula, control in pairs)


def mirrors_of(problem: Problem) -> list[Mirror]:
    """Independent symmetries, which a law can share without losing anything that it needs.

    Only signs are tried, so a symmetry that exchanges two motors is not found.
    """
    tracking, regulation = tracking_of(problem), regulation_of(problem)
    if tracking and (found := _solved(problem, reference_parameters(problem, tracking))):
        if all(not m.parameters or _shows_the_side(tracking, m) for m in found):
            return found
    elif regulation and not tracking:
        found = _solved(problem, _set_points(problem))
        if all(_can_rest(problem, regulation, mirror) for mirror in found):
            return found
    return _solved(problem, [])


def _solved(problem: Problem, turning: Iterable[str]) -> list[Mirror]:
    """With the `turning` parameters free to change sign. One that is 0 always is."""
    fixed = {p.name for p in problem.free} | {n for case in problem.cases.values() for n in case}
    zeros = [n for n, value in problem.parameters.items() if not value and n not in fixed]
    turning = [name for name in turning if name not in zeros]
    # The equations settle the later names first, so each solution turns on a state or a control.
    flippable = [*problem.control_names, *problem.state_names, *turning, *zeros]
    parities = Parities(flippable, dict(problem.parameters))
    _require_the_same_task(problem, parities)
    start, found, tracking = problem.start(), {}, tracking_of(problem)
    for flipped in parities.solutions():
        inputs = {name: parities.sign(formula, flipped) for name, formula in problem.inputs.items()}
        own = [-1 if name in flipped else 1 for name in problem.control_names]
        errors = [parities.sign(error, flipped) for error in (tracking.errors if tracking else ())]
        if max(errors, default=-1) > max(own):
            continue  # as on a circle: the distance from it does not tell which way to turn
        controls = {c.name: own[k % len(own)] for k, c in enumerate(problem.law_controls)}
        states = {name: -1 if name in flipped else 1 for name in problem.state_names}
        odd = [formula for name, formula in problem.inputs.items() if inputs[name] < 0]
        balanced = all(abs(evaluate(formula, start)) < _ZERO for formula in odd)
        turned = tuple(name for name in turning if name in flipped)
        if odd and -1 in states.values():
            found[str(inputs)] = Mirror(inputs, controls, states, turned, balanced)
    return list(found.values())


def _require_the_same_task(problem: Problem, parities: Parities) -> None:
    parities.even(*filter(None, [problem.final_cost, problem.running_cost]))
    for formula in problem.inputs.values():
        parities.of(formula)
    for phase in problem.phases:
        rates = zip(problem.state_names, phase.rates, strict=True)
        for name, formula in [*rates, *phase.nexts.items(), *phase.jumps.items()]:
            parities.alike(Name(name), formula)
        parities.even(*filter(None, [phase.event, phase.end_time]))
        for condition in (*phase.targets, *phase.constraints):
            judge = parities.of if condition.low == -condition.high else parities.even
            judge(condition.formula)
        parities.even(*[Name(c.name) for c in phase.controls if not _is_centred(c)])


def _is_centred(control: Control) -> bool:
    if control.wrap and math.isclose(control.high - control.low, math.tau):
        return True
    return control.low == -control.high and {-x for x in control.levels} == set(control.levels)


def _set_points(problem: Problem) -> list[str]:
    """The fixed parameters that both the law's inputs and the goal read."""

    def read_by(formulas: Iterable[Formula | None]) -> set[str]:
        return {name for formula in formulas if formula for name in names(formula)}

    goals = [problem.running_cost, *[target.formula for target in problem.phases[-1].targets]]
    both = read_by(goals) & read_by(problem.inputs.values())
    return [name for name in problem.parameters if name in both - {p.name for p in problem.free}]


def _can_rest(problem: Problem, regulation: Regulation, mirror: Mirror) -> bool:
    """Whether a symmetric law can hold the set-point. It has no constant for a one-sided load."""
    if not mirror.parameters:
        return True
    odd = [name for name, sign in mirror.inputs.items() if sign < 0]
    told = [n for n in odd if set(problem.parameters).issuperset(names(problem.inputs[n]))]
    if any(regulation.inputs[name] for name in told):
        return True
    start, signs = problem.start(), list(mirror.controls.values())[-len(regulation.controls) :]
    sizes = regulation.trim.sizes[-len(signs) :]
    loaded = [abs(u) > _ZERO * size for u, size in zip(regulation.controls, sizes, strict=True)]
    if any(load and sign < 0 for load, sign in zip(loaded, signs, strict=True)):
        return False
    first = max(abs(float(evaluate(problem.inputs[name], start))) for name in odd)
    return all(abs(regulation.inputs[name]) <= _ZERO * first for name in odd)


def _shows_the_side(tracking: Tracking, mirror: Mirror) -> bool:
    """Whether an input tells the law which way the reference goes."""
    return any(mirror.inputs[name] < 0 for name in tracking.references)
