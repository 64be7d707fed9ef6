"""The switching solution that Pontryagin's principle gives when one control enters linearly.

The Hamiltonian is then least at one of the control's bounds, so only the lengths of the arcs are
unknown. In the vertical landing they are a coast and a burn, which the two end conditions fix.
"""

from typing import Any

import casadi as ca
import numpy as np

from psp_control.simulation.optimum.methods.shooting import (
    add_pieces,
    held_arc,
    step_function,
    step_lengths,
)
from psp_control.simulation.optimum.model.equations import TIME, Equations, at_points
from psp_control.simulation.optimum.model.scaling import Scales
from psp_control.simulation.optimum.model.trajectory import Arc, Trajectory
from psp_control.simulation.optimum.nlp.program import Misfit, NoSolution, Program

_STEPS = 200  # of RK4 in each arc
_SAMPLES = 400  # of the coarse solution, to read the order of the arcs from


def check_switching(equations: Equations) -> None:
    """Raise Misfit unless the problem has the structure that the method needs."""
    phase, names = equations.phases[0], equations.problem.control_names
    if len(equations.phases) > 1 or len(names) != 1:
        raise Misfit("it needs one phase and one control")
    if phase.phase.constraints or equations.problem.free:
        raise Misfit("it allows no path constraints and no free parameters")
    if equations.reads_controls(phase.ends):
        raise Misfit(f"it allows no target on '{names[0]}'")
    if not ca.is_linear(phase.rates(equations.z, equations.u, equations.p), equations.u):
        raise Misfit(f"it needs rates and a running cost that are linear in '{names[0]}'")
    if np.isinf([phase.low, phase.high]).any():
        raise Misfit(f"it switches between the bounds of '{names[0]}', so it needs a min and a max")


def solve_switching(equations: Equations, scales: Scales, coarse: Trajectory) -> Trajectory:
    phase = equations.phases[0]
    edges, at_max = _read_arcs(equations, coarse.arcs[0])
    program = Program(equations, scales, coarse.free)
    controls = ca.MX(ca.DM(np.where(at_max, phase.high, phase.low)).T)
    flown = add_pieces(program, 0, coarse.arcs[0], edges, controls, _STEPS)
    program.require_equal(flown.z[:, 0] - equations.initial(program.free))
    arc = held_arc(*program.solve(program.cost(flown.z[:, -1]), [flown.z, flown.u], warm=True))
    _check_principle(equations, scales, arc)
    edges = arc.edges[::_STEPS]
    details: dict[str, Any] = {"switch_times": edges[1:-1].tolist()}
    if phase.low[0] == 0 and at_max.any():  # an engine that is off or on
        details["ignition"] = max(float(edges[at_max.argmax()]), 0.0)
        details["burn"] = float(np.diff(edges)[at_max].sum())
    return Trajectory([arc], coarse.free, *program.size, details)


def _read_arcs(equations: Equations, coarse: Arc) -> tuple[np.ndarray, np.ndarray]:
    """When each arc starts, with the end appended, and whether it is at the upper bound."""
    phase = equations.phases[0]
    times = np.linspace(coarse.edges[0], coarse.edges[-1], _SAMPLES + 1)
    z, u = coarse.points
    level = np.interp(times[:-1], z[:, TIME], ((u - phase.low) / (phase.high - phase.low))[:, 0])
    at_max = level > 0.5
    firsts = np.append(0, np.flatnonzero(np.diff(at_max)) + 1)
    between = np.mean(abs(level - 0.5) < 0.45)
    if between > min(0.07 * len(firsts), 0.4):  # the mesh blurs each switch by about an interval
        raise Misfit("the best control stays between its bounds for a while (a singular arc)")
    return times[np.append(firsts, _SAMPLES)], at_max[firsts]


def _check_principle(equations: Equations, scales: Scales, arc: Arc) -> None:
    """Find the costates, and see that the control minimises the Hamiltonian all along."""
    phase, none = equations.phases[0], np.empty(0)
    z, u = np.vstack([arc.z[:, 0], arc.z[-1, -1]]), np.vstack([arc.u[:, 0], arc.u[-1, -1]])
    costates = _costates(equations, scales, arc)
    rates = phase.rates(equations.z, equations.u, equations.p)
    gains = at_points(equations.function(ca.jacobian(rates, equations.u)), z, u, none)
    switching = np.einsum("ki,kij->kj", gains, costates) * scales.u
    hamiltonian = at_points(phase.rates, z[-1], u[-1], none) @ costates[-1]
    # Both vanish: the switching function at each switch, and H, with t among the states, always.
    zeros = np.vstack([switching[_STEPS:-1:_STEPS], hamiltonian])
    weights = np.append(1, np.linalg.lstsq(zeros[:, 1:], -zeros[:, 0])[0])
    slope = switching @ weights  # of H by the control
    wrong = np.where(u[:, 0] > (phase.low + phase.high) / 2, slope, -slope)
    if not wrong.max() <= 1e-3 * abs(slope).max():
        raise NoSolution(
            f"the switching function has the wrong sign at t = {z[wrong.argmax(), TIME]:.4g}, so "
            "the optimum has a further switch or a singular arc. Use --method collocation"
        )


def _costates(equations: Equations, scales: Scales, arc: Arc) -> np.ndarray:
    """Indexed [step, state, source]. The cost is the first source; each active end is another."""
    phase, symbols, length = equations.phases[0], equations.z, ca.SX.sym("length")
    arguments, end = (symbols, equations.u, equations.p), arc.z[-1, -1]
    values = phase.ends.function(end, 0, []).full().ravel()
    slack = np.minimum(values - phase.ends.low, phase.ends.high - values)
    sources = [equations.cost(*arguments)]
    sources += [
        phase.ends.function(*arguments)[i] for i in np.flatnonzero(slack < 1e-5 * scales.ends[0])
    ]
    if end[TIME] > (1 - 1e-6) * phase.phase.max_time:
        sources.append(symbols[TIME])
    final = ca.Function("final", [symbols], [ca.jacobian(ca.vertcat(*sources), symbols).T])
    after = step_function(equations, 0)(*arguments, length)
    back = ca.Function("back", [symbols, equations.u, length], [ca.jacobian(after, symbols).T])
    costates = [final(end).full()]
    for step in reversed(list(zip(arc.z[:, 0], arc.u[:, 0], step_lengths(arc), strict=True))):
        costates.append(back(*step).full() @ costates[-1])
    return np.array(costates[::-1])
