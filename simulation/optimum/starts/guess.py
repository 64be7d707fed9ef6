"""First guesses: fly many simple control ramps, and keep those that end nearest the targets."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from psp_control.psp.formula.nodes import Name
from psp_control.simulation.optimum.model.equations import (
    RUNNING_COST,
    TIME,
    Equations,
    PhaseEquations,
    at_points,
)
from psp_control.simulation.optimum.model.trajectory import Trajectory
from psp_control.simulation.optimum.starts.trials import Pilot, latest_end
from psp_control.simulation.problem.model import half_range, middle

TRIALS, TRIAL_STEPS = 200, 120
GUESS_STEPS = 2000  # for the file's own guess, which is one flight and may circle many times


@dataclass(frozen=True)
class Start:
    trajectory: Trajectory
    reach: np.ndarray  # how far each element of z moves in a typical trial flight
    origin: str  # for the user
    near: bool = False  # it is a good flight already, which the solver should not stray from
    astray: bool = False  # it may miss the targets by far, and is first drawn towards them
    graded: bool = False  # the mesh should be fine where the trajectory's own points are dense
    turn: float = 0.0  # one revolution on the trajectory's clock, if that is an angle


def file_start(equations: Equations) -> Start | None:
    """The flight that the file's [guess] describes. Controls that it leaves out stay neutral."""
    guess, free = equations.problem.guess, equations.free_guess
    if not guess.controls and guess.time is None:
        return None
    z, arcs = equations.start(free), []
    for phase in equations.phases:
        z = phase.entered(z, free)
        timed = guess.time is not None and phase is equations.phases[-1]
        duration = latest_end(equations, phase, free[None]) - z[TIME]
        if guess.time is not None and guess.time > z[TIME] and phase.phase.end_time is None:
            duration = np.minimum(duration, guess.time - z[TIME])
        neutral = np.array([[middle(control) for control in phase.phase.controls]])
        ramp = np.broadcast_to(neutral, (GUESS_STEPS + 1, *neutral.shape))
        names = equations.problem.control_names
        command = equations.symbolic(guess.controls.get(name, Name(name)) for name in names)
        flights = Pilot(equations, phase, command).fly(z[None], ramp, free[None], duration)
        last = flights.alive.sum() - 1
        if not timed and last > 0:
            last = flights.misses()[:, 0].argmin()
        if last < 1 or duration[0] <= 0:
            return None
        arcs.append(flights.arc(0, last))
        z = arcs[-1].z[-1, -1]
    return Start(Trajectory(arcs, free), np.zeros(len(z)), "the file's guess")


def derived_starts(equations: Equations) -> Iterator[Start]:
    """An endless, repeatable series of different starts. It stops if no trial can be flown."""
    random = np.random.default_rng(0)
    while start := _best_trial(equations, random):
        yield start


def _best_trial(equations: Equations, random: np.random.Generator) -> Start | None:
    # Half of the trials keep the free parameters at their guess.
    free = random.uniform(equations.free_low, equations.free_high, (TRIALS, equations.p.numel()))
    free[::2] = equations.free_guess
    z = np.array([equations.start(row) for row in free])
    arcs, reach = [], np.zeros(z.shape[1])
    for phase in equations.phases:
        z = phase.entered(z, free)
        duration = latest_end(equations, phase, free) - z[:, TIME]
        if phase.phase.end_time is None:  # max_time may be far longer than the flight
            duration *= np.minimum(1, 10 ** random.uniform(-2, 2, TRIALS))
        duration = np.maximum(duration, 1e-3 * phase.phase.max_time)
        flights = Pilot(equations, phase).fly(z, _ramps(phase, random), free, duration)
        misses = flights.misses()
        last, miss = misses.argmin(axis=0), misses.min(axis=0)
        if not np.isfinite(miss).any():
            return None
        end = flights.z[last, np.arange(TRIALS)]
        cost_rank = at_points(equations.cost, end, flights.u[0], free).ravel().argsort().argsort()
        best = (miss + 0.05 * cost_rank / TRIALS).argmin()
        arcs.append(flights.arc(best, last[best]))
        reach = np.maximum(reach, np.median(abs(end - z)[np.isfinite(miss)], axis=0))
        z, free = np.tile(end[best], (TRIALS, 1)), np.tile(free[best], (TRIALS, 1))
    reach[RUNNING_COST] = 0  # a poor trial can cost many times the optimum
    return Start(Trajectory(arcs, free[0]), reach, "a ramp")


def _ramps(phase: PhaseEquations, random: np.random.Generator) -> np.ndarray:
    """Controls that run straight from one random value to another; the first stays neutral."""
    controls = phase.phase.controls
    width = np.tile([half_range(control) for control in controls], (TRIALS, 1))
    unbounded = [np.isinf(control.high - control.low) for control in controls]
    width *= np.where(unbounded, 10 ** random.uniform(-1, 2, width.shape), 1)
    width[0] = 0
    centre = np.array([middle(control) for control in controls])
    # Overshooting the bounds makes full throttle, which many optima use, a common trial.
    first, last = centre + width * random.uniform(-1.3, 1.3, (2, *width.shape))
    last[::3] = first[::3]
    return np.linspace(first, last, TRIAL_STEPS + 1)
