"""A look-up table as a CasADi expression, which cannot index and so sums over the knots."""

from collections.abc import Sequence
from functools import reduce

import casadi as ca
import numpy as np

from psp_control.psp.formula.tables import Table
from psp_control.simulation.optimum.model.bends import rounded_max, rounded_sign


def look_up(table: Table, arguments: Sequence[ca.SX], bluntness: float) -> ca.SX:
    """Corners and steps are rounded over `bluntness` times an axis's length; not at all for 0."""
    pairs = list(zip(arguments, table.axes, strict=True))
    if table.method != "cubic":
        shares = [_shares(x, axis, table.method, bluntness * np.ptp(axis)) for x, axis in pairs]
        return _weighted(table.values[..., None], shares)
    cells, offsets = [], []
    for x, axis in pairs:
        width = bluntness * np.ptp(axis)
        inside = -rounded_max(-rounded_max(x, axis[0], width), -axis[-1], width)
        cells.append(_differences(inside >= ca.DM(axis[1:-1])))
        offsets.append(inside - ca.dot(cells[-1], ca.DM(axis[:-1])))
    coefficients = _weighted(table.coefficients, cells)
    return table.in_cell(offsets, lambda term: coefficients[term])


def _shares(x: ca.SX, axis: np.ndarray, method: str, width: float) -> ca.SX:
    """Of each knot's value in the result."""
    past = x - ca.DM(axis)
    if method == "previous":
        return _differences((1 + rounded_sign(past[1:], width)) / 2 if width else past[1:] >= 0)
    hinges = rounded_max(past, 0, width)
    return _differences((hinges[:-1] - hinges[1:]) / ca.DM(np.diff(axis)))


def _differences(passed: ca.SX) -> ca.SX:
    return ca.vertcat(1, passed) - ca.vertcat(passed, 0)


def _weighted(values: np.ndarray, weights: list[ca.SX]) -> ca.SX:
    """Sum out one leading axis of `values` for each vector of weights."""

    def contract(flat: ca.SX, vector: ca.SX) -> ca.SX:
        return ca.mtimes(ca.reshape(flat, -1, vector.numel()), vector)

    return reduce(contract, weights, ca.SX(ca.DM(values.ravel())))
