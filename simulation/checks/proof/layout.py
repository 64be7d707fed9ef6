"""What the compiled code and Python share: operations, records and the rows of the work arrays.

Rounding is outward by midpoint and radius: every computed centre comes with a bound on its
rounding error, which is added to the radius.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

OPTIONS = {"error_model": "numpy", "_nrt": False}  # no allocation, and so no reference counts
internal = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)
# LLVM optimises all that a function calls once more, so a thin wrapper compiles faster as text.
inlined = njit(inline="always", **OPTIONS)

# 2048 half units in the last place. The longest chain of operations, a series of 16 products of
# 64 terms, loses under 1300 of them, and the C library's functions lose a few.
ROUNDING = 2.0**-42
ROOT_ROUNDING = 2.0**-20  # the same, after a square root
TINY = 1e-100  # covers underflow, even of squares
HUGE = 1e100  # a larger value counts as not finite, so that no product overflows

# Operations. A row of `Tape.operations` is: operation, result, x, y, z, whether its range is read.
(
    CONSTANT,  # the row's number
    SUM,  # x + number y
    PRODUCT,
    GATED,  # x y, but 0 where x is exactly 0, whatever y is
    EXTREME,  # the larger if the number is 1, the smaller if it is -1
    WHERE,  # x if z > 0, y if z < 0, and else anything between them; it leans by the number
    JUMP,  # 0 if x has one exact value, and else unbounded: the slope of a step
    UNIT,  # x, which is known to be within [-1, 1] even where its formula is 0/0
    FLOOR,
    POWER,  # x to the number
    ABS,
    EXP,
    LOG,
    SIN,
    ASIN,
    ATAN,
    TANH,
) = range(17)

# Sections of a loop's tape. The flow gives the rates and then the constraints' margins.
# They are NumPy's integers, since numba would compile a function anew for each plain one.
_SECTIONS: Any = np.arange(8)
CONSTANTS, FIRST_SAMPLE, SAMPLE, FLOW, STEP, SAMPLE_JACOBIAN, FLOW_JACOBIAN, STEP_JACOBIAN = (
    _SECTIONS
)

# In `Work.values`. A node is CENTRE + gradient.(variables - MIDDLE), to within ERROR, and it
# is between LOW and HIGH. BULK bounds the sum of the linear terms' magnitudes.
CENTRE, ERROR, LOW, HIGH, BULK, COLUMNS = range(6)

# Rows of `Work.vectors`, and planes of `Work.matrices`. The set that is flown is
#     POINT + GENERATORS' [-1, 1]^n + an ellipsoid whose support is sqrt(a' SHAPE a).
# Formulas are bounded over that set moved to MIDDLE, plus [-1, 1] SWEEP, plus the box PAD.
(
    POINT,
    MIDDLE,
    SWEEP,
    PAD,
    RADIUS,  # of all that, along each variable
    ABOUT,  # the rates are RATE + LINEAR (variables - ABOUT), to within RATE_ERROR
    RATE,
    RATE_ERROR,
    ADDED,  # the box of errors that a step adds
    LEAST,  # the box that holds all of a flight
    MOST,
    SPARE,  # and the rows after it
) = range(12)
VECTORS = SPARE + 6
GENERATORS, SHAPE, LINEAR, MAP, SERIES, TERM, SCRATCH, MATRICES = range(8)

EMPTY, FULL = 0, -1  # a half of a cell in `Tree.halves`, unless it is the number of a further row
DEEPEST = 52  # halvings of a cell, whose code then still fits a number of JSON
FAILED, UNFINISHED, ARRIVED = range(3)  # how a flight ends


class Tape(NamedTuple):
    operations: np.ndarray
    numbers: np.ndarray  # one for each operation
    sections: np.ndarray  # the first operation, the one past the last, and the count of results
    results: np.ndarray  # the nodes that each section gives


class Model(NamedTuple):
    order: int  # the plant's states, which come first
    leg: float  # the law's period, or a short time if it is continuous
    sampled: bool
    discrete: bool
    linear: bool  # whether the rates are, so that long steps lose nothing
    most_legs: int
    most_steps: int
    scale: np.ndarray  # of the plant's states
    weights: np.ndarray  # the quadratic form in which the ellipsoid of errors is kept small


class Tree(NamedTuple):
    """A union of cells of the cube [-1, 1]^k. Each depth halves one axis."""

    halves: np.ndarray
    axes: np.ndarray  # by depth


class Goal(NamedTuple):
    """Proved so far: |shape (z - equilibrium)| <= radius, and the tree's cells of the box."""

    equilibrium: np.ndarray
    shape: np.ndarray
    radius: float
    tree: Tree
    origin: np.ndarray  # of the box
    half_widths: np.ndarray


class Work(NamedTuple):
    """One thread's memory."""

    gradients: np.ndarray  # by node and variable
    values: np.ndarray  # by node
    vectors: np.ndarray
    matrices: np.ndarray
    trail: np.ndarray  # of a walk down a tree
