"""Integrals and filtered derivatives of the inputs, as further outputs of a linear model.

Output feedback on those is PI, PD or PID control, for any number of inputs and controls.
"""

import math
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.nodes import Formula, Name, call
from psp_control.simulation.baseline.lqr_design import Design, output_feedback, state_feedback
from psp_control.simulation.baseline.lqr_model import ANY_START, LinearModel
from psp_control.simulation.structure.structure import REACTION_TIME

_INDEPENDENT = 1e-6  # of a row's length, what the earlier rows must leave unexplained
_LEAST_WEIGHT = 1e-10  # of the largest, so that the Riccati equation sees every mode


class Structure(NamedTuple):
    """The numbers of the model's inputs that are integrated, and differentiated."""

    integrals: tuple[int, ...] = ()
    derivatives: tuple[int, ...] = ()


class Augmented(NamedTuple):
    """Its outputs are the inputs, the integrals and the derivatives, each in its own size."""

    design: Design
    outputs: np.ndarray
    ideal: np.ndarray  # the outputs if the derivatives needed no filter
    starts: np.ndarray


def structures_for(model: LinearModel, memory: int) -> list[Structure]:
    """Those with at most so many states, the simplest first."""
    a, b, c = model.a, model.b, model.outputs
    # Only what the controls can hold at any value may be integrated.
    steady = np.hstack([c, np.zeros((len(c), b.shape[1]))])
    integrals = _new_rows(np.hstack([a, b]), steady, model.regulated)
    derivatives = _new_rows(c, c @ a, list(range(len(c))))
    found = [
        Structure(),
        Structure(integrals[:memory]),
        Structure((), derivatives[:memory]),
        Structure(integrals[: max(0, memory - len(derivatives))], derivatives[:memory]),
        Structure(integrals[:memory], derivatives[: max(0, memory - len(integrals))]),
    ]
    return list(dict.fromkeys(found))


def _new_rows(known: np.ndarray, rows: np.ndarray, wanted: list[int]) -> tuple[int, ...]:
    def rank(matrix: np.ndarray) -> int:
        lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
        return int(np.linalg.matrix_rank(matrix / np.where(lengths, lengths, 1), _INDEPENDENT))

    chosen: list[int] = []
    for k in wanted:
        if rank(np.vstack([known, rows[[*chosen, k]]])) > rank(np.vstack([known, rows[chosen]])):
            chosen.append(k)
    return tuple(chosen)


class Extension:
    """What a structure adds to a sampled model, by the very recurrences that the law will fly."""

    def __init__(self, model: LinearModel, structure: Structure, period: float) -> None:
        self.model, self.structure, self.period = model, structure, period
        self.summed, self.lagged = (model.outputs[list(chosen)] for chosen in structure)
        self.time = REACTION_TIME * model.length  # gives an integral its size
        self.speeds = np.linalg.norm(self.lagged @ model.a, axis=1)
        sizes = [model.input_sizes[list(chosen)] for chosen in structure]
        self.sizes = np.hstack([model.input_sizes, sizes[0] * self.time, sizes[1] * self.speeds])

    def terms(self, errors: list[Formula], time_constant: float) -> list[Formula]:
        """The outputs as formulas, given each input's error."""
        names, (integrals, derivatives) = self.model.inputs, self.structure
        return [
            *errors,
            *[call("integral", errors[k]) for k in integrals],
            *[call("derivative", Name(names[k]), time_constant) for k in derivatives],
        ]

    def gains(
        self, weights: np.ndarray, integral: float, time_constant: float, guesses: list[np.ndarray]
    ) -> np.ndarray | None:
        """On the outputs, for `LinearModel.weights` and this weight on the integrals.

        None, or a `LinAlgError` or `ValueError` of SciPy's, if none are found that stabilise.
        """
        design, outputs, ideal, starts = self.augmented(
            self.model.design(weights), integral / abs(weights).max(), time_constant
        )
        gains = state_feedback(design) @ np.linalg.pinv(ideal)
        if len(outputs) == len(design.a) and not self.structure.derivatives:
            return gains
        return output_feedback(design, outputs, starts, [gains, 0 * gains, *guesses])

    def augmented(self, design: Design, integral_weight: float, time_constant: float) -> Augmented:
        """The states are the plant's, the integrals, and the lags of the last sample."""
        from scipy.linalg import block_diag

        model, period, order = self.model, self.period, len(design.a)
        sums, lags = len(self.summed), len(self.lagged)
        if not sums + lags:
            return Augmented(design, model.outputs, model.outputs, model.starts)
        share = -math.expm1(-period / time_constant)
        a = block_diag(design.a, np.eye(sums), (1 - share) * np.eye(lags))
        a[order:, :order] = np.vstack([period / self.time * self.summed, share * self.lagged])
        b = np.pad(design.b, ((0, sums + lags), (0, 0)))
        own = [order] * (sums + lags)
        weights = np.insert(np.insert(design.weights, own, 0, axis=0), own, 0, axis=1)
        added = np.arange(order, len(a))
        weights[added, added] = [integral_weight] * sums + [_LEAST_WEIGHT] * lags

        outputs = block_diag(model.outputs, np.eye(sums + lags))
        ideal, rates = outputs.copy(), slice(len(outputs) - lags, None)
        per_sample = 1 / (period * self.speeds[:, None])
        outputs[rates] = (a - np.eye(len(a)))[order + sums :] * per_sample
        ideal[rates] = 0.0
        ideal[rates, :order] = self.lagged @ (design.a - np.eye(order)) * per_sample
        settled = np.vstack([np.eye(order), np.zeros((sums, order)), self.lagged])
        starts = settled @ model.starts @ settled.T + ANY_START * np.eye(len(a))
        return Augmented(Design(a, b, weights, True), outputs, ideal, starts)
