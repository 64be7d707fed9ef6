"""Split the mesh where the re-flight parts from the solution, until the two agree.

Rounded corners are sharpened on the way, whenever they are to blame for most of the difference.
"""

import logging
from contextlib import suppress

import numpy as np
from scipy.ndimage import maximum_filter1d

from psp_control.simulation.optimum.checking.verification import ALLOWED_IN_PIECES, Reflight, refly
from psp_control.simulation.optimum.deadline import OutOfTime
from psp_control.simulation.optimum.methods.collocation import (
    TRAPEZOID,
    Mesh,
    collocate,
    graded_edges,
)
from psp_control.simulation.optimum.model.corners import BLUNTEST, SHARPEST, rounded
from psp_control.simulation.optimum.model.equations import Equations, at_points
from psp_control.simulation.optimum.model.scaling import MOST_RESCALINGS, Scales, rescale
from psp_control.simulation.optimum.model.trajectory import Trajectory
from psp_control.simulation.optimum.nlp.program import ITERATIONS, UNBOUNDED, NoSolution

_log = logging.getLogger(__name__)

MOST_ROUNDS, MOST_NODES = 10, 4000
_NOISE = 1e-9  # errors this small come from IPOPT's tolerance, and no finer mesh removes them
# The first only settles controls that have no effect, as in a coast. The others stop chatter.
_SMOOTHINGS = (1e-8, 1e-5, 1e-4, 1e-3)
_SHARPENINGS = (5.0, 2.5, 1.5)  # in one round; the next is taken after each failure
_MOMENTS = np.array([0.1, 0.01, 0.001])  # of the first or the last interval
_GOOD_ENOUGH = 1e-4  # the last change of the cost, as a fraction of it, where work is scarce
_SWITCH = 0.4  # of a control's scale, within one interval
_LEAP = 10  # a round that multiplies the error so has found a way to jump a corner between nodes
_SMALL_ERROR = 1e-3  # below this, no error is a sign of that


def refine(
    equations: Equations, scales: Scales, coarse: Trajectory, nodes: int, intervals: int | None
) -> Trajectory:
    """Collocate with this many nodes an interval. A given number of intervals is not refined."""
    refiner = _Refiner(equations, scales, coarse, nodes, intervals)
    with suppress(OutOfTime):
        while refiner.improve():
            pass
    return refiner.solution  # the final re-flight decides whether it is good enough


