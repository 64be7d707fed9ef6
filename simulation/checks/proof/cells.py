"""Unions of cells of the cube [-1, 1]^k, as a tree.

A cell's code is 1 followed by a bit for each halving: 0 for the lower half, and 1 for the upper.
"""

import numpy as np

from psp_control.simulation.checks.proof.layout import DEEPEST, EMPTY, FULL, Tree, internal

TRAIL = (2 * DEEPEST + 64, 2)  # two rows for each depth, and then one for each axis
_AXES = 2 * DEEPEST


@internal
def meets(tree: Tree, low: np.ndarray, high: np.ndarray, kind: int, trail: np.ndarray) -> bool:
    """Whether a closed box within the cube meets a cell that is FULL, or one that is EMPTY."""
    for axis in range(len(low)):
        trail[_AXES + axis, 0], trail[_AXES + axis, 1] = -1.0, 1.0
    depth = 0
    trail[0, 0], trail[0, 1] = 0, 0  # the row of the tree, and how many halves are done
    while depth >= 0:
        axis, side = tree.axes[depth], int(trail[depth, 1])
        ends, saved = trail[_AXES + axis], trail[DEEPEST + depth]
        if side == 0:
            saved[0], saved[1] = ends[0], ends[1]
        ends[0], ends[1] = saved[0], saved[1]
        if side == 2:
            depth -= 1
            continue
        trail[depth, 1] += 1
        middle = 0.5 * (ends[0] + ends[1])
        if (low[axis] > middle) if side == 0 else (high[axis] < middle):
            continue
        half = tree.halves[int(trail[depth, 0]), side]
        if half == kind:
            return True
        if half > 0:
            ends[1 - side] = middle
            depth += 1
            trail[depth, 0], trail[depth, 1] = half, 0
    return False


def meet_each(
    tree: Tree, lows: np.ndarray, highs: np.ndarray, trail: np.ndarray, found: np.ndarray
) -> None:
    for k in range(len(found)):
        found[k] = meets(tree, lows[k], highs[k], FULL, trail)


def fill(
    halves: np.ndarray, rows: int, codes: np.ndarray, depths: np.ndarray, path: np.ndarray
) -> int:
    """Add cells. Returns the rows now in use, or 0 if a cell overlaps one that is there."""
    for k in range(len(codes)):
        path[0], last = 0, depths[k] - 1
        for depth in range(last + 1):
            side = (codes[k] >> (last - depth)) & 1
            half = halves[path[depth], side]
            if half == FULL or (depth == last and half != EMPTY):
                return 0
            if half == EMPTY:
                half = halves[path[depth], side] = FULL if depth == last else rows
                rows += depth < last
            path[depth + 1] = half
        for depth in range(last, 0, -1):
            if halves[path[depth], 0] == FULL and halves[path[depth], 1] == FULL:
                halves[path[depth - 1], (codes[k] >> (last - depth + 1)) & 1] = FULL
    return rows
