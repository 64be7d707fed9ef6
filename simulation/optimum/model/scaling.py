"""Typical sizes, read off a trajectory, that bring every variable and condition to order one."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from psp_control.simulation.optimum.model.equations import RUNNING_COST, Equations, at_points
from psp_control.simulation.optimum.model.trajectory import Trajectory
from psp_control.simulation.problem.model import half_range

MOST_RESCALINGS = 4  # a solution that still outgrows its scales has no limit
_UNUSED = 1e-9  # a control that stays below this tells nothing of its size


@dataclass(frozen=True)
class Scales:
    z: np.ndarray
    u: np.ndarray
    cost: float
    ends: list[np.ndarray]  # for each phase
    path: list[np.ndarray]


def derive_scales(equations: Equations, trajectory: Trajectory, least: np.ndarray) -> Scales:
    """A state's size is how far it moves, and at least `least`. Others follow by their slopes."""
    problem = equations.problem
    all_z, all_u = trajectory.points
    z = np.maximum(np.ptp(all_z, axis=0), least)
    magnitude = abs(all_z).max(axis=0)
    z = np.where(z > 1e-9 * magnitude, z, np.maximum(magnitude, 1))
    for index, state in enumerate(problem.states):
        z[index] = state.scale or z[index]
    controls = problem.phases[0].controls
    used = _largest_controls(trajectory)
    u = np.array([half_range(control) for control in controls])
    u = np.where(np.isinf([c.high - c.low for c in controls]) & (used > _UNUSED), used, u)

    def size(function: ca.Function, at_z: np.ndarray, at_u: np.ndarray) -> np.ndarray:
        return sizes_along(equations, function, z, u, at_z, at_u, trajectory.free)

    pairs = list(zip(equations.phases, trajectory.arcs, strict=True))
    cost = equations.cost
    if problem.running_cost is None:
        cost = equations.function(equations.symbolic([problem.final_cost]))
    return Scales(
        z=z,
        u=u,
        cost=size(cost, all_z, all_u).item(),
        ends=[size(phase.ends.function, *arc.points) for phase, arc in pairs],
        path=[size(phase.path.function, *arc.points) for phase, arc in pairs],
    )


def sizes_along(
    equations: Equations,
    function: ca.Function,
    z_scales: np.ndarray,
    u_scales: np.ndarray,
    z: np.ndarray,
    u: np.ndarray,
    free: np.ndarray,
) -> np.ndarray:
    """How far each row of a function moves with its arguments, at the steepest of these points."""
    sizes = np.concatenate([z_scales, u_scales, (equations.free_high - equations.free_low) / 2])
    arguments = equations.z, equations.u, equations.p
    jacobian = ca.jacobian(function(*arguments), ca.vertcat(*arguments))
    values = at_points(equations.function(ca.mtimes(jacobian**2, ca.DM(sizes**2))), z, u, free)
    largest = np.sqrt(np.where(np.isfinite(values), values, 0).max(axis=0))
    return np.where(largest > 0, largest, 1.0)


def rescale(equations: Equations, solution: Trajectory, old: Scales) -> tuple[Scales, bool]:
    """The solution's own scales, and whether the old ones were too far off to trust it."""
    least = 0.01 * old.z  # for a state that the optimum leaves at rest
    least[RUNNING_COST] *= 1e-4
    magnitude = np.max([abs(arc.z).max(axis=(0, 1)) for arc in solution.arcs], axis=0)
    new = derive_scales(equations, solution, np.minimum(least, np.maximum(magnitude, 1)))
    new = replace(new, u=np.where(_largest_controls(solution) > _UNUSED, new.u, old.u))
    grown = (new.z > 1e3 * old.z).any() or (new.u > 30 * old.u).any()
    shrunk = (new.z < 0.1 * least).any() or (new.u < 1e-3 * old.u).any()
    return new, bool(grown or shrunk)


def _largest_controls(trajectory: Trajectory) -> np.ndarray:
    return np.max([abs(arc.u).max(axis=(0, 1)) for arc in trajectory.arcs], axis=0)
