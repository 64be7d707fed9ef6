"""Flights of many revolutions, such as a spiral between two orbits.

Their mesh divides the angle, not the time. The rates then keep their place on the mesh, however
the solver changes the orbit. Each number of revolutions has a local optimum of its own.
"""

from dataclasses import replace

import numpy as np
from scipy.integrate import cumulative_trapezoid

from psp_control.simulation.optimum.model.equations import TIME, Equations, at_points
from psp_control.simulation.optimum.model.trajectory import Arc, Trajectory, unwrap
from psp_control.simulation.optimum.starts.guess import Start
from psp_control.simulation.structure.structure import structure_of

FEWEST_REVOLUTIONS = 3  # a mesh in time copes with fewer
_POINTS = 48  # in a revolution of a start


def angles(equations: Equations) -> dict[int, float]:
    """The places in z of the states that the rates read and repeat with, each with its turn."""
    if len(equations.phases) > 1 or equations.problem.delays or equations.discrete:
        return {}
    return structure_of(equations.problem).turns


def on_its_angle(equations: Equations, start: Start) -> Start | None:
    """The same start with an angle as its clock. None unless one turns steadily, many times."""
    arc = start.trajectory.arcs[0]
    for index, turn in angles(equations).items():
        speeds = at_points(equations.phases[0].rates, *arc.points, start.trajectory.free)[:, index]
        steady = (speeds > 0).all() or (speeds < 0).all()
        if steady and np.ptp(arc.z[..., index]) > FEWEST_REVOLUTIONS * turn:
            flight = replace(start.trajectory, arcs=[replace(arc, clock=index)])
            return replace(start, trajectory=flight, near=True, astray=True, turn=turn)
    return None


def with_revolutions(equations: Equations, solution: Trajectory, change: int) -> Start:
    """A start that makes the same progress in so many more revolutions, or fewer.

    Each of its points blends the two points of the solution that have its place in a revolution
    and lie nearest to its share of the flight.
    """
    arc, phase = solution.arcs[0], equations.phases[0]
    known, turn = arc.points[0], angles(equations)[arc.clock]
    first, span = known[0, arc.clock], known[-1, arc.clock] - known[0, arc.clock]
    old = abs(span) / turn
    places = np.linspace(0, old + change, round((old + change) * _POINTS))  # in revolutions
    whole, share = np.divmod(places * (old / places[-1] - 1), 1)

    def sample(revolutions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inside = revolutions + (revolutions < -1e-9) - (revolutions > old + 1e-9)
        passed = (known[:, arc.clock] - first) / span
        z, u = arc.sample(np.interp(inside / old, passed, known[:, TIME]))
        return z, u[:, : len(phase.low)]

    (z, u), (later_z, later_u) = sample(places + whole), sample(places + whole + 1)
    z += share[:, None] * (later_z - z)
    u = unwrap(np.where(share[:, None] < 0.5, u, later_u), phase.turns)
    z[:, arc.clock] = first + np.sign(span) * turn * places
    pace = 1 / at_points(phase.rates, z, u, solution.free)[:, arc.clock]
    z[:, TIME] = cumulative_trapezoid(pace, z[:, arc.clock], initial=0)
    flight = Trajectory([Arc.through(z, u, 2, arc.clock)], solution.free)
    origin = "a revolution more" if change > 0 else "a revolution less"
    return Start(flight, np.zeros(z.shape[1]), origin, near=True, astray=True, turn=turn)
