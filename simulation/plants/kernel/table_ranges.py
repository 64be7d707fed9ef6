"""Ranges of a table and of its gradient over a box, however many cells the box covers.

They are read from a pyramid. Level 0 has each cell's bounds. An entry of level n covers two blocks
of 2^(n-1) cells along each axis, so one entry holds any box that is no longer than a block.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np

from psp_control.psp.formula import vector_math as vm
from psp_control.psp.formula.lanes import from_array, select
from psp_control.psp.formula.tables import Table
from psp_control.simulation.plants.kernel.lookup import find_cell, look_up
from psp_control.simulation.plants.kernel.ranges import Range, choose, clipped, union, within


def table_range(table: Table, box: Sequence[Range]) -> Range:
    values, *gradient = _bounds(table, box)
    if table.method == "previous":
        return values
    # The mean-value form shrinks with the box, which the bounds of whole cells do not.
    near = Range(*[look_up(table, [side.low for side in box])] * 2)
    for partial, side, axis in zip(gradient, box, table.axes, strict=True):
        inside = clipped(side, float(axis[0]), float(axis[-1]))
        near += partial * Range(side.like(0.0).low, inside.high - inside.low)
    return within(near, values)


def table_gradient(table: Table, box: Sequence[Range]) -> list[Range]:
    values, *gradient = _bounds(table, box)
    zero = values.like(0.0)
    if table.method == "previous":
        return [choose(values.low == values.high, zero, values.like(math.nan))] * len(box)
    return [  # beyond its axis a table is flat
        choose((side.low < axis[0]) | (side.high > axis[-1]), union(partial, zero), partial)
        for partial, side, axis in zip(
            gradient, box, map(np.ndarray.tolist, table.axes), strict=True
        )
    ]


def _bounds(table: Table, box: Sequence[Range]) -> list[Range]:
    """Of the value, and then of each partial derivative."""
    entries, levels = _pyramid(table)
    cells = [
        Range(*[find_cell(table, n, end)[0] for end in (s.low, s.high)]) for n, s in enumerate(box)
    ]
    span = reduce(vm.maximum, [side.high - side.low for side in cells])
    level = select(span > 0.0, 1.0, 0.0)
    for n in range(1, len(levels) - 1):
        level = select(span > 2.0 ** (n - 1), n + 1.0, level)
    place, share, *strides = (
        from_array(f"{table!r} levels", levels, level * levels.shape[1] + column)
        for column in range(levels.shape[1])
    )
    for side, stride in zip(cells, strides, strict=True):
        place += vm.floor(side.low * share) * stride
    ends = [from_array(f"{table!r} bounds", entries, place + n) for n in range(2 + 2 * len(box))]
    return list(map(Range, ends[::2], ends[1::2]))


@lru_cache(maxsize=8)
def _pyramid(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """All entries, and for each level its first place, 1 over its block, and its strides."""
    blocks, axes = table.cell_bounds, range(len(table.axes))
    layers = [blocks]
    while True:
        layers.append(reduce(_with_next, axes, blocks))
        if max(blocks.shape[: len(axes)]) == 1:
            break
        blocks = layers[-1][(slice(None, None, 2),) * len(axes)]
    firsts = np.cumsum([0, *[layer.size for layer in layers]])
    levels = [
        [firsts[n], 0.5 ** max(n - 1, 0), *[math.prod(layer.shape[k + 1 :]) for k in axes]]
        for n, layer in enumerate(layers)
    ]
    return np.concatenate([layer.ravel() for layer in layers]), np.array(levels)


def _with_next(bounds: np.ndarray, axis: int) -> np.ndarray:
    later = bounds.take(np.arange(bounds.shape[axis]) + 1, axis, mode="clip")
    return np.stack([np.minimum(bounds, later)[..., 0], np.maximum(bounds, later)[..., 1]], -1)
