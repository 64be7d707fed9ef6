"""Test vectors: inputs, the control that they give, and the error that rounding can explain."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from psp_control.psp.errors import PspError
from psp_control.psp.formula.evaluate import NUMPY_OPERATIONS, evaluate, interpret
from psp_control.psp.formula.functions import DEFINITIONS
from psp_control.psp.formula.nodes import SWITCHING, Formula
from psp_control.psp.law import Control, Law
from psp_control.psp.storage import to_csv

_EXACT = ("neg", *SWITCHING, *[name for name, function in DEFINITIONS.items() if function.exact])
_ULPS = 4  # of error in each other operation; maths libraries keep well within it
_TRIALS = 32
_EACH = 32  # points along the flight, and as many scattered over its ranges
_SCRAMBLERS = np.random.default_rng(0).uniform(1e12, 1e13, _TRIALS)


def sample_vectors(
    law: Law, flown: Mapping[str, np.ndarray], single: bool
) -> dict[str, np.ndarray]:
    """For each control, rows of the inputs, the expected value and a tolerance."""
    real = np.float32 if single else np.float64
    points, vectors = np.vstack(_points(law, flown, real)), {}
    with np.errstate(all="ignore"):
        values = dict(zip(law.inputs, points.T, strict=True))
        for control, formula in zip(law.controls, law.formulas, strict=True):
            command = evaluate(formula, values) + np.zeros(len(points))
            tolerance = _tolerance(control, command, rounding_error(formula, values, real), real)
            table = np.column_stack([points, control.limit(command), tolerance])
            vectors[control.name] = table[np.isfinite(table).all(axis=1)]
            if not len(vectors[control.name]):
                raise PspError(f"{control.name} is not finite anywhere along the flight.")
    return vectors


def sample_sequences(law: Law, flown: Mapping[str, np.ndarray], single: bool) -> np.ndarray:
    """For a law with memory: rows of a sample's number, the inputs, the controls and tolerances.

    Each sequence starts from a reset, and stops before the first control that is not finite.
    """
    real = np.float32 if single else np.float64
    rows = []
    for points in _points(law, flown, real):
        commands, errors = rounding_in_sequence(law, points, real)
        by_control = list(zip(law.controls, commands.T, errors.T, strict=True))
        expected = np.transpose([control.limit(command) for control, command, _ in by_control])
        errors = np.transpose([_tolerance(*each, real) for each in by_control])
        table = np.column_stack([np.arange(len(points)), points, expected, errors])
        rows.append(table[np.logical_and.accumulate(np.isfinite(table).all(axis=1))])
    if not any(map(len, rows)):
        raise PspError("The law is not finite at the start of the flight.")
    return np.vstack(rows)


def _points(law: Law, flown: Mapping[str, np.ndarray], real: type) -> list[np.ndarray]:
    """Inputs along the flight, and inputs scattered over its ranges."""
    path = np.column_stack([flown[name] for name in law.inputs])
    along = path[np.linspace(0, len(path) - 1, _EACH).round().astype(int)]
    shares = np.random.default_rng(0).random(along.shape)
    with np.errstate(all="ignore"):
        low, high = np.fmin.reduce(path), np.fmax.reduce(path)
        return [
            points.astype(real).astype(float) for points in (along, low + shares * (high - low))
        ]


def _tolerance(control: Control, command: np.ndarray, error: np.ndarray, real: type) -> np.ndarray:
    """Of the control, for a command with this error."""
    rounding = _ULPS * float(np.finfo(real).eps)
    reach = abs(command) + (abs(control.low) + abs(control.high) if control.wrap else 0)
    error = error + rounding * reach
    if not control.levels:
        return error
    leap = control.limit(command + error) - control.limit(command - error)
    return leap + rounding * max(map(abs, control.levels))


def rounding_error(formula: Formula, values: Mapping[str, np.ndarray], real: type) -> np.ndarray:
    """How far the value moves when each operation is a little off. NaN if that has no bound."""
    generator = np.random.default_rng(0)
    shape = (_TRIALS, *np.broadcast(*values.values()).shape)
    with np.errstate(all="ignore"):
        trials = _jittered_fold(real, lambda _: generator.uniform(-1, 1, shape))(formula, values)
        return _spread(np.broadcast_to(trials - evaluate(formula, values), shape), real)


def rounding_in_sequence(law: Law, points: np.ndarray, real: type) -> tuple[np.ndarray, np.ndarray]:
    """The commands for one row of inputs after another, and `rounding_error` for each."""
    recurrence, fold = law.recurrence, _jittered_fold(real, _by_value)
    states = trial_states = dict.fromkeys(recurrence.updates, 0.0)
    commands, errors = [], []
    with np.errstate(all="ignore"):
        for point in points:
            inputs = dict(zip(law.inputs, point, strict=True))
            known, states = recurrence.advance(inputs | states)
            trials, trial_states = recurrence.advance(inputs | trial_states, fold)
            commands.append([known[name] for name in recurrence.commands])
            moved = [np.atleast_1d(trials[name] - known[name]) for name in recurrence.commands]
            errors.append([_spread(changes, real) for changes in moved])
    return np.array(commands), np.array(errors)


def _by_value(result: Any) -> np.ndarray:
    """Errors in [-1, 1] that are the same for the same result, and none for 0, as rounding's are.

    Whether an integral is held turns on such ties.
    """
    return np.sin(np.frexp(result)[0] * _SCRAMBLERS)


def _jittered_fold(real: type, errors: Callable[[Any], Any]) -> Callable[[Formula, Any], Any]:
    precision = np.finfo(real)

    def jittered(operation: Callable[..., Any]) -> Callable[..., Any]:
        def apply(*args: Any) -> Any:
            result = operation(*args)
            return result * (1 + _ULPS * float(precision.eps) * errors(result))

        return apply

    operations = {op: f if op in _EXACT else jittered(f) for op, f in NUMPY_OPERATIONS.items()}
    return partial(interpret, operations=operations, number=lambda value: float(real(value)))


def _spread(changes: np.ndarray, real: type) -> np.ndarray:
    return 2 * abs(changes).max(axis=0) + float(np.finfo(real).tiny)


def vectors_csv(law: Law, vectors: Mapping[str, np.ndarray]) -> str:
    rows = [[name, *row] for name, table in vectors.items() for row in table.tolist()]
    return to_csv([["control", *law.inputs, "expected", "tolerance"], *rows], "\n")


def sequences_csv(law: Law, samples: np.ndarray) -> str:
    titles = [f"{word} {c.name}" for word in ("expected", "tolerance") for c in law.controls]
    rows = [[int(number), *rest] for number, *rest in samples.tolist()]
    return to_csv([["sample", *law.inputs, *titles], *rows], "\n")
