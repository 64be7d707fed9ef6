"""The core: an ellipsoid that one period of the loop maps into itself, and shrinks.

By Banach's theorem it then holds one fixed point, to which all of it converges. The fixed point is
a rest point, and no ripple between samples, if the mean of the plant's transition matrix is
regular: the motion over a period is that mean times the first rate.
"""

import numpy as np

from psp_control.simulation.proof.layout import (
    FLOW_SLOPES,
    ROUNDING,
    SAMPLE_SLOPES,
    STEP_SLOPES,
    Goal,
    Model,
)
from psp_control.simulation.proof.machine import Machine
from psp_control.simulation.proof.matrices import (
    Bounds,
    ellipsoid,
    inverse,
    length,
    norm,
    transition,
)


def slopes(machine: Machine, section: int, box: Bounds, shape: np.ndarray | float = 0.0) -> Bounds:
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
    sample = slopes(machine, SAMPLE_SLOPES, Bounds.exactly(machine.padded(goal.rest)), whole)
    rates, step = slopes(machine, FLOW_SLOPES, way), slopes(machine, STEP_SLOPES, way)

    # In units of the ellipsoid, the series of the exponential has terms of like size.
    units = 2.0 ** np.round(np.log2(way.radius))
    scaled = rates * (model.leg * units[None, :] / units[:, None])
    with_mean = scaled.rearranged(lambda a: np.pad(a, (0, size)))
    both = transition(with_mean + Bounds.exactly(np.eye(2 * size, k=size)))
    flow = both[:size, :size] * (units[:, None] / units[None, :])
    if not np.isfinite(inverse(both[:order, size : size + order])[1]):
        return False

    shape = Bounds.exactly(goal.shape)
    back, slack = inverse(shape)
    factor = norm(shape @ (step @ flow @ sample)[:own, :own] @ back) * slack
    drift = length(shape @ (centre[1][:own] - Bounds.exactly(goal.rest)))
    return bool((factor + drift / goal.radius) * (1 + ROUNDING) < 1)
