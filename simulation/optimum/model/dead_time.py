"""Dead time in collocation. Each delayed value is a further control, tied to its signal's past.

The mesh repeats with the delay, as in the method of steps, so the past of a node is a node too.
Between nodes the controls could otherwise chatter, to profit from the interpolation. Where that
would take too many repeats, the controls run straight between knots, and the mesh has an edge
wherever a knot is felt.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import casadi as ca
import numpy as np

from psp_control.psp.errors import InputError
from psp_control.psp.formula.nodes import Call, Formula, Name, names, substitute
from psp_control.psp.law import Control
from psp_control.simulation.problem.delays import Delay, read_delay, replace_delays
from psp_control.simulation.problem.model import Condition, Problem

_MOST_REPEATS = 200  # of the mesh. A shorter delay is interpolated
_MOST_PARTS = 20  # into which the shortest delay is cut, to find what divides all of them
_SAME_TIME = 1e-9  # of the flight
_INSTANT = 1e-7  # of the flight; a delayed signal jumps within it, where its past begins


class Pattern(NamedTuple):
    """A mesh for a flight that ends `early` times the period into its last period."""

    edges: np.ndarray  # in time
    period: float  # 0 if the mesh does not repeat
    early: np.ndarray  # whether each interval lies in that first part of its period
    knots: np.ndarray | None = None  # the times between which the controls run straight, if they do


def with_delays_as_controls(problem: Problem) -> tuple[Problem, dict[str, Delay]]:
    """The problem with a further control for each delay, inner ones first, and the delays."""
    if not problem.delays:
        return problem, {}
    (phase,) = problem.phases
    labels = {node: f"delay() number {n}" for n, node in enumerate(problem.delays, 1)}
    plain = partial(replace_delays, new=lambda node: Name(labels[node]))
    start = {state.name: state.initial for state in problem.states}

    def delay(node: Call) -> Delay:
        signal, time, before = read_delay(node, phase.controls)
        if free := [p.name for p in problem.free if p.name in names(time)]:
            raise InputError(
                f"{problem.source}: the optimum cannot choose the length of a delay. "
                f"Give '{free[0]}' one value, or several by --sweep."
            )
        return Delay(plain(signal), time, substitute(before, start))

    def conditions(given: tuple[Condition, ...]) -> tuple[Condition, ...]:
        return tuple(replace(condition, formula=plain(condition.formula)) for condition in given)

    def optional(formula: Formula | None) -> Formula | None:
        return None if formula is None else plain(formula)

    further = tuple(Control(label, -np.inf, np.inf, False, "") for label in labels.values())
    rewritten = replace(
        phase,
        rates=tuple(map(plain, phase.rates)),
        controls=phase.controls + further,
        event=optional(phase.event),
        targets=conditions(phase.targets),
        constraints=conditions(phase.constraints),
    )
    return replace(
        problem,
        phases=(rewritten,),
        final_cost=plain(problem.final_cost),
        running_cost=optional(problem.running_cost),
        guess=replace(problem.guess, mesh=None),
    ), {label: delay(node) for node, label in labels.items()}


def repeating(fractions: np.ndarray, length: float, lags: np.ndarray, margin: float) -> Pattern:
    """A mesh that is nowhere much coarser than this one, and repeats with every lag.

    The flight's end is moved, if need be, to `margin` periods from the start or end of a period.
    """
    period = _common_period(lags[(lags > 0) & (lags < length)])
    if not period or length > _MOST_REPEATS * period:
        return Pattern(fractions * length, 0.0, np.zeros(len(fractions) - 1, dtype=bool))
    whole = math.floor(length / period + _SAME_TIME)
    rest = float(np.clip(length - whole * period, margin * period, (1 - margin) * period))
    edges = fractions * (whole * period + rest)
    starts = period * np.arange(whole + 1)[:, None]

    def part(low: float, high: float) -> np.ndarray:
        if high - low < _SAME_TIME * length:
            return np.empty(0)
        cuts = np.unique(np.clip(np.append(edges % period, [low, high]), low, high))
        middles = starts + (cuts[:-1] + cuts[1:]) / 2
        lengths = np.append(np.diff(edges), np.inf)[np.searchsorted(edges[1:], middles)]
        needed = np.append(0, np.cumsum(np.diff(cuts) / lengths.min(axis=0)))
        count = max(math.ceil(needed[-1] - 0.05), 1)
        return np.interp(np.linspace(0, needed[-1], count + 1)[:-1], needed, cuts)

    first, second = part(0, rest), part(rest, period)
    count = whole * (len(first) + len(second)) + len(first)
    lefts = (starts + np.append(first, second)).ravel()[:count]
    early = np.resize(np.arange(len(first) + len(second)) < len(first), count)
    return Pattern(np.append(lefts, edges[-1]), period, early)


def repeats(length: float, lags: np.ndarray) -> float:
    """How often a mesh would repeat in the flight; infinite if nothing divides all the lags."""
    lags = lags[(lags > 0) & (lags < length)]
    if not (period := _common_period(lags)):
        return 0
    return length / period if _all_whole(lags / period) else math.inf


def knotted(fractions: np.ndarray, length: float, lags: np.ndarray, steered: np.ndarray) -> Pattern:
    """With knots at these fractions of the flight. `steered` marks the lags of controls."""
    knots = fractions * length
    felt = (knots[:, None] + lags[steered]).ravel()
    edges = np.unique(np.concatenate([knots, felt, lags, lags + _INSTANT * length]))
    edges = np.append(edges[edges < length], length)
    edges = edges[np.diff(edges, append=np.inf) > _INSTANT * length / 2]
    return Pattern(edges, 0.0, np.zeros(len(edges) - 1, dtype=bool), knots)


def node_places(edges: np.ndarray, places: np.ndarray) -> np.ndarray:
    """All nodes of a mesh. `places` are those of the nodes in an interval, from 0 to 1."""
    return np.append(edges[:-1, None] + np.diff(edges)[:, None] * places[:-1], edges[-1])


def interpolation(edges: np.ndarray, places: np.ndarray, times: np.ndarray) -> ca.DM:
    """What takes a row of values at the nodes to those at these times, or to 0 at a NaN."""
    nodes = len(places)
    index = np.searchsorted(edges[1:-1], times, side="right")
    powers = ((times - edges[index]) / np.diff(edges)[index])[:, None] ** np.arange(nodes)
    weights = powers @ np.linalg.inv(places[:, None] ** np.arange(nodes))
    column, node = np.nonzero(abs(weights) > 1e-7)
    rows, values = index[column] * (nodes - 1) + node, ca.DM(weights[column, node])
    count = (len(edges) - 1) * (nodes - 1) + 1
    return ca.DM.triplet(rows.tolist(), column.tolist(), values, count, len(times))


def recall(edges: np.ndarray, places: np.ndarray, lag: float) -> tuple[ca.DM, np.ndarray]:
    """What takes a row of values at the nodes to those `lag` earlier, and where none exist yet."""
    past = node_places(edges, places) - lag
    too_early = (past < _SAME_TIME * edges[-1]) & (lag > 0)
    return interpolation(edges, places, np.where(too_early, np.nan, past)), too_early


def _all_whole(counts: np.ndarray) -> bool:
    return np.allclose(counts, counts.round(), rtol=0, atol=1e-7)


def _common_period(lags: np.ndarray) -> float:
    """What divides all the lags, or else the shortest."""
    if not len(lags):
        return 0.0
    for parts in range(1, _MOST_PARTS + 1):
        if _all_whole(lags / lags.min() * parts):
            return float(lags.min() / parts)
    return float(lags.min())
