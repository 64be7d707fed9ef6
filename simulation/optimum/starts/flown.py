"""Starts from flights that obey the dynamics: of a law, or of a plant too stiff for RK4."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.integrate import LSODA, cumulative_trapezoid

from psp_control.psp.law import Law
from psp_control.simulation.optimum.model.equations import (
    RUNNING_COST,
    TIME,
    Equations,
    PhaseEquations,
    at_points,
    in_place,
)
from psp_control.simulation.optimum.model.trajectory import Arc, Trajectory, unwrap
from psp_control.simulation.optimum.solution import Optimum
from psp_control.simulation.optimum.starts.guess import Start
from psp_control.simulation.optimum.starts.trials import latest_end
from psp_control.simulation.problem.model import Problem, half_range, middle

_STIFF = 3000  # time constants in a phase
_MOST_STEPS = 5000  # of LSODA in a phase


class Witness(NamedTuple):
    """A law's undisturbed flight. If it succeeds, no optimum may cost more."""

    success: bool
    cost: float
    series: Mapping[str, np.ndarray]  # t, the states and the controls
    phase_times: list[float]
    free: Mapping[str, float]
    origin: str


def witness_of(problem: Problem, law: Law, origin: str = "a law's flight") -> Witness:
    from psp_control.simulation.plants.flight import fly  # numba takes a while to load

    flown = fly(problem, law)
    return Witness(
        flown.success, flown.cost, flown.trajectory, flown.phase_times, law.parameters, origin
    )


def optimum_as_witness(best: Optimum) -> Witness:
    return Witness(True, best.cost, best.series, best.phase_times, best.parameters, "an optimum")


def witness_start(equations: Equations, witness: Witness) -> Start | None:
    problem, series = equations.problem, witness.series
    free = np.array([witness.free.get(p.name, problem.parameters[p.name]) for p in problem.free])
    times, arcs, spent = series["t"], [], 0.0
    all_z = np.column_stack([*(series[name] for name in problem.state_names), times, 0 * times])
    all_u = np.reshape([series[name] for name in problem.control_names], (-1, len(times))).T
    ends = witness.phase_times
    for phase, first, last in zip(equations.phases, [0, *ends], ends, strict=False):
        # A time repeats between phases: the earlier row ends one, and the later starts the next.
        rows = (times >= first) & (times < last) & (np.diff(times, append=np.inf) > 0)
        rows[min(int(np.searchsorted(times, last)), len(times) - 1)] = True
        z, u = all_z[rows], unwrap(all_u[rows], phase.turns)
        if len(z) < 2 or not np.isfinite(np.hstack([z, u])).all():
            return None
        running = at_points(phase.rates, z, u, free)[:, RUNNING_COST]
        z[:, RUNNING_COST] = spent + cumulative_trapezoid(running, z[:, TIME], initial=0)
        spent = z[-1, RUNNING_COST]
        arcs.append(Arc.through(z, u, nodes=2))
    return Start(Trajectory(arcs, free), np.zeros(all_z.shape[1]), witness.origin, near=True)


def stiff_start(equations: Equations, level: float) -> Start | None:
    """Controls held at this level, from -1 to 1. The integrator's own steps grade the mesh."""
    free = equations.free_guess
    z, arcs = equations.start(free), []
    for phase in equations.phases:
        z = phase.entered(z, free)
        held = [middle(control) + level * half_range(control) for control in phase.phase.controls]
        u = np.clip(held, phase.low, phase.high)
        points = _integrate(equations, phase, z, u)
        if len(points) < 3:
            return None
        arcs.append(Arc.through(points, np.tile(u, (len(points), 1)), nodes=2))
        z = points[-1]
    return Start(
        Trajectory(arcs, free), np.zeros(len(z)), "constant controls", near=True, graded=True
    )


def is_stiff(equations: Equations) -> bool:
    """Whether the plant's fastest mode is beyond any trial flight by RK4."""
    if (start := stiff_start(equations, 0.0)) is None:
        return False
    flight = start.trajectory
    for phase, arc in zip(equations.phases, flight.arcs, strict=True):
        jacobian = ca.jacobian(phase.rates(equations.z, equations.u, equations.p), equations.z)
        matrices = at_points(equations.function(ca.vec(jacobian)), *arc.points, flight.free)
        modes = np.linalg.eigvals(np.nan_to_num(matrices).reshape(-1, *jacobian.shape))
        if np.median(abs(modes).max(axis=1)) * np.ptp(arc.edges) > _STIFF:
            return True
    return False


def _integrate(
    equations: Equations, phase: PhaseEquations, start: np.ndarray, u: np.ndarray
) -> np.ndarray:
    z, slope, free = start.copy(), start.copy(), equations.free_guess
    evaluate_rates = in_place(phase.rates, [z, u, free], slope)

    def rates(_: float, state: np.ndarray) -> np.ndarray:
        z[:] = state
        evaluate_rates()
        return slope.copy()

    end, points = latest_end(equations, phase, free[None])[0], [start]
    if end <= start[TIME]:
        return np.array(points)
    solver = LSODA(rates, start[TIME], start, end, rtol=1e-7, atol=1e-10 * (abs(start).max() or 1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a flight that fails is used as far as it got
        while solver.status == "running" and len(points) < _MOST_STEPS:
            solver.step()
            if not (abs(solver.y) < 1e100).all() or solver.y[TIME] <= points[-1][TIME]:
                break
            points.append(solver.y.copy())
            if phase.phase.event and at_points(phase.path.function, solver.y, u, free)[0, -1] < 0:
                break
    return np.array(points)
