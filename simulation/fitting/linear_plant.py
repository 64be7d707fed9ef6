"""The equations of a linear model, as the tables of a problem file."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from psp_control.psp.formula.nodes import FUNCTIONS, unused_name
from psp_control.psp.formula.parser import RESERVED
from psp_control.psp.formula.tokens import is_name, plain
from psp_control.simulation.fitting.channels import Channel, OutputModel
from psp_control.simulation.fitting.log import Log

_RANGE = 10.0  # times a value, each way, in which it is refined


class Names:
    """Gives each a name of its own, that a formula can read."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._taken = {*RESERVED, *FUNCTIONS, "t", *taken}

    def new(self, text: str, default: str = "x") -> str:
        name = re.sub(r"\W+", "_", plain(text)).strip("_")[:60] or default
        name = next(filter(is_name, (name, f"{default}_{name}", default)))
        self._taken.add(name := unused_name(name, self._taken))
        return name


class LinearPlant(NamedTuple):
    inputs: Sequence[str]
    outputs: Sequence[str]
    models: Sequence[OutputModel]
    rest: np.ndarray  # the inputs at which the outputs have their levels

    @property
    def channels(self) -> dict[tuple[int, int], Channel]:
        """By output and input."""
        return {(j, k): c for j, own in enumerate(self.models) for k, c in own.channels.items()}

    def integrates(self, output: int) -> bool:
        return any(channel.integrates for channel in self.models[output].channels.values())

    def main_channels(self, logs: Sequence[Log]) -> set[tuple[int, int]]:
        """The strongest at first of each output, and of each input. A loop needs these."""
        inputs, outputs = (
            np.vstack([getattr(log, key) for log in logs]) for key in ("inputs", "outputs")
        )
        quickest = min(channel.rise for channel in self.channels.values()) + logs[0].period
        effects = np.zeros((len(self.outputs), len(self.inputs)))
        for place, own in self.channels.items():
            effects[place] = abs(own.values["gain"]) / (
                1.0 if own.integrates else own.rise + quickest
            )
        effects *= inputs.std(axis=0) / np.nanstd(outputs, axis=0)[:, None]
        places = {
            *enumerate(effects.argmax(axis=1)),
            *((j, k) for k, j in enumerate(effects.argmax(axis=0))),
        }
        return {place for place in self.channels if place in places}

    def name(self, key: str, output: int, input: int | None = None) -> str:
        """Of a channel's parameter or state, or else of an output's."""
        if input is None:
            return self.unused(f"{self.outputs[output]}_{key}")
        only = len(self.inputs) == len(self.outputs) == 1
        return self.unused(key if only else f"{self.outputs[output]}_{self.inputs[input]}_{key}")

    def parameters(self, places: Iterable[tuple[int, int]]) -> list[str]:
        return [self.name(key, *place) for place in places for key in self.channels[place].values]

    def unused(self, name: str) -> str:
        return unused_name(name, (*self.inputs, *self.outputs))

    def with_values(self, values: Mapping[str, float]) -> "LinearPlant":
        def refined(j: int, k: int, channel: Channel) -> Channel:
            return channel._replace(
                values={key: values[self.name(key, j, k)] for key in channel.values}
            )

        models = [
            OutputModel(
                {k: refined(j, k, channel) for k, channel in own.channels.items()},
                values[self.name("rest", j)],
                values.get(self.name("drift", j), 0.0),
            )
            for j, own in enumerate(self.models)
        ]
        return self._replace(models=models)

    def equations(
        self, changes: Sequence[str], drifting: bool = False, clipped: Iterable[str] = ()
    ) -> tuple[dict[str, str], dict[str, str]]:
        """Each state's rate and each output's formula, from each input's change since rest.

        All states are 0 at rest. The dead times in `clipped` may be dispersed below 0.
        """
        rates, outputs = dict[str, str](), {}
        for j, output in enumerate(self.outputs):
            addends, drift = [self.name("rest", j)], f" + {self.name('drift', j)}" * drifting
            for k, channel in self.models[j].channels.items():
                own = {key: self.name(key, j, k) for key in (*channel.values, "x1", "x2", "x3")}
                if own["dead_time"] in clipped:
                    own["dead_time"] = f"max({own['dead_time']}, 0)"
                addends.append(_in_series(channel, changes[k], own, rates, drift))
                drift = "" if channel.integrates else drift
            outputs[output] = " + ".join(addends)
        return rates, outputs

    def to_refine(self, logs: Sequence[Log]) -> dict[str, Any]:
        """A problem that starts at rest, and whose parameters are free about their values."""
        free, measured = {}, np.vstack([log.outputs for log in logs])
        step, span = logs[0].period, max(log.span for log in logs)

        def about(value: float, reach: float) -> dict[str, float]:
            return {"min": value - reach, "max": value + reach, "guess": value}

        for (j, k), channel in self.channels.items():
            for key, value in channel.values.items():
                ratio = {"min": value / _RANGE, "max": value * _RANGE, "guess": value}
                if key.startswith("lag"):  # RK4 has to follow it
                    ratio["min"] = max(ratio["min"], min(value, step) / 2)
                free[self.name(key, j, k)] = {
                    "gain": about(value, _RANGE * abs(value) / 2),
                    "lead": about(value, abs(value) + _RANGE * channel.rise),
                    "dead_time": {
                        "min": 0.0,
                        "max": min(span, _RANGE * (channel.rise + step)),
                        "guess": max(value, 0.0),
                    },
                }.get(key, ratio)
        for j, own in enumerate(self.models):
            reach = _RANGE * float(np.nanmax(abs(measured[:, j] - own.level)))
            free[self.name("rest", j)] = about(float(own.level), reach)
            if self.integrates(j):
                free[self.name("drift", j)] = about(
                    float(own.drift), abs(own.drift) + _RANGE * reach / span
                )
        firsts = {
            self.unused(f"{n}_rest"): float(x) for n, x in zip(self.inputs, self.rest, strict=True)
        }
        changes = [f"{name} - {rest}" for name, rest in zip(self.inputs, firsts, strict=True)]
        rates, outputs = self.equations(changes, drifting=True)
        return {
            "format": 1,
            "parameters": free | firsts,
            "definitions": outputs,
            "states": {name: {"initial": 0, "rate": rate} for name, rate in rates.items()},
            "controls": {name: {} for name in self.inputs},
            "end": {"time": span},
            "cost": {"final": 0},
        }


def _in_series(
    channel: Channel, change: str, names: Mapping[str, str], rates: dict[str, str], drift: str
) -> str:
    """Adds the channel's states to `rates`, and returns the last.

    A zero acts at the first stage, so that what the sensor reads has no dispersed parameter.
    """
    signal = f"{names['gain']}*delay({change}, {names['dead_time']}, 0)"
    states, lead = (names[f"x{number}"] for number in (1, 2, 3)), names.get("lead")
    for key in channel.lags:
        state = next(states)
        rates[state] = f"({signal} - {state})/{names[key]}"
        signal, lead = f"({state} + {lead}*{rates[state]})" if lead else state, None
    if "frequency" in channel.values:
        state, speed, frequency = next(states), next(states), names["frequency"]
        rates[state] = f"({speed} + {lead}*{frequency}^2*{signal})" if lead else speed
        damping = f"2*{names['damping']}*{frequency}*{rates[state]}"
        signal, rates[speed] = state, f"{frequency}^2*({signal} - {state}) - {damping}"
    if channel.integrates:
        state = next(states)
        signal, rates[state] = state, signal + drift
    return signal
