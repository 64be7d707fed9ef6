"""Direct collocation at Lobatto nodes, on one mesh. Two nodes an interval is the trapezoid rule."""

from functools import partial

import casadi as ca
import numpy as np
from numpy.polynomial import Legendre

from psp_control.simulation.optimum.methods.constraints import (
    pinned_times,
    require_at_window_ends,
    require_constraints,
    windows_met,
    with_edges_at,
)
from psp_control.simulation.optimum.methods.delayed import (
    add_delays,
    controls_on_knots,
    solve_with_delays,
)
from psp_control.simulation.optimum.methods.sampled import add_samples
from psp_control.simulation.optimum.methods.shooting import held_arc
from psp_control.simulation.optimum.model.dead_time import Pattern, node_places
from psp_control.simulation.optimum.model.equations import (
    RUNNING_COST,
    TIME,
    Equations,
)
from psp_control.simulation.optimum.model.scaling import Scales
from psp_control.simulation.optimum.model.trajectory import Arc, Mesh, Trajectory, unwrap
from psp_control.simulation.optimum.nlp.program import ITERATIONS, SHORTEST, Program

HIGH_ORDER, TRAPEZOID = 4, 2  # nodes an interval; of order 6 and 2
_ELASTIC_COST = 0.01  # the weight of the cost beside the squared misses, both in scales
_MOST_PASSES = 3  # to find which windows of the constraints the flight meets


def lobatto(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes in [0, 1], and the weights that integrate from 0 to each (one node a row)."""
    inner = Legendre.basis(nodes - 1, domain=[0, 1]).deriv().roots().real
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
    for _ in range(_MOST_PASSES):
        if equations.delays:
            found = solve_with_delays(equations, solve, guess, mesh[0], warm)
        else:
            found = solve(guess, mesh, warm)
        if windows_met(equations, found.arcs) == windows_met(equations, guess.arcs):
            break
        guess = found
    return found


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
        start = equations.phases[number].enter(end, 0, program.free)
        if equations.discrete:
            z, u, end = add_samples(program, arc, len(edges) - 1)
        else:
            z, u, end = add_phase(program, number, arc, edges, nodes, pattern, end[RUNNING_COST])
        program.require_equal((z[:, 0] - start)[:RUNNING_COST])
        if elastic:
            misses += program.allow_end(number, end, u[:, -1], arc, guess.free)
        else:
            program.require_end(number, end, u[:, -1])
        roughness += roughness_of(u, scales.u, equations.phases[number].turns)
        outputs += [z, u]
    objective = program.cost(end, u[:, -1]) * (_ELASTIC_COST if elastic else 1)
    objective += misses + smoothing * roughness
    free, *found = program.solve(objective, [program.free, *outputs], warm, iterations)
    arcs = []
    for phase, arc, z, u in zip(equations.phases, guess.arcs, found[::2], found[1::2], strict=True):
        u = unwrap(u, phase.turns)
        arcs.append(held_arc(z, u) if equations.discrete else Arc.through(z, u, nodes, arc.clock))
    if pattern and pattern.knots is not None:
        mesh = [pattern.knots / pattern.knots[-1]]
    elif (
        pattern
        or equations.discrete
        or any(
            len(pinned_times(equations, *own))
            for own in zip(equations.phases, guess.arcs, strict=True)
        )
    ):
        mesh = [arc.fractions for arc in arcs]
    return Trajectory(arcs, free.ravel(), *program.size, mesh=mesh)


def roughness_of(u: ca.MX, scales: np.ndarray, turns: np.ndarray) -> ca.MX:
    """The squared steps. Those of an angle are chords, so that a whole turn costs nothing."""
    total = ca.MX(0)
    for row, (scale, turn) in enumerate(zip(scales, turns, strict=True)):
        steps = u[row, 1:] - u[row, :-1]
        total += ca.sumsqr((turn / np.pi * ca.sin(steps * np.pi / turn) if turn else steps) / scale)
    return total


def add_phase(
    program: Program,
    number: int,
    guess: Arc,
    edges: np.ndarray,
    nodes: int,
    pattern: Pattern | None,
    spent: ca.MX | float,
) -> tuple[ca.MX, ca.MX, ca.MX]:
    """z and u at the nodes, and z at the end. `spent` is the running cost of the phases before.

    The running cost is no unknown: as a sum it keeps a convex problem convex.
    """
    equations, scales = program.equations, program.scales
    phase, clock = equations.phases[number], guess.clock
    places, weights = lobatto(nodes)
    known = guess.points[0]
    length = known[-1, clock] - known[0, clock]
    passed = (known[:, clock] - known[0, clock]) / length
    pins = np.empty(0) if pattern else pinned_times(equations, phase, guess)
    pinned = np.interp(pins, known[:, TIME], passed)
    edges = with_edges_at(edges, pinned)
    fractions = node_places(edges, places)
    times = np.interp(fractions, passed, known[:, TIME])

    guess_z, guess_u = guess.sample(times)
    z = program.variable(guess_z[:, :RUNNING_COST], scales.z[:RUNNING_COST])
    z = ca.vertcat(z, ca.MX(1, len(fractions)))
    if pattern and pattern.knots is not None:
        u = controls_on_knots(program, pattern, places, guess_u)
    else:
        u = program.controls(number, guess_u)
    if pattern:
        lengths = add_delays(program, pattern, places, z, u)
        require_at_window_ends(program, z, u, pattern.edges, places)
        times = node_places(pattern.edges, places)
    else:
        lengths = length * _stretches(program, z, np.searchsorted(fractions, pinned), pins)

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

    require_constraints(program, number, z, u, times)

    gains = change[RUNNING_COST, :]  # from the start of each node's interval
    totals = gains[:, nodes - 2 :: nodes - 1]
    earlier = ca.repmat(ca.cumsum(totals, 1) - totals, nodes - 1).reshape((1, -1))
    states = z[:RUNNING_COST, :]
    end = ca.vertcat(states[:, -1], spent + ca.sum2(totals))  # its slopes need no cumulative sum
    return ca.vertcat(states, spent + ca.horzcat(0, earlier + gains)), u, end


def _stretches(program: Program, z: ca.MX, pinned: np.ndarray, times: np.ndarray) -> ca.MX:
    """By how much the mesh is stretched before each node. The `pinned` ones keep their times."""
    stretches = program.variable(np.ones((len(times) + 1, 1)), 1, low=SHORTEST)
    if not len(times):
        return stretches
    late = z[TIME, pinned.tolist()] - ca.DM(times).T
    program.require(["the window of a constraint"], late, 0, 0, program.scales.z[TIME])
    part = np.searchsorted(pinned, np.arange(1, z.size2()))
    return ca.repmat(stretches[:, part.tolist()], z.size1(), 1)
