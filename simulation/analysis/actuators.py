"""What a law asks of its actuators: how fast its commands move, and how long they saturate."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from psp_control.psp.law import Control, Law
from psp_control.simulation.analysis.signals import along
from psp_control.simulation.plants.flight import run_law, scorer_for
from psp_control.simulation.plants.simulator import Flights, PhaseResult, Recording, Simulator
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.problem.timing import default_period
from psp_control.simulation.structure.clock import signals_of
from psp_control.simulation.structure.regulation import regulation_of
from psp_control.simulation.structure.tracking import tracking_of

VIOLENT_SWEEP = 0.4  # of a range in two samples; tight classical loops reach about a third
_OVER_OPTIMUM = 2.0  # feedback has disturbances to answer, so it may move somewhat faster
_MOST_SWITCHING = 0.2  # of the samples
_MOST_RATE_LIMITED, _MOST_OVERRUN = 0.05, 2.0  # of the time, and times the limit
_LUCK = 1.1  # how much more other flights may ask
FLIGHTS = 16
_MOST_SAMPLES = 400_000  # of all the recorded flights together, which bounds the memory
_KICK = 10  # samples, in which a law answers its first error, or a step of a set-point
_STEP = 5.0  # times a signal's changes in the samples before and after
_AT_BOUND = 1e-3  # of the range, since a tanh saturates without ever reaching its bound


class Demand(NamedTuple):
    """On one control, by its clipped or wrapped command, before any rate limit or noise."""

    peak_rate: float  # in the control's unit for each unit of time
    time_at_bound: float | None  # a share of the flights' time; None if it has no bound
    sweep: float  # the largest change within two samples, as a share of `span`
    sweep_time: float  # when that change starts
    span: float  # the range; half a turn for an angle that wraps, since none lies further away
    time_at_rate_limit: float | None = None  # a share of the flights' time; None without a limit
    switches: int | None = None  # the most in one flight; None unless the control has levels
    switching: float = 0.0  # the largest share of a flight's samples at which it switches
    overrun: float = 0.0  # the fastest change that is asked for, over the rate limit

    @property
    def hovers(self) -> bool:
        """Whether a control with levels switches so often that it must sit on a threshold."""
        return self.switching > _MOST_SWITCHING

    @property
    def outruns(self) -> bool:
        """Whether the command asks for much more than the rate limit gives."""
        return (self.time_at_rate_limit or 0.0) > _MOST_RATE_LIMITED or self.overrun > _MOST_OVERRUN


class Optimum(Protocol):
    """An ideal flight, to compare a law's commands with."""

    @property
    def times(self) -> np.ndarray: ...
    @property
    def controls(self) -> Mapping[str, np.ndarray]: ...
    @property
    def phase_times(self) -> Sequence[float]: ...


class _Commands(NamedTuple):
    """Arrays over (flights, samples), with NaN once a flight has ended."""

    control: Control
    times: np.ndarray
    values: np.ndarray
    span: float
    kicked: np.ndarray | bool = False  # the changes that answer a step, and so are no sweep
    rate_limit: float = math.inf
    opening: int = 0  # samples that answer a disturbed start, and so are no overrun


def demands_of(
    problem: Problem, law: Law, seed: int = 0, flights: int = FLIGHTS
) -> dict[str, Demand]:
    """Over the undisturbed flight and a few disturbed ones, for each control that is commanded."""
    demands = {found.control.name: _demand(found) for found in _commands(problem, law, None)}
    for found in _commands(problem, law, seed, flights) if problem.disturbances.random else ():
        disturbed = _demand(found)
        calm = demands.get(found.control.name, disturbed)
        demands[found.control.name] = max(calm, disturbed, key=lambda one: one.sweep)._replace(
            peak_rate=max(calm.peak_rate, disturbed.peak_rate),
            time_at_bound=disturbed.time_at_bound,
            time_at_rate_limit=disturbed.time_at_rate_limit,
            switches=disturbed.switches and max(disturbed.switches, calm.switches or 0),
            switching=max(calm.switching, disturbed.switching),
            overrun=max(calm.overrun, disturbed.overrun),
        )
    return demands


