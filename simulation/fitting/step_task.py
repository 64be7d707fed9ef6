"""The problem file for a fitted linear plant: a step of each set-point, and then a load."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import tomlkit

from psp_control.simulation.fitting.assessment import Assessment
from psp_control.simulation.fitting.linear_plant import LinearPlant
from psp_control.simulation.fitting.log import Log
from psp_control.simulation.fitting.rewriting import rounded, signed_spread
from psp_control.simulation.problem.timing import round_down

# As shares of a control's half range. Together they leave room for a gain that is dispersed.
_STEP, _LOAD = 0.3, 0.15
_BALANCE_INSIDE = 0.4  # of the half range, at least, between an integrator's balance and a bound
_DECAYS, _DEAD_TIMES = 4.0, 12.0  # that a loop with 45 degrees needs to settle
_RISES_OF_A_RAMP = 8.0  # in which the step's effort makes an integrator's step
_RAMPS = 4.0  # of those times, to settle
_SAMPLES_IN_A_RISE, _MOST_SAMPLES = 15, 1000
_EFFORT = 0.05  # makes the best loop four to five times as fast as a lag
_TOLERANCE = 0.05  # of a step
_FEWEST_LEVELS = 5  # of a sensor, to tell its resolution


class _Task(NamedTuple):
    low: np.ndarray  # of each control
    high: np.ndarray
    rest: np.ndarray
    moves: np.ndarray  # that hold the set-points
    levels: np.ndarray  # of each output at rest
    steps: np.ndarray
    settling: float
    period: float


def _task(plant: LinearPlant, logs: Sequence[Log]) -> _Task:
    inputs, first = np.vstack([log.inputs for log in logs]), plant.rest
    measured = np.vstack([log.outputs for log in logs])
    low, high = inputs.min(axis=0), inputs.max(axis=0)
    middle, half = (low + high) / 2, (high - low) / 2
    ramps = np.array([plant.integrates(j) for j in range(len(plant.outputs))])
    # An output that integrates is at rest only where its rate is 0.
    gains, sample = np.zeros((len(ramps), len(first))), logs[0].period
    for (j, k), channel in plant.channels.items():
        gains[j, k] = channel.values["gain"] * (channel.integrates == ramps[j])
    drifts = np.array([own.drift for own in plant.models]) + gains @ (middle - first)
    rest = middle - half * (np.linalg.pinv(gains[ramps] * half) @ drifts[ramps])
    low = np.minimum(low, rest - _BALANCE_INSIDE * half)
    high = np.maximum(high, rest + _BALANCE_INSIDE * half)
    room = np.minimum(high - rest, rest - low)
    reach = abs(gains) @ room
    moves = np.linalg.pinv(gains * room / reach[:, None]) @ (
        ~ramps * (-0.6) ** np.arange(len(ramps))
    )
    moves *= _STEP * room / (abs(moves).max() or 1.0)
    rises = np.array([max(c.rise, sample) for c in plant.channels.values()])
    ramping = np.maximum(
        _RISES_OF_A_RAMP * rises.max(), np.nanstd(measured, axis=0) / (2 * _STEP * reach)
    )
    own = [_DECAYS * c.decay + _DEAD_TIMES * (c.lateness + sample) for c in plant.channels.values()]
    settling = float(max(*own, *(_RAMPS * ramping[ramps]), 0.0))
    wanted = round_down(max(rises.min() / _SAMPLES_IN_A_RISE, 4 * settling / _MOST_SAMPLES))
    period = max(wanted, float(f"{sample:.2g}"))
    levels = np.array([own.level for own in plant.models]) + gains @ (rest - first)
    return _Task(
        low,
        high,
        rest,
        moves,
        np.where(ramps, np.nanmean(measured, axis=0), levels),
        np.where(ramps, _STEP * reach * ramping, gains @ moves),
        10 * period * math.ceil(settling / period / 10),
        period,
    )


def resolution_of(readings: np.ndarray) -> float:
    """The step of a sensor whose readings all lie on one grid, or else 0."""
    levels = np.unique(readings[np.isfinite(readings)])
    if not _FEWEST_LEVELS <= len(levels) <= len(readings) / 2:
        return 0.0
    steps = np.diff(levels)
    step = float(np.median(steps[steps < 1.5 * steps.min()]))
    return step if (abs(steps / step - np.round(steps / step)) < 0.2).all() else 0.0


def problem_text(
    plant: LinearPlant, logs: Sequence[Log], found: Assessment, units: Mapping[str, str]
) -> str:
    """`units` has those of the columns that state one, and of t."""
    return "\n".join(_lines(plant, logs, found, units)) + "\n"


def _quoted(text: str) -> str:
    return tomlkit.string(text.encode(errors="replace").decode()).as_string()


def _lines(
    plant: LinearPlant, logs: Sequence[Log], found: Assessment, units: Mapping[str, str]
) -> Iterator[str]:
    task, name = _task(plant, logs), plant.name
    outputs = list(enumerate(plant.outputs))
    rooms = np.minimum(task.high - task.rest, task.rest - task.low)
    inputs = [
        {key: plant.unused(f"{own}_{key}") for key in ("rest", "load", "change")}
        for own in plant.inputs
    ]
    load_time = plant.unused("load_time")
    fitted = {name(key, *place): key for place, c in plant.channels.items() for key in c.values}
    spreads = {
        own: found.spreads[own]
        if key in ("dead_time", "lead")
        else signed_spread(found.values[own], found.spreads[own])
        for own, key in fitted.items()
    }
    clipped = [own for own in fitted if 1.05 * spreads[own] > found.values[own]]
    rates, formulas = plant.equations([own["change"] for own in inputs], clipped=clipped)

    def unit(own: str) -> str:
        return f", unit = {_quoted(units[own])}" if units.get(own) else ""

    yield "format = 1"
    sources = ", ".join(
        dict.fromkeys(log.source.replace("\\", "/").rpartition("/")[2] for log in logs)
    )
    yield f"description = {_quoted(f'A linear model fitted to {sources}')}"
    yield (
        f'time_unit = "{units["t"]}"'
        if units.get("t")
        else '# time_unit = "s"  # the log states none'
    )
    yield "\n[parameters]"
    for (j, k), channel in plant.channels.items():
        yield f"# From {plant.inputs[k]} to {plant.outputs[j]}: {channel.description}."
        for own in (name(key, j, k) for key in channel.values):
            yield f"{own} = {rounded(found.values[own], found.spreads[own])}"
    yield "# The plant starts at rest, near the middle of what the log covers."
    for own, rest, room in zip(inputs, task.rest, rooms, strict=True):
        yield f"{own['rest']} = {rounded(rest, room / 10)}"
    for j, _ in outputs:
        yield f"{name('rest', j)} = {rounded(task.levels[j], abs(task.steps[j]) / 10)}"
    yield "# The task: a step of the set-point at once, and later a load that adds to the control."
    for j, _ in outputs:
        yield f"{name('setpoint', j)} = {rounded(task.levels[j] + task.steps[j], abs(task.steps[j]) / 10)}"
    for own, room in zip(inputs, rooms, strict=True):
        yield f"{own['load']} = {_LOAD * room:.2g}"
    yield f"{load_time} = {task.settling:.10g}"

    yield "\n[definitions]"
    for control, own in zip(plant.inputs, inputs, strict=True):
        load = f"where(t >= {load_time}, {own['load']}, 0)"
        yield f'{own["change"]} = "{control} - {own["rest"]} + {load}"'
    for j, output in outputs:
        yield f'{output} = {{ formula = "{formulas[output]}"{unit(output)} }}'
        yield f'{name("error", j)} = {{ formula = "{name("setpoint", j)} - {output}"{unit(output)} }}'
    yield "\n[states]  # each is 0 at rest"
    yield from (f'{state} = {{ initial = 0, rate = "{rate}" }}' for state, rate in rates.items())

    yield "\n[controls]"
    logged = np.vstack([log.inputs for log in logs])
    for k, control in enumerate(plant.inputs):
        low, high = (rounded(x[k], rooms[k]) for x in (task.low, task.high))
        wider = task.high[k] - task.low[k] > 1.001 * np.ptp(logged[:, k])
        cause = "wider than in the log, to push both ways" if wider else "as far as the log went"
        yield f"{control} = {{ min = {low}, max = {high}{unit(control)} }}  # {cause}. Give the actuator's."
    yield f"\n[end]\ntime = {2 * task.settling:.10g}  # long enough to settle twice"

    measured = np.vstack([log.outputs for log in logs])
    resolutions = np.array([resolution_of(column) for column in measured.T])
    resolutions[resolutions < found.noise] = 0.0  # noise hides such steps
    noise = np.sqrt(np.maximum(found.noise**2 - resolutions**2 / 12, 0.0))
    tolerances = np.max([_TOLERANCE * abs(task.steps), 2 * noise, resolutions], axis=0)
    yield f"\n[targets]  # within {_TOLERANCE * 100:g} % of the step, or what the sensor can show"
    for j, _ in outputs[: len(plant.inputs)]:
        yield f"{name('error', j)} = {{ value = 0, tolerance = {tolerances[j]:.2g} }}"
    sizes = np.maximum(abs(task.steps), tolerances)
    errors = [f"({name('error', j)}/{sizes[j]:.3g})^2" for j, _ in outputs]
    efforts = [
        f"{_EFFORT}*(({own['change']} - {move:.3g})/{_STEP * room:.3g})^2".replace(
            "- -", "+ "
        ).replace(" - 0)", ")")
        for own, move, room in zip(inputs, task.moves, rooms, strict=True)
    ]
    yield "\n[cost]  # the error, and the effort beyond what holds the set-point. More on that calms the law."
    yield f'running = "{" + ".join(errors + efforts)}"'

    read = ", ".join(f'"{name("error", j)}"' for j, _ in outputs)
    order = max(channel.order for channel in plant.channels.values())
    yield f"\n[law]\ninputs = [{read}]"
    yield f"period = {task.period:.10g}  # short beside the plant's rise, and no shorter than the log's"
    yield f"memory = {len(outputs) * (2 if order < 2 or len(outputs) > 1 else 3)}  # an integral, and filters"
    yield "\n[requirements]  # at the worst of the dispersions"
    yield "gain_margin = 2  # 6 dB\nphase_margin = 45  # degrees"
    yield "\n[disturbances]\n# What the log leaves uncertain, with the model's own error."
    yield from (f"dispersion.{own} = {{ absolute = {x:.2g} }}" for own, x in spreads.items())
    yield "# The sensor, as measured in the log."
    for j, _ in outputs:
        yield f'sensor_noise.{name("error", j)} = {{ absolute = {noise[j]:.2g}, distribution = "normal" }}'
        if resolutions[j]:
            yield f"resolution.{name('error', j)} = {resolutions[j]:.3g}"
    yield f"\n[plot]\nshow = [{', '.join(map(_quoted, plant.outputs))}]"
