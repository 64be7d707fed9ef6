"""Tell which coarse solutions are one and the same local optimum."""

from dataclasses import dataclass

import numpy as np

from psp_control.simulation.optimum.checking.verification import refly
from psp_control.simulation.optimum.model.equations import TIME, Equations
from psp_control.simulation.optimum.solution import Optimum
from psp_control.simulation.optimum.starts.coarse import Coarse, cost_on_mesh_of

SAME_COST = 1e-4  # of the cost, for solutions such as mirror images
CLOSE = 0.02  # of the cost and of the states' scales, for one solution on different meshes
_MESH_ERROR = 0.15  # of the cost; solutions further apart are not compared on one mesh
_CHEATING = 0.004  # the mean error of an interval, in scales


@dataclass
class Basin:
    """Coarse solutions that are one and the same."""

    members: list[Coarse]
    cheats: bool  # it owes its cost to what happens between the nodes
    optimum: Optimum | None = None
    rejected: bool = False  # refining it gave nothing that survives a re-flight

    @property
    def leader(self) -> Coarse:
        return min(self.members, key=lambda member: member.cost)

    @property
    def cost(self) -> float:
        return self.optimum.cost if self.optimum else self.leader.cost


def sort_into(basins: list[Basin], coarse: Coarse, equations: Equations) -> None:
    """Add it to the basin that it belongs to, or else to a new one."""
    for basin in basins:
        if any(_same(coarse, member) for member in basin.members):
            basin.members.append(coarse)
            return
    for basin in sorted(basins, key=lambda b: abs(b.leader.cost - coarse.cost))[:2]:
        lower, higher = sorted([basin.leader, coarse], key=lambda member: member.cost)
        if _gap(lower, higher.cost) >= _MESH_ERROR:
            break
        if _gap(lower, cost_on_mesh_of(equations, higher, lower)) <= SAME_COST:
            basin.members.append(coarse)
            return
    pieces = refly(equations, coarse.scales, coarse.solution, restart=True)
    basins.append(Basin([coarse], cheats=not np.concatenate(pieces.errors).mean() < _CHEATING))


def _gap(coarse: Coarse, cost: float) -> float:
    return abs(cost - coarse.cost) / max(abs(coarse.cost), 1e-3 * coarse.scales.cost)


def _same(one: Coarse, other: Coarse) -> bool:
    if one.revolutions and other.revolutions and abs(one.revolutions - other.revolutions) > 0.5:
        return False
    if not SAME_COST < (gap := _gap(one, other.cost)) <= CLOSE:
        return gap <= SAME_COST
    for first, second in zip(one.solution.arcs, other.solution.arcs, strict=True):
        z = [arc.sample(np.linspace(arc.edges[0], arc.edges[-1], 50))[0] for arc in (first, second)]
        if (abs(z[0] - z[1]) > CLOSE * one.scales.z)[:, : TIME + 1].any():
            return False
    return True
