"""The meshes that the refinement goes through: the first one, and finer ones."""

import numpy as np

from psp_control.simulation.optimum.methods.collocation import TRAPEZOID, graded_edges
from psp_control.simulation.optimum.methods.delayed import has_knots
from psp_control.simulation.optimum.model.equations import Equations
from psp_control.simulation.optimum.model.trajectory import Mesh, Trajectory

_MOMENTS = np.array([0.1, 0.01, 0.001])  # of the first or the last interval


def first_mesh(equations: Equations, coarse: Trajectory, nodes: int, intervals: int | None) -> Mesh:
    """Graded as the coarse mesh is."""
    mesh = []
    for phase, edges in zip(equations.phases, coarse.mesh, strict=True):
        count = intervals or (len(edges) - 1) * (5 if nodes == TRAPEZOID else 1)
        mesh.append(graded_edges(edges, count))
        if intervals or equations.discrete:
            continue
        if equations.reads_controls(phase.ends):
            # A control may jump to its target at the last moment, which no re-flight would reveal.
            mesh[-1] = np.insert(mesh[-1], -1, 1 - (1 - mesh[-1][-2]) * _MOMENTS)
        if equations.delays and not has_knots(equations):
            # A signal may jump where its past begins.
            mesh[-1] = np.insert(mesh[-1], 1, mesh[-1][1] * _MOMENTS[-1])
    return mesh


def split(mesh: Mesh, errors: list[np.ndarray], allowed: float, nodes: int) -> Mesh:
    finer = []
    for edges, error in zip(mesh, errors, strict=True):
        parts = np.clip(np.ceil((error / allowed) ** (1 / (nodes + 1))), 1, 4).astype(int)
        place = np.append(0, np.cumsum(parts))
        finer.append(np.interp(np.arange(place[-1] + 1), place, edges))
    return finer


def bend_losses(solution: Trajectory, sizes: np.ndarray) -> np.ndarray:
    """Between each two knots, roughly what the controls lose by running straight."""
    arc, knots = solution.arcs[0], solution.mesh[0]
    u, widths = arc.sample(knots * arc.edges[-1])[1][:, : len(sizes)] / sizes, np.diff(knots)
    turns = abs(np.diff(np.diff(u, axis=0) / widths[:, None], axis=0)).max(axis=1)
    sags = turns * widths[:-1] * widths[1:] / (widths[:-1] + widths[1:])  # off the neighbours' line
    return np.asarray(np.maximum(np.append(sags, 0), np.append(0, sags)) ** 2 * widths**2)


def between_knots(errors: np.ndarray, edges: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The largest error of the mesh's intervals between each two knots."""
    largest = np.zeros(len(knots) - 1)
    np.maximum.at(largest, np.searchsorted(knots[1:-1], (edges[:-1] + edges[1:]) / 2), errors)
    return largest
