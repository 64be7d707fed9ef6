"""Fit channels of given shapes to one output, and judge them on held-out rows.

Gains, offsets and starts enter linearly, so they are solved for at each trial of the time
constants. That is variable projection, and it leaves at most four unknowns for each input.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.stats import qmc

from psp_control.simulation.fitting.channels import LAG, Channel, OutputModel, Shape
from psp_control.simulation.fitting.log import parts_to_hold_out
from psp_control.simulation.fitting.responses import Responses
from psp_control.simulation.fitting.uncertainty import covariance, price_of_a_parameter

_SCREENED, _REFINED = 128, 3  # starts
_DIFFERENCE = 1e-6
_TOLERANCE, _MOST_TRIALS = 1e-3, 25  # the chosen model is refined afterwards
_BLOCKS = 14  # of which two folds hold out every other one; few tests have seven equal steps
_LEAST_ERROR = 5e-3  # of the output's deviation; below it, models differ by their integration
_DETERMINED = 0.3  # the most deviation of a gain or a time constant, as a share of it
_DOUBT = 1.5  # times the error, for each channel beyond that
_SINGULAR, _WILD = 1e-9, 1e50


class Trial(NamedTuple):
    """Errors are in deviations of the output."""

    shapes: tuple[Shape, ...]  # by input
    unknowns: tuple[np.ndarray, ...]  # by input
    error: float = math.inf
    price: float = 1.0  # of each parameter, as a factor on an error
    # These two are raised for each doubt about a channel.
    held_out_error: float = math.inf
    doubted_error: float = math.inf

    @property
    def size(self) -> int:
        return sum(shape.size for shape in self.shapes)

    def changed(self, number: int, shape: Shape, unknowns: np.ndarray) -> "Trial":
        shapes, all_unknowns = list(self.shapes), list(self.unknowns)
        shapes[number], all_unknowns[number] = shape, unknowns
        return Trial(tuple(shapes), tuple(all_unknowns))


class Output:
    def __init__(self, responses: Responses, number: int) -> None:
        self.responses = responses
        measured = np.concatenate([log.outputs[:, number] for log in responses.logs])
        self._known = np.isfinite(measured)
        self._mean, self._scale = np.nanmean(measured), np.nanstd(measured) or 1.0
        self._measured = np.nan_to_num((measured - self._mean) / self._scale)
        # Scattered blocks test a model on every transient, and a whole quarter on slow errors.
        odd = _BLOCKS * np.arange(len(measured)) // len(measured) % 2 == 1
        folds = [odd, ~odd, *parts_to_hold_out(responses.inputs)]
        self._folds = [fold for fold in folds if (self._known & ~fold).any()]

    def with_shape(self, trial: Trial, number: int, shape: Shape) -> Trial:
        """Fitted from many starts of this input's channel."""
        if not shape.order:
            return self.fitted(trial.changed(number, shape, np.empty(0)))
        starts, rows = _starts(len(shape.constants)), self._known
        blocks = self._blocks(trial.changed(number, shape, starts[0]))
        others = np.hstack([own for k, own in enumerate(blocks, -1) if k != number])
        errors = [
            np.linalg.norm(_solved(np.hstack([others, own])[rows], self._measured[rows])[1])
            for own in self.responses.columns(number, shape, starts)
        ]
        ranked = list(starts[np.argsort(errors)[:_REFINED]])
        if trial.shapes[number].order:  # what is known of the channel carries over
            known = dict(zip(trial.shapes[number].constants, trial.unknowns[number], strict=True))
            ranked[-1] = np.array(list(map(known.get, shape.constants, ranked[0])))
        found = [self.fitted(trial.changed(number, shape, start)) for start in ranked]
        return min(found, key=lambda own: own.error)

    def fitted(self, trial: Trial, rows: np.ndarray | None = None) -> Trial:
        rows, last = self._known if rows is None else rows, {}

        def moved(unknowns: np.ndarray) -> Trial:
            return Trial(trial.shapes, tuple(_split(unknowns, trial.unknowns)))

        def residuals(unknowns: np.ndarray) -> np.ndarray:
            blocks, gains, jacobian = self._linearised(moved(unknowns), rows)
            last["design"], last["slopes"] = np.hstack(blocks)[rows], jacobian[rows]
            return last["design"] @ gains - self._measured[rows]

        def jacobian(_: np.ndarray) -> np.ndarray:
            """Kaufman's, at the point of the last residuals."""
            return -_solved(last["design"], last["slopes"])[1]

        if len(found := np.concatenate(trial.unknowns)):
            solution = least_squares(
                residuals, found, jacobian, (0, 1), ftol=_TOLERANCE, max_nfev=_MOST_TRIALS
            )
            found, errors = solution.x, solution.fun
        else:
            errors = residuals(found)
        return moved(found)._replace(error=_rms(errors), price=price_of_a_parameter(errors))

    def judged(self, trial: Trial) -> Trial:
        """With its error on held-out rows."""
        errors, doubt = [], _DOUBT ** self._doubts(trial)
        for fold in self._folds:
            rows, held = self._known & ~fold, self._known & fold
            design = np.hstack(self._blocks(self.fitted(trial, rows)))
            gains = _solved(design[rows], self._measured[rows])[0]
            errors.append(design[held] @ gains - self._measured[held])
        held_out = _rms(np.concatenate(errors))
        return trial._replace(held_out_error=doubt * held_out, doubted_error=doubt * trial.error)

    def model(self, trial: Trial) -> OutputModel:
        blocks, gains, _ = self._linearised(trial, self._known)
        common, *own = _split(self._scale * gains, [block.T for block in blocks])
        channels = {
            k: Channel.of(shape, self.responses.constants(shape, trial.unknowns[k]), own[k])
            for k, shape in enumerate(trial.shapes)
            if shape.order
        }
        return OutputModel(channels, self._mean + common[0], common[1:].sum())

    def _sets(self, trial: Trial, shifted: bool) -> list[np.ndarray]:
        """Over (sets, rows, columns): the level and any drift, and then each input's channel.

        The first set is the trial's. If `shifted`, one follows for each unknown.
        """
        times, integrates = self.responses.times, any(shape.integrator for shape in trial.shapes)
        found = [np.column_stack([np.ones(len(times)), *[times] * integrates])[None]]
        for k, (shape, own) in enumerate(zip(trial.shapes, trial.unknowns, strict=True)):
            shifts = _DIFFERENCE * np.eye(1 + shifted * len(own), len(own), -1)
            found.append(
                self.responses.columns(k, shape, own + shifts) if len(own) else found[0][..., :0]
            )
        return found

    def _blocks(self, trial: Trial) -> list[np.ndarray]:
        return [own[0] for own in self._sets(trial, False)]

    def _linearised(
        self, trial: Trial, rows: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """The design matrix in blocks, its coefficients, and the derivatives by the unknowns."""
        sets = self._sets(trial, True)
        blocks = [own[0] for own in sets]
        gains = _solved(np.hstack(blocks)[rows], self._measured[rows])[0]
        pairs = zip(sets, _split(gains, [block.T for block in blocks]), strict=True)
        return (
            blocks,
            gains,
            np.vstack([(own[1:] - own[0]) @ x for own, x in pairs]).T / _DIFFERENCE,
        )

    def _doubts(self, trial: Trial) -> int:
        """One for a channel that outlasts the log, and one if the log does not show its values."""
        responses, rows, count = self.responses, self._known, 0
        blocks, gains, jacobian = self._linearised(trial, rows)
        errors = (np.hstack(blocks) @ gains - self._measured)[rows]
        series = [int(own.sum()) for own in np.split(rows, responses.cuts)]
        matrix = covariance(np.hstack([*blocks, jacobian])[rows], errors, series, _LEAST_ERROR)
        of_gains, of_unknowns = np.split(np.sqrt(np.diag(matrix)), [len(gains)])
        shares = _split(of_gains / (abs(gains) + 1e-100), [block.T for block in blocks])[1:]
        each = zip(
            trial.shapes, trial.unknowns, shares, _split(of_unknowns, trial.unknowns), strict=True
        )
        for shape, own, gain, sigmas in (channel for channel in each if channel[0].order):
            channel = Channel.of(shape, responses.constants(shape, own), np.ones(2))
            # A lag that is too short to measure stands for a plant that follows at once.
            instant = shape == LAG and channel.decay < responses.logs[0].period
            times = [] if instant else (sigmas * np.log(responses.ratios(shape)))[1:]
            count += channel.longest_time > responses.times.max()
            count += not max([gain[0], *times]) < _DETERMINED
        return count


@cache
def _starts(unknowns: int) -> np.ndarray:
    return qmc.Sobol(unknowns, seed=0).random(_SCREENED)


def _split(values: np.ndarray, like: Sequence[np.ndarray]) -> list[np.ndarray]:
    return np.split(values, np.cumsum([len(own) for own in like])[:-1])


def _rms(errors: np.ndarray) -> float:
    return math.hypot(np.sqrt(np.mean(errors.clip(-_WILD, _WILD) ** 2)), _LEAST_ERROR)


def _solved(design: np.ndarray, measured: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of the least squares, and the residuals."""
    norms = np.sqrt((design**2).sum(axis=0)) + 1e-300
    gains = (np.linalg.lstsq(design / norms, measured, rcond=_SINGULAR)[0].T / norms).T
    return gains, design @ gains - measured
