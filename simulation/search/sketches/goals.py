"""What a guidance task has to bring to zero: its targets' errors, and its end event."""

from typing import NamedTuple

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import Call, Const, Formula, names, substitute
from psp_control.psp.formula.simplify import simplify
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.aims import aims_of, parts_of_norm


class Goal(NamedTuple):
    whole: Formula  # of the states
    parts: list[Formula]  # that vanish with it: those of a norm, or else itself
    is_event: bool = False


def goals_of(problem: Problem) -> list[Goal]:
    phase, goals = problem.phases[-1], []
    if phase.event is not None:
        event = substitute(phase.event, problem.numbers)
        near = []
        if isinstance(event, Call) and event.op == "-" and not names(event.args[1]):
            limit = simplify(event.args[1])
            # Such as miss <= 1, but not a radius that comes down to the ground.
            if isinstance(limit, Const) and 0 < limit.value < evaluate(event, problem.start()):
                near = parts_of_norm(event.args[0], limit.value)
        goals += [Goal(aim.error, [aim.error]) for aim in near] or [Goal(event, [event], True)]
    for target in phase.targets:
        errors = [aim.error for aim in aims_of([target])]
        if errors and not any(set(names(e)) & {"t", *problem.control_names} for e in errors):
            goals.append(Goal(errors[0] if len(errors) == 1 else target.formula, errors))
    return goals
