"""Solve on a coarse mesh from one start. Any one may fail, or stop at a false optimum."""

import logging
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from psp_control.psp.errors import InputError
from psp_control.simulation.optimum.deadline import Deadline, OutOfTime
from psp_control.simulation.optimum.methods.collocation import (
    HIGH_ORDER,
    collocate,
    graded_edges,
)
from psp_control.simulation.optimum.model.corners import BLUNTEST, rounded
from psp_control.simulation.optimum.model.dead_time import with_delays_as_controls
from psp_control.simulation.optimum.model.equations import TIME, Equations, at_points
from psp_control.simulation.optimum.model.kinks import with_plain_conditions, without_kinks
from psp_control.simulation.optimum.model.relaxation import relaxed, with_event_as_targets
from psp_control.simulation.optimum.model.scaling import (
    MOST_RESCALINGS,
    Scales,
    derive_scales,
    rescale,
)
from psp_control.simulation.optimum.model.trajectory import Mesh, Trajectory
from psp_control.simulation.optimum.nlp.blas import one_blas_thread
from psp_control.simulation.optimum.nlp.program import UNBOUNDED, NoSolution
from psp_control.simulation.optimum.starts.guess import Start
from psp_control.simulation.optimum.starts.population import bred_start
from psp_control.simulation.problem.model import Problem

_log = logging.getLogger(__name__)

_SMOOTHING = 1e-3  # keeps a cold start from scattering the controls
_DRAWING = 1e-3  # the same, while a flight is drawn towards the targets
_FEW = 30  # iterations, which suffice to move a solution to another mesh
_FEWEST_INTERVALS, _MOST_INTERVALS = 20, 200  # of a phase
_INTERVALS_A_REVOLUTION = 5
_ALL_PHASES = 40  # the fewest intervals, which many phases share


@dataclass(frozen=True)
class CoarseProblem:
    """What is to be solved, in a form that can be sent to another process."""

    problem: Problem
    use_tolerances: bool
    method: str
    deadline: Deadline

    @property
    def _collocates(self) -> bool:
        return self.method in ("collocation", "trapezoid")

    @cached_property
    def plain(self) -> Equations:
        """With the problem's own controls, for trial flights."""
        problem = with_plain_conditions(relaxed(self.problem), self.use_tolerances)
        equations = Equations(problem, self.use_tolerances, self.deadline, self._collocates)
        if (entering := with_event_as_targets(equations)) is None:
            return equations
        return Equations(entering, self.use_tolerances, self.deadline, self._collocates)

    @cached_property
    def equations(self) -> Equations:
        """For the solvers."""
        problem, delays = with_delays_as_controls(self.plain.problem)
        problem = without_kinks(problem)
        takes_further_controls = self.method not in ("flatness", "pontryagin")
        if not takes_further_controls or problem.control_names == self.problem.control_names:
            return self.plain
        return Equations(problem, self.use_tolerances, self.deadline, self._collocates, delays)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return CoarseProblem, (self.problem, self.use_tolerances, self.method, self.deadline)


@dataclass(frozen=True)
class Coarse:
    solution: Trajectory
    scales: Scales
    cost: float
    origin: str
    mesh: Mesh
    solved_with: Scales  # they weigh the smoothing, and so move the cost a little
    revolutions: float = 0.0  # if the mesh divides an angle


def attempt(
    task: CoarseProblem, iterations: int, start: Start | int
) -> Coarse | NoSolution | OutOfTime:
    """From a start, or from the bred start of this number. A failure is returned, not raised."""
    try:
        # Trial flights overflow as a matter of course, and the matrices are too small for threads.
        with np.errstate(all="ignore"), one_blas_thread():
            first = bred_start(task.plain, start) if isinstance(start, int) else start
            if first is None:
                return NoSolution("every trial flight blows up")
            _log.debug("From %s, of cost %.6g", first.origin, first.trajectory.cost(task.plain))
            found = _solve_from(task.equations, with_further_controls(task, first), iterations)
            _log.debug("   to %.9g at t = %.6g", found.cost, found.solution.arcs[-1].edges[-1])
            return found
    except (NoSolution, OutOfTime) as failure:
        return failure
    except np.linalg.LinAlgError:  # its steps shrank to nothing, as they do before a blow-up
        return NoSolution("the flight blows up")


def cost_on_mesh_of(equations: Equations, coarse: Coarse, other: Coarse) -> float:
    """What one solution comes to in the very program that gave the other; NaN if that fails."""
    scales, guess = other.solved_with, coarse.solution
    if coarse.revolutions or other.revolutions:  # so large a program is not worth it
        return np.nan
    smooth = rounded(equations, scales, other.solution, BLUNTEST)
    try:
        again = collocate(smooth, scales, guess, other.mesh, HIGH_ORDER, _SMOOTHING, True, _FEW)
    except NoSolution:
        return np.nan
    return again.cost(equations)


