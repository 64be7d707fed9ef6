"""Choose the simplest linear model that predicts held-out rows about as well as any.

Gains, offsets and starts enter linearly, so they are solved for at each trial of the time
constants. That is variable projection, and it leaves at most four unknowns for each input.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.stats import qmc

from psp_control.psp.formula.nodes import Name
from psp_control.simulation.fitting.channels import (
    LAG,
    LAGGED_INTEGRATOR,
    PAIR,
    SHAPES,
    Channel,
    Shape,
    denominator,
)
from psp_control.simulation.fitting.estimation import starts_to_try
from psp_control.simulation.fitting.log import Log, parts_to_hold_out
from psp_control.simulation.fitting.replay import Replay, free_values
from psp_control.simulation.fitting.uncertainty import covariance, price_of_a_parameter
from psp_control.simulation.problem.loading import problem_from_text
from psp_control.simulation.problem.model import FreeParameter

# Every shape is a case of this one plant, so nothing else is compiled.
_THIRD_ORDER = """format = 1
parameters = { dead_time = 0, a1 = 0, a2 = 0, a3 = 0 }
controls = { u = {} }
end = { time = 1 }
cost = { final = 0 }
disturbances = { dispersion = { dead_time = {}, a1 = {}, a2 = {}, a3 = {} } }
[states]
x1 = { initial = 0, rate = "delay(u, dead_time) - a1*x1 - a2*x2 - a3*x3" }
x2 = { initial = 0, rate = "x1" }
x3 = { initial = 0, rate = "x2" }
"""
_SUBSTEPS = 2
_SHORTEST_LAG, _LONGEST_LAG = 0.4, 20.0  # of a step of the log, and of its length
_HIGHEST_FREQUENCY = 2.0  # radians in a step
_DAMPINGS = (0.005, 30.0)
_LONGEST_DEAD_TIME = 0.4  # of the log's length
_SCREENED, _REFINED = 128, 3  # starts
_DIFFERENCE = 1e-6
_BLOCKS = 12  # of which two folds hold out every other one
_AS_WELL = 1.03  # times the least error on held-out rows
_LEAST_ERROR = 5e-3  # of the output's deviation; below it, models differ by their integration
_WORTH_A_START = 0.85  # unknown starts must leave at most this share of the error
_DETERMINED = 0.3  # the most deviation of a gain or a time constant, as a share of it
_DOUBT = 1.5  # times the error, for a channel beyond that
_SINGULAR = 1e-9


class OutputModel(NamedTuple):
    channels: dict[int, Channel]  # by input
    level: float  # of the output, at rest
    drift: float  # its rate there, if it integrates


class _Trial(NamedTuple):
    shapes: tuple[Shape, ...]  # by input
    unknowns: tuple[np.ndarray, ...]  # by input: the constants, scaled from 0 to 1
    error: float = (
        math.inf
    )  # on held-out rows, and more for each channel that the log does not show
    price: float = 1.0  # of each parameter, as a factor on that error

    @property
    def size(self) -> int:
        return sum(shape.size for shape in self.shapes)


def selected(logs: Sequence[Log]) -> tuple[list[OutputModel], Sequence[bool], np.ndarray]:
    """A model of each output, which logs began at an unknown state, and the inputs at rest."""
    best: list[tuple[_Output, _Trial]] = []
    for running, rest in _beginnings(logs):
        responses = _Responses(logs, running, rest)
        outputs = [_Output(responses, j) for j in range(logs[0].outputs.shape[1])]
        found = [(output, output.first_trial()) for output in outputs]
        shares = [new.error / old.error for (_, new), (_, old) in zip(found, best, strict=False)]
        if not best or np.prod(shares) < _WORTH_A_START:
            best = found
    models = [output.model(output.simplest(trial)) for output, trial in best]
    return models, best[0][0].responses.running, best[0][0].responses.rest


def _beginnings(logs: Sequence[Log]) -> Iterator[tuple[Sequence[bool], np.ndarray]]:
    """The plant rested at its first inputs, or was switched on from 0, or was already moving."""
    first = logs[0].inputs[0]
    for running in starts_to_try(logs):
        rested = [log for log, own in zip(logs, running, strict=True) if not own]
        if all((log.inputs[0] == first).all() for log in rested):
            yield running, first
        if any(log.inputs[0].any() for log in rested):
            yield running, 0 * first


def _signals(values: np.ndarray, rest: float) -> list[Callable[[np.ndarray], np.ndarray]]:
    """What drives a channel: the input's change, and the part of its square that no line has.

    The model leaves that bend out. But further poles and zeros would be chosen to mimic it.
    """
    middle, signals = values.mean(), [lambda u: u - rest]
    if len(np.unique(values)) > 2:
        slope = np.polyfit(values - middle, (values - middle) ** 2, 1)[0]
        signals.append(lambda u: (u - rest) * (u + rest - 2 * middle - slope))
    return signals


class _Responses:
    """Of each shape to each input."""

    def __init__(self, logs: Sequence[Log], running: Sequence[bool], rest: np.ndarray) -> None:
        self.logs, self.running, self.rest = logs, running, rest
        step, span = max(log.step for log in logs), max(log.span for log in logs)
        self._step = step
        self._limits = {
            "dead_time": (step, step + _LONGEST_DEAD_TIME * span),  # a step more, for its logarithm
            "lag": (_SHORTEST_LAG * step, _LONGEST_LAG * span),
            "frequency": (1 / (_LONGEST_LAG * span), _HIGHEST_FREQUENCY / step),
            "damping": _DAMPINGS,
        }
        problem = problem_from_text(_THIRD_ORDER, "a linear model")
        free = [FreeParameter(name, 0.0, _LONGEST_DEAD_TIME * span) for name in problem.parameters]
        problem, states = replace(problem, free=tuple(free)), list(map(Name, problem.state_names))
        self._replays = [
            [
                [
                    Replay(
                        problem,
                        states,
                        replace(log, inputs=signal(log.inputs[:, [k]])),
                        own,
                        _SUBSTEPS,
                    )
                    for log, own in zip(logs, running, strict=True)
                ]
                for signal in _signals(np.concatenate([log.inputs[:, k] for log in logs]), rest[k])
            ]
            for k in range(len(rest))
        ]
        self.times = np.concatenate([log.times - log.times[0] for log in logs])
        of_log = np.repeat(np.arange(len(logs)), [len(log.times) for log in logs])
        self.cuts = np.flatnonzero(np.diff(of_log)) + 1
        self._of_running = of_log[:, None] == np.flatnonzero(running)

    def ratios(self, shape: Shape) -> np.ndarray:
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
        values[:, 0], values[:, 1 : 1 + shape.order] = (
            constants[:, 0],
            polynomials[:, 1:] / polynomials[:, :1],
        )
        sets = free_values(values, np.zeros((len(values), 3)))
        read = [shape.order - 1, shape.order - 2][: 1 + shape.zero]
        by_signal = [np.concatenate([one(sets) for one in own]) for own in self._replays[number]]
        driven = np.hstack([states[:, read] for states in by_signal]) / polynomials[:, 0]
        driven = np.clip(np.nan_to_num(driven), -1e100, 1e100).transpose(2, 0, 1)
        if not self._of_running.any():
            return driven
        poles = np.array([np.roots(own) for own in polynomials])
        modes = np.exp(self.times[:, None] * poles[:, None])
        modes = modes.real + modes.imag
        starts = modes[:, :, None] * self._of_running[:, :, None]
        return np.concatenate([driven, starts.reshape(*driven.shape[:2], -1)], axis=2)


class _Output:
    """The trials for one output."""

    def __init__(self, responses: _Responses, number: int) -> None:
        self.responses = responses
        measured = np.concatenate([log.outputs[:, number] for log in responses.logs])
        self._known = np.isfinite(measured)
        self._mean, self._scale = np.nanmean(measured), np.nanstd(measured) or 1.0
        self._measured = np.nan_to_num((measured - self._mean) / self._scale)
        # Scattered blocks test the model on every transient, and a whole quarter on slow errors.
        odd = _BLOCKS * np.arange(len(measured)) // len(measured) % 2 == 1
        inputs = np.vstack([log.inputs for log in responses.logs])
        self._folds = [odd, ~odd, *parts_to_hold_out(inputs)]
        self._inputs = responses.logs[0].inputs.shape[1]

    def first_trial(self) -> _Trial:
        """With one shape for all the inputs."""
        found = []
        for shape in (LAG, PAIR, LAGGED_INTEGRATOR):
            trial = _Trial((Shape(),) * self._inputs, (np.empty(0),) * self._inputs)
            for number in range(self._inputs):
                trial = self._with(trial, number, shape)
            found.append(self._judged(trial))
        return min(found, key=lambda trial: trial.error)

    def simplest(self, trial: _Trial) -> _Trial:
        """The inputs take turns. Those whose channels had not yet been chosen get a second one."""
        for number in [*range(self._inputs), *range(self._inputs - 1)]:
            trials = [self._judged(self._with(trial, number, shape)) for shape in SHAPES]
            best = min([trial, *trials], key=lambda own: own.error)
            enough = [
                own
                for own in [trial, *trials]
                if own.error <= best.error * max(_AS_WELL, best.price ** (best.size - own.size))
            ]
            trial = min(enough, key=lambda own: (own.size, own.error))
        return trial

    def model(self, trial: _Trial) -> OutputModel:
        blocks = self._blocks(trial)
        gains = (
            self._scale * _solved(np.hstack(blocks)[self._known], self._measured[self._known])[0]
        )
        common, *own = np.split(gains, np.cumsum([block.shape[1] for block in blocks])[:-1])
        channels = {
            k: Channel.of(shape, self.responses.constants(shape, trial.unknowns[k]), own[k])
            for k, shape in enumerate(trial.shapes)
            if shape.order
        }
        return OutputModel(channels, self._mean + common[0], common[1:].sum())

    def _common(self, trial: _Trial) -> np.ndarray:
        """The columns of the level, and of any drift."""
        times, integrates = self.responses.times, any(shape.integrator for shape in trial.shapes)
        return np.column_stack([np.ones(len(times)), *[times] * integrates])

    def _blocks(self, trial: _Trial) -> list[np.ndarray]:
        """The common columns, and then those of each input."""
        common = self._common(trial)
        return [common] + [
            self.responses.columns(k, shape, own[None])[0] if shape.order else common[:, :0]
            for k, (shape, own) in enumerate(zip(trial.shapes, trial.unknowns, strict=True))
        ]

    def _with(self, trial: _Trial, number: int, shape: Shape) -> _Trial:
        """Fitted from many starts of this input's channel."""

        def changed(unknowns: np.ndarray) -> _Trial:
            shapes, all_unknowns = list(trial.shapes), list(trial.unknowns)
            shapes[number], all_unknowns[number] = shape, unknowns
            return _Trial(tuple(shapes), tuple(all_unknowns))

        if not shape.order:
            return self._fitted(changed(np.empty(0)), self._known)[0]
        starts = qmc.Sobol(len(shape.constants), seed=0).random(_SCREENED)
        others = np.hstack(
            [own for k, own in enumerate(self._blocks(changed(starts[0])), -1) if k != number]
        )
        rows, measured = self._known, self._measured[self._known]
        errors = [
            _solved(np.hstack([others, own])[rows], measured)[1]
            for own in self.responses.columns(number, shape, starts)
        ]
        ranked = list(starts[np.argsort([own @ own for own in errors])[:_REFINED]])
        if trial.shapes[number].order:  # what is known of the channel carries over
            known = dict(zip(trial.shapes[number].constants, trial.unknowns[number], strict=True))
            ranked.append(
                np.array(
                    [known.get(*pair) for pair in zip(shape.constants, ranked[0], strict=True)]
                )
            )
        return min(
            (self._fitted(changed(start), rows) for start in ranked), key=lambda own: own[1]
        )[0]

    def _linearised(
        self, trial: _Trial, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The design matrix, its coefficients, and the derivatives by the constants."""
        common, changes = self._common(trial), {}
        blocks = [common] + [common[:, :0]] * self._inputs
        for k, (shape, own) in enumerate(zip(trial.shapes, trial.unknowns, strict=True)):
            if shape.order:
                shifts = _DIFFERENCE * np.eye(len(own) + 1, len(own), -1)
                columns = self.responses.columns(k, shape, own + shifts)
                blocks[k + 1], changes[k + 1] = columns[0], (columns[1:] - columns[0]) / _DIFFERENCE
        design = np.hstack(blocks)
        gains = _solved(design[rows], self._measured[rows])[0]
        own = np.split(gains, np.cumsum([block.shape[1] for block in blocks])[:-1])
        slopes = [(change @ own[k]).T for k, change in changes.items()]
        return design, gains, np.hstack([design[:, :0], *slopes])

    def _fitted(self, trial: _Trial, rows: np.ndarray) -> tuple[_Trial, float]:
        cuts, last = np.cumsum([len(own) for own in trial.unknowns])[:-1], {}

        def changed(unknowns: np.ndarray) -> _Trial:
            return _Trial(trial.shapes, tuple(np.split(unknowns, cuts)))

        def residuals(unknowns: np.ndarray) -> np.ndarray:
            design, gains, slopes = self._linearised(changed(unknowns), rows)
            last["design"], last["slopes"] = design[rows], slopes[rows]
            return design[rows] @ gains - self._measured[rows]

        def jacobian(_: np.ndarray) -> np.ndarray:
            """Kaufman's, at the point of the last residuals."""
            return -_solved(last["design"], last["slopes"])[1]

        if not trial.size:
            return trial, 0.0
        start = np.concatenate(trial.unknowns)
        found = least_squares(residuals, start, jacobian, (0, 1), ftol=1e-4, xtol=1e-6, max_nfev=30)
        return changed(found.x), found.cost

    def _judged(self, trial: _Trial) -> _Trial:
        errors = []
        for fold in self._folds:
            rows, held = self._known & ~fold, self._known & fold
            design = np.hstack(self._blocks(self._fitted(trial, rows)[0]))
            gains = _solved(design[rows], self._measured[rows])[0]
            errors.append(design[held] @ gains - self._measured[held])
        error = math.hypot(np.sqrt(np.mean(np.concatenate(errors) ** 2)), _LEAST_ERROR)
        design = np.hstack(self._blocks(trial))[self._known]
        price = price_of_a_parameter(_solved(design, self._measured[self._known])[1])
        return trial._replace(error=error * _DOUBT ** self._doubtful_channels(trial), price=price)

    def _doubtful_channels(self, trial: _Trial) -> int:
        """How many have a gain or a time constant that the log does not show."""
        responses, rows, count = self.responses, self._known, 0
        design, gains, slopes = self._linearised(trial, rows)
        series = [int(own.sum()) for own in np.split(rows, responses.cuts)]
        errors, jacobian = (
            (design @ gains - self._measured)[rows],
            np.hstack([design, slopes])[rows],
        )
        sigmas = np.sqrt(np.diag(covariance(jacobian, errors, series, _LEAST_ERROR)))
        places = np.cumsum([block.shape[1] for block in self._blocks(trial)])
        by_input = np.split(sigmas[len(gains) :], np.cumsum([len(x) for x in trial.unknowns])[:-1])
        for shape, own, gain, shares in zip(
            trial.shapes, trial.unknowns, places, by_input, strict=False
        ):
            if shape.order:
                # A lag that is too short to measure stands for a plant that follows at once.
                instant = (
                    shape == LAG and responses.constants(shape, own)[1] < responses.logs[0].period
                )
                times = [] if instant else (shares * np.log(responses.ratios(shape)))[1:]
                count += (
                    not max([sigmas[gain] / (abs(gains[gain]) or 1e-300), *times]) < _DETERMINED
                )
        return count


def _solved(design: np.ndarray, measured: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of the least squares, and the residuals."""
    norms = np.sqrt((design**2).sum(axis=0)) + 1e-300
    gains = (np.linalg.lstsq(design / norms, measured, rcond=_SINGULAR)[0].T / norms).T
    return gains, design @ gains - measured