def optimum_sweeps(
    problem: Problem, optimum: Optimum, demands: dict[str, Demand]
) -> dict[str, float]:
    """The same sweeps of the optimum's controls, sampled as the law is."""
    simulator = scorer_for(problem).simulator
    interval, sweeps = _steps_between(simulator) * simulator.step, {}
    controls, starts = iter(problem.law_controls), [0.0, *optimum.phase_times]
    for begin, end in zip(starts, optimum.phase_times, strict=False):
        times = np.arange(begin, end, interval)[None, 1 if begin else 0 :]
        for name, control in zip(problem.control_names, controls, strict=False):
            if control.name not in demands or control.levels:
                continue
            values = optimum.controls[name]
            if control.wrap:
                values = np.unwrap(values, period=control.high - control.low)
            sampled = np.interp(times, optimum.times, values)
            span = demands[control.name].span
            sweeps[control.name] = _demand(_Commands(control, times, sampled, span)).sweep
    return sweeps


def is_strained(demand: Demand) -> bool:
    """Whether `psp analyze` might caution it, with other flights and no excuse from the optimum."""
    worse = demand._replace(switching=_LUCK * demand.switching, overrun=_LUCK * demand.overrun)
    return worse.hovers or worse.outruns or is_violent(_LUCK * demand.sweep)


def is_violent(sweep: float, optimum_sweep: float | None = None) -> bool:
    """A large sweep is excused only where the optimum is known to make one too."""
    return sweep > max(VIOLENT_SWEEP, _OVER_OPTIMUM * (optimum_sweep or 0.0))


def _steps_between(simulator: Simulator) -> int:
    """Between samples. A continuous law is read as often as a law is sampled by default."""
    problem = simulator.problem
    return max(1, round((problem.period or default_period(problem.max_time)) / simulator.step))


def recorded(
    problem: Problem, law: Law, seed: int | None, most: int = FLIGHTS
) -> tuple[Flights, list[PhaseResult]]:
    """Each sample of the undisturbed flights, or with a `seed` of the first disturbed ones."""
    scorer = scorer_for(problem)
    simulator, disturbed = scorer.simulator, seed is not None
    every = _steps_between(simulator)
    slots = simulator.most_steps // every + 2
    many = min(most, math.ceil(_MOST_SAMPLES / slots)) if disturbed else 1
    many = max(many, len(problem.cases))
    flights, recording = Flights(seed or 0, 0, many, disturbed), Recording(many, slots, every)
    return flights, run_law(scorer, law, flights, False, recording)


