"""Problems that admit more flights than the user's, and are easier to solve."""

import itertools
from dataclasses import replace

import casadi as ca
import numpy as np

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import Call, names
from psp_control.simulation.optimum.model.equations import Equations, at_points
from psp_control.simulation.optimum.model.kinks import with_plain_conditions
from psp_control.simulation.optimum.model.rounding import is_norm
from psp_control.simulation.problem.model import Condition, Problem, half_range, middle


def relaxed(problem: Problem) -> Problem:
    """Controls with levels may take any value between them. No flight on the levels costs less."""
    phases = tuple(
        replace(phase, controls=tuple(replace(control, levels=()) for control in phase.controls))
        for phase in problem.phases
    )
    return replace(problem, phases=phases)


def with_event_as_targets(equations: Equations) -> Problem | None:
    """For a flight that ends on entering a box or a ball: the same, but ending anywhere in it.

    Rounding the corners of a small box would leave nothing of it. If the cost rises all the time,
    the best flight ends where it enters anyway. None for any other problem.
    """
    problem, last = equations.problem, equations.problem.phases[-1]
    if last.event is None or last.targets or last.end_time is not None:
        return None
    inside = Condition("end.when", last.event, -np.inf, 0, 0)
    if isinstance(last.event, Call) and last.event.op == "-" and is_norm(last.event.args[0]):
        norm, radius = last.event.args
        if set(names(radius)) <= set(problem.parameters) - {p.name for p in problem.free}:
            inside = replace(inside, formula=norm, high=float(evaluate(radius, problem.parameters)))
    phases = (*problem.phases[:-1], replace(last, event=None, targets=(inside,)))
    entering = with_plain_conditions(replace(problem, phases=phases), equations.use_tolerances)
    has_corners = entering.phases[-1].targets[0].formula != last.event
    return entering if has_corners and _cost_always_rises(equations) else None


def _cost_always_rises(equations: Equations) -> bool:
    """Whether its rate reads the controls at most, and is positive across their range."""
    z, u, p, phase = equations.z, equations.u, equations.p, equations.phases[-1]
    cost = equations.cost(z, u, p)
    rise = ca.jtimes(cost, z, phase.rates(z, u, p))
    if ca.depends_on(rise, ca.vertcat(z, p)) or ca.depends_on(cost, u):
        return False
    axes = [middle(c) + half_range(c) * np.linspace(-1, 1, 5) for c in phase.phase.controls]
    grid = np.clip(list(itertools.product(*axes)), phase.low, phase.high)
    anywhere = np.zeros((len(grid), z.numel()))
    return bool(
        (at_points(equations.function(rise), anywhere, grid, equations.free_guess) > 0).all()
    )