class _Refiner:
    def __init__(
        self,
        equations: Equations,
        scales: Scales,
        coarse: Trajectory,
        nodes: int,
        intervals: int | None,
    ) -> None:
        self.exact, self.nodes = equations, nodes
        self.goal = 1e-5 if nodes == TRAPEZOID else 1e-6  # of the scales
        self.mesh = _first_mesh(equations, coarse, nodes, intervals)
        self.bluntness, self.smooth = BLUNTEST, rounded(equations, scales, coarse, BLUNTEST)
        self.solution, self.scales = _settle(self.smooth, scales, coarse, self.mesh, nodes)
        self.mesh = self._mesh_of(self.solution, self.mesh)
        self.splits_left = 0 if intervals else MOST_ROUNDS * (1 if self.smooth is equations else 2)
        self.last_cost, self.failures = np.inf, 0

    def improve(self) -> bool:
        """One round. False if no more are needed, or none can help."""
        exact, scales, solution, goal = self.exact, self.scales, self.solution, self.goal
        if not self.splits_left and self.smooth is exact:
            return False
        whole, cost = refly(exact, scales, solution), solution.cost(exact)
        miss = max(whole.relative_miss, whole.breach)
        change = abs(cost - self.last_cost) / scales.cost
        _log.debug("cost %.9g, miss %.1e, bluntness %.0e", cost, miss, self.bluntness)
        # Around a jump of a control the miss falls slowly, long after the cost has settled.
        settled = (miss < goal and change < 10 * goal) or (miss < 100 * goal and change < goal / 10)
        hurried = exact.deadline.hurried and abs(cost - self.last_cost) < _GOOD_ENOUGH * abs(cost)
        if (settled or hurried) and not whole.fault:
            return False
        true = refly(exact, scales, solution, restart=True)
        if whole.fault and _holds_in_pieces(true) and (hurried or change < goal / 10):
            return False
        own = true if self.smooth is exact else refly(self.smooth, scales, solution, restart=True)
        sharpen = self.smooth is not exact and self._too_blunt(true, own)
        # Where the mesh has little of the blame, splitting it would only make it large.
        mesh_matters = not sharpen or self.failures or _defect(own) > _defect(true) / 30
        finer = self._finer(self.mesh, own, miss) if mesh_matters else None
        if not sharpen and finer is None and change > goal:
            finer = self._finer_at_switches()
        if not sharpen and finer is None:
            return False
        bluntness = self.bluntness / (_SHARPENINGS[self.failures] if sharpen else 1)
        try:
            self._solve(finer or self.mesh, bluntness, _defect(true))
        except NoSolution:
            self.failures += 1
            return self.smooth is not exact and self.failures < len(_SHARPENINGS)
        self.last_cost = cost
        return True

    def _solve(self, mesh: Mesh, bluntness: float, defect: float) -> None:
        smooth = rounded(self.exact, self.scales, self.solution, bluntness)
        while True:
            found = _sharpest(smooth, self.scales, self.solution, mesh, self.nodes)
            mesh = self._mesh_of(found, mesh)
            if smooth is self.exact:
                break
            pieces = refly(smooth, self.scales, found, restart=True)
            if _defect(pieces) < max(_LEAP * defect, _SMALL_ERROR):
                break
            if (finer := self._finer(mesh, pieces, _defect(pieces))) is None:
                raise NoSolution("it jumps a corner between the nodes")
            mesh = finer
        self.solution, self.mesh, self.smooth, self.bluntness = found, mesh, smooth, bluntness

    def _mesh_of(self, solution: Trajectory, asked: Mesh) -> Mesh:
        """A delay makes the solver choose a finer mesh than it is asked for."""
        return [arc.edges / arc.edges[-1] for arc in solution.arcs] if self.exact.delays else asked

    def _too_blunt(self, true: Reflight, own: Reflight) -> bool:
        """Whether the rounding is to blame for more of the error than the mesh is."""
        if self.bluntness < 2 * SHARPEST:
            return False
        shift = abs(self.solution.cost(self.smooth) - self.solution.cost(self.exact))
        to_blame = _defect(true) + shift / self.scales.cost > 2 * _defect(own) + _NOISE
        return to_blame or _touches(self.smooth, self.exact, self.solution)

    def _finer_at_switches(self) -> Mesh | None:
        """On a linear plant a blurred switch flies without error, but it still costs too much."""
        arcs, size = self.solution.arcs, self.scales.u
        switches = [(np.ptp(arc.u, axis=1) > _SWITCH * size).any(axis=1) for arc in arcs]
        if not self.splits_left or not np.concatenate(switches).any():
            return None
        self.splits_left -= 1
        return _split(
            self.mesh, [np.where(s, np.inf, _NOISE) for s in switches], _NOISE, self.nodes
        )

    def _finer(self, mesh: Mesh, pieces: Reflight, miss: float) -> Mesh | None:
        errors = [np.minimum(e + b, 1) for e, b in zip(pieces.errors, pieces.breaches, strict=True)]
        if self.smooth is not self.exact:  # a corner may move into the next interval
            errors = [maximum_filter1d(error, 3) for error in errors]
        largest = max(error.max() for error in errors)
        allowed = max(largest * np.clip(self.goal / (2 * miss + 1e-300), 0.003, 0.3), _NOISE)
        finer = _split(mesh, errors, allowed, self.nodes)
        too_large = sum(map(len, finer)) * (self.nodes - 1) > MOST_NODES
        if not self.splits_left or largest < _NOISE or too_large:
            return None
        self.splits_left -= 1
        return finer


