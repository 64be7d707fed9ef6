"""Recognise a convex problem, whose one local optimum is the global one."""

import casadi as ca
import numpy as np

from psp_control.simulation.optimum.model.equations import RUNNING_COST, TIME, Equations, at_points

_ROUNDING = 1e-12  # of the largest curvature


def is_convex(equations: Equations) -> bool:
    """Whether the times are fixed, the plant and its conditions linear, and the cost a bowl."""
    phases, arguments = equations.phases, (equations.z, equations.u, equations.p)
    timed = all(p.phase.end_time is not None and p.phase.event is None for p in phases)
    if not timed or equations.p.numel() or any(phase.turns.any() for phase in phases):
        return False
    costs = [equations.cost(*arguments), *(p.rates(*arguments)[RUNNING_COST] for p in phases)]
    if not has_linear_plant(equations) or _has_corners(equations, ca.vertcat(*costs)):
        return False
    return all(_is_bowl(equations, ca.hessian(c, _unknowns(equations))[0]) for c in costs)


def has_linear_plant(equations: Equations) -> bool:
    """Whether the rates, targets and constraints are linear in the states and controls."""
    arguments, unknowns = (equations.z, equations.u, equations.p), _unknowns(equations)
    parts = [equations.signals(*arguments)]
    for phase in equations.phases:
        parts += [f(*arguments) for f in (phase.enter, phase.ends.function, phase.path.function)]
        parts.append(phase.rates(*arguments)[:RUNNING_COST])
    rows = ca.vertcat(*parts)
    curved = ca.depends_on(ca.jacobian(rows, unknowns), unknowns)
    return not curved and not _has_corners(equations, rows)


def _unknowns(equations: Equations) -> ca.SX:
    return ca.vertcat(equations.z[:TIME], equations.z[RUNNING_COST], equations.u)


def _has_corners(equations: Equations, rows: ca.SX) -> bool:
    """A corner or a step has no curvature, but is not linear."""
    function = equations.function(rows)
    corners = {ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_LT, ca.OP_LE}
    return any(function.instruction_id(n) in corners for n in range(function.n_instructions()))


def _is_bowl(equations: Equations, curvature: ca.SX) -> bool:
    if ca.depends_on(curvature, ca.vertcat(equations.z, equations.u)):
        return False
    z, u = equations.trial_points()
    matrix = at_points(equations.function(ca.vec(curvature)), z[0], u[0], equations.free_guess)
    if not np.isfinite(matrix).all():
        return False
    values = np.linalg.eigvalsh(matrix.reshape(curvature.shape))
    return bool(values.min() >= -_ROUNDING * abs(values).max())
