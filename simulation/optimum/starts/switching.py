"""Starts for a bang-bang problem, whose local optima differ in their switches and duration."""

import casadi as ca
import numpy as np

from psp_control.simulation.optimum.model.equations import Equations
from psp_control.simulation.optimum.model.trajectory import Trajectory
from psp_control.simulation.optimum.starts.guess import Start
from psp_control.simulation.optimum.starts.trials import Pilot, latest_end

# Of the best flight so far. Most are shorter, since a false optimum usually takes a detour.
_DURATIONS = (0.9, 0.7, 0.5, 0.3, 0.8, 1.1)
_FLIGHTS, _STEPS, _GENERATIONS = 200, 60, 5
_PARENTS = 10  # of each generation
_NUDGE = 0.1  # of the duration, by which the switches move in the first generation


def is_bang_bang(equations: Equations) -> bool:
    """Whether each control is bounded and acts linearly, so that it mostly sits at a bound."""
    if len(equations.phases) > 1 or not equations.u.numel() or equations.problem.delays:
        return False
    (phase,) = equations.phases
    rates = phase.rates(equations.z, equations.u, equations.p)
    linear = all(ca.is_linear(rates, control) for control in ca.vertsplit(equations.u))
    return linear and bool(np.isfinite([phase.low, phase.high]).all())


def switching_starts(equations: Equations, duration: float, wave: int) -> list[Start]:
    """For each of several durations near this one, the switches that end nearest the targets."""
    random, (phase,) = np.random.default_rng(wave), equations.phases
    pilot, starts = Pilot(equations, phase), []
    latest = latest_end(equations, phase, equations.free_guess[None])[0]
    for number, share in enumerate(_DURATIONS):
        # A plant of n states needs about n - 1 switches, and more if it swings.
        most = len(equations.problem.states) + 2 * (number % 3)
        length = min(latest, share * duration) if phase.phase.end_time is None else latest
        if start := _nearest(pilot, length, most, random):
            starts.append(start)
    return starts


def _nearest(
    pilot: Pilot, duration: float, most_switches: int, random: np.random.Generator
) -> Start | None:
    """The best of random patterns are kept, and their switches nudged, for a few generations."""
    phase, free = pilot.phase, np.tile(pilot.equations.free_guess, (_FLIGHTS, 1))
    z = np.tile(pilot.equations.start(free[0]), (_FLIGHTS, 1))
    # Indexed [flight, control, switch], as fractions of the flight. Some fall outside it.
    switches = random.uniform(-0.15, 1.15, (_FLIGHTS, len(phase.low), most_switches))
    first = random.integers(2, size=switches.shape[:2])
    fractions = np.linspace(0, 1, _STEPS + 1)[:, None, None, None]
    reach = None
    for generation in range(1, _GENERATIONS + 1):
        at_high = (first + (switches < fractions).sum(axis=-1)) % 2 == 1
        schedule = np.where(at_high, phase.high, phase.low)
        flights = pilot.fly(z, schedule, free, np.full(_FLIGHTS, duration))
        reach = flights.reach() if reach is None else reach
        misses = flights.misses()
        misses[:-1][flights.alive[1:]] = np.inf  # each flies on for as long as it can
        order = misses.min(axis=0).argsort()
        parents = np.resize(order[:_PARENTS], _FLIGHTS)
        switches, first = switches[parents], first[parents]
        switches[_PARENTS:] += random.normal(0, _NUDGE / generation, switches[_PARENTS:].shape)
    best, last = int(order[0]), int(misses[:, order[0]].argmin())
    if not np.isfinite(misses[last, best]) or reach is None:
        return None
    flight = Trajectory([flights.arc(best, last)], free[0])
    return Start(flight, reach, "random switches", near=True, astray=True)
