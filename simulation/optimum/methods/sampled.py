"""A plant with difference equations. The controls are held over each period of the law.

Continuous states, and the running cost, take RK4 steps within the period.
"""

import math

import casadi as ca
import numpy as np

from psp_control.psp.errors import InputError
from psp_control.simulation.optimum.methods.constraints import require_constraints
from psp_control.simulation.optimum.model.equations import (
    RUNNING_COST,
    TIME,
    Equations,
    at_points,
    runge_kutta,
)
from psp_control.simulation.optimum.model.trajectory import Arc
from psp_control.simulation.optimum.nlp.program import Program

_MOST_STEPS = 20_000  # of the flight; beyond them a solution takes minutes


def check_sampled(equations: Equations) -> None:
    """Raise InputError unless the number of samples is known, and no delay looks between them."""
    problem = equations.problem
    prefix = f"{problem.source}: the optimum of a plant with `next`"
    if equations.fixed_end is None or problem.phases[0].event is not None:
        raise InputError(
            f"{prefix} needs a fixed number of samples. Give end.time one value, or several by "
            "--sweep, and leave out end.when."
        )
    if problem.delays:
        raise InputError(f"{prefix} cannot have a delay(). Write it as states with `next`.")
    if (samples := problem.max_time / problem.period) > _MOST_STEPS:
        raise InputError(
            f"{prefix} takes at most {_MOST_STEPS} samples, not {samples:.0f}. Shorten end.time."
        )


def add_samples(program: Program, guess: Arc, least_steps: int) -> tuple[ca.MX, ca.MX, ca.MX]:
    """z at the ends of the steps, u during them, and z at the end of the flight."""
    equations, scales = program.equations, program.scales
    phase, period = equations.phases[0], equations.problem.period
    samples = _sample_times(equations)
    count = len(samples) - 1
    steps = _steps_a_period(equations, guess, least_steps, count)
    times = np.interp(np.arange(count * steps + 1) / steps, np.arange(count + 1), samples)
    guess_z = guess.sample(np.minimum(times, guess.edges[-1]))[0]
    states = program.variable(guess_z[:, :TIME], scales.z[:TIME])
    z = ca.vertcat(states, ca.DM(times).T, ca.MX(1, len(times)))
    middles = np.minimum(samples[:-1] + period / 2, guess.edges[-1])
    held = program.controls(0, guess.sample(middles)[1])
    u = held[:, np.repeat(np.arange(count), steps).tolist()]

    flown = _step(equations).map(count * steps)(z[:, :-1], u, program.free, ca.DM(np.diff(times)).T)
    leaps = phase.leaps.map(count)(z[:, :-1:steps], held, program.free)
    at_samples = np.flatnonzero(equations.is_sample(samples[1:]))  # the last period may be cut off
    last_steps = ((at_samples + 1) * steps - 1).tolist()
    placed = ca.DM.triplet(
        at_samples.tolist(), last_steps, ca.DM.ones(len(last_steps)), count, count * steps
    )
    program.require_equal((z[:, 1:] - flown - ca.mtimes(leaps, placed))[:TIME, :])
    require_constraints(program, 0, z, ca.horzcat(u, u[:, -1]), times)
    if len(equations.discrete) < states.size1():  # a constraint may be nearest just before a leap
        before = ca.horzcat(z[:, 0], flown[:, steps - 1 :: steps])
        require_constraints(program, 0, before, ca.horzcat(held[:, 0], held), samples)
    gains = flown[RUNNING_COST, :]
    end = ca.vertcat(z[:RUNNING_COST, -1], ca.sum2(gains))
    return ca.vertcat(z[:RUNNING_COST, :], ca.horzcat(0, ca.cumsum(gains, 1))), u, end


def _sample_times(equations: Equations) -> np.ndarray:
    """Those of the law, and the end of the flight."""
    end, period = equations.problem.max_time, equations.problem.period
    whole = equations.is_sample(np.array(end))
    return np.append(period * np.arange(round(end / period) if whole else end // period + 1), end)


def _step(equations: Equations) -> ca.Function:
    arguments = [equations.z, equations.u, equations.p, ca.SX.sym("length")]
    return ca.Function("step", arguments, [runge_kutta(_between_samples(equations), *arguments)])


def _between_samples(equations: Equations) -> ca.Function:
    rates = equations.phases[0].rates(equations.z, equations.u, equations.p)
    rates[equations.discrete] = 0
    return equations.function(rates)


def _steps_a_period(equations: Equations, guess: Arc, least_steps: int, samples: int) -> int:
    """As many as asked for, and one for each time constant of the fastest continuous mode."""
    rates = _between_samples(equations)(equations.z, equations.u, equations.p)
    jacobian = equations.function(ca.vec(ca.jacobian(rates, equations.z)))
    matrices = np.nan_to_num(at_points(jacobian, *guess.points, equations.free_guess))
    modes = np.linalg.eigvals(matrices.reshape(-1, rates.numel(), rates.numel()))
    fastest = np.median(abs(modes).max(axis=1)) * equations.problem.period
    return math.ceil(min(max(least_steps / samples, fastest), _MOST_STEPS // samples))
