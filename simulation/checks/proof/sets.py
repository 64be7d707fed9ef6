"""Fly sets of starts until each lies wholly in what is proved."""

import math

import numpy as np

from psp_control.simulation.checks.proof.affine import bound, extent
from psp_control.simulation.checks.proof.cells import meets
from psp_control.simulation.checks.proof.flow import begin_flow, flow
from psp_control.simulation.checks.proof.layout import (
    ARRIVED,
    CONSTANTS,
    EMPTY,
    FAILED,
    FIRST_SAMPLE,
    GENERATORS,
    LEAST,
    MOST,
    POINT,
    ROOT_ROUNDING,
    SAMPLE,
    SCRATCH,
    SHAPE,
    SPARE,
    STEP,
    TERM,
    UNFINISHED,
    Goal,
    Model,
    Tape,
    Work,
    inlined,
    internal,
)
from psp_control.simulation.checks.proof.motion import jump, relative_size

_STRIDE = 1.5  # radii of the first set that one step may travel: a balance of work and error
_SHORTEST_STRIDE = 2.0**-9  # scales
_LARGEST = 8.0  # scales: a set that has grown so far does not shrink again


@internal
def distance(goal: Goal, point: np.ndarray) -> float:
    square = 0.0
    for i in range(len(goal.equilibrium)):
        along = 0.0
        for j in range(len(goal.equilibrium)):
            along += goal.shape[i, j] * (point[j] - goal.equilibrium[j])
        square += along * along
    return math.sqrt(square)


@internal
def _in_ellipsoid(model: Model, goal: Goal, work: Work) -> bool:
    vectors, matrices, size, order = work.vectors, work.matrices, len(goal.equilibrium), model.order
    total = distance(goal, vectors[POINT])
    if not total < goal.radius:
        return False
    turned, half = matrices[TERM], matrices[SCRATCH]
    for j in range(size):
        width = extent(matrices, order, j) + abs(vectors[POINT, j] - goal.equilibrium[j])
        for i in range(size):
            total += ROOT_ROUNDING * abs(goal.shape[i, j]) * width
            half[i, j] = 0.0
            for k in range(size):
                half[i, j] += goal.shape[i, k] * matrices[SHAPE, k, j]
        for k in range(order):
            turned[k, j] = 0.0
            for i in range(size):
                turned[k, j] += goal.shape[j, i] * matrices[GENERATORS, k, i]
    square = widest = 0.0
    for k in range(order):
        for m in range(order):
            product = 0.0
            for i in range(size):
                product += turned[k, i] * turned[m, i]
            square += abs(product)
    for i in range(size):  # Gershgorin's bound on the largest eigenvalue
        row = 0.0
        for j in range(size):
            entry = 0.0
            for k in range(size):
                entry += half[i, k] * goal.shape[j, k]
            row += abs(entry)
        widest = max(widest, row)
    return total + math.sqrt(square) + math.sqrt(widest) < goal.radius


@internal
def in_cells(model: Model, goal: Goal, work: Work, whole: bool) -> bool:
    """The set, or its centre alone. Cells are flown a little too large, which covers rounding."""
    low, high = work.vectors[SPARE, : model.order], work.vectors[SPARE + 1, : model.order]
    for i in range(model.order):
        centre = (work.vectors[POINT, i] - goal.origin[i]) / goal.half_widths[i]
        radius = extent(work.matrices, model.order, i) / goal.half_widths[i] if whole else 0.0
        low[i], high[i] = centre - radius, centre + radius
        if not (low[i] >= -1.0 and high[i] <= 1.0):
            return False
    return not meets(goal.tree, low, high, EMPTY, work.trail)


@inlined
def _fly(tape: Tape, model: Model, goal: Goal, work: Work, first: bool) -> tuple[int, int]:
    stride = max(_STRIDE * relative_size(model, work), _SHORTEST_STRIDE)
    stride, steps = math.inf if model.linear else stride, 1
    for leg in range(model.most_legs):
        fresh = first and leg == 0
        if not fresh and (_in_ellipsoid(model, goal, work) or in_cells(model, goal, work, True)):
            return ARRIVED, steps
        if model.sampled and not jump(tape, model, work, FIRST_SAMPLE if fresh else SAMPLE):
            return FAILED, steps
        if leg == 0 and not begin_flow(tape, model, work):
            return FAILED, steps
        kept, taken = flow(tape, model, work, stride, model.most_steps - steps)
        steps += taken + model.sampled
        if not kept or (model.discrete and not jump(tape, model, work, STEP)):
            return FAILED, steps
        if not relative_size(model, work) < _LARGEST:
            return FAILED, steps
    return UNFINISHED, steps


def fly_sets(
    tape: Tape,
    model: Model,
    goal: Goal,
    work: Work,
    centres: np.ndarray,
    widths: np.ndarray,
    directions: np.ndarray,
    shape: np.ndarray,
    first: bool,
    outcomes: np.ndarray,
) -> int:
    """Each set is a centre, plus its widths along the directions, plus the one ellipsoid.

    With `first`, the law has yet to take its first sample. Returns the steps that it all took.
    """
    bound(tape, work, model.order, CONSTANTS)
    size, steps = work.vectors.shape[1], 0
    for number in range(len(centres)):
        for i in range(size):
            work.vectors[POINT, i] = centres[number, i]
            work.vectors[LEAST, i], work.vectors[MOST, i] = math.inf, -math.inf
            for k in range(model.order):
                work.matrices[GENERATORS, k, i] = widths[number, k] * directions[k, i]
            for j in range(size):
                work.matrices[SHAPE, i, j] = shape[i, j]
        outcomes[number], taken = _fly(tape, model, goal, work, first)
        steps += taken
    return steps


def bound_section(tape: Tape, work: Work, order: int, section: int) -> None:
    bound(tape, work, order, CONSTANTS)
    bound(tape, work, order, section)