def _first_mesh(
    equations: Equations, coarse: Trajectory, nodes: int, intervals: int | None
) -> Mesh:
    """Graded as the coarse mesh is."""
    mesh, clock = [], equations.clock
    for phase, arc in zip(equations.phases, coarse.arcs, strict=True):
        edges = np.append(arc.z[:, 0, clock], arc.z[-1, -1, clock])
        count = intervals or len(arc.z) * (5 if nodes == TRAPEZOID else 1)
        mesh.append(graded_edges(edges, count))
        if equations.reads_controls(phase.ends) and not intervals:
            # A control may jump to its target at the last moment, which no re-flight would reveal.
            mesh[-1] = np.insert(mesh[-1], -1, 1 - (1 - mesh[-1][-2]) * _MOMENTS)
        if equations.delays and not intervals:  # a signal may jump where its past begins
            mesh[-1] = np.insert(mesh[-1], 1, mesh[-1][1] * _MOMENTS[-1])
    return mesh


def _defect(pieces: Reflight) -> float:
    return pieces.total_error + pieces.breach


def _holds_in_pieces(pieces: Reflight) -> bool:
    return not pieces.fault and pieces.total_error < ALLOWED_IN_PIECES


def _touches(smooth: Equations, equations: Equations, solution: Trajectory) -> bool:
    """Whether a rounded corner changes a target or a constraint that the solution rests on."""
    for blunt, sharp, arc in zip(smooth.phases, equations.phases, solution.arcs, strict=True):
        z, u = arc.points
        for seen, true, rows in (
            (blunt.ends, sharp.ends, [-1]),
            (blunt.path, sharp.path, slice(None)),
        ):
            values, exact = (
                at_points(c.function, z[rows], u[rows], solution.free) for c in (seen, true)
            )
            room = np.minimum(values - seen.low, seen.high - values)
            if (abs(values - exact) > np.maximum(room, 0)).any():
                return True
    return False


def _settle(
    equations: Equations, scales: Scales, solution: Trajectory, mesh: Mesh, nodes: int
) -> tuple[Trajectory, Scales]:
    """The coarse solution was smoothed, which hides an optimum that needs endless controls."""
    for _ in range(MOST_RESCALINGS):
        solution = _sharpest(equations, scales, solution, mesh, nodes)
        own, stale = rescale(equations, solution, scales)
        if not stale:
            return solution, scales
        scales = own
    raise NoSolution(UNBOUNDED)


def _sharpest(
    equations: Equations, scales: Scales, guess: Trajectory, mesh: Mesh, nodes: int
) -> Trajectory:
    """Solve with the least smoothing at which the controls do not chatter.

    On a singular arc they would, to profit from the error of the mesh, however fine it is.
    """

    def variation(trajectory: Trajectory) -> float:
        return sum((abs(np.diff(arc.u, axis=1)) / scales.u).sum() for arc in trajectory.arcs)

    def error(trajectory: Trajectory) -> float:
        return refly(equations, scales, trajectory, restart=True).total_error

    for smoothing in _SMOOTHINGS:
        solution = collocate(
            equations, scales, guess, mesh, nodes, smoothing, True, ITERATIONS // 2
        )
        if variation(solution) < 1.5 * variation(guess) + 0.1:
            break
        if error(solution) < max(error(guess), 1e-6):
            break
    return solution


def _split(mesh: Mesh, errors: list[np.ndarray], allowed: float, nodes: int) -> Mesh:
    finer = []
    for edges, error in zip(mesh, errors, strict=True):
        parts = np.clip(np.ceil((error / allowed) ** (1 / (nodes + 1))), 1, 4).astype(int)
        place = np.append(0, np.cumsum(parts))
        finer.append(np.interp(np.arange(place[-1] + 1), place, edges))
    return finer
