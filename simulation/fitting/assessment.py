"""What a fit shows and what it does not: errors on unseen rows, and the parameters' uncertainty."""

import copy
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from psp_control.simulation.fitting.estimation import Estimate, Residuals, deviations
from psp_control.simulation.fitting.log import Log, parts_to_hold_out, white_noise
from psp_control.simulation.fitting.replay import Replay
from psp_control.simulation.fitting.uncertainty import covariance

_DEVIATIONS, _OWN_ERRORS = 3.0, 2.0  # in a dispersion: of the estimate, and of the model
_LEAST_ERROR = 1e-3  # of an output's deviation; no model is taken to be better
_MOST_UNEXPLAINED = 0.5  # of an output's motion, by a model that predicts
_DOUBTFUL = 0.8  # of a value, for its deviation
_NEGLIGIBLE = 0.05  # of its range; a deviation under that only says that the value is small
_ALIKE = 0.9  # correlation of two estimates that the log cannot tell apart
_FOR_THE_START = 0.1  # of a test's rows, from which its unknown start is found
_AT_LIMIT = 1e-4  # of the range


class Comparison(NamedTuple):
    """A log beside the model."""

    log: Log
    predicted: np.ndarray  # at every row
    is_test: bool


class Assessment(NamedTuple):
    values: dict[str, float]
    deviations: dict[str, float]  # from the residuals
    spreads: dict[str, float]  # with the model's own error; none for a parameter of the start
    comparisons: list[Comparison]
    held_out: list[
        tuple[Log, np.ndarray, np.ndarray]
    ]  # times, and a fit's predictions without them
    # These have a figure for each output.
    rmse: np.ndarray
    held_out_rmse: np.ndarray
    test_rmse: np.ndarray | None
    noise: np.ndarray
    unpredicted: list[str]  # a message for each output that the model does not predict
    undetermined: list[list[str]]  # parameters, each with those that can make up for it
    at_limits: list[str]  # parameters, at an end of their range other than 0

    def faults(self, wanted: Collection[str], mend: str = "") -> list[str]:
        """With those of the `wanted` parameters."""
        return self.unpredicted + [
            (
                f"The log cannot tell {', '.join(others)} and {last} apart: a change in one is "
                "made up for by another. Log a test that parts them."
                if others
                else f"The log does not show {last}: far other values fit it as well. Log a longer "
                "or larger test."
            )
            + mend
            for *others, last in self.undetermined
            if any(name in wanted for name in (*others, last))
        ]


def assessed(
    estimate: Estimate, outputs: Sequence[str], tests: Sequence[Log], drifting: Collection[int] = ()
) -> Assessment:
    """The outputs in `drifting` had a steady drift fitted. The inputs get no credit for it."""
    residuals, unknowns = estimate
    fitted = zip(residuals.logs, residuals.at_every_row(unknowns), strict=True)
    own = [Comparison(log, predicted, False) for log, predicted in fitted]
    tested = [Comparison(log, _on_a_test(estimate, log), True) for log in tests]
    errors = _errors(own)
    noise = np.array([min(white_noise(e), np.sqrt(np.nanmean(e**2))) for e in errors.T])
    held, predicted = _held_out(estimate)
    rmse, held_rmse = _rms(errors), _rms((predicted - residuals.measured)[held])
    test_rmse = _rms(_errors(tested)) if tested else None

    whole = deviations(residuals.measured)
    times = np.concatenate(
        [log.times[k] for log, k in zip(residuals.logs, residuals.kept, strict=True)]
    )
    for j in drifting:
        known = residuals.counted[:, j]
        line = np.polynomial.Polynomial.fit(times[known], residuals.measured[known, j], 1)
        whole[j] = np.std(residuals.measured[known, j] - line(times[known]))
    motion = np.maximum(np.sqrt(np.maximum(whole**2 - noise**2, 0.0)), noise)
    trials = {"the log": rmse, "the held-out part of the log": held_rmse, "the test": test_rmse}
    faults, unexplained = dict[str, str](), np.zeros(len(outputs))
    for place, error in ((place, own) for place, own in trials.items() if own is not None):
        shares = np.sqrt(np.maximum(error**2 - noise**2, 0.0)) / motion
        unexplained = np.fmax(unexplained, shares)
        for j in np.flatnonzero(shares > _MOST_UNEXPLAINED).tolist():
            faults.setdefault(
                outputs[j],
                f"The fit does not predict {outputs[j]}: on {place} it errs by {error[j]:.3g} RMS, "
                f"where {outputs[j]} moves by {whole[j]:.3g}. Look for a missing input or state, a "
                "disturbance, or feedback during the test.",
            )

    free, values = residuals.model.problem.free, estimate.parameters
    matrix, own_error = _uncertainty(estimate, unexplained, motion)
    sigmas = np.sqrt(np.diag(matrix))
    spreads = np.hypot(_DEVIATIONS * sigmas, _OWN_ERRORS * own_error)
    acting = [p.name not in residuals.model.start_parameters for p in free]
    names, cuts = [p.name for p in free], np.cumsum([len(k) for k in residuals.kept])[:-1]
    parts = zip(
        residuals.logs, residuals.kept, np.split(held, cuts), np.split(predicted, cuts), strict=True
    )
    return Assessment(
        dict(zip(names, values.tolist(), strict=True)),
        dict(zip(names, sigmas.tolist(), strict=True)),
        {name: float(x) for name, x, acts in zip(names, spreads, acting, strict=True) if acts},
        own + tested,
        [(log, log.times[kept][rows], y[rows]) for log, kept, rows, y in parts if rows.any()],
        rmse,
        held_rmse,
        test_rmse,
        noise,
        list(faults.values()),
        _undetermined(estimate, matrix, np.array(acting, bool)),
        [
            p.name
            for p, x, share in zip(free, values, unknowns, strict=False)
            if min(share, 1 - share) < _AT_LIMIT and abs(x) > _AT_LIMIT * (p.high - p.low)
        ],
    )


