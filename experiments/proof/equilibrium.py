"""The equilibrium that a proof is about, and whether it is the one that the task asks for."""

import numpy as np

from psp_control.psp.errors import InputError
from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import names
from psp_control.psp.formula.recurrence import STARTED
from psp_control.psp.law import Law
from psp_control.simulation.analysis.equilibrium import Equilibrium, equilibrium_of
from psp_control.simulation.checks.proof.equilibrium import NotProvedError
from psp_control.simulation.checks.proof.loop import (
    Loop,
    applied_name,
    closed_loop,
    refuse_uncovered,
)
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.course import regulates
from psp_control.simulation.structure.regulation import equilibrium_not_found, why_not

_ROUNDING = 1e-9  # of a target's limit, by which an equilibrium that lies on it may miss


def loop_and_guess(problem: Problem, law: Law) -> tuple[Loop, np.ndarray]:
    """The loop without the states that drift, and its equilibrium as the analysis finds it."""
    equilibrium = _analysed(problem, law)
    loop = closed_loop(problem, law, set(problem.state_names) - set(equilibrium.drifting))
    states = dict(zip(problem.state_names, equilibrium.state, strict=True))
    applied = dict(zip(map(applied_name, problem.control_names), equilibrium.controls, strict=True))
    memory = [(equilibrium.memory | applied).get(meaning, 0.0) for meaning in loop.memory.values()]
    return loop, np.array([*(states[name] for name in loop.states), *memory], float)


def _analysed(problem: Problem, law: Law) -> Equilibrium:
    refuse_uncovered(problem, law)
    if not regulates(problem, law):
        closed_loop(problem, law, problem.state_names)  # which may refuse in plainer words
        if not equilibrium_not_found(problem):
            raise InputError(
                f"{problem.source}: a proof is about coming to rest, and this task does not "
                f"regulate: {why_not(problem)}. Use psp montecarlo."
            )
    if (equilibrium := equilibrium_of(problem, law)) is None:
        raise NotProvedError("No equilibrium of the closed loop was found.")
    return equilibrium


def settles_far_away(problem: Problem, law: Law) -> bool:
    """From where the task asks, which a cost can say as well as a target."""
    equilibrium = equilibrium_of(problem, law)
    return equilibrium is not None and not equilibrium.near


def missed_targets(problem: Problem, loop: Loop, point: np.ndarray) -> list[str]:
    """A target that reads the time, or a state that is left out, has no value here to judge."""
    values = {**loop.parameters, **dict(zip(loop.variables, point, strict=False)), STARTED: 1.0}
    missed = []
    with np.errstate(all="ignore"):
        for name, formula in loop.steps.items():
            values[name] = evaluate(formula, values)
        values |= {name: evaluate(loop.sampled[name], values) for name in loop.held}
        for target in problem.phases[0].targets:
            if set(names(target.formula)) <= set(values):
                value = evaluate(target.formula, values)
                nearest = np.clip(value, target.low, target.high)
                if not abs(value - nearest) <= target.tolerance + _ROUNDING * abs(nearest):
                    missed.append(target.name)
    return missed
