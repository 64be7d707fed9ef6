"""Recognise a convex problem, whose one local optimum is the global one."""

import casadi as ca
import numpy as np

from psp_control.simulation.optimum.model.equations import RUNNING_COST, TIME, Equations, at_points

_ROUNDING = 1e-12  # of the largest curvature
_CORNERS = {ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_LT, ca.OP_LE}


def is_convex(equations: Equations) -> bool:
    """Whether the times are fixed, the plant and its conditions linear, and the cost a bowl."""
    phases, arguments = equations.phases, (equations.z, equations.u, equations.p)
    if not equations.has_fixed_times or any(phase.turns.any() for phase in phases):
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
    """A corner or a step has no curvature, but is not linear. One in time alone does no harm."""
    function = ca.Function("f", [_unknowns(equations), equations.z[TIME], equations.p], [rows])
    varies: dict[int, bool] = {}  # by register, whether it depends on the unknowns
    for number in range(function.n_instructions()):
        operation, sources = function.instruction_id(number), function.instruction_input(number)
        if operation == ca.OP_OUTPUT:
            continue
        depends = sources[0] != 1 if operation == ca.OP_INPUT else any(varies[s] for s in sources)
        if depends and operation in _CORNERS:
            return True
        varies[function.instruction_output(number)[0]] = depends
    return False


def _is_bowl(equations: Equations, curvature: ca.SX) -> bool:
    if ca.depends_on(curvature, ca.vertcat(equations.z, equations.u)):
        return False
    z, u = equations.trial_points()
    matrix = at_points(equations.function(ca.vec(curvature)), z[0], u[0], equations.free_guess)
    if not np.isfinite(matrix).all():
        return False
    values = np.linalg.eigvalsh(matrix.reshape(curvature.shape))
    return bool(values.min() >= -_ROUNDING * abs(values).max())
