"""Direct collocation at Lobatto nodes, on one mesh. Two nodes an interval is the trapezoid rule."""

from functools import partial

import casadi as ca
import numpy as np
from numpy.polynomial import Legendre

from psp_control.simulation.optimum.methods.delayed import add_delays, solve_with_delays
from psp_control.simulation.optimum.model.dead_time import Pattern
from psp_control.simulation.optimum.model.equations import (
    RUNNING_COST,
    TIME,
    Equations,
    PhaseEquations,
)
from psp_control.simulation.optimum.model.scaling import Scales
from psp_control.simulation.optimum.model.trajectory import Arc, Trajectory, unwrap
from psp_control.simulation.optimum.nlp.program import ITERATIONS, SHORTEST, Program

Mesh = list[np.ndarray]  # for each phase, the edges of its intervals, from 0 to 1

HIGH_ORDER, TRAPEZOID = 4, 2  # nodes an interval; of order 6 and 2
_ELASTIC_COST = 0.01  # the weight of the cost beside the squared misses, both in scales


def lobatto(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes in [0, 1], and the weights that integrate from 0 to each (one node a row)."""
    inner = Legendre.basis(nodes - 1, domain=[0, 1]).deriv().roots()
    places, powers = np.concatenate([[0], inner, [1]]), np.arange(nodes)
    integrals = places[:, None] ** (powers + 1) / (powers + 1)
    return places, integrals @ np.linalg.inv(places[:, None] ** powers)


def graded_edges(points: np.ndarray, count: int) -> np.ndarray:
    """The edges, from 0 to 1, of so many intervals, which are short where the points are dense."""
    edges = np.interp(np.linspace(0, len(points) - 1, count + 1), np.arange(len(points)), points)
    return (edges - edges[0]) / (edges[-1] - edges[0])


def collocate(
    equations: Equations,
    scales: Scales,
    guess: Trajectory,
    mesh: Mesh,
    nodes: int,
    smoothing: float,
    warm: bool,
    iterations: int = ITERATIONS,
    elastic: bool = False,
) -> Trajectory:
    """`smoothing` weighs the squared steps of the controls, as a fraction of the cost's size.

    If `elastic`, the targets are only approached, which is possible from any flight.
    """
    solve = partial(_solve, equations, scales, nodes, smoothing, iterations, elastic)
    if not equations.delays:
        return solve(guess, mesh, warm)
    return solve_with_delays(equations, solve, guess, mesh[0], warm)


def _solve(
    equations: Equations,
    scales: Scales,
    nodes: int,
    smoothing: float,
    iterations: int,
    elastic: bool,
    guess: Trajectory,
    mesh: Mesh,
    warm: bool,
    pattern: Pattern | None = None,
) -> Trajectory:
    program = Program(equations, scales, guess.free)
    end, roughness, misses, outputs = equations.initial(program.free), 0, 0, []
    for number, (arc, edges) in enumerate(zip(guess.arcs, mesh, strict=True)):
        z, u, gains = _add_phase(program, number, arc, edges, nodes, pattern)
        start = equations.phases[number].enter(end, 0, program.free)
        program.require_equal((z[:, 0] - start)[:RUNNING_COST])
        totals, before = gains[:, nodes - 2 :: nodes - 1], end[RUNNING_COST]
        end = ca.vertcat(z[:RUNNING_COST, -1], before + ca.sum2(totals))
        earlier = ca.repmat(ca.cumsum(totals, 1) - totals, nodes - 1).reshape((1, -1))
        z = ca.vertcat(z[:RUNNING_COST, :], before + ca.horzcat(0, earlier + gains))
        if elastic:
            misses += program.allow_end(number, end, u[:, -1], arc, guess.free)
        else:
            program.require_end(number, end, u[:, -1])
        roughness += _roughness(u, scales.u, equations.phases[number].turns)
        outputs += [z, u]
    objective = program.cost(end, u[:, -1]) * (_ELASTIC_COST if elastic else 1)
    objective += misses + smoothing * roughness
    free, *found = program.solve(objective, [program.free, *outputs], warm, iterations)
    arcs = [
        Arc.through(z, unwrap(u, phase.turns), nodes)
        for phase, z, u in zip(equations.phases, found[::2], found[1::2], strict=True)
    ]
    return Trajectory(arcs, free.ravel(), *program.size)


def _roughness(u: ca.MX, scales: np.ndarray, turns: np.ndarray) -> ca.MX:
    """The squared steps. Those of an angle are chords, so that a whole turn costs nothing."""
    total = ca.MX(0)
    for row, (scale, turn) in enumerate(zip(scales, turns, strict=True)):
        steps = u[row, 1:] - u[row, :-1]
        total += ca.sumsqr((turn / np.pi * ca.sin(steps * np.pi / turn) if turn else steps) / scale)
    return total


def _add_phase(
    program: Program,
    number: int,
    guess: Arc,
    edges: np.ndarray,
    nodes: int,
    pattern: Pattern | None,
) -> tuple[ca.MX, ca.MX, ca.MX]:
    """z and u at the nodes, and the running cost from the start of its interval to each later one.

    That cost is no unknown, and 0 in z: as a sum it keeps a convex problem convex.
    """
    equations, scales = program.equations, program.scales
    phase, clock = equations.phases[number], equations.clock
    places, weights = lobatto(nodes)
    fractions = np.append(edges[:-1, None] + np.diff(edges)[:, None] * places[:-1], 1)

    known = guess.points[0]
    length = known[-1, clock] - known[0, clock]
    passed = (known[:, clock] - known[0, clock]) / length
    guess_z, guess_u = guess.sample(np.interp(fractions, passed, known[:, TIME]))
    z = program.variable(guess_z[:, :RUNNING_COST], scales.z[:RUNNING_COST])
    z = ca.vertcat(z, ca.MX(1, len(fractions)))
    u = program.variable(np.clip(guess_u, phase.low, phase.high), scales.u, phase.low, phase.high)
    if pattern is None:
        lengths = length * program.variable(np.ones((1, 1)), 1, low=SHORTEST)
    else:
        lengths = add_delays(program, pattern, places, z, u)

    rates = phase.rates(equations.z, equations.u, equations.p)
    slopes = equations.function(rates / rates[clock]).map(len(fractions))(z, u, program.free)
    first = np.arange(len(fractions) - 1) // (nodes - 1) * (nodes - 1)  # of each node's interval
    integrate = ca.DM.triplet(
        (first[:, None] + np.arange(nodes)).ravel().tolist(),
        np.repeat(np.arange(len(first)), nodes).tolist(),
        ca.DM((np.diff(edges)[:, None, None] * weights[1:]).ravel()),
        len(fractions),
        len(first),
    )
    change = ca.mtimes(slopes, integrate) * lengths
    program.require_equal((z[:, 1:] - z[:, first.tolist()] - change)[:RUNNING_COST, :])

    path = phase.path
    values = path.function.map(len(fractions))(z, u, program.free)
    symbolic = path.function(equations.z, equations.u, equations.p)
    steered = ca.which_depends(symbolic, ca.vertcat(equations.u, equations.p), 1, True)
    settled = _settled_by_the_end(equations, phase)
    for row, name in enumerate(path.names):
        # The event is fixed at both ends already, and a second condition there is degenerate.
        # So is one on states that start or end at its limit. The re-flight checks those nodes.
        first_node = int(number == 0 and not steered[row])
        last_node = len(fractions) - int(settled[row])
        inside = values[row, 1:-1] if name == "end.when" else values[row, first_node:last_node]
        bounds = path.low[row], path.high[row], scales.path[number][row]
        program.require([f"'{name}' along the way"], inside, *bounds)
    return z, u, change[RUNNING_COST, :]


def _settled_by_the_end(equations: Equations, phase: PhaseEquations) -> np.ndarray:
    """For each path constraint, whether all that it reads has a given value at the end."""
    arguments = equations.z, equations.u, equations.p

    def reads(function: ca.Function) -> np.ndarray:
        pattern = ca.jacobian_sparsity(function(*arguments), ca.vertcat(*arguments))
        return ca.DM(pattern, 1).full() > 0

    ends = reads(phase.ends.function)
    given = ends[(phase.ends.low == phase.ends.high) & (ends.sum(axis=1) == 1)].any(axis=0)
    return np.asarray(~(reads(phase.path.function) & ~given).any(axis=1))
