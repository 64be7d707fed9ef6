"""Starts for a flight of many revolutions: steer so that the targets' errors fall fastest.

That is a Lyapunov law for a weighted sum of their squares. Several sets of weights are flown.
"""

import math
from dataclasses import replace

import casadi as ca
import numpy as np

from psp_control.simulation.optimum.model.equations import TIME, Equations, at_points
from psp_control.simulation.optimum.model.trajectory import Arc, Trajectory
from psp_control.simulation.optimum.starts.flown import stiff_start
from psp_control.simulation.optimum.starts.guess import Start
from psp_control.simulation.optimum.starts.revolutions import (
    FEWEST_REVOLUTIONS,
    angles,
    on_its_angle,
)
from psp_control.simulation.optimum.starts.trials import Pilot, latest_end
from psp_control.simulation.problem.model import half_range, middle

_FLIGHTS = 24
_SPREAD = 1.0  # decades, by which a weight may differ from the even one
_STEPS_A_REVOLUTION, _MOST_STEPS = 24, 12_000
_TRIED = 12  # values of each control, of which a parabola then refines the best
_ARRIVED = 0.03  # of the first error; this near, a start is judged by its cost


def steered_starts(equations: Equations) -> list[Start]:
    """Empty unless the plant revolves by itself, and the controls act on the errors' rates."""
    phase = equations.phases[0]
    if not angles(equations) or not phase.phase.targets or not equations.u.numel():
        return []
    if not (turning := _first_revolutions(equations)):
        return []
    count, free = len(phase.phase.targets), equations.free_guess
    values = phase.ends.function(equations.z, equations.u, equations.p)[:count]
    errors = values - ca.fmin(ca.fmax(values, phase.ends.low[:count]), phase.ends.high[:count])
    falls = ca.jtimes(values, equations.z, phase.rates(equations.z, equations.u, equations.p))
    if not ca.depends_on(falls, equations.u):
        return []
    arc = turning.trajectory.arcs[0]
    weights = ca.SX.sym("weights", errors.numel())
    command = _steepest(equations, ca.dot(weights * errors, falls))
    pilot = Pilot(equations, phase, command, weights, arc.clock)

    # Errors count by the time that the controls would need to remove them.
    pace = _fastest(equations, falls, arc)
    random = np.random.default_rng(0)
    gains = 10 ** random.uniform(-_SPREAD, _SPREAD, (_FLIGHTS, len(pace))) / pace**2
    gains[0] = 1 / pace**2
    end = latest_end(equations, phase, free[None])[0]
    turned = arc.z[..., arc.clock].ravel() - arc.z[0, 0, arc.clock]
    span = end * _fastest_turning(turned, arc.z[..., TIME].ravel(), turning.turn)
    steps = min(math.ceil(_STEPS_A_REVOLUTION * abs(span) / turning.turn), _MOST_STEPS)
    neutral = np.tile([middle(c) for c in phase.phase.controls], (steps + 1, _FLIGHTS, 1))
    z, frees = np.tile(arc.z[0, 0], (_FLIGHTS, 1)), np.tile(free, (_FLIGHTS, 1))
    flights = pilot.fly(z, neutral, frees, np.full(_FLIGHTS, span), gains)

    left = np.linalg.norm(flights.along(equations.function(errors)) / pace, axis=2)
    times = flights.z[..., TIME]
    usable = flights.alive & np.minimum.accumulate(np.diff(times, axis=0, prepend=-1) > 0)
    usable &= (times <= end) & np.isfinite(left)
    left = np.where(usable, left, np.inf)
    near = left <= max(_ARRIVED * left[0, 0], 1.5 * left.min())
    costs = np.where(near, flights.along(equations.cost)[..., 0], np.inf)
    last, best = np.unravel_index(costs.argmin(), costs.shape)
    if last < _STEPS_A_REVOLUTION:
        return []
    flight = Trajectory([flights.arc(int(best), int(last))], free)
    start = on_its_angle(equations, Start(flight, np.zeros(z.shape[1]), "steering at the targets"))
    return [start] if start else []


def _first_revolutions(equations: Equations) -> Start | None:
    """With neutral controls, which later on may well drive the plant out of its orbit."""
    if not (flown := stiff_start(equations, 0.0)):
        return None
    (arc,) = flown.trajectory.arcs
    for index, turn in angles(equations).items():
        turned = abs(arc.z[:, 0, index] - arc.z[0, 0, index])
        early = np.minimum.accumulate(turned <= FEWEST_REVOLUTIONS * turn)
        flight = replace(flown.trajectory, arcs=[Arc(arc.z[early], arc.u[early])])
        if turning := on_its_angle(equations, replace(flown, trajectory=flight)):
            return turning
    return None


def _fastest(equations: Equations, rates: ca.SX, coast: Arc) -> np.ndarray:
    """The most that random controls make of each of these rates along a flight; inf for none."""
    z, controls = coast.points[0], equations.phases[0].phase.controls
    levels = np.random.default_rng(0).uniform(-1, 1, (len(z), len(controls)))
    u = [middle(c) for c in controls] + levels * [half_range(c) for c in controls]
    found = at_points(equations.function(rates), z, u, equations.free_guess)
    largest = np.quantile(abs(np.nan_to_num(found)), 0.9, axis=0)
    return np.asarray(np.where(largest > 0, largest, np.inf))


def _fastest_turning(turned: np.ndarray, times: np.ndarray, turn: float) -> float:
    """The mean rate of the angle in the shortest revolution of a flight."""
    passages = np.interp(np.arange(0, abs(turned[-1]), turn), abs(turned), times)
    return float(np.sign(turned[-1]) * turn / np.diff(passages).min())


def _steepest(equations: Equations, rate: ca.SX) -> ca.SX:
    """The controls that make the rate least, found for one after the other."""
    chosen = ca.SX(equations.u)
    for index, control in enumerate(equations.phases[0].phase.controls):
        if not ca.depends_on(rate, equations.u[index]):
            continue

        def rate_at(value: ca.SX | float, index: int = index) -> ca.SX:
            tried = ca.SX(chosen)
            tried[index] = value
            return ca.substitute(rate, equations.u, tried)

        values = middle(control) + half_range(control) * np.linspace(-1, 1, _TRIED + 1)
        best, least = ca.SX(values[0]), rate_at(values[0])
        for value in values[1:]:
            here = rate_at(value)
            best, least = ca.if_else(here < least, value, best), ca.fmin(here, least)
        step = values[1] - values[0]
        below, above = rate_at(best - step), rate_at(best + step)
        bend = below - 2 * least + above
        shift = ca.if_else(bend > 0, (below - above) / (2 * bend), 0)
        phase = equations.phases[0]
        best += step * ca.fmin(ca.fmax(shift, -1), 1)
        chosen[index] = ca.fmin(ca.fmax(best, phase.low[index]), phase.high[index])
    return ca.cse(chosen)
