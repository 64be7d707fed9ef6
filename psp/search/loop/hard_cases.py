"""Find the rare cases that a good law comes nearest to failing.

A law that has to fail less than once in a thousand cases learns little from a few dozen. So many
are flown once, and the worst of them then join every set on which laws are tuned and judged.
"""

from collections.abc import Sequence

import numpy as np

from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.evaluator import Evaluator
from psp_control.psp.search.objective import HARD_SEED, Cases

_KEPT, _NEW = 24, 8  # cases; at most so many of them change at once
_NEAR = 0.85  # of a tolerance; a case that keeps further inside would only make laws timid
_WILD = 10.0  # a wider miss is down to chaos, and any change of the law moves it to other cases
_RARE = 0.25  # where more cases fail than this, any set has enough of them


def hard_cases(
    evaluator: Evaluator, law: Candidate, known: Sequence[int], stride: int, block: int
) -> list[int]:
    """The worst of a new block of cases, and of the `known` ones those that are still worst."""
    prepared, row, many = (
        evaluator.prepare(law.program),
        law.row()[None],
        evaluator.objective.choosing_cases // 2,
    )
    cases = Cases(HARD_SEED, many, stride, first=block * many, hard=tuple(known))
    found = prepared.measure(row, cases)
    # The task puts the hard cases last, after any of its own.
    widest = abs(found.residuals[0]).max(axis=1, initial=0.0)
    fresh, old = widest[:many], widest[len(widest) - len(known) :]
    if np.mean(fresh > 1) > _RARE:
        return list(known)
    kept = [known[j] for j in _worst(old)[: _KEPT - _NEW]]
    new = [cases.first + j for j in _worst(fresh)[: _KEPT - len(kept)]]
    return sorted({*kept, *new})


def _worst(residuals: np.ndarray) -> list[int]:
    return [
        j for j in np.argsort(-residuals, kind="stable").tolist() if _NEAR < residuals[j] < _WILD
    ]
