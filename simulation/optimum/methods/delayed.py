"""Solve a problem with delays, on a mesh that repeats with them wherever the flight ends.

The end is free to move within one period: the intervals before that place in each period stretch,
and the others shrink. To move further it takes another mesh.
"""

from collections.abc import Callable

import casadi as ca
import numpy as np

from psp_control.simulation.optimum.model.dead_time import (
    Pattern,
    interpolation,
    knotted,
    node_places,
    recall,
    repeating,
    repeats,
)
from psp_control.simulation.optimum.model.equations import Equations
from psp_control.simulation.optimum.model.trajectory import Trajectory
from psp_control.simulation.optimum.nlp.program import SHORTEST, NoSolution, Program

Solve = Callable[[Trajectory, list[np.ndarray], bool, Pattern], Trajectory]

_MARGIN = 0.05  # of a period, which a free end keeps from the ends of its period at first
_MOST_MOVES = 12  # of the end to another period
_SETTLED = 1e-6  # of the flight's length
_FEW_REPEATS = 20  # of the mesh; with more, knots make a far smaller program


def solve_with_delays(
    equations: Equations, solve: Solve, guess: Trajectory, fractions: np.ndarray, warm: bool
) -> Trajectory:
    def on(pattern: Pattern, start: Trajectory, close: bool) -> Trajectory:
        return solve(start, [pattern.edges / pattern.edges[-1]], close, pattern)

    def mesh(length: float, margin: float = 0.0) -> Pattern:
        if has_knots(equations):
            return knotted(fractions, length, equations.lags, _steered(equations))
        return repeating(fractions, length, equations.lags, margin)

    if (fixed := equations.fixed_end) is not None:
        return on(mesh(fixed)._replace(period=0.0), guess, warm)
    # First the delays stretch with the flight, until its length is about right.
    for _ in range(_MOST_MOVES):
        pattern = mesh(length := _length(guess))
        if warm and pattern.period:
            break
        guess, warm = on(pattern._replace(period=0.0), guess, warm), True
        if not pattern.period and abs(_length(guess) - length) < _SETTLED * length:
            return guess
        if abs(_length(guess) - length) > pattern.period > 0:
            warm = False
    length, tried, found = _length(guess), set(), []
    for _ in range(_MOST_MOVES):
        pattern = mesh(length, _MARGIN)
        if not (period := pattern.period):
            return on(pattern, guess, True)
        if (whole := int(pattern.edges[-1] // period)) in tried:
            break
        tried.add(whole)
        try:
            found.append(guess := on(pattern, guess, True))
        except NoSolution:
            if found:
                break
            if len(tried) > 1:
                raise
            length = (whole + 1 + _MARGIN) * period  # the targets may need a little longer
            continue
        place = _length(guess) / period - whole
        if 10 * SHORTEST < place < 1 - 10 * SHORTEST:
            break
        length = _length(guess) + np.sign(place - 0.5) * _MARGIN * period
    return min(found, key=lambda solution: solution.cost(equations))


def has_knots(equations: Equations) -> bool:
    """Whether the controls run straight between knots, because no small mesh repeats."""
    if not equations.delays or (end := equations.fixed_end) is None:
        return False
    return bool(_steered(equations).any()) and repeats(end, equations.lags) > _FEW_REPEATS


def _steered(equations: Equations) -> np.ndarray:
    """For each delay, whether its signal reads a control."""
    signals = equations.signals(equations.z, equations.u, equations.p)
    return np.array(ca.which_depends(signals, equations.u[: min(equations.delayed)], 1, True))


def controls_on_knots(
    program: Program, pattern: Pattern, places: np.ndarray, guess: np.ndarray
) -> ca.MX:
    """u at the nodes. The problem's own controls have their unknowns at the knots."""
    own, knots = min(program.equations.delayed), np.asarray(pattern.knots)
    times = node_places(pattern.edges, places)
    first = np.column_stack([np.interp(knots, times, column) for column in guess.T[:own]])
    straight = interpolation(knots, np.array([0.0, 1.0]), times)
    at_nodes = ca.mtimes(program.controls(0, first, slice(own)), straight)
    return ca.vertcat(at_nodes, program.controls(0, guess[:, own:], slice(own, None)))


def add_delays(program: Program, pattern: Pattern, places: np.ndarray, z: ca.MX, u: ca.MX) -> ca.MX:
    """Tie each delay's control to its signal. Gives what each step's share of the mesh is worth."""
    equations, edges, period = program.equations, pattern.edges, pattern.period
    signals = equations.signals.map(z.size2())(z, u, program.free)
    before = equations.before(z[:, 0], 0, program.free)
    for number, (name, row) in enumerate(zip(equations.delays, equations.delayed, strict=True)):
        shift, too_early = recall(edges, places, equations.lags[number])
        past = ca.mtimes(signals[number, :], shift) + before[number] * ca.DM(1.0 * too_early).T
        program.require([name], u[row, :] - past, 0, 0, program.scales.u[row])
    if not period:
        return edges[-1] * program.variable(np.ones((1, 1)), 1, low=SHORTEST)
    guess = edges[-1] / period % 1
    place = program.variable(np.array([[guess]]), 1, SHORTEST, 1 - SHORTEST)
    early = ca.DM(1.0 * np.repeat(pattern.early, len(places) - 1)).T
    stretch = early * place / guess + (1 - early) * (1 - place) / (1 - guess)
    return edges[-1] * ca.repmat(stretch, z.size1(), 1)


def _length(trajectory: Trajectory) -> float:
    return float(trajectory.arcs[0].edges[-1])
