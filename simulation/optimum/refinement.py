"""Split the mesh where the re-flight parts from the solution, until the two agree."""

import numpy as np

from simulation.optimum.collocation import TRAPEZOID, Mesh, collocate
from simulation.optimum.equations import Equations
from simulation.optimum.program import NoSolution
from simulation.optimum.reflight import refly
from simulation.optimum.scaling import Scales
from simulation.optimum.starts import uniform_mesh
from simulation.optimum.trajectory import Trajectory

MOST_ROUNDS, MOST_NODES = 10, 4000
_NOISE = 1e-9  # errors this small come from IPOPT's tolerance, and no finer mesh removes them


def refine(
    equations: Equations, scales: Scales, coarse: Trajectory, nodes: int, intervals: int | None
) -> Trajectory:
    """Collocate with this many nodes an interval. A given number of intervals is not refined."""
    counts = [len(arc.z) * (5 if nodes == TRAPEZOID else 1) for arc in coarse.arcs]
    mesh = uniform_mesh([intervals or count for count in counts])
    solution = collocate(equations, scales, coarse, mesh, nodes, warm=True)
    goal = 1e-5 if nodes == TRAPEZOID else 1e-6  # of the scales
    last_cost = np.inf
    for _ in range(0 if intervals else MOST_ROUNDS):
        whole, cost = refly(equations, scales, solution), solution.cost(equations)
        miss = max(whole.relative_miss, whole.breach)
        if miss < goal and not whole.fault and abs(cost - last_cost) < 10 * goal * scales.cost:
            break
        local = refly(equations, scales, solution, restart=True)
        errors = [np.minimum(e + b, 1) for e, b in zip(local.errors, local.breaches, strict=True)]
        largest = max(error.max() for error in errors)
        allowed = max(largest * np.clip(goal / (2 * miss + 1e-300), 0.003, 0.3), _NOISE)
        mesh = _split(mesh, errors, allowed, nodes)
        if largest < _NOISE or sum(map(len, mesh)) * (nodes - 1) > MOST_NODES:
            break
        try:
            solution = collocate(equations, scales, solution, mesh, nodes, warm=True)
        except NoSolution:
            break  # the final re-flight decides whether the last solution is good enough
        last_cost = cost
    return solution


def _split(mesh: Mesh, errors: list[np.ndarray], allowed: float, nodes: int) -> Mesh:
    finer = []
    for edges, error in zip(mesh, errors, strict=True):
        parts = np.clip(np.ceil((error / allowed) ** (1 / (nodes + 1))), 1, 4).astype(int)
        place = np.append(0, np.cumsum(parts))
        finer.append(np.interp(np.arange(place[-1] + 1), place, edges))
    return finer
