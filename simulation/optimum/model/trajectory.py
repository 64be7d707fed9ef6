"""A trajectory as every method returns it: polynomials, one for each mesh interval."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from psp_control.simulation.optimum.model.equations import TIME, Equations, at_points

Mesh = list[np.ndarray]  # for each phase, the edges of its intervals, from 0 to 1
_NEWTON_STEPS = 4


@dataclass(frozen=True)
class Arc:
    """One phase. Both arrays are indexed [interval, node, variable], with nodes at both ends."""

    z: np.ndarray
    u: np.ndarray
    clock: int = TIME  # the element of z that a mesh divides; it rises or falls steadily

    @classmethod
    def through(cls, z: np.ndarray, u: np.ndarray, nodes: int, clock: int = TIME) -> "Arc":
        """From a chain of points, where each interval shares its last node with the next."""
        index = np.arange(0, len(z) - 1, nodes - 1)[:, None] + np.arange(nodes)
        return cls(z[index], u[index], clock)

    @property
    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """z and u at all nodes, one a row."""
        return np.concatenate(list(self.z)), np.concatenate(list(self.u))

    @property
    def edges(self) -> np.ndarray:
        return np.append(self.z[:, 0, TIME], self.z[-1, -1, TIME])

    @property
    def fractions(self) -> np.ndarray:
        """The edges on the arc's clock, from 0 to 1."""
        edges = np.append(self.z[:, 0, self.clock], self.z[-1, -1, self.clock])
        return np.asarray((edges - edges[0]) / (edges[-1] - edges[0]))

    @cached_property
    def control_polynomials(self) -> np.ndarray:
        """Coefficients of rising powers of the fraction of the interval passed on the clock."""
        return self._polynomials(self.u)

    def sample(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        edges = self.edges
        index = np.searchsorted(edges[1:-1], times, side="right")
        fraction = (times - edges[index]) / np.diff(edges)[index]
        if self.clock != TIME:
            fraction = self._on_the_clock(index, times, fraction)
        powers = fraction[:, None, None] ** np.arange(self.z.shape[1])[:, None]
        z, u = self._polynomials(self.z)[index], self.control_polynomials[index]
        return (powers * z).sum(axis=1), (powers * u).sum(axis=1)

    def resampled(self, nodes: int) -> "Arc":
        """The same polynomials, at this many evenly spaced nodes an interval."""
        powers = np.linspace(0, 1, nodes)[:, None] ** np.arange(self.z.shape[1])
        return Arc(
            powers @ self._polynomials(self.z), powers @ self.control_polynomials, self.clock
        )

    def _on_the_clock(self, index: np.ndarray, times: np.ndarray, near: np.ndarray) -> np.ndarray:
        """The fractions of these intervals at which it is these times, by Newton's method."""
        time = self._polynomials(self.z)[index, :, TIME].T
        for _ in range(_NEWTON_STEPS):
            late = polyval(near, time, tensor=False) - times
            near = np.clip(near - late / polyval(near, polyder(time), tensor=False), 0, 1)
        return near

    def _polynomials(self, values: np.ndarray) -> np.ndarray:
        elapsed = self.z[:, :, self.clock] - self.z[:, :1, self.clock]
        powers = (elapsed / elapsed[:, -1:])[:, :, None] ** np.arange(self.z.shape[1])
        return np.linalg.solve(powers, values)


@dataclass(frozen=True)
class Trajectory:
    arcs: list[Arc]
    free: np.ndarray
    variables: int = 0  # the size of the program that gave it
    constraints: int = 0
    details: dict[str, Any] = field(default_factory=dict)
    # That on which collocation solved it, which may differ from the one asked for.
    mesh: Mesh = field(default_factory=list)

    @property
    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """z and u at the nodes of all phases, one a row."""
        z, u = zip(*(arc.points for arc in self.arcs), strict=True)
        return np.vstack(z), np.vstack(u)

    def cost(self, equations: Equations) -> float:
        last = self.arcs[-1]
        return at_points(equations.cost, last.z[-1, -1], last.u[-1, -1], self.free).item()


def unwrap(u: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """Take whole turns out of the angles, so that they can be interpolated."""
    u = u.copy()
    for index in np.flatnonzero(turns):
        u[:, index] = np.unwrap(u[:, index], period=turns[index])
    return u
