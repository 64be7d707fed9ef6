"""Controls held constant over pieces of free length, flown by RK4 with every step an unknown."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from psp_control.simulation.optimum.model.equations import TIME, Equations, runge_kutta
from psp_control.simulation.optimum.model.trajectory import Arc
from psp_control.simulation.optimum.nlp.program import Program


@dataclass(frozen=True)
class Steps:
    """One step a column. z has one more, for the end."""

    z: ca.MX
    u: ca.MX
    length: ca.MX


def step_function(equations: Equations, number: int) -> ca.Function:
    """(z, u, p, length) -> z one step later."""
    arguments = [equations.z, equations.u, equations.p, ca.SX.sym("length")]
    return ca.Function("step", arguments, [runge_kutta(equations.phases[number].rates, *arguments)])


def add_pieces(
    program: Program,
    number: int,
    guess: Arc,
    edges: np.ndarray,
    controls: ca.MX,
    steps: int,
    longest: float = np.inf,
) -> Steps:
    """Add a phase with one column of `controls` a piece. `edges` guesses when each one starts.

    No piece grows beyond `longest` times the guess's mean length.
    """
    pieces, mean = len(edges) - 1, np.diff(edges).mean()
    times = np.interp(np.arange(pieces * steps + 1) / steps, np.arange(pieces + 1), edges)
    z = program.variable(guess.sample(times)[0], program.scales.z)
    lengths = program.variable(np.diff(edges)[:, None], mean, 1e-4 * mean, longest * mean)
    piece = np.repeat(np.arange(pieces), steps).tolist()
    u, length = controls[:, piece], lengths[:, piece] / steps
    advance = step_function(program.equations, number).map(len(piece))
    program.require_equal(z[:, 1:] - advance(z[:, :-1], u, program.free, length))
    program.require_end(number, z[:, -1], u[:, -1])
    return Steps(z, u, length)


def held_arc(z: np.ndarray, u: np.ndarray) -> Arc:
    """From the states at the ends of the steps and the controls during them, one a row."""
    return Arc(np.stack([z[:-1], z[1:]], axis=1), np.stack([u, u], axis=1))


def step_lengths(arc: Arc) -> np.ndarray:
    return arc.z[:, -1, TIME] - arc.z[:, 0, TIME]
