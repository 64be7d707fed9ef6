"""Solve again from other states, such as those that a law's flights visit.

One small program serves them all, with the start as its parameter. Its solutions are coarse and
are not flown again: they are commands for a law to imitate, and no yardstick.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from psp_control.psp.errors import PspError
from psp_control.simulation.optimum.deadline import Deadline
from psp_control.simulation.optimum.methods.collocation import (
    HIGH_ORDER,
    add_phase,
    lobatto,
    roughness_of,
)
from psp_control.simulation.optimum.model.corners import BLUNTEST, rounded
from psp_control.simulation.optimum.model.dead_time import node_places
from psp_control.simulation.optimum.model.equations import RUNNING_COST, TIME
from psp_control.simulation.optimum.model.scaling import derive_scales
from psp_control.simulation.optimum.nlp.blas import one_blas_thread
from psp_control.simulation.optimum.nlp.program import Program
from psp_control.simulation.optimum.solution import Optimum
from psp_control.simulation.optimum.starts.coarse import (
    CoarseProblem,
    coarse_mesh,
    with_further_controls,
)
from psp_control.simulation.optimum.starts.flown import optimum_as_witness, witness_start
from psp_control.simulation.optimum.starts.revolutions import on_its_angle
from psp_control.simulation.problem.model import Problem

_ITERATIONS = 100  # a start that needs more is far from anything that the optimum can teach
_SMOOTHING = 1e-5  # settles controls that have little effect
_LEAST_LEFT = 0.02  # of the optimum's flight, from which a guess is cut


class Teacher:
    """Raises PspError for a problem with phases, delays, `next` or windows, whose state is more."""

    def __init__(self, problem: Problem, best: Optimum) -> None:
        task = CoarseProblem(problem, best.use_tolerances, "teacher", Deadline(math.inf))
        windowed = any(constraint.windowed for constraint in problem.phases[0].constraints)
        plain = not (len(problem.phases) > 1 or problem.delays or task.plain.discrete or windowed)
        if not plain or not (start := witness_start(task.plain, optimum_as_witness(best))):
            raise PspError(f"{problem.source}: its optimum cannot be solved again from a state.")
        start = with_further_controls(task, on_its_angle(task.plain, start) or start)
        flight, self._turn, self._problem = start.trajectory, start.turn, problem
        (self._arc,), self._free = flight.arcs, flight.free
        self._scales = scales = derive_scales(task.equations, flight, start.reach)
        self._equations = equations = rounded(task.equations, scales, flight, BLUNTEST)
        (edges,) = coarse_mesh(equations, replace(start, near=False))
        self._fractions = node_places(edges, lobatto(HIGH_ORDER)[0])

        program = Program(equations, scales, flight.free)
        given = program.variable(self._arc.z[0, :1, :RUNNING_COST], scales.z[:RUNNING_COST])
        z, u, end = add_phase(program, 0, self._arc, edges, HIGH_ORDER, None, 0.0)
        program.require_equal(z[:RUNNING_COST, 0] - given)
        program.require_end(0, end, u[:, -1])
        roughness = roughness_of(u, scales.u, equations.phases[0].turns)
        objective = program.cost(end, u[:, -1]) + _SMOOTHING * roughness
        self._solve = program.prepared(objective, [z, u], held=2, iterations=_ITERATIONS)

    def flights(self, starts: Mapping[str, np.ndarray]) -> list[dict[str, np.ndarray] | None]:
        """For each start, t, the states and the controls of the best flight on, or else None.

        `starts` has an array for t and for each state. Parameters keep their nominal values.
        """
        rows = np.column_stack([starts[name] for name in (*self._problem.state_names, "t")])
        with np.errstate(all="ignore"), one_blas_thread():
            return [self._flight(row) if np.isfinite(row).all() else None for row in rows]

    def _flight(self, start: np.ndarray) -> dict[str, np.ndarray] | None:
        problem, clock, phase = self._problem, self._arc.clock, self._equations.phases[0]
        z, u = self._rest_of_the_optimum(start)
        stretch = np.ptp(z[:, clock]) / np.ptp(self._arc.z[..., clock])
        # The guess leaves from the start and joins the optimum. Its clocks are only set anew.
        offset, fading = start - z[0], np.tile(1 - self._fractions[:, None], len(start))
        fading[:, clock] = 1
        guess = [self._free[None], start[None], z + fading * offset, u, np.array([[stretch]])]
        if not (found := self._solve(guess)):
            return None
        z, u = found
        controls = zip(
            phase.phase.controls[: len(problem.control_names)], phase.turns, u.T, strict=False
        )
        commands = {
            c.name: replace(c, wrap=c.wrap or turn > 0).limit(row) for c, turn, row in controls
        }
        return {"t": z[:, TIME], **dict(zip(problem.state_names, z.T, strict=False)), **commands}

    def _rest_of_the_optimum(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At the nodes, from where it is nearest to the start; or as late, if the end is fixed."""
        known, clock = self._arc.points[0][:, :RUNNING_COST], self._arc.clock
        passed = (known[:, clock] - known[0, clock]) / (known[-1, clock] - known[0, clock])
        gaps = (known - start) / self._scales.z[:RUNNING_COST]
        if self._turn:  # the place in a revolution must match, whichever revolution it is
            gaps[:, clock] = np.sin(np.pi * (known[:, clock] - start[clock]) / self._turn)
        timed = self._equations.fixed_end is not None and not self._turn
        nearest = np.linalg.norm(gaps[:, -1:] if timed else gaps[:, :-1], axis=1).argmin()
        first = min(passed[nearest], 1 - _LEAST_LEFT)
        times = np.interp(first + (1 - first) * self._fractions, passed, known[:, -1])
        z, u = self._arc.sample(times)
        return z[:, :RUNNING_COST], u
