"""Fly a solution's controls with SciPy's DOP853, or LSODA where the plant is stiff.

Neither shares a step with any solver here. If the mesh divides an angle, the controls follow that
angle: on a clock, the least drift would put them out of step with a flight of many revolutions.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp

from psp_control.simulation.optimum.checking.history import History
from psp_control.simulation.optimum.model.equations import (
    TIME,
    Equations,
    PhaseEquations,
    at_points,
    in_place,
)
from psp_control.simulation.optimum.model.scaling import Scales
from psp_control.simulation.optimum.model.trajectory import Arc, Trajectory

ALLOWED_MISS = 1e-3  # of how far a state moves; a target's tolerance counts as well
ALLOWED_BREACH = 1e-4  # of a path constraint's size
# The most evaluations in one interval. More mean stiffness, and then a singularity or chatter.
_INTEGRATORS = {"DOP853": 5000, "LSODA": 10_000}
_WORK, _WORK_A_DELAY = 4e-5, 2e-5  # typical seconds of one evaluation
_GRACE = 1.0  # seconds past the time limit, in which a solution in hand may still be checked
ALLOWED_IN_PIECES = 1e-6  # the sum of the intervals' errors, if the system is unstable
_SAMPLES = np.linspace(0, 1, 9)


@dataclass(frozen=True)
class Reflight:
    """Errors are fractions of the scales, except `miss`."""

    errors: list[np.ndarray]  # for each phase, the largest error of a state in each interval
    breaches: list[np.ndarray]  # likewise, of a path constraint
    miss: np.ndarray  # z as flown less z as solved, at the end
    relative_miss: float  # the largest at the end of any phase, or of any interval if restarted
    fault: str  # why the solution cannot be trusted; empty if it can
    restarted: bool  # every interval was flown from the solution's own state
    fractions: list[np.ndarray]  # for each phase, the edges of the intervals, from 0 to 1

    @property
    def total_error(self) -> float:
        return sum(errors.sum() for errors in self.errors)

    @property
    def breach(self) -> float:
        return max(breaches.max() for breaches in self.breaches)


def verify(equations: Equations, scales: Scales, trajectory: Trajectory) -> Reflight:
    """Re-fly in one go, or by intervals if the system is too unstable for any open-loop flight."""
    whole = refly(equations, scales, trajectory)
    if whole.fault:
        pieces = refly(equations, scales, trajectory, restart=True)
        if not pieces.fault and pieces.total_error < ALLOWED_IN_PIECES:
            return pieces
    return whole


def refly(
    equations: Equations, scales: Scales, trajectory: Trajectory, restart: bool = False
) -> Reflight:
    z, free = equations.start(trajectory.free), trajectory.free
    errors, breaches, faults, worst = [], [], [], 0.0
    for number, (phase, arc) in enumerate(zip(equations.phases, trajectory.arcs, strict=True)):
        flown = _fly(equations, phase, arc, phase.entered(z, free), free, scales.z, restart)
        z, points = flown[-1, -1], np.vstack(list(flown))
        errors.append(_worst(abs(flown[:, -1] - arc.z[:, -1]) / scales.z))
        worst = max(worst, errors[-1].max() if restart else errors[-1][-1])

        powers = _SAMPLES[:, None] ** np.arange(arc.u.shape[1])
        u = np.clip(np.vstack(list(powers @ arc.control_polynomials)), phase.low, phase.high)
        excess = phase.path.excess(at_points(phase.path.function, points, u, free))
        excess[~phase.path.applies(points[:, TIME])] = 0
        relative = np.where(np.isinf(phase.path.tolerance), 0, excess / scales.path[number])
        breaches.append(_worst(_worst(relative).reshape(len(flown), -1)))

        if not np.isfinite(z).all():
            faults.append("it blows up")
        off = phase.ends.excess(at_points(phase.ends.function, z, u[-1], free))[0]
        allowed = ALLOWED_MISS * scales.ends[number]
        allowed = np.where(phase.ends.tolerance > 0, phase.ends.tolerance, allowed)
        for i in np.flatnonzero(off > allowed):
            faults.append(f"it misses '{phase.ends.names[i]}' by {off[i]:.3g}")
        miss = z - arc.z[-1, -1]
        for i in np.flatnonzero(abs(miss) > ALLOWED_MISS * scales.z):
            faults.append(f"{equations.names[i]} ends {abs(miss[i]):.3g} from the solution")
        allowed = np.maximum(ALLOWED_BREACH * scales.path[number], phase.path.tolerance)
        for i in np.flatnonzero(excess.max(axis=0) > allowed):
            faults.append(f"it breaks '{phase.path.names[i]}' by {excess[:, i].max():.3g}")
    fractions = [arc.fractions for arc in trajectory.arcs]
    return Reflight(errors, breaches, miss, worst, faults[0] if faults else "", restart, fractions)


def _worst(rows: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(rows), np.inf, rows).max(axis=1, initial=0)


def _fly(
    equations: Equations,
    phase: PhaseEquations,
    arc: Arc,
    start: np.ndarray,
    free: np.ndarray,
    scale: np.ndarray,
    restart: bool,
) -> np.ndarray:
    """z at `_SAMPLES` of each interval; NaN where the flight has failed."""
    z, u, p, slope = np.empty(len(start)), np.empty(len(phase.low)), free.copy(), start.copy()
    evaluate_rates = in_place(phase.flown_rates, [z, u, p], slope)
    powers, evaluations = np.arange(arc.u.shape[1]), 0
    methods, method, deadline = list(_INTEGRATORS), "", equations.deadline
    history = History(equations, arc, free, _SAMPLES) if equations.delays else None

    work = _WORK + _WORK_A_DELAY * len(equations.delays)

    def rates(fraction: float, state: np.ndarray, control: np.ndarray, span: float) -> np.ndarray:
        nonlocal evaluations
        evaluations += 1
        z[:] = state
        u[:] = np.minimum(np.maximum(fraction**powers @ control, phase.low), phase.high)
        deadline.spend(work)
        if history:
            u[equations.delayed] = history.recall(state[TIME])
        evaluate_rates()
        if evaluations > _INTEGRATORS[method] or (
            evaluations == 1 and not np.isfinite(slope).all()
        ):
            raise FloatingPointError
        return span * slope / slope[arc.clock]

    flown = np.full((len(arc.z), len(_SAMPLES), len(start)), np.nan)
    spans = arc.z[:, -1, arc.clock] - arc.z[:, 0, arc.clock]
    accuracy = {"rtol": 1e-11, "atol": 1e-11 * scale, "t_eval": _SAMPLES}
    for index, interval in enumerate(zip(arc.control_polynomials, spans, strict=True)):
        deadline.check(_GRACE)
        start = arc.z[index, 0] if restart else start
        if equations.discrete and equations.is_sample(arc.z[index, 0, TIME]):
            leap = at_points(phase.leaps, start, arc.u[index, 0], free)[0]
        for method in methods if np.isfinite(start).all() else ():
            evaluations, first_step = 0, 1 if method == "DOP853" else None
            try:
                with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                    result = solve_ivp(
                        rates,
                        (0, 1),
                        start,
                        method,
                        args=interval,
                        first_step=first_step,
                        **accuracy,
                    )
            except FloatingPointError:
                continue  # if the NaN stays, it is reported as a blow-up
            if result.success:
                flown[index] = result.y.T
                if history and not restart:
                    history.record(index, flown[index])
                methods = sorted(methods, key=method.__ne__)  # a stiff plant stays so
            break
        if equations.discrete and equations.is_sample(arc.z[index, -1, TIME]):
            flown[index, -1] += leap
        start = flown[index, -1]
    return flown
