"""Say why a flight broke down: when, in which formula, and with which values."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.memory import opened, operators_in
from psp_control.psp.formula.nodes import Call, Formula, call, names, parts, substitute
from psp_control.psp.formula.printer import to_text
from psp_control.psp.law import Law
from psp_control.simulation.problem.model import Phase, Problem

_LONGEST_FORMULA = 120  # characters
_MOST_VALUES = 8

_Values = Mapping[str, float]


def why_not_finite(
    problem: Problem, law: Law, number: int, values: _Values, step: float, at_end: bool
) -> str:
    """`values` are those at the last finite point of phase `number`, with the controls in force.

    The step that follows is flown again, stage by stage, until a formula is not finite.
    """
    phase, each = problem.phases[number], len(problem.control_names)
    operators, opened_law = operators_in(law.formulas), opened(law.formulas)
    own = opened_law[number * each :]
    commands = {
        f"the law for {control.name}": substitute(formula, problem.readings)
        for control, formula in zip(phase.controls, own, strict=False)
    }
    for operator, signal in zip(operators, opened_law[len(law.formulas) :], strict=True):
        commands[f"the law's {_shown(operator)}"] = substitute(signal, problem.readings)
    moving = {f"the rate of {n}": f for n, f in zip(problem.state_names, phase.rates, strict=True)}
    moving |= {f"the next {name}": formula for name, formula in phase.nexts.items()}
    moving |= {"cost.running": problem.running_cost} if problem.running_cost else {}
    judging = {"cost.final": problem.final_cost}
    judging |= {f"the target {target.name}": target.formula for target in phase.targets}
    suspects = commands | moving | ({"end.when": phase.event} if phase.event else {})
    trials = [(judging, values)] if at_end else []
    trials += [(suspects, stage) for stage in _stages(problem, phase, values, step)]
    for formulas, point in trials:
        for title, formula in formulas.items():
            if cause := _first_fault(formula, point):
                return f"At t = {point['t']:.6g}, in {title}, {cause}."
    state = _listed(problem.state_names, values)
    return f"The last finite point is at t = {values['t']:.6g}, with {state}."


def why_diverged(problem: Problem, values: _Values, step: float) -> str:
    return (
        f"At t = {values['t']:.6g}, with {_listed(problem.state_names, values)}, the motion is too "
        f"fast for a step of {step:g}. Unless the plant does blow up or meets a pole there, "
        'shorten simulation.step, or set simulation.method = "stiff".'
    )


def _stages(problem: Problem, phase: Phase, values: _Values, step: float) -> Iterator[_Values]:
    """RK4's four, and its end."""
    signals, point, slopes = ["t", *problem.state_names], values, []
    start = np.array([values[name] for name in signals])
    for weights in ((0.5,), (0, 0.5), (0, 0, 1), (1 / 6, 1 / 3, 1 / 3, 1 / 6)):
        yield point
        slopes.append([1.0, *[evaluate(rate, point) for rate in phase.rates]])
        with np.errstate(all="ignore"):
            moved = start + step * np.dot(weights, slopes)
        point = {**values, **dict(zip(signals, moved.tolist(), strict=True))}
    yield point


def _first_fault(formula: Formula, values: _Values) -> str:
    """The innermost part that makes something infinite or NaN out of finite names."""
    if math.isfinite(evaluate(formula, values)):
        return ""
    for part in parts([_as_taken(formula, values)]):
        result = float(evaluate(part, values))
        if not math.isfinite(result) and all(math.isfinite(values[name]) for name in names(part)):
            outcome = "NaN" if math.isnan(result) else "infinite"
            return f"{_shown(part)} is {outcome}{_inputs_of(part, values)}"
    return ""


def _as_taken(formula: Formula, values: _Values) -> Formula:
    """Without the branches that are not taken, since what is NaN there does no harm."""
    if not isinstance(formula, Call):
        return formula
    if formula.op == "where" and (condition := float(evaluate(formula.args[0], values))) in (0, 1):
        return _as_taken(formula.args[1 if condition else 2], values)
    return call(formula.op, *[_as_taken(arg, values) for arg in formula.args])


def _inputs_of(part: Call, values: _Values) -> str:
    inner = [arg for arg in part.args if isinstance(arg, Call)]
    found = [f"{_shown(arg)} = {evaluate(arg, values):.6g}" for arg in inner]
    found += [_listed(names(part), values)] if names(part) else []
    return f", with {', '.join(found)}" if found else ""


def _listed(wanted: list[str], values: _Values) -> str:
    shown = ", ".join(f"{name} = {values[name]:.6g}" for name in wanted[:_MOST_VALUES])
    return shown + ", ..." * (len(wanted) > _MOST_VALUES)


def _shown(formula: Formula) -> str:
    text = to_text(formula)
    return text if len(text) <= _LONGEST_FORMULA else f"{text[:_LONGEST_FORMULA]} ..."
