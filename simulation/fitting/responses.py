"""How each shape of channel answers each logged input, as columns of a design matrix."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.nodes import Name
from psp_control.simulation.fitting.channels import Shape, denominator
from psp_control.simulation.fitting.log import Log
from psp_control.simulation.fitting.replay import Replay
from psp_control.simulation.problem.loading import problem_from_text
from psp_control.simulation.problem.model import FreeParameter

# Every shape is a case of this one plant, so nothing else is compiled.
_THIRD_ORDER = """format = 1
parameters = { dead_time = 0, a1 = 0, a2 = 0, a3 = 0 }
controls = { u = {} }
end = { time = 1 }
cost = { final = 0 }
[states]
x1 = { initial = 0, rate = "delay(u, dead_time) - a1*x1 - a2*x2 - a3*x3" }
x2 = { initial = 0, rate = "x1" }
x3 = { initial = 0, rate = "x2" }
"""
_SHORTEST_LAG, _LONGEST_LAG = 0.4, 3.0  # of a step of the log, which RK4 can follow; of its length
_HIGHEST_FREQUENCY = 1.5  # radians in a step
_DAMPINGS = (0.005, 30.0)
_LONGEST_DEAD_TIME = 0.4  # of the log's length
_SUBSTEPS_UP_TO = 500  # rows; a shorter log may have a plant that is as fast as its samples
_LARGEST = 1e100


class Premises(NamedTuple):
    """What is assumed of a test, whatever the shapes."""

    running: Sequence[bool]  # for each log, whether it began at an unknown state
    rest: np.ndarray  # the inputs before any other began
    # Whether the inputs' squares act too. The model leaves such a bend out, but without it here,
    # further poles and zeros would be chosen to mimic it.
    bent: bool = False


class Responses:
    """A shape's constants are given as unknowns from 0 to 1, on a logarithmic scale."""

    def __init__(self, logs: Sequence[Log], premises: Premises) -> None:
        self.logs, self.premises = logs, premises
        self._step, span = max(log.step for log in logs), max(log.span for log in logs)
        self._limits = {
            "dead_time": (self._step, self._step + _LONGEST_DEAD_TIME * span),  # a step too long
            "lag": (_SHORTEST_LAG * self._step, _LONGEST_LAG * span),
            "frequency": (1 / (_LONGEST_LAG * span), _HIGHEST_FREQUENCY / self._step),
            "damping": _DAMPINGS,
        }
        problem = problem_from_text(_THIRD_ORDER, "a linear model")
        free = [FreeParameter(name, 0.0, _LONGEST_DEAD_TIME * span) for name in problem.parameters]
        problem, states = replace(problem, free=tuple(free)), list(map(Name, problem.state_names))
        self.times = np.concatenate([log.times - log.times[0] for log in logs])
        substeps = 1 + (len(self.times) <= _SUBSTEPS_UP_TO)

        def replays(number: int, signal: Callable[[np.ndarray], np.ndarray]) -> list[Replay]:
            driven = [replace(log, inputs=signal(log.inputs[:, [number]])) for log in logs]
            pairs = zip(driven, premises.running, strict=True)
            return [Replay(problem, states, log, running, substeps) for log, running in pairs]

        self.inputs = np.vstack([log.inputs for log in logs])
        self._replays = [
            [replays(number, signal) for signal in _signals(values, rest, premises.bent)]
            for number, (values, rest) in enumerate(zip(self.inputs.T, premises.rest, strict=True))
        ]
        of_log = np.repeat(np.arange(len(logs)), [len(log.times) for log in logs])
        self.cuts = np.flatnonzero(np.diff(of_log)) + 1
        self._of_running = of_log[:, None] == np.flatnonzero(premises.running)

    def ratios(self, shape: Shape) -> np.ndarray:
        """Of each constant's largest value to its least."""
        return np.array([self._limits[name][1] / self._limits[name][0] for name in shape.constants])

    def constants(self, shape: Shape, unknowns: np.ndarray) -> np.ndarray:
        found = [self._limits[name][0] for name in shape.constants] * self.ratios(shape) ** unknowns
        found[..., 0] -= self._step
        return found

    def columns(self, number: int, shape: Shape, unknowns: np.ndarray) -> np.ndarray:
        """Over (sets, rows, columns): for the gain and any zero, any bend, and unknown starts."""
        constants = self.constants(shape, unknowns)
        polynomials = np.array([denominator(shape, own) for own in constants])
        values = np.zeros((len(constants), 4))
        values[:, 0] = constants[:, 0]
        values[:, 1 : 1 + shape.order] = polynomials[:, 1:] / polynomials[:, :1]
        sets = np.hstack([values, np.zeros((len(values), 3))])
        read = [shape.order - 1, shape.order - 2][: 1 + shape.zero]
        by_signal = [np.concatenate([one(sets) for one in own]) for own in self._replays[number]]
        driven = np.hstack([by_signal[0][:, read], *(own[:, read[:1]] for own in by_signal[1:])])
        driven = driven / polynomials[:, 0]
        driven = np.where(abs(driven) < _LARGEST, driven, 0.0).transpose(2, 0, 1)
        if not self._of_running.any():
            return driven
        modes = np.exp(self.times[:, None] * np.array([np.roots(p) for p in polynomials])[:, None])
        starts = (modes.real + modes.imag)[:, :, None] * self._of_running[:, :, None]
        return np.concatenate([driven, starts.reshape(*driven.shape[:2], -1)], axis=2)


def _signals(
    values: np.ndarray, rest: float, bent: bool
) -> list[Callable[[np.ndarray], np.ndarray]]:
    """What drives a channel: the input's change, and the part of its square that no line has."""
    middle, signals = values.mean(), [lambda u: u - rest]
    if bent and len(np.unique(values)) > 2:
        slope = np.polyfit(values - middle, (values - middle) ** 2, 1)[0]
        signals.append(lambda u: (u - rest) * (u + rest - 2 * middle - slope))
    return signals
