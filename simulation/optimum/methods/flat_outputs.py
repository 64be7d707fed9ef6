"""Recognise a planar vehicle steered by one angle, and write its flight in terms of its path.

The two positions are flat outputs. Their first derivatives give the velocities, and their second
the cosine and sine of the angle. Any other state, such as the mass, must change at a fixed rate.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from psp_control.simulation.optimum.model.equations import Equations, at_points
from psp_control.simulation.optimum.nlp.program import Misfit


@dataclass(frozen=True)
class FlatOutputs:
    positions: list[int]  # places in z
    velocities: list[int]
    # (z at the start, time since, positions, their rates, their accelerations, p) -> z, (cos, sin)
    flight: ca.Function


def find_flat_outputs(equations: Equations, number: int) -> FlatOutputs:
    """Raises Misfit if the phase has another structure."""
    z, u, p, phase = equations.z, equations.u, equations.p, equations.phases[number]
    if u.numel() != 1:
        raise Misfit("it needs one control, the angle of the thrust")
    rates, places = phase.rates(z, u, p), range(z.numel())
    velocities = [i for i in places if ca.depends_on(rates[i], u)]
    positions = [i for i in places if i not in velocities and ca.depends_on(rates[i], z)]
    if len(velocities) != 2 or len(positions) != 2 or max(velocities + positions) == places[-1]:
        found = [
            ", ".join(equations.names[i] for i in v) or "none" for v in (velocities, positions)
        ]
        raise Misfit(
            "it needs two velocities that the control drives, two positions that they drive, and "
            f"fixed rates for the rest. Here the control drives {found[0]}, and the states drive "
            f"{found[1]}"
        )
    speeds, motion = z[velocities], rates[positions]
    gearing = ca.jacobian(motion, speeds)
    if not ca.is_linear(motion, speeds) or ca.sprank(gearing.sparsity()) < 2:
        raise Misfit("it needs the rates of the two positions to be linear in the two velocities")
    drift, steering = _split_steering(equations, number, velocities)

    start, elapsed = ca.SX.sym("start", z.numel()), ca.SX.sym("elapsed")
    q, dq, ddq = (ca.SX.sym(name, 2) for name in ("q", "dq", "ddq"))
    state = start + rates * elapsed
    state[positions], state[velocities] = q, 0
    w = ca.substitute(ca.solve(gearing, dq - motion), z, state)
    dw = ca.jtimes(w, ca.vertcat(q, dq, elapsed), ca.vertcat(dq, ddq, 1))
    state[velocities] = w
    direction = ca.substitute(ca.solve(steering, dw - drift), z, state)
    flight = ca.Function("flight", [start, elapsed, q, dq, ddq, p], [state, direction])
    return FlatOutputs(positions, velocities, flight)


def _split_steering(equations: Equations, number: int, rows: list[int]) -> tuple[ca.SX, ca.SX]:
    """a and B such that the velocities change at a + B (cos u, sin u)."""
    z, u, p = equations.z, equations.u, equations.p
    actual, ahead, aside, behind = (
        equations.phases[number].rates(z, angle, p)[rows] for angle in (u, 0, np.pi / 2, np.pi)
    )
    drift = (ahead + behind) / 2
    steering = ca.horzcat(ahead - drift, aside - drift)
    direction = equations.function(ca.solve(steering, actual - drift))
    states, angles = equations.trial_points()
    angles = 6 * angles
    found = at_points(direction, states, angles, equations.free_guess)
    if not np.allclose(found, np.hstack([np.cos(angles), np.sin(angles)]), atol=1e-6):
        name = equations.problem.control_names[0]
        raise Misfit(f"it needs rates that are linear in both cos({name}) and sin({name})")
    return drift, steering
