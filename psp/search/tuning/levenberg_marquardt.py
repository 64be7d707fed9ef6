"""Tune a law's constants by Levenberg-Marquardt, for where the merit is smooth."""

import math

import numpy as np

from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.context import Context
from psp_control.psp.search.evaluator import Prepared
from psp_control.psp.search.tuning.effort import Effort, Tuned
from psp_control.psp.search.tuning.linear_model import LinearModel, solve

_FEW_DAMPINGS = np.array([0.04, 0.2, 1.0, 6.0, 50.0])  # times the last one, tried side by side
_MANY_DAMPINGS = np.geomspace(1e-3, 1e4, 16)  # where spare lanes fly for free
_DAMPING_BOUNDS = (1e-4, 1e9)
_AFTER_A_REFUSAL = 20.0  # times the largest damping that was tried
_SETTLED = 2e-6  # an iteration that gains less than this share of the merit is the last
_HOPE = 4  # iterations for which the present pace of progress may last
_NOMINAL_CORRECTIONS = 3  # of a step, for the bend of its valley; under noise one


def levenberg_marquardt(context: Context, candidate: Candidate, effort: Effort) -> Tuned:
    cases, damping, iterations, bar, envelope = effort
    prepared, row = context.evaluator.prepare(candidate.program), candidate.row()
    ladder = _MANY_DAMPINGS if context.rows_are_free(cases, len(_MANY_DAMPINGS)) else _FEW_DAMPINGS
    corrections = _NOMINAL_CORRECTIONS if cases.many == 1 else 1
    merit, refused, last_gain = math.inf, False, 0.0
    envelope = envelope if context.finite(candidate, envelope) else None
    for iteration in range(iterations):
        model = LinearModel(prepared, row, cases)
        merit = model.merit
        if not (math.isfinite(merit) and model.derivatives.gradient.any()):
            break
        dampings = damping * ladder
        rows, merits = _try_steps(prepared, model, dampings, corrections)
        better = [j for j in np.argsort(merits, kind="stable") if merits[j] < merit]
        finite = (j for j in better if context.finite(candidate.with_row(rows[j]), envelope))
        if (best := next(finite, None)) is None:
            damping = dampings[-1] * _AFTER_A_REFUSAL
            # A firm loop hides its gains from its commands, so even the shortest step may be wild.
            if merits.min() > merit + model.size and damping < _DAMPING_BOUNDS[1] and merit <= bar:
                continue
            if refused or merit > bar:
                break
            refused = True
            continue
        gain = merit - merits[best]
        row, merit, damping = rows[best], float(merits[best]), float(dampings[best])
        hope = max(gain, last_gain / 2) * min(_HOPE, iterations - iteration)
        hopeless = iteration > 0 and merit - hope > bar
        if gain < _SETTLED * model.size or hopeless or context.evaluator.overdue:
            break
        last_gain = gain
    return Tuned(candidate.with_row(row), merit, float(np.clip(damping, *_DAMPING_BOUNDS)))


def _try_steps(
    prepared: Prepared, model: LinearModel, dampings: np.ndarray, corrections: int
) -> tuple[np.ndarray, np.ndarray]:
    """A step for each damping, corrected for the bend of the valley that it runs along."""
    hessians = model.derivatives.hessians(dampings * model.size)
    steps = solve(hessians, model.derivatives.gradient)
    corrections = corrections if model.derivatives.residuals.any() else 0
    tried, merits = [], []
    for attempt in range(corrections + 1):
        rows = prepared.inside_bounds(model.row + steps * model.units)
        found = prepared.measure(rows, model.cases)
        tried.append(rows)
        merits.append(found.means)
        if attempt < corrections:
            surprise = model.surprise(found, (rows - model.row) / model.units)
            steps = solve(
                hessians, model.derivatives.gradient + surprise @ model.derivatives.residuals.T
            )
    best, each = np.argmin(merits, axis=0), np.arange(len(dampings))
    return np.array(tried)[best, each], np.array(merits)[best, each]
