"""Optimise the path itself, as two B-splines, with no integration at all (Jamilnia 2017).

Of the dynamics one equation is left: the thrust that the path asks for has to be the engine's. It
holds at Chebyshev-Lobatto points, since at evenly spaced ones the path cheats in between.
"""

from collections.abc import Callable
from functools import partial

import casadi as ca
import numpy as np
from scipy.interpolate import BSpline

from psp_control.simulation.optimum.methods.flat_outputs import FlatOutputs
from psp_control.simulation.optimum.model.equations import Equations
from psp_control.simulation.optimum.model.scaling import Scales
from psp_control.simulation.optimum.model.trajectory import Arc, Trajectory, unwrap
from psp_control.simulation.optimum.nlp.program import Program
from psp_control.simulation.problem.model import middle

PIECES, DEGREE = 10, 5  # 15 control points a spline
_NODES, _INTERVALS = 4, 4  # of the result, in each piece

Flight = Callable[[np.ndarray], tuple[ca.MX, ca.MX]]  # fractions of a phase -> z, (cos, sin)


def solve_flat(
    equations: Equations,
    outputs: list[FlatOutputs],
    scales: Scales,
    coarse: Trajectory,
    pieces: int | None,
) -> Trajectory:
    pieces = pieces or PIECES
    program = Program(equations, scales, coarse.free)
    count = pieces + DEGREE
    chebyshev = (1 - np.cos(np.linspace(0, np.pi, count))) / 2
    dense = np.linspace(0, 1, pieces * _INTERVALS * (_NODES - 1) + 1)
    end, results = equations.initial(program.free), []
    for number, (flat, guess) in enumerate(zip(outputs, coarse.arcs, strict=True)):
        end = equations.phases[number].enter(end, 0, program.free)
        flight = _add_splines(program, flat, guess, end, pieces)
        z, direction = flight(chebyshev)
        linked = flat.positions + flat.velocities
        names = [f"the start of {equations.names[i]}" for i in linked]
        program.require(names, (z[:, 0] - end)[linked], 0, 0, scales.z[linked])
        program.require(["the size of the thrust"], ca.sum1(direction**2), 1, 1, 1)
        angle = partial(_angle, equations, number)
        _require_limits(program, number, z, angle(direction))
        end = z[:, -1]
        program.require_end(number, end, angle(direction)[-1], limit_time=number > 0)
        z, direction = flight(dense)
        results += [z, angle(direction)]
    free, *found = program.solve(program.cost(end), [program.free, *results], warm=True)
    arcs = [
        Arc.through(z, unwrap(u, np.array([2 * np.pi])), _NODES)
        for z, u in zip(found[::2], found[1::2], strict=True)
    ]
    return Trajectory(arcs, free.ravel(), *program.size)


def _add_splines(
    program: Program, flat: FlatOutputs, guess: Arc, start: ca.MX, pieces: int
) -> Flight:
    knots = np.pad(np.linspace(0, 1, pieces + 1), DEGREE, mode="edge")
    basis = BSpline(knots, np.eye(pieces + DEGREE), DEGREE)
    fitted, (first, last) = np.linspace(0, 1, 10 * pieces), guess.edges[[0, -1]]
    path = guess.sample(first + fitted * (last - first))[0][:, flat.positions]
    points = program.variable(
        np.linalg.lstsq(basis(fitted), path)[0], program.scales.z[flat.positions]
    )
    longest = program.equations.problem.max_time
    duration = program.variable(np.array([[last - first]]), last - first, 0, 1.000001 * longest)

    def flight(fractions: np.ndarray) -> tuple[ca.MX, ca.MX]:
        derivatives = [
            ca.mtimes(points, ca.sparsify(ca.DM(basis(fractions, order).T))) / duration**order
            for order in range(3)
        ]
        elapsed = duration * ca.DM(fractions).T
        return flat.flight.map(len(fractions))(start, elapsed, *derivatives, program.free)

    return flight


def _angle(equations: Equations, number: int, direction: ca.MX) -> ca.MX:
    """The control, within half a turn of the middle of its bounds."""
    phase = equations.phases[number]
    centre = middle(phase.phase.controls[0])
    cos, sin = direction[0, :], direction[1, :]
    across = sin * np.cos(centre) - cos * np.sin(centre)
    return centre + ca.atan2(across, cos * np.cos(centre) + sin * np.sin(centre))


def _require_limits(program: Program, number: int, z: ca.MX, angle: ca.MX) -> None:
    """The bounds of the angle and the path constraints. The event is left to the re-flight."""
    phase = program.equations.phases[number]
    if phase.high[0] - phase.low[0] < 2 * np.pi:
        program.require(["the bounds of the control"], angle, phase.low, phase.high, 1)
    rows = list(range(len(phase.phase.constraints)))
    values = phase.path.function.map(z.size2())(z, angle, program.free)
    names = [f"'{phase.path.names[row]}' along the way" for row in rows]
    bounds = phase.path.low[rows], phase.path.high[rows], program.scales.path[number][rows]
    program.require(names, values[rows, :], *bounds)
