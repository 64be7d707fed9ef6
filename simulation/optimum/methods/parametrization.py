"""Control parametrisation with time scaling and the constraint transcription (Shan et al. 2009).

The controls are constant over pieces whose lengths are unknowns too. Each path constraint g >= 0
becomes one smooth inequality, integral of G(g) dt + tau >= 0.
"""

import math

import casadi as ca
import numpy as np

from psp_control.simulation.optimum.checking.verification import ALLOWED_BREACH, refly
from psp_control.simulation.optimum.methods.shooting import Steps, add_pieces, held_arc
from psp_control.simulation.optimum.model.corners import BLUNTEST, rounded
from psp_control.simulation.optimum.model.equations import TIME, Equations
from psp_control.simulation.optimum.model.scaling import Scales
from psp_control.simulation.optimum.model.trajectory import Trajectory
from psp_control.simulation.optimum.nlp.program import Program

PIECES = 30
_LONGEST = 4  # times the mean piece; a longer one would profit from the error of its RK4 steps
_MOST_ROUNDS, _MOST_STEPS = 7, 4000


def parametrize(
    equations: Equations, scales: Scales, coarse: Trajectory, pieces: int | None
) -> Trajectory:
    counts = [pieces or max(PIECES, len(arc.z)) for arc in coarse.arcs]
    mesh = [
        np.interp(np.linspace(0, len(arc.z), count + 1), np.arange(len(arc.z) + 1), arc.edges)
        for arc, count in zip(coarse.arcs, counts, strict=True)
    ]
    steps = math.ceil(6 * sum(len(arc.z) for arc in coarse.arcs) / sum(counts))
    # The paper's values, here for g as a fraction of its size and t as a fraction of the flight
    epsilon, tau, solution = 0.01, 0.0025, coarse
    for number in range(1, _MOST_ROUNDS + 1):
        smooth = rounded(equations, scales, solution, BLUNTEST / 4**number)
        solution = _solve(smooth, scales, solution, mesh, steps, epsilon, tau)
        mesh = [arc.edges[::steps] for arc in solution.arcs]
        flown = refly(equations, scales, solution)
        inexact = flown.relative_miss > 1e-5 and 2 * steps * sum(counts) <= _MOST_STEPS
        if not inexact and flown.breach <= ALLOWED_BREACH:
            break
        if inexact:
            steps *= 2
        if flown.breach > ALLOWED_BREACH:
            epsilon, tau = epsilon / 3, tau / 10
    return solution


def smoothed_violation(g: ca.MX, epsilon: float) -> ca.MX:
    """G: min(g, 0), with its corner rounded off over |g| < epsilon."""
    rounded = -(ca.fmin(g - epsilon, 0) ** 2) / (4 * epsilon)
    return ca.if_else(g < -epsilon, g, rounded)


def _solve(
    equations: Equations,
    scales: Scales,
    guess: Trajectory,
    mesh: list[np.ndarray],
    steps: int,
    epsilon: float,
    tau: float,
) -> Trajectory:
    program = Program(equations, scales, guess.free)
    end, unevenness, outputs = equations.initial(program.free), 0, []
    for number, (arc, edges) in enumerate(zip(guess.arcs, mesh, strict=True)):
        phase = equations.phases[number]
        controls = program.controls(number, arc.sample((edges[:-1] + edges[1:]) / 2)[1])
        flown = add_pieces(program, number, arc, edges, controls, steps, _LONGEST)
        program.require_equal(flown.z[:, 0] - phase.enter(end, 0, program.free))
        _transcribe_path(program, number, flown, epsilon, tau)
        end = flown.z[:, -1]
        unevenness += ca.sumsqr(flown.length / scales.z[TIME]) * flown.length.numel()
        outputs += [flown.z, flown.u]
    # Neighbours with the same control can share their time in any way. The small term picks one.
    objective = program.cost(end) + 1e-7 * unevenness
    free, *found = program.solve(objective, [program.free, *outputs], warm=True, iterations=1000)
    arcs = [held_arc(z, u) for z, u in zip(found[::2], found[1::2], strict=True)]
    return Trajectory(arcs, free.ravel(), *program.size)


def _transcribe_path(
    program: Program, number: int, flown: Steps, epsilon: float, tau: float
) -> None:
    path, count = program.equations.phases[number].path, flown.length.numel()
    values = path.function.map(count)(flown.z[:, :-1], flown.u, program.free)
    for row, name in enumerate(path.names):
        for sign, bound in ((1, path.low[row]), (-1, path.high[row])):
            if np.isinf(bound):
                continue
            g = sign * (values[row, :] - bound) / program.scales.path[number][row]
            gains = smoothed_violation(g, epsilon) * flown.length / program.scales.z[TIME]
            # Summing step by step, through unknowns, keeps the Jacobian sparse.
            integral = program.variable(np.zeros((count, 1)), tau)
            label = [f"'{name}' along the way"]
            program.require(label, ca.diff(ca.horzcat(0, integral), 1, 1) - gains, 0, 0, epsilon)
            program.require(label, integral[-1], -tau, np.inf, tau)
