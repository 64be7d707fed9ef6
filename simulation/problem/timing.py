"""The clocks of a flight: the law's period, the noise's period and the integration step."""

import math
from collections.abc import Mapping

import numpy as np

from psp_control.psp.errors import InputError
from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.tokens import plain
from psp_control.simulation.problem.model import SECONDS_IN, Problem

MAX_STEPS = 2_000_000  # of one flight
MAX_STIFF_STATES = 24  # the code that solves for a stiff step grows as their cube
_WIDEST_NORMAL = 6.8  # deviations; the kernel draws none beyond
_DELAY_SAMPLES, _DELAY_SPARE = 1024, 1.25
_TIME_WORDS = {
    **{"microsecond": "us", "\u03bcs": "us", "millisecond": "ms", "second": "s", "sec": "s"},
    **{"minute": "min", "hour": "h", "hr": "h", "day": "d", "msec": "ms", "milli": "ms"},
}


def time_unit_of(text: str) -> str:
    """A key of `SECONDS_IN`, or empty if the text names none."""
    word = plain(text).strip()
    unit = _TIME_WORDS.get(word) or _TIME_WORDS.get(word.lower().removesuffix("s"), word)
    return unit if unit in SECONDS_IN else ""


def round_down(value: float) -> float:
    """The largest of 1, 2 or 5 times a power of ten that does not pass `value`."""
    exponent = math.floor(math.log10(value) + 1e-9)
    candidates = [float(f"{digit}e{exponent}") for digit in (1, 2, 5)]
    return max(c for c in candidates if c <= value * (1 + 1e-8))


def default_period(max_time: float) -> float:
    return round_down(max_time / 400)


def longest_step(problem: Problem) -> float:
    """The longest integration step that lands on every tick of the law and of the noise."""
    disturbances = problem.disturbances
    periods = [problem.period] if problem.period else []
    if disturbances.noise or disturbances.sensor_noise:
        periods.append(disturbances.period)
    # A continuous law can switch at any moment, which only a short step resolves.
    wanted = problem.step or problem.period or round_down(problem.max_time / 10_000)
    wanted = min(wanted, problem.max_time)
    if not periods:
        return wanted
    return min(periods) / math.ceil(min(periods) / wanted - 1e-9)


def longest_delay(problem: Problem, parameters: Mapping[str, float], spread: float) -> float:
    """With some to spare, over the free parameters' ranges and `spread` times the dispersions."""
    random = np.random.default_rng(0)

    def extremes() -> np.ndarray:
        """From -1 to 1, and half of them at an end."""
        return np.clip(random.uniform(-2, 2, _DELAY_SAMPLES), -1, 1)

    values = {name: np.array(v) for name, v in {**problem.parameters, **parameters}.items()}
    for free in problem.free:
        values[free.name] = free.low + (free.high - free.low) * (1 + extremes()) / 2
    for s in problem.disturbances.dispersion:
        if s.name in values:
            draws = extremes() * spread * (_WIDEST_NORMAL if s.normal else 1.0)
            values[s.name] = values[s.name] * (1 + s.relative * draws) + s.absolute * draws
    times = [np.nan_to_num(evaluate(delay.args[1], values)).max() for delay in problem.delays]
    return _DELAY_SPARE * float(max([0.0, *times]))


def why_not_stiff(problem: Problem) -> str:
    """Why the stiff method cannot fly a problem, with the mend. Empty if it can."""
    if problem.period == 0:
        return "the stiff method needs a sampled law. Set law.period above 0."
    if len(problem.states) > MAX_STIFF_STATES:
        return f"the stiff method takes at most {MAX_STIFF_STATES} states. Leave out the fastest."
    return ""


def check_timing(problem: Problem) -> None:
    if problem.method == "stiff" and (reason := why_not_stiff(problem)):
        raise InputError(f"{problem.source}: simulation.method: {reason}")
    periods = {"law.period": problem.period, "disturbances.period": problem.disturbances.period}
    for key, period in periods.items():
        if period > MAX_STEPS * problem.max_time:
            raise InputError(
                f"{problem.source}: {key}: {period:g} is far longer than the flight. Shorten it."
            )
    if problem.period:
        short, long = sorted((problem.period, problem.disturbances.period))
        if not long / short < MAX_STEPS or abs(long / short - round(long / short)) > 1e-6:
            raise InputError(
                f"{problem.source}: disturbances.period: {problem.disturbances.period:g} does not "
                f"fit law.period, {problem.period:g}. Make one a whole multiple of the other."
            )
    shortest = min(filter(None, (problem.period, problem.step, problem.disturbances.period)))
    if problem.max_time / shortest > MAX_STEPS:
        raise InputError(
            f"{problem.source}: end: a flight of {problem.max_time:g} in steps of {shortest:g} "
            f"passes the limit of {MAX_STEPS:,} steps. Lengthen law.period or simulation.step."
        )