def _commands(
    problem: Problem, law: Law, seed: int | None, most: int = FLIGHTS
) -> Iterator[_Commands]:
    simulator, (flights, results) = (
        scorer_for(problem).simulator,
        recorded(problem, law, seed, most),
    )
    first_command, each = 1 + len(problem.states), len(problem.control_names)
    for number, control in enumerate(problem.law_controls):
        result = results[number // each]
        assert result.trace is not None
        times = result.trace[0, :, :, 0]
        flying = (np.diff(times, prepend=-np.inf) > 0) & (times < result.end[:, :1])
        commands = result.trace[0, :, :, first_command + number % each]
        values = np.where(flying, control.limit(commands), np.nan)
        if np.isnan(values).all():
            continue  # the flights fail before this command, or by it
        span = _span(control, values, simulator.half_ranges[number])
        opening = _KICK if flights.disturbed and number < each else 0
        kicked = _kicks(problem, law, flights, result.trace[0], is_first=number < each)
        limit = problem.disturbances.rate_limit.get(problem.control_names[number % each], math.inf)
        yield _Commands(
            control, np.where(flying, times, np.nan), values, span, kicked, limit, opening
        )


def _kicks(
    problem: Problem, law: Law, flights: Flights, trace: np.ndarray, is_first: bool
) -> np.ndarray:
    """For each change from one sample to the next, whether it answers a step in what the law reads.

    The start is one if it is disturbed, or if the task has errors to remove from the first sample.
    """
    read = [problem.definitions[name] for name in law.program.reads if name in problem.definitions]
    signals, steps = signals_of(problem, read, {"t"}), np.zeros(trace[:, 1:, 0].shape, dtype=bool)
    samples = trace[..., : 1 + len(problem.states)]
    for values in along(problem, law, flights, signals, samples) if signals else ():
        changes = np.pad(abs(np.diff(values)), ((0, 0), (1, 1)), mode="reflect")
        steps |= changes[:, 1:-1] > _STEP * np.maximum(changes[:, :-2], changes[:, 2:])
    steps[:, :1] |= is_first and bool(
        flights.disturbed or regulation_of(problem) or tracking_of(problem)
    )
    seen = np.cumsum(steps, axis=1)
    return seen > np.pad(seen, ((0, 0), (_KICK, 0)))[:, :-_KICK]


def _span(control: Control, values: np.ndarray, typical_size: float) -> float:
    """An unbounded control has the range that the flights use, or that would move the plant."""
    width = control.high - control.low
    if 0 < width < math.inf:
        return width / 2 if control.wrap else width
    return max(2 * float(typical_size), float(np.ptp(values[np.isfinite(values)])))


def _demand(commands: _Commands) -> Demand:
    control, times, values, span, kicked, rate_limit, opening = commands
    saturated = _time_at_bound(commands)
    if values.shape[1] < 2:
        return Demand(0.0, saturated, 0.0, 0.0, span)
    steps = np.diff(values)
    if control.wrap:
        turn = control.high - control.low
        steps -= turn * np.round(steps / turn)
    rates = abs(steps) / np.diff(times)
    peak_rate = float(np.fmax.reduce(rates, axis=None, initial=0.0))
    samples, steps = np.maximum(np.isfinite(steps).sum(axis=1), 1), np.nan_to_num(steps)
    if control.levels:  # to go from one to the next is its work, and no sweep
        counts = np.count_nonzero(steps, axis=1)
        switching = float((counts / samples).max())
        return Demand(peak_rate, None, 0.0, 0.0, span, None, int(counts.max()), switching)
    unforced = np.where(kicked, 0.0, steps)
    swept = abs(unforced)
    swept[:, :-1] = np.maximum(swept[:, :-1], abs(unforced[:, :-1] + unforced[:, 1:]))
    worst = np.unravel_index(swept.argmax(), swept.shape)
    found = Demand(peak_rate, saturated, float(swept[worst] / span), float(times[worst]), span)
    if math.isinf(rate_limit):
        return found
    limited = _samples_behind(steps, rate_limit * np.diff(times)) / samples.sum()
    fastest = float(np.fmax.reduce(rates[:, opening:], axis=None, initial=0.0))
    return found._replace(time_at_rate_limit=float(limited), overrun=fastest / rate_limit)


def _samples_behind(steps: np.ndarray, allowed: np.ndarray) -> int:
    """At how many the actuator moves as fast as it can, since it lags its command."""
    behind, count = np.zeros(len(steps)), 0
    too_fast = np.count_nonzero(abs(steps) > allowed, axis=0).tolist()
    allowed = np.nan_to_num(allowed, nan=math.inf)
    for k in range(steps.shape[1]):
        if too_fast[k] or behind.any():
            behind += steps[:, k]
            behind -= np.clip(behind, -allowed[:, k], allowed[:, k])
            count += int(np.count_nonzero(behind))
    return count


def _time_at_bound(commands: _Commands) -> float | None:
    control, values, span = commands.control, commands.values, commands.span
    if control.wrap or not (math.isfinite(control.low) or math.isfinite(control.high)):
        return None
    clearance = np.minimum(values - control.low, control.high - values)
    return float((clearance <= _AT_BOUND * span).sum() / np.isfinite(values).sum())
