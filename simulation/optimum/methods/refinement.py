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
    collocate,
)
from psp_control.simulation.optimum.methods.delayed import has_knots
from psp_control.simulation.optimum.methods.meshes import (
    bend_losses,
    between_knots,
    first_mesh,
    split,
)
from psp_control.simulation.optimum.model.corners import BLUNTEST, SHARPEST, rounded
from psp_control.simulation.optimum.model.equations import TIME, Equations, at_points
from psp_control.simulation.optimum.model.scaling import MOST_RESCALINGS, Scales, rescale
from psp_control.simulation.optimum.model.trajectory import Mesh, Trajectory
from psp_control.simulation.optimum.nlp.program import ITERATIONS, UNBOUNDED, NoSolution

_log = logging.getLogger(__name__)

MOST_ROUNDS, MOST_NODES = 10, 4000
_NOISE = 1e-9  # errors this small come from IPOPT's tolerance, and no finer mesh removes them
# The first only settles controls that have no effect, as in a coast. The others stop chatter.
_SMOOTHINGS = (1e-8, 1e-5, 1e-4, 1e-3)
_ITERATIONS_ON_AN_ANGLE = 1000  # the burns of many revolutions move only a node at a time
_SHARPENINGS = (5.0, 2.5, 1.5)  # in one round; the next is taken after each failure
_GOOD_ENOUGH = 1e-4  # the last change of the cost, as a fraction of it, where work is scarce
_SWITCH = 0.4  # of a control's scale, within one interval
_KNOTS_SUFFICE = 5e-4  # the last change of the cost; about a quarter as much is then left
_SLIGHT_BEND = 0.01  # of the largest; where the controls bend less, no knot is added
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
        self.knotted = has_knots(equations)
        self.goal = 1e-5 if nodes == TRAPEZOID or self.knotted else 1e-6  # of the scales
        self.mesh = first_mesh(equations, coarse, nodes, intervals)
        self.bluntness, self.smooth = BLUNTEST, rounded(equations, scales, coarse, BLUNTEST)
        self.solution, self.scales = _settle(self.smooth, scales, coarse, self.mesh, nodes)
        self.mesh = self.solution.mesh
        self.splits_left = 0 if intervals else MOST_ROUNDS * (1 if self.smooth is equations else 2)
        self.last_cost, self.failures = np.inf, 0

    def improve(self) -> bool:
        """One round. False if no more are needed, or none can help."""
        exact, scales, solution, goal = self.exact, self.scales, self.solution, self.goal
        if not self.splits_left and self.smooth is exact:
            return False
        if self.knotted and self._split_at_bends():
            return True
        whole, cost = refly(exact, scales, solution), solution.cost(exact)
        miss = max(whole.relative_miss, whole.breach)
        change = abs(cost - self.last_cost) / scales.cost
        _log.debug("cost %.9g, miss %.1e, bluntness %.0e", cost, miss, self.bluntness)
        # Around a jump of a control the miss falls slowly, long after the cost has settled.
        settled = (miss < goal and change < 10 * goal) or (miss < 100 * goal and change < goal / 10)
        settled |= self.knotted and miss < goal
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

    def _split_at_bends(self) -> bool:
        """Straight controls fly without error, so only the cost tells that knots are lacking."""
        cost = self.solution.cost(self.exact)
        if not self.splits_left or abs(cost - self.last_cost) < _KNOTS_SUFFICE * abs(cost):
            return False
        bends = bend_losses(self.solution, self.scales.u[: min(self.exact.delayed)])
        mesh = split(self.mesh, [bends], max(_SLIGHT_BEND * bends.max(), _NOISE), self.nodes)
        self.splits_left, self.last_cost = self.splits_left - 1, cost
        with suppress(NoSolution):  # the cost then stays, which ends the splitting
            self.solution = _sharpest(self.smooth, self.scales, self.solution, mesh, self.nodes)
            self.mesh = self.solution.mesh
        return True

    def _solve(self, mesh: Mesh, bluntness: float, defect: float) -> None:
        smooth = rounded(self.exact, self.scales, self.solution, bluntness)
        while True:
            found = _sharpest(smooth, self.scales, self.solution, mesh, self.nodes)
            mesh = found.mesh
            if smooth is self.exact:
                break
            pieces = refly(smooth, self.scales, found, restart=True)
            if _defect(pieces) < max(_LEAP * defect, _SMALL_ERROR):
                break
            if (finer := self._finer(mesh, pieces, _defect(pieces))) is None:
                raise NoSolution("it jumps a corner between the nodes")
            mesh = finer
        self.solution, self.mesh, self.smooth, self.bluntness = found, mesh, smooth, bluntness

    def _too_blunt(self, true: Reflight, own: Reflight) -> bool:
        """Whether the rounding is to blame for more of the error than the mesh is."""
        if self.bluntness < 2 * SHARPEST:
            return False
        shift = abs(self.solution.cost(self.smooth) - self.solution.cost(self.exact))
        to_blame = _defect(true) + shift / self.scales.cost > 2 * _defect(own) + _NOISE
        return to_blame or _touches(self.smooth, self.exact, self.solution)

    def _finer_at_switches(self) -> Mesh | None:
        """On a linear plant a blurred switch flies without error, but it still costs too much."""
        if self.knotted:
            return None
        arcs, size = self.solution.arcs, self.scales.u
        switches = [(np.ptp(arc.u, axis=1) > _SWITCH * size).any(axis=1) for arc in arcs]
        if not self.splits_left or not np.concatenate(switches).any():
            return None
        self.splits_left -= 1
        return split(self.mesh, [np.where(s, np.inf, _NOISE) for s in switches], _NOISE, self.nodes)

    def _finer(self, mesh: Mesh, pieces: Reflight, miss: float) -> Mesh | None:
        errors = [np.minimum(e + b, 1) for e, b in zip(pieces.errors, pieces.breaches, strict=True)]
        if self.knotted:
            errors = [between_knots(errors[0], pieces.fractions[0], mesh[0])]
        if self.smooth is not self.exact:  # a corner may move into the next interval
            errors = [maximum_filter1d(error, 3) for error in errors]
        largest = max(error.max() for error in errors)
        allowed = max(largest * np.clip(self.goal / (2 * miss + 1e-300), 0.003, 0.3), _NOISE)
        finer = split(mesh, errors, allowed, self.nodes)
        too_large = sum(map(len, finer)) * (self.nodes - 1) > MOST_NODES
        if not self.splits_left or largest < _NOISE or too_large:
            return None
        self.splits_left -= 1
        return finer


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

    if has_knots(equations):  # a straight control cannot profit from the mesh
        return collocate(equations, scales, guess, mesh, nodes, _SMOOTHINGS[0], True)
    iterations = ITERATIONS // 2 if guess.arcs[0].clock == TIME else _ITERATIONS_ON_AN_ANGLE
    for smoothing in _SMOOTHINGS:
        solution = collocate(equations, scales, guess, mesh, nodes, smoothing, True, iterations)
        if variation(solution) < 1.5 * variation(guess) + 0.1:
            break
        if error(solution) < max(error(guess), 1e-6):
            break
    return solution
