"""The core: an ellipsoid that one period of the loop maps into itself, and shrinks.

By Banach's theorem it then holds one fixed point, to which all of it converges. The fixed point is
an equilibrium, and no ripple between samples, if the mean of the plant's transition matrix is
regular: the motion over a period is that mean times the first rate.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from psp_control.simulation.checks.proof.layout import (
    FLOW_JACOBIAN,
    ROUNDING,
    SAMPLE_JACOBIAN,
    STEP_JACOBIAN,
    Goal,
    Model,
)
from psp_control.simulation.checks.proof.machine import Machine
from psp_control.simulation.checks.proof.matrices import (
    Bounds,
    ellipsoid,
    identity,
    inverse,
    length,
    norm,
    transition,
)

_MOST_KINKS, _WIDE = 6, 0.01  # entries taken at their ends, and their least share of the widest
_PIECES = 64  # of a continuous loop's leg


def jacobian(
    machine: Machine, section: int, box: Bounds, shape: np.ndarray | float = 0.0
) -> Bounds:
    """A section's Jacobian over a set, with rows of zeros to make it square."""
    size = machine.size
    rows = machine.ranges(section, box, shape).rearranged(lambda a: a.reshape(-1, size))
    return rows.rearranged(lambda a: machine.padded(a, 2))


def contracts(machine: Machine, model: Model, goal: Goal) -> bool:
    """Whether the goal's ellipsoid is a core, in which the constraints hold too."""
    with np.errstate(all="ignore"):
        return _contracts(machine, model, goal)


def _contracts(machine: Machine, model: Model, goal: Goal) -> bool:
    size, own, order = machine.size, machine.remembered, machine.order
    whole = machine.padded(ellipsoid(goal.shape, goal.radius), 2)
    flown, centre = machine.fly_leg(model, goal, whole), machine.fly_leg(model, goal, 0 * whole)
    if flown is None or centre is None:
        return False
    way = flown[0]
    sample = jacobian(
        machine, SAMPLE_JACOBIAN, Bounds.exactly(machine.padded(goal.equilibrium)), whole
    )
    rates, step = jacobian(machine, FLOW_JACOBIAN, way), jacobian(machine, STEP_JACOBIAN, way)

    if not (sample.finite and rates.finite):
        return False

    # In units of the ellipsoid, the series of the exponential has terms of like size.
    units = 2.0 ** np.round(np.log2(way.radius))
    scaled = rates * (model.leg * units[None, :] / units[:, None])
    with_mean = scaled.rearranged(lambda a: np.pad(a, (0, size)))
    both = transition(with_mean + Bounds.exactly(np.eye(2 * size, k=-size)))
    flow = both[:size, :size] * (units[:, None] / units[None, :])
    if not np.isfinite(inverse(both[size : size + order, :order])[1]):
        return False

    shape = Bounds.exactly(goal.shape)
    back, slack = inverse(shape)
    drift = length(shape @ (centre[1][:own] - Bounds.exactly(goal.equilibrium)))
    allowed = (1 - drift / goal.radius) / slack * (1 - ROUNDING)
    onwards = shape @ (step @ flow)[:own]
    if model.sampled:
        corners = _corners(sample[:, :own], units[:, None] / units[None, :own])
        return all(norm(onwards @ corner @ back) < allowed for corner in corners)
    if norm(onwards @ back) < allowed:
        return True
    # At a kink: distances grow at a rate of at most (|I + dA| - 1)/d, for any d > 0.
    stride = model.leg / _PIECES
    corners = _corners(rates, units[:, None] / units[None, :])
    moves = (norm(shape @ (identity(size) + corner * stride) @ back) * slack for corner in corners)
    return all(np.exp((move - 1) * _PIECES) * (1 + ROUNDING) < allowed for move in moves)


def _corners(matrix: Bounds, units: np.ndarray) -> Iterator[Bounds]:
    """The matrix with its widest entries, those of kinks, at either end.

    A norm is convex, so it is largest at one of these.
    """
    widths = (matrix.radius / units).ravel()
    widest = [k for k in np.argsort(-widths)[:_MOST_KINKS] if widths[k] > _WIDE * widths.max()]
    for sides in product((-1.0, 1.0), repeat=len(widest)):
        ends, rest = np.zeros(matrix.radius.shape), matrix.radius.copy()
        ends.flat[widest], rest.flat[widest] = sides * rest.flat[widest], 0.0
        yield Bounds(matrix.middle, rest) + Bounds.exactly(ends)
