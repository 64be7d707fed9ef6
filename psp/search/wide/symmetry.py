"""Keep a wide law to the terms that treat the two sides of a symmetric task alike."""

import math
from collections.abc import Sequence

import numpy as np

from psp_control.psp.formula.nodes import Formula
from psp_control.psp.search.context import Context
from psp_control.psp.search.sampling import sampled
from psp_control.psp.search.wide.polynomial import Term


def symmetric(context: Context, signals: Sequence[Formula], terms: Sequence[Term]) -> list[Term]:
    """Without those that take the wrong sign in a mirror. One that takes neither sign stays."""
    objective, kept = context.objective, list(terms)
    samples = objective.first_samples()[0]
    for inputs, outputs in objective.mirrors:
        # An angle's sine takes its sign, and its cosine none.
        pairs = zip(outputs, objective.outputs, strict=True)
        sums = [own for sign, usual in pairs for own in [sign, *[1] * usual.wraps]]
        mirrored = {name: inputs.get(name, 1) * values for name, values in samples.items()}
        signs = [_sign(sampled(signal, samples), sampled(signal, mirrored)) for signal in signals]
        kept = [
            term
            for term in kept
            if math.prod(signs[k] for k in term.product + (term.carrier or ()))
            != -sums[term.output]
        ]
    return kept


def _sign(values: np.ndarray, mirrored: np.ndarray) -> int:
    """1 for an even signal, -1 for an odd one, and 0 if the samples show neither or both."""
    return int(np.allclose(values, mirrored, atol=0)) - int(np.allclose(values, -mirrored, atol=0))
