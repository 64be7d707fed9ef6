"""Choose how widely to round each corner that a trajectory comes near."""

import numpy as np

from psp_control.psp.formula.nodes import Call
from psp_control.simulation.optimum.model.equations import Equations, at_points
from psp_control.simulation.optimum.model.rounding import Widths, distance, is_lookup
from psp_control.simulation.optimum.model.scaling import Scales, sizes_along
from psp_control.simulation.optimum.model.trajectory import Trajectory

# Widths, as fractions of how far a corner's argument moves. The solver goes from one to the other.
BLUNTEST, SHARPEST = 1e-2, 1e-7
_NEAR = 0.5  # of the same; a corner further from the whole trajectory stays as it is


def rounded(
    equations: Equations, scales: Scales, trajectory: Trajectory, bluntness: float
) -> Equations:
    """The very same equations if there is nothing to round."""
    tables: Widths = {corner: bluntness for corner in equations.corners if is_lookup(corner)}
    others = [corner for corner in equations.corners if corner not in tables]
    widths = {**tables, **_widths(equations, others, scales, trajectory, bluntness)}
    return equations.with_widths(widths) if widths else equations


def _widths(
    equations: Equations,
    corners: list[Call],
    scales: Scales,
    trajectory: Trajectory,
    bluntness: float,
) -> Widths:
    if not corners:
        return {}
    function = equations.function(equations.symbolic(map(distance, corners)))
    z, u = trajectory.points
    sizes = sizes_along(equations, function, scales.z, scales.u, z, u, trajectory.free)
    values = abs(at_points(function, z, u, trajectory.free))
    nearest = np.where(np.isnan(values), np.inf, values).min(axis=0)
    return {
        corner: bluntness * size
        for corner, size, gap in zip(corners, sizes, nearest, strict=True)
        if gap < _NEAR * size
    }
