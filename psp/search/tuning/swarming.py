"""Tune a law's constants with a swarm, which crosses the steps and plateaus that have no slope."""

import math
from collections.abc import Callable

import numpy as np

from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.context import Context
from psp_control.psp.search.particles.swarm import Swarm
from psp_control.psp.search.tuning.effort import FIRST_DAMPING, Effort, Tuned
from psp_control.psp.search.tuning.linear_model import LinearModel

_FEW_PARTICLES, _MANY_PARTICLES = 12, 32  # the latter where spare lanes fly for free
_LEAST_MOVES = 10
_INERTIA = 0.5
_REACHES = (0.01, 0.5)  # of the first scatter, as the root of a share of the merit
_LONGEST_AXIS = 1 / 3  # as a share of the constants; a threshold, which has no slope, gets this
_WIDE_REACHES, _WIDE_MOVES = (0.02, 0.5), 20  # the former of the logarithm of each constant
_WALL = 8.0  # how many first scatters the swarm may roam from where it starts


def swarm_tuner(context: Context, candidate: Candidate, effort: Effort) -> Tuned:
    """It flies along axes that the linear model has scaled to matter alike."""
    prepared, centre = context.evaluator.prepare(candidate.program), candidate.row()
    model = LinearModel(prepared, centre, effort.cases)
    if not (len(centre) and math.isfinite(model.merit)):
        return Tuned(candidate, model.merit, effort.damping)
    hessian = model.derivatives.hessians(np.array([FIRST_DAMPING * model.size]))[0]
    values, vectors = np.linalg.eigh(np.nan_to_num(hessian / model.size))
    stiffness = np.maximum(values, 0) / context.log_uniform(_REACHES) ** 2
    axes = (vectors / np.sqrt(stiffness + _LONGEST_AXIS**-2)).T * model.units
    free = context.rows_are_free(effort.cases, _MANY_PARTICLES)
    size = _MANY_PARTICLES if free else _FEW_PARTICLES, max(_LEAST_MOVES, effort.iterations)
    return _swarmed(context, candidate, effort, lambda steps: centre + steps @ axes, *size)


def wide_swarm_tuner(context: Context, candidate: Candidate, effort: Effort) -> Tuned:
    """It changes all constants by like ratios, however steep the merit is where they stand."""
    centre, reach = candidate.row(), context.log_uniform(_WIDE_REACHES)
    if not len(centre):
        return swarm_tuner(context, candidate, effort)
    size = _MANY_PARTICLES, _WIDE_MOVES
    return _swarmed(context, candidate, effort, lambda steps: centre * np.exp(reach * steps), *size)


def _swarmed(
    context: Context,
    candidate: Candidate,
    effort: Effort,
    rows_for: Callable[[np.ndarray], np.ndarray],  # from steps, which start at about unit size
    particles: int,
    moves: int,
) -> Tuned:
    prepared = context.evaluator.prepare(candidate.program)

    def rows_at(positions: np.ndarray) -> np.ndarray:
        return prepared.inside_bounds(rows_for(_WALL * (2 * positions - 1)))

    swarm = Swarm.around(np.full(len(candidate.row()), 0.5), 0.5 / _WALL, particles, context.rng)
    for _ in range(moves):
        swarm.tell(prepared.merits(rows_at(swarm.positions), effort.cases))
        if context.evaluator.overdue:
            break
        context.move(swarm, _INERTIA)
    best = candidate.with_row(rows_at(swarm.leader[None])[0])
    return Tuned(best, float(swarm.best_scores.min()), effort.damping)
