"""The problem file for a fitted linear plant, with a comment on each choice."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath

import numpy as np

from psp_control.simulation.fitting.assessment import Assessment
from psp_control.simulation.fitting.linear_plant import LinearPlant
from psp_control.simulation.fitting.log import Log
from psp_control.simulation.fitting.rewriting import rounded, signed_spread, two_digits
from psp_control.simulation.fitting.step_task import LOAD, STEP, resolution_of, step_task
from psp_control.simulation.problem.toml_file import quoted

_EFFORT = 0.05  # makes the best loop four to five times as fast as a lag
_TOLERANCE = 0.05  # of a step
_ROUNDING = 1.05  # of a dispersion, as it is written


class LinearFile:
    """`units` has those of the columns that state one, and of t."""

    def __init__(
        self, plant: LinearPlant, logs: Sequence[Log], found: Assessment, units: Mapping[str, str]
    ) -> None:
        self.plant, self.logs, self.found, self.units = plant, logs, found, units
        self.task, self.load_time = step_task(plant, logs), plant.unused("load_time")
        self.rests, self.loads, self.changes = (
            [plant.unused(f"{name}_{key}") for name in plant.inputs]
            for key in ("rest", "load", "change")
        )
        self.levels, self.setpoints, self.errors = (
            [plant.name(key, j) for j in range(len(plant.outputs))]
            for key in ("rest", "setpoint", "error")
        )
        self.spreads = {name: found.spreads[name] for name in plant.parameters(plant.channels)}
        for place, channel in plant.channels.items():
            for key in set(channel.values) - {"dead_time", "lead"}:
                name = plant.name(key, *place)
                self.spreads[name] = signed_spread(found.values[name], self.spreads[name])
        steps = [resolution_of(own) for own in np.vstack([log.outputs for log in logs]).T]
        self.resolutions = np.where(steps < found.noise, 0.0, steps)  # noise hides finer steps
        self.noise = np.sqrt(np.maximum(found.noise**2 - self.resolutions**2 / 12, 0.0))
        least = [_TOLERANCE * abs(self.task.steps), 2 * self.noise, self.resolutions]
        self.tolerances = np.max(least, axis=0)

    def text(self) -> str:
        parts = self._head(), self._parameters(), self._plant(), self._task(), self._doubts()
        return "".join(f"{line}\n" for part in parts for line in part)

    def _unit(self, name: str) -> str:
        return f", unit = {quoted(self.units[name])}" if self.units.get(name) else ""

    def _head(self) -> Iterator[str]:
        sources = ", ".join(dict.fromkeys(PurePath(log.source).name for log in self.logs))
        yield f"format = 1\ndescription = {quoted(f'A linear model fitted to {sources}')}"
        unit = self.units.get("t")
        yield f'time_unit = "{unit}"' if unit else '# time_unit = "s"  # the log states none'

    def _step(self, sign: float) -> list[str]:
        task = self.task
        moved = zip(self.setpoints, task.levels + sign * task.steps, self.tolerances, strict=True)
        loads = zip(self.loads, sign * LOAD * task.rooms, strict=True)
        return [f"{name} = {rounded(x, doubt)}" for name, x, doubt in moved] + [
            f"{name} = {two_digits(x)}" for name, x in loads
        ]

    def _parameters(self) -> Iterator[str]:
        plant, task, found = self.plant, self.task, self.found
        yield "\n[parameters]"
        for (j, k), channel in plant.channels.items():
            yield f"# From {plant.inputs[k]} to {plant.outputs[j]}: {channel.description}."
            for name in plant.parameters([(j, k)]):
                yield f"{name} = {rounded(found.values[name], found.spreads[name])}"
        yield "# The plant starts at rest, near the middle of what the log covers."
        values, doubts = [*task.rest, *task.levels], [*task.rooms / 10, *self.tolerances]
        for name, value, doubt in zip(self.rests + self.levels, values, doubts, strict=True):
            yield f"{name} = {rounded(value, doubt)}"
        yield "# The task: the set-point steps at once, and later a load adds to the control."
        yield from self._step(1.0)
        yield f"{self.load_time} = {task.settling:.10g}"

    def _plant(self) -> Iterator[str]:
        plant, task, values = self.plant, self.task, self.found.values
        clipped = [name for name, x in self.spreads.items() if _ROUNDING * x > values[name]]
        rates, formulas = plant.equations(self.changes, clipped=clipped)
        yield "\n[definitions]"
        for k, control in enumerate(plant.inputs):
            load = f"where(t >= {self.load_time}, {self.loads[k]}, 0)"
            yield f'{self.changes[k]} = "{control} - {self.rests[k]} + {load}"'
        for output, setpoint, error in zip(plant.outputs, self.setpoints, self.errors, strict=True):
            yield f'{output} = {{ formula = "{formulas[output]}"{self._unit(output)} }}'
            yield f'{error} = {{ formula = "{setpoint} - {output}"{self._unit(output)} }}'
        yield "\n[states]  # each is 0 at rest"
        yield from (f'{name} = {{ initial = 0, rate = "{rate}" }}' for name, rate in rates.items())
        yield "\n[controls]  # give the actuator's own bounds, if the model holds that far"
        logged = np.ptp(np.vstack([log.inputs for log in self.logs]), axis=0)
        for k, control in enumerate(plant.inputs):
            low, high = (rounded(bound[k], task.rooms[k]) for bound in (task.low, task.high))
            wider = task.high[k] - task.low[k] > 1.001 * logged[k]
            cause = "wider than in the log, to push both ways" if wider else "as in the log"
            yield f"{control} = {{ min = {low}, max = {high}{self._unit(control)} }}  # {cause}"

    def _task(self) -> Iterator[str]:
        task = self.task
        yield f"\n[end]\ntime = {2 * task.settling:.10g}  # long enough to settle twice"
        yield "\n[cases]  # both ways, so that a law cannot favour one"
        yield f"step = {{}}\nreverse = {{ {', '.join(self._step(-1.0))} }}"
        yield f"\n[targets]  # within {_TOLERANCE * 100:g} % of the step, or what the sensor shows"
        for error, tolerance in zip(
            self.errors[: len(self.changes)], self.tolerances, strict=False
        ):
            yield f"{error} = {{ value = 0, tolerance = {two_digits(tolerance)} }}"
        sizes = np.maximum(abs(task.steps), self.tolerances)
        squares = [f"({e}/{two_digits(x)})^2" for e, x in zip(self.errors, sizes, strict=True)]
        for change, held, room in zip(self.changes, task.holding, task.rooms, strict=True):
            addends = zip(held, self.setpoints, self.levels, strict=True)
            wanted = "".join(f" - {x:.4g}*({a} - {b})" for x, a, b in addends if x).replace(
                "- -", "+ "
            )
            effort = f"({change}{wanted})" if wanted else change
            squares.append(f"{_EFFORT}*({effort}/{two_digits(STEP * room)})^2")
        yield "\n[cost]  # the error, and the effort beyond what holds the set-point"
        yield f'running = "{" + ".join(squares)}"  # more than {_EFFORT} gives a calmer law'
        order = max(channel.order for channel in self.plant.channels.values())
        memory = len(self.errors) * (2 if order < 2 or len(self.errors) > 1 else 3)
        yield f"\n[law]\ninputs = [{', '.join(map(quoted, self.errors))}]"
        yield f"period = {task.period:.10g}  # short beside the rise, and no shorter than the log's"
        yield f"memory = {memory}  # for integrals and filters"
        yield "\n[requirements]  # at the worst of the dispersions"
        yield "gain_margin = 2  # 6 dB\nphase_margin = 45  # degrees"

    def _doubts(self) -> Iterator[str]:
        yield "\n[disturbances]\n# What the log leaves uncertain, with the model's own error."
        for name, spread in self.spreads.items():
            yield f"dispersion.{name} = {{ absolute = {two_digits(spread)} }}"
        yield "# The sensor, as measured in the log."
        for error, noise, step in zip(self.errors, self.noise, self.resolutions, strict=True):
            entry = f'absolute = {two_digits(noise)}, distribution = "normal"'
            yield f"sensor_noise.{error} = {{ {entry} }}"
            if step:
                yield f"resolution.{error} = {step:.3g}"
        yield f"\n[plot]\nshow = [{', '.join(map(quoted, self.plant.outputs))}]"