def _errors(comparisons: Sequence[Comparison]) -> np.ndarray:
    """A simulation that diverged errs without bound."""
    return np.vstack(
        [np.where(np.isnan(c.predicted), np.inf, c.predicted) - c.log.outputs for c in comparisons]
    )


def _rms(errors: np.ndarray) -> np.ndarray:
    """NaN for a column without values."""
    counts = (~np.isnan(errors)).sum(axis=0)
    with np.errstate(all="ignore"):
        return np.sqrt(np.nansum(errors**2, axis=0) / counts)


def _held_out(estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """Which rows are held out, and the predictions of a fit to the others."""
    residuals = copy.copy(estimate.residuals)
    inputs = np.vstack(
        [log.inputs[k] for log, k in zip(residuals.logs, residuals.kept, strict=True)]
    )
    held = parts_to_hold_out(inputs)[0]
    # A log that is held out whole keeps the start that the full fit found.
    residuals.counted = residuals.counted & ~held[:, None]
    unknowns = residuals.minimised(estimate.unknowns)
    return held, np.nan_to_num(residuals.predictions(unknowns[None])[:, :, 0], nan=np.inf)


def _on_a_test(estimate: Estimate, log: Log) -> np.ndarray:
    """The parameters stay. Its start is unknown, and is found from its first rows."""
    first, count = estimate.residuals.logs[0].rows(slice(20)), len(estimate.parameters)
    head = log.rows(slice(max(10, round(_FOR_THE_START * len(log.times)))))
    model = estimate.residuals.model
    start = Residuals(model, [first, head], [False, True])  # only a later log has all starts free
    start.scales = estimate.residuals.scales
    unknowns = start.minimised(start.unknowns(estimate.parameters), slice(count, None))
    replay = Replay(model.problem, model.outputs, log, True, model.substeps)
    return replay(start.values(unknowns[None])[1])[:, :, 0]


def _uncertainty(
    estimate: Estimate, unexplained: np.ndarray, motion: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The parameters' covariance, and how far each may be off because the model is.

    That is the share of the motion that is unexplained. But it is no more than the change which
    would cause all that error alone, since a share of an offset such as 293 K means nothing.
    """
    residuals, unknowns = estimate
    values, jacobian = estimate.parameters, residuals.jacobian(unknowns)
    cuts = np.cumsum([len(kept) for kept in residuals.kept])[:-1]
    series = [int(own.sum()) for column in residuals.counted.T for own in np.split(column, cuts)]
    floor = _LEAST_ERROR * float(np.max(deviations(residuals.measured) / residuals.scales))
    matrix = covariance(jacobian, residuals(unknowns[None])[:, 0], series, floor)
    slopes = (residuals.parameters(unknowns + 1e-6) - values) / 1e-6
    counts = residuals.counted.sum(axis=0)
    felt = (jacobian[:, : len(values)] / slopes) ** 2
    shares = np.repeat(np.minimum(unexplained, 1.0), counts)
    errors = shares * np.repeat(motion / residuals.scales, counts)
    weights = felt.sum(axis=0) + 1e-300
    own_error = np.minimum(
        abs(values) * (shares @ felt) / weights, np.sqrt(errors @ errors / weights)
    )
    return matrix[: len(values), : len(values)] * np.outer(slopes, slopes), own_error


def _undetermined(estimate: Estimate, matrix: np.ndarray, acting: np.ndarray) -> list[list[str]]:
    free, sigmas = estimate.residuals.model.problem.free, np.sqrt(np.diag(matrix))
    doubtful = acting & (sigmas > _DOUBTFUL * abs(estimate.parameters))
    wide = sigmas > _NEGLIGIBLE * np.array([p.high - p.low for p in free])
    alike = (abs(matrix) > _ALIKE * np.outer(sigmas, sigmas)) & doubtful
    groups, named = [], np.zeros(len(free), bool)
    for j in np.flatnonzero(doubtful):
        if not named[j] and (wide[j] or alike[j].sum() > 1):
            groups.append([free[k].name for k in np.flatnonzero(alike[j])])
            named |= alike[j]
    return groups
