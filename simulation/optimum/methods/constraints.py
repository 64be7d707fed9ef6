"""Path constraints in collocation. One with a window in time gets a node at each end of it."""

import casadi as ca
import numpy as np

from psp_control.simulation.optimum.model.dead_time import interpolation
from psp_control.simulation.optimum.model.equations import Equations, PhaseEquations
from psp_control.simulation.optimum.model.trajectory import Arc
from psp_control.simulation.optimum.nlp.program import Program

_AT_THE_END = 1e-3  # of a phase; a window that opens so late in a free one is taken to miss it
_MOVABLE = 0.3  # of an interval; an edge of the mesh this near is moved, rather than one added
_INSTANT = 1e-7  # of a phase, on each side of a breakpoint. The controls may jump within it


def pinned_times(equations: Equations, phase: PhaseEquations, arc: Arc) -> np.ndarray:
    """Where the mesh needs a node: at the ends of a window, and on both sides of a breakpoint."""
    first, last = arc.edges[[0, -1]]
    instant, known = _INSTANT * (last - first), np.array(equations.breakpoints)
    sides = np.concatenate([known - instant, known + instant])
    if len(known):  # a signal may also step at the very start or end, where it must not count
        sides = np.append(sides, [first + instant, last - instant])
    sides = sides[(sides > first + instant / 2) & (sides < last - instant / 2)]
    ends = [end for end in _window_ends(phase, arc) if not (abs(known - end) < 2 * instant).any()]
    times = np.union1d(sides, ends)
    return times[np.diff(times, prepend=-np.inf) > instant / 2]


def _window_ends(phase: PhaseEquations, arc: Arc) -> list[float]:
    """The times within the arc at which a constraint begins or ceases to hold."""
    first, last = arc.edges[[0, -1]]
    margin = _AT_THE_END * (last - first)
    ends = {end for c in phase.phase.constraints for end in (c.after, c.before)}
    return sorted(end for end in ends if first + margin < end < last - margin)


def windows_met(equations: Equations, arcs: list[Arc]) -> list[object]:
    """A program fits a flight only if this is the same for the flight as for the guess."""
    return [
        (_window_ends(phase, arc), _applies(phase, arc.edges).any(axis=0).tolist())
        for phase, arc in zip(equations.phases, arcs, strict=True)
    ]


def with_edges_at(edges: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """The mesh, with an edge at each of these fractions of its length."""
    widths = np.diff(edges)
    reach = _MOVABLE * np.minimum(widths[:-1], widths[1:])
    reach = np.maximum(reach, 2 * _INSTANT)  # a node on a breakpoint would be on neither side
    moved = (abs(edges[1:-1, None] - fractions) < reach[:, None]).any(axis=1)
    return np.union1d(np.delete(edges, 1 + np.flatnonzero(moved)), fractions)


def require_constraints(
    program: Program, number: int, z: ca.MX, u: ca.MX, times: np.ndarray
) -> None:
    """At points of a phase from its start to its end, one a column, which lie near `times`."""
    equations, phase = program.equations, program.equations.phases[number]
    path = phase.path
    values = path.function.map(len(times))(z, u, program.free)
    symbolic = path.function(equations.z, equations.u, equations.p)
    steered = ca.which_depends(symbolic, ca.vertcat(equations.u, equations.p), 1, True)
    settled, applies = _settled_by_the_end(equations, phase), _applies(phase, times)
    for row, name in enumerate(path.names):
        # The event is fixed at both ends already, and a second condition there is degenerate.
        # So is one on states that start or end at its limit. The re-flight checks those points.
        applies[0, row] &= name != "end.when" and (number > 0 or steered[row])
        applies[-1, row] &= name != "end.when" and not settled[row]
        _require(program, number, row, values[row, np.flatnonzero(applies[:, row]).tolist()])


def require_at_window_ends(
    program: Program, z: ca.MX, u: ca.MX, edges: np.ndarray, places: np.ndarray
) -> None:
    """By interpolation, for a flight of one phase whose `edges`, in time, cannot be moved."""
    path = program.equations.phases[0].path
    for row, condition in enumerate(path.given):
        ends = np.array([condition.after, condition.before])
        if len(ends := ends[(ends > 0) & (ends < edges[-1])]):
            weights = interpolation(edges, places, ends)
            at_ends = ca.mtimes(z, weights), ca.mtimes(u, weights), program.free
            _require(program, 0, row, path.function.map(len(ends))(*at_ends)[row, :])


def _require(program: Program, number: int, row: int, values: ca.MX) -> None:
    path = program.equations.phases[number].path
    bounds = path.low[row], path.high[row], program.scales.path[number][row]
    program.require([f"'{path.names[row]}' along the way"], values, *bounds)


def _applies(phase: PhaseEquations, times: np.ndarray) -> np.ndarray:
    applies = phase.path.applies(times)
    if phase.phase.end_time is None:
        late = times[-1] - _AT_THE_END * (times[-1] - times[0])
        applies[:, [condition.after > late for condition in phase.path.given]] = False
    return applies


def _settled_by_the_end(equations: Equations, phase: PhaseEquations) -> np.ndarray:
    """For each path constraint, whether all that it reads has a given value at the end."""
    arguments = equations.z, equations.u, equations.p

    def reads(function: ca.Function) -> np.ndarray:
        pattern = ca.jacobian_sparsity(function(*arguments), ca.vertcat(*arguments))
        return ca.DM(pattern, 1).full() > 0

    ends = reads(phase.ends.function)
    given = ends[(phase.ends.low == phase.ends.high) & (ends.sum(axis=1) == 1)].any(axis=0)
    return np.asarray(~(reads(phase.path.function) & ~given).any(axis=1))
