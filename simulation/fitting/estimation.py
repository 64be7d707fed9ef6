"""Fit a problem's free parameters and unknown starts to logs, by least squares from many starts."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.stats import qmc

from psp_control.psp.errors import PspError
from psp_control.psp.formula.nodes import Formula, Name, names
from psp_control.simulation.fitting.log import Log, working_copies
from psp_control.simulation.fitting.replay import Replay, first_readings
from psp_control.simulation.fitting.uncertainty import price_of_a_parameter
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.problem.timing import MAX_STEPS, why_not_stiff

_MOST_ROWS = 20_000  # that are compared; of more rows, the model's own error decides anyway
_SCREENED, _REFINED = 512, 8  # starts
# Of a value, each way, for the Jacobian. A much smaller one would see where a switch in the plant
# falls within a step.
_DIFFERENCE = 3e-3
_SMALLEST_SHARE = 1e-3  # of its range, that a value counts for in that
_DIVERGED = 1e3  # deviations of an output
_TOLERANCE, _MOST_TRIALS = 1e-6, 60
_STEP_ERROR = 2e-3  # of an output's deviation, between a step and half of it
_MOST_SUBSTEPS = 32
_WORTH_A_START = 1.03  # times the error, at least
_ALIKE = 3.0  # times; outputs without a unit that move by more are of different kinds


class Model(NamedTuple):
    """What is fitted, and how it is integrated."""

    problem: Problem
    outputs: Sequence[Formula]
    units: Sequence[str] = ()  # of the outputs
    substeps: int = 1

    @property
    def start_parameters(self) -> set[str]:
        """The free ones that only say where states start, so that each log has its own."""
        (phase,) = self.problem.phases
        acting = [*phase.rates, *phase.nexts.values(), *self.outputs]
        return {p.name for p in self.problem.free}.difference(*map(names, acting))


class Residuals:
    """Of a model on some logs, as a function of its scaled unknowns.

    Those are the free parameters, and then shifts of the states' starts. A log that is `running`
    began at an unknown state. Any other began where the problem says.
    """

    def __init__(self, model: Model, logs: Sequence[Log], running: Sequence[bool]) -> None:
        self.model, self.logs, self.running = model, logs, running
        problem, total = model.problem, sum(len(log.times) for log in logs)
        self.kept = [_kept(len(log.times), _MOST_ROWS / total) for log in logs]
        self._replays = [
            Replay(problem, model.outputs, log, own, model.substeps, kept)
            for log, own, kept in zip(logs, running, self.kept, strict=True)
        ]
        self.measured = np.vstack([log.outputs[k] for log, k in zip(logs, self.kept, strict=True)])
        self.weigh(deviations(self.measured))
        self.counted = np.isfinite(self.measured)
        self._low, self._high = np.array([(p.low, p.high) for p in problem.free]).reshape(-1, 2).T
        self._by_ratio = (self._low > 0) & (self._high > 10 * self._low)
        stated = [bool(model.start_parameters & set(names(s.initial))) for s in problem.states]
        self.shifted = np.array([np.logical_or(own, stated) for own in running]) & ~np.outer(
            np.arange(len(logs)) == 0, stated
        )  # the first log has those parameters
        start, sizes = problem.start(), float(np.nanmax(self.scales))
        self._sizes = np.array([s.scale or abs(start[s.name]) or sizes for s in problem.states])

    def weigh(self, scales: np.ndarray) -> None:
        """Errors count in these scales. But a kelvin here is as good as a kelvin there."""
        units, whole, self.scales = np.array(self.model.units), deviations(self.measured), scales
        for unit in set(units):
            if unit or whole[units == unit].max() < _ALIKE * whole[units == unit].min():
                pooled = np.sqrt(np.mean(scales[units == unit] ** 2))
                self.scales = np.where(units == unit, pooled, self.scales)

    def parameters(self, unknowns: np.ndarray) -> np.ndarray:
        shares, low, high = unknowns[..., : len(self._low)], self._low, self._high
        ratio = np.divide(high, low, out=np.ones_like(low), where=self._by_ratio)
        return np.where(self._by_ratio, low * ratio**shares, low + (high - low) * shares)

    def unknowns(self, parameters: np.ndarray) -> np.ndarray:
        """With each measured state at its first reading."""
        low, high, problem = self._low, self._high, self.model.problem
        with np.errstate(all="ignore"):
            by_ratio = np.log(parameters / low) / np.log(high / low)
        shares = np.where(self._by_ratio, by_ratio, (parameters - low) / (high - low))
        start = problem.start({p.name: x for p, x in zip(problem.free, parameters, strict=True)})
        shifts = np.zeros(self.shifted.shape)
        for j, name in enumerate(problem.state_names):
            if Name(name) in (outputs := list(self.model.outputs)):
                firsts = [log.first_outputs[outputs.index(Name(name))] for log in self.logs]
                shifts[:, j] = np.array(firsts) - start[name]
        return np.append(np.clip(shares, 0, 1), (shifts / self._sizes)[self.shifted])

    def values(self, unknowns: np.ndarray) -> list[np.ndarray]:
        """For each log, what its `Replay` takes."""
        shifts = np.zeros((len(unknowns), *self.shifted.shape))
        shifts[:, self.shifted] = unknowns[:, len(self._low) :]
        parameters = self.parameters(unknowns)
        return [np.hstack([parameters, own * self._sizes]) for own in shifts.swapaxes(0, 1)]

    def predictions(self, unknowns: np.ndarray) -> np.ndarray:
        """Over (kept rows, outputs, sets). A set that changes only another log is not flown."""
        found = []
        for replay, values in zip(self._replays, self.values(unknowns), strict=True):
            distinct, places = np.unique(values, axis=0, return_inverse=True)
            found.append(replay(distinct)[:, :, places.ravel()])
        return np.concatenate(found)

    def at_every_row(self, unknowns: np.ndarray) -> list[np.ndarray]:
        problem, outputs, _, substeps = self.model
        each = zip(self.logs, self.running, self.values(unknowns[None]), strict=True)
        return [Replay(problem, outputs, log, own, substeps)(x)[:, :, 0] for log, own, x in each]

    def __call__(self, unknowns: np.ndarray) -> np.ndarray:
        """Over (counted values, sets), one output after another, each in its own scale."""
        errors = (self.predictions(unknowns) - self.measured[..., None]) / self.scales[:, None]
        errors = errors.swapaxes(0, 1)[self.counted.T]
        return np.clip(np.nan_to_num(errors, nan=_DIVERGED), -_DIVERGED, _DIVERGED)

    def jacobian(self, unknowns: np.ndarray) -> np.ndarray:
        count, values, span = len(self._low), self.parameters(unknowns), self._high - self._low
        shares = np.maximum(abs(values) / span, _SMALLEST_SHARE)
        shares[self._by_ratio] = 1 / np.log(self._high[self._by_ratio] / self._low[self._by_ratio])
        steps = _DIFFERENCE * np.append(np.minimum(shares, 1.0), np.ones(len(unknowns) - count))
        points = unknowns + np.vstack([np.diag(steps), -np.diag(steps)])
        points[:, :count] = np.clip(points[:, :count], 0, 1)
        (above, below), (high, low) = np.split(self(points), 2, axis=1), np.split(points, 2)
        finite = np.maximum(abs(above), abs(below)) < _DIVERGED
        return np.where(finite, (above - below) / np.diag(high - low), 0.0)

    def error(self, unknowns: np.ndarray) -> float:
        return float(np.sqrt(np.mean(self(unknowns[None]) ** 2)))

    def minimised(self, start: np.ndarray, moving: slice = slice(None)) -> np.ndarray:
        """Over the unknowns that are `moving`."""
        found, bounded = start.copy(), np.arange(len(start)) < len(self._low)
        limits = np.where(bounded, [[0.0], [1.0]], [[-np.inf], [np.inf]])[:, moving]

        def whole(part: np.ndarray) -> np.ndarray:
            found[moving] = part
            return found

        if not limits.size:
            return found
        solution = least_squares(
            lambda part: self(whole(part)[None])[:, 0],
            start[moving],
            lambda part: self.jacobian(whole(part))[:, moving],
            limits,
            x_scale="jac",
            ftol=_TOLERANCE,
            xtol=_TOLERANCE,
            gtol=_TOLERANCE**2,
            max_nfev=_MOST_TRIALS,
        )
        return whole(solution.x)


class Estimate(NamedTuple):
    residuals: Residuals
    unknowns: np.ndarray

    @property
    def parameters(self) -> np.ndarray:
        return self.residuals.parameters(self.unknowns)

    @property
    def error(self) -> float:
        return self.residuals.error(self.unknowns)


def deviations(outputs: np.ndarray) -> np.ndarray:
    """Of each column. One that is constant or empty counts as 1."""
    known = [column[np.isfinite(column)] for column in outputs.T]
    return np.array([(len(own) and np.ptp(own) and np.std(own)) or 1.0 for own in known])


def starts_to_try(logs: Sequence[Log]) -> list[tuple[bool, ...]]:
    """Which logs began at an unknown state: none, all but the first, or all."""
    choices = [
        [log.resumed or k >= first for k, log in enumerate(logs)] for first in (len(logs), 1, 0)
    ]
    return list(dict.fromkeys(map(tuple, choices)))


def searched(model: Model, logs: Sequence[Log]) -> Estimate:
    """From many starts, on a working copy of the logs, and then on the logs themselves."""
    copies, best = working_copies(logs), None
    guess = np.array([model.problem.parameters[p.name] for p in model.problem.free])
    trials = [(model, running) for running in starts_to_try(logs)]
    if not any(log.resumed for log in logs) and (measured := _from_readings(model, logs[0])):
        trials.insert(1, (measured, trials[0][1]))
    for own, running in trials:
        residuals = Residuals(_resolved(own, copies, running, guess), copies, running)
        found = _best_of_many(residuals, guess)
        guess = found.parameters
        if best is None or _is_better(found, best):
            best = found
    assert best is not None
    model = model._replace(problem=best.residuals.model.problem)
    return refined(model, logs, best.residuals.running, best.parameters, best.unknowns)


def _from_readings(model: Model, log: Log) -> Model | None:
    """Each measured state starts at its first reading, and so does one that it follows.

    That is one which its rate reads and the problem starts alike, as behind a sensor's lag.
    """
    problem, readings = model.problem, first_readings(log)
    starts, known = dict[str, Formula](), dict(zip(model.outputs, map(Name, readings), strict=True))
    for state, rate in zip(problem.states, problem.phases[0].rates, strict=True):
        if Name(state.name) in known and model.start_parameters.isdisjoint(names(state.initial)):
            alike = [s.name for s in problem.states if s.initial == state.initial]
            starts |= dict.fromkeys(set(alike).intersection(names(rate)), known[Name(state.name)])
            starts[state.name] = known[Name(state.name)]
    starts |= {name: known[Name(name)] for name in starts if Name(name) in known}
    states = tuple(replace(s, initial=starts.get(s.name, s.initial)) for s in problem.states)
    problem = replace(problem, states=states, parameters={**problem.parameters, **readings})
    return model._replace(problem=problem) if starts else None


def _is_better(found: Estimate, simpler: Estimate) -> bool:
    price = price_of_a_parameter(found.residuals(found.unknowns[None])[:, 0])
    more = len(found.unknowns) - len(simpler.unknowns)
    return found.error * max(price**more, _WORTH_A_START) < simpler.error


def refined(
    model: Model,
    logs: Sequence[Log],
    running: Sequence[bool],
    parameters: np.ndarray,
    unknowns: np.ndarray | None = None,
) -> Estimate:
    """From near the answer."""
    residuals = Residuals(_resolved(model, logs, running, parameters), logs, running)
    if unknowns is None:
        unknowns = residuals.minimised(residuals.unknowns(parameters), slice(len(parameters), None))
    if residuals.error(unknowns) >= _DIVERGED:
        raise PspError(
            f"{model.problem.source}: the simulation of {logs[0].source} diverges or gives NaN for "
            "all parameters that were tried. Give better guesses, and keep roots and logarithms "
            "in their domain, as in sqrt(max(h, 0))."
        )
    for _ in range(2):  # the second time, each output counts by how well it can be fitted
        unknowns = residuals.minimised(unknowns)
        if len(model.outputs) == 1:
            break
        errors = residuals.predictions(unknowns[None])[:, :, 0] - residuals.measured
        floor = _STEP_ERROR * deviations(residuals.measured)
        residuals.weigh(np.sqrt(np.nanmean(errors**2, axis=0) + floor**2))
    return Estimate(residuals, unknowns)


def _best_of_many(residuals: Residuals, guess: np.ndarray) -> Estimate:
    first = residuals.unknowns(guess)
    if not len(guess):
        return Estimate(residuals, residuals.minimised(first))
    shares = qmc.Sobol(len(guess), seed=0).random(_SCREENED)
    shares[::4] **= 3  # a range from 0 is often far wider than its value
    starts = np.array([residuals.unknowns(own) for own in residuals.parameters(shares)])
    ranked = starts[np.argsort((residuals(starts) ** 2).mean(axis=0))[:_REFINED]]
    found = [Estimate(residuals, residuals.minimised(start)) for start in [first, *ranked]]
    return min(found, key=lambda own: own.error)


def _resolved(
    model: Model, logs: Sequence[Log], running: Sequence[bool], parameters: np.ndarray
) -> Model:
    """With steps so short that halving them changes nothing that matters."""

    def predicted(own: Model) -> np.ndarray:
        residuals = Residuals(own, logs, running)
        return (
            residuals.predictions(residuals.unknowns(parameters)[None])[:, :, 0] / residuals.scales
        )

    most = min(_MOST_SUBSTEPS, 4 * MAX_STEPS / sum(log.span / log.step for log in logs))
    trial, rough = model, predicted(model)
    while 2 * trial.substeps <= most:
        fine = predicted(trial._replace(substeps=2 * trial.substeps))
        if np.sqrt(np.mean(np.clip(fine - rough, -_DIVERGED, _DIVERGED) ** 2)) < _STEP_ERROR:
            return trial
        trial, rough = trial._replace(substeps=2 * trial.substeps), fine
    problem = replace(model.problem, method="stiff", period=model.problem.period or 1.0)
    if np.isfinite(rough).all():
        return trial
    stiff = model._replace(problem=problem)
    helps = not why_not_stiff(problem) and np.isfinite(predicted(stiff)).all()
    return stiff if helps else model._replace(substeps=min(4, trial.substeps))


def _kept(rows: int, share: float) -> np.ndarray:
    """Drawn at random, since evenly spaced rows could keep in step with the inputs."""
    if share >= 1:
        return np.arange(rows)
    return np.sort(np.random.default_rng(0).choice(rows, math.ceil(share * rows), replace=False))