def with_further_controls(task: CoarseProblem, start: Start) -> Start:
    """Each at the value that it stands for, which may read those before it."""
    equations, flight, own = task.equations, start.trajectory, task.plain.u.numel()
    further, arcs = equations.problem.control_names[own:], []
    for arc in flight.arcs:
        z, u = arc.points
        u = np.pad(u, ((0, 0), (0, len(further))))
        for number, name in enumerate(further):
            if name in equations.delays:
                signal = at_points(equations.signals, z, u, flight.free)[:, number]
                column = np.interp(z[:, TIME] - equations.lags[number], z[:, TIME], signal)
            else:
                value = equations.symbolic([equations.problem.definitions[name]])
                column = at_points(equations.function(value), z, u, flight.free)[:, 0]
            u[:, own + number] = column
        arcs.append(replace(arc, u=u.reshape(*arc.u.shape[:2], u.shape[1])))
    return replace(start, trajectory=replace(flight, arcs=arcs))


def _solve_from(equations: Equations, start: Start, iterations: int) -> Coarse:
    start = replace(start, trajectory=_on_the_files_clock(equations, start.trajectory))
    scales = derive_scales(equations, start.trajectory, start.reach)
    mesh, solution = coarse_mesh(equations, start), start.trajectory
    # The controls swing in every revolution, which must not add up to a large part of the cost.
    damping = 1 / max(_revolutions(start, solution), 1)
    if start.astray and any(phase.targets for phase in equations.problem.phases):
        smooth = rounded(equations, scales, solution, BLUNTEST)
        solution = collocate(
            smooth,
            scales,
            solution,
            mesh,
            HIGH_ORDER,
            damping * _DRAWING,
            True,
            iterations,
            elastic=True,
        )
        scales = rescale(equations, solution, scales)[0]
    for _ in range(MOST_RESCALINGS):
        smooth = rounded(equations, scales, solution, BLUNTEST)
        solution = collocate(
            smooth, scales, solution, mesh, HIGH_ORDER, damping * _SMOOTHING, start.near, iterations
        )
        own, stale = rescale(equations, solution, scales)
        if not stale:
            cost, revolutions = solution.cost(equations), _revolutions(start, solution)
            return Coarse(solution, own, cost, start.origin, mesh, scales, revolutions)
        scales = own
    raise NoSolution(UNBOUNDED)


def _revolutions(start: Start, flight: Trajectory) -> float:
    arc = flight.arcs[0]
    return float(np.ptp(arc.z[..., arc.clock]) / start.turn) if start.turn else 0.0


def coarse_mesh(equations: Equations, start: Start) -> Mesh:
    """It has more intervals if the rates swing to and fro, as on an orbit."""
    if start.turn:
        revolutions = _revolutions(start, start.trajectory)
        return [np.linspace(0, 1, math.ceil(_INTERVALS_A_REVOLUTION * revolutions) + 1)]
    mesh = []
    for phase, arc in zip(equations.phases, start.trajectory.arcs, strict=True):
        rates = at_points(phase.rates, *arc.points, start.trajectory.free)
        rates = np.nan_to_num(rates, posinf=0, neginf=0)
        swings = abs(np.diff(rates, axis=0)).sum(axis=0) / (abs(rates).max(axis=0) + 1e-300)
        density = 2 if start.near else 1  # a good flight deserves a mesh that keeps its detail
        fewest = min(_FEWEST_INTERVALS * density, _ALL_PHASES // len(equations.phases))
        fewest = max(fewest, _FEWEST_INTERVALS // 2)
        count = int(np.clip(4 * density * swings.max(), fewest, _MOST_INTERVALS))
        graded = start.graded and not equations.problem.guess.mesh
        mesh.append(graded_edges(arc.edges, count) if graded else np.linspace(0, 1, count + 1))
    return mesh


def _on_the_files_clock(equations: Equations, guess: Trajectory) -> Trajectory:
    if not (name := equations.problem.guess.mesh) or equations.discrete:
        return guess
    arcs = [replace(arc, clock=equations.names.index(name)) for arc in guess.arcs]
    for arc in arcs:
        steps = np.diff(arc.z[..., arc.clock])
        if not ((steps > 0).all() or (steps < 0).all()):
            raise InputError(
                f"{equations.problem.source}: guess.mesh: '{name}' does not rise or fall steadily "
                "in the first guess. Choose a state that does, or remove the key."
            )
    return replace(guess, arcs=arcs)
