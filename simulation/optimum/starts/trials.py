"""Fly many trial controls at once by RK4, and measure how badly each would miss."""

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from psp_control.simulation.optimum.model.equations import (
    RUNNING_COST,
    TIME,
    Equations,
    PhaseEquations,
    at_points,
    in_place,
    runge_kutta,
)
from psp_control.simulation.optimum.model.trajectory import Arc, unwrap

_WORK_A_STEP, _WORK_AN_OPERATION = 2e-6, 4e-9  # typical seconds, with the judging of the flight


@dataclass(frozen=True)
class Trials:
    """Arrays indexed [step, flight, ...]."""

    phase: PhaseEquations
    z: np.ndarray
    u: np.ndarray
    free: np.ndarray  # indexed [flight, parameter]
    alive: np.ndarray  # finite, and not past the step in which the event falls

    def along(self, function: ca.Function) -> np.ndarray:
        return _along(function, self.z, self.u, self.free)

    def excesses(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the end conditions, of the constraints so far, and where those mean anything."""
        phase = self.phase
        values = self.along(phase.ends.function)
        usable = self.alive & np.isfinite(values).all(axis=2)
        ends = np.where(usable[..., None], phase.ends.excess(values), 0)
        path = phase.path.excess(self.along(phase.path.function))
        counts = usable[..., None] & phase.path.applies(self.z[..., TIME])
        path = np.where(counts, np.nan_to_num(path), 0)
        return ends, np.maximum.accumulate(path[..., : len(phase.phase.constraints)]), usable

    def may_end(self, usable: np.ndarray) -> np.ndarray:
        usable = usable.copy()
        usable[: -1 if self.phase.phase.end_time is not None else 3] = False
        return usable

    def misses(self) -> np.ndarray:
        """How badly each flight would miss if it ended at each step; inf where it cannot end."""
        excess, breaches, usable = self.excesses()
        typical = np.median(excess.max(axis=0), axis=0)
        misses = np.linalg.norm(excess / np.where(typical > 0, typical, 1), axis=2)
        misses += (breaches / np.maximum(breaches.max(axis=(0, 1)), 1e-300)).sum(axis=2)
        usable = self.may_end(usable)
        if not usable.any():  # every flight blows up early, so take each as far as it gets
            usable[1:-1] = self.alive[1:-1] & ~self.alive[2:]
        return np.where(usable, misses, np.inf)

    def reach(self) -> np.ndarray:
        """How far each element of z moves in a typical flight."""
        moved = np.where(self.alive[..., None], abs(self.z - self.z[0]), 0)
        reach = np.median(moved.max(axis=0), axis=0)
        reach[RUNNING_COST] = 0  # a poor trial can cost many times the optimum
        return reach

    def arc(self, flight: int, last: int) -> Arc:
        u = unwrap(self.u[: last + 1, flight], self.phase.turns)
        return Arc.through(self.z[: last + 1, flight], u, nodes=2)


class Pilot:
    """Flies one phase. `command` may read z, p, the `gains`, and the scheduled controls as u.

    Steps and durations are measured on the `clock`, an element of z.
    """

    def __init__(
        self,
        equations: Equations,
        phase: PhaseEquations,
        command: ca.SX | None = None,
        gains: ca.SX | None = None,
        clock: int = TIME,
    ) -> None:
        self.equations, self.phase = equations, phase
        z, u, p, step = equations.z, equations.u, equations.p, ca.SX.sym("step")
        control = ca.fmin(ca.fmax(u if command is None else command, phase.low), phase.high)
        rates = phase.rates(z, u, p)
        slopes = phase.rates if clock == TIME else equations.function(rates / rates[clock])
        after = runge_kutta(slopes, z, control, p, step)
        constants = ca.vertcat(p, step, ca.SX(0, 1) if gains is None else gains)
        self._advance = ca.Function("advance", [z, u, constants], [ca.vertcat(after, control)])

    def fly(
        self,
        start: np.ndarray,
        schedule: np.ndarray,
        free: np.ndarray,
        duration: np.ndarray,
        gains: np.ndarray | None = None,
    ) -> Trials:
        """`schedule` is indexed [step, flight, control], and the others by flight."""
        count, order = start.shape
        self.equations.deadline.check()
        step, repeats = duration / (len(schedule) - 1), 1
        if self.equations.discrete:  # a longer step than the period may be unstable
            repeats = math.ceil(step.max() / self.equations.problem.period)
        work = _WORK_A_STEP + _WORK_AN_OPERATION * self._advance.n_instructions()
        self.equations.deadline.spend(len(schedule) * repeats * count * work)
        constants = [free, step / repeats, *([] if gains is None else [gains])]
        now, scheduled = np.array(start, dtype=float, order="C"), np.empty(schedule.shape[1:])
        after = np.empty((count, order + schedule.shape[2]))
        inputs = [now.ravel(), scheduled.ravel(), np.column_stack(constants).ravel()]
        advance = in_place(self._advance.map(count), inputs, after.ravel())
        z, u = np.empty((len(schedule), count, order)), np.empty(schedule.shape)
        for number, commands in enumerate(schedule):
            z[number], scheduled[:] = now, commands
            for _ in range(repeats):
                advance()
                now[:], u[number] = after[:, :order], after[:, order:]
        alive = np.asarray((abs(z) < 1e100).all(axis=2))
        if self.phase.phase.event is not None:
            alive[2:] &= _along(self.phase.path.function, z, u, free)[1:-1, :, -1] > 0
        return Trials(self.phase, z, u, free, np.minimum.accumulate(alive))


def latest_end(equations: Equations, phase: PhaseEquations, free: np.ndarray) -> np.ndarray:
    """For each row of free parameters."""
    if phase.phase.end_time is None:
        return np.full(len(free), phase.phase.max_time)
    end = equations.function(equations.symbolic([phase.phase.end_time]))
    z, u = (np.zeros((len(free), vector.numel())) for vector in (equations.z, equations.u))
    return at_points(end, z, u, free).ravel()


def _along(function: ca.Function, z: np.ndarray, u: np.ndarray, free: np.ndarray) -> np.ndarray:
    points = z.shape[0] * z.shape[1]
    rows = z.reshape(points, -1), u.reshape(points, u.shape[2])
    flat = at_points(function, *rows, np.tile(free, (len(z), 1)))
    return flat.reshape(*z.shape[:2], flat.shape[1])
