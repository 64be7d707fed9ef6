"""The same flights at two steps: how far apart they end, in units of what may be overlooked."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psp_control.simulation.plants.kernel.layout import DIVERGED, NOT_FINITE
from psp_control.simulation.plants.scoring import Scorer
from psp_control.simulation.plants.simulator import PhaseResult

_COST_ERROR = 2e-4  # of the cost; a fifth of what the re-flight by SciPy lets pass
_LEAST_COST = 1e-7  # of the cost scale, so that a cost which vanishes has a size
_STATE_ERROR = 1e-3  # of a state's size
_MISS_ERROR, _WIDE_MISS_ERROR = 0.05, 0.01  # tolerances, and a share of the miss on top
_SLACK_IF_FAILING = 25.0  # for a disturbed flight that fails either way, and may well be chaotic
_USUAL = 0.98  # of the disturbed flights must agree; in the rest a switch may move by a sample


class Ends(NamedTuple):
    """How some flights ended. Each array has a row for each flight."""

    failed: np.ndarray
    status: np.ndarray  # in each phase
    cost: np.ndarray
    states: np.ndarray
    misses: np.ndarray

    @staticmethod
    def of(scorer: Scorer, results: Sequence[PhaseResult]) -> "Ends":
        end, columns = results[-1].end, scorer.kernels[-1].columns
        return Ends(
            scorer.failures(results) != "",
            np.column_stack([result.status for result in results]),
            end[:, columns.cost],
            end[:, columns.states],
            np.hstack([result.misses for result in results]),
        )

    @property
    def diverged(self) -> np.ndarray:
        return np.any(self.status == DIVERGED, axis=1)

    @property
    def broken(self) -> np.ndarray:
        """Stopped by the arithmetic, which may be the step's doing."""
        return self.diverged | np.any(self.status == NOT_FINITE, axis=1)


def disagreement(scorer: Scorer, rough: Ends, fine: Ends, disturbed: bool) -> float:
    """Up to 1, the two steps give the same figures."""
    errors = _errors(scorer, rough, fine)
    if not disturbed:
        return float(errors.max())
    errors[rough.failed & fine.failed] /= _SLACK_IF_FAILING
    decisive = errors[rough.failed != fine.failed]
    return float(max(np.quantile(errors, _USUAL, method="lower"), decisive.max(initial=0.0)))


def cost_sizes(scorer: Scorer, costs: np.ndarray) -> np.ndarray:
    """What a change of each cost is to be measured against."""
    sizes = scorer.simulator.problem.cost_size(costs)
    finite = sizes[np.isfinite(sizes)]
    return np.maximum(
        sizes, max(np.median(finite) if len(finite) else 0.0, _LEAST_COST * scorer.cost_scale)
    )


def _errors(scorer: Scorer, rough: Ends, fine: Ends) -> np.ndarray:
    """For each flight. One that is broken at both steps has nothing to compare."""
    with np.errstate(all="ignore"):
        costs = abs(rough.cost - fine.cost) / (_COST_ERROR * cost_sizes(scorer, fine.cost))
        sizes = scorer.simulator.sizes[-1] + abs(fine.states)
        states = abs(rough.states - fine.states) / (_STATE_ERROR * sizes)
        allowed = _MISS_ERROR + _WIDE_MISS_ERROR * abs(fine.misses)
        errors = np.column_stack([costs, states, abs(rough.misses - fine.misses) / allowed])
    errors = np.where(np.isnan(errors), 0.0, errors).max(axis=1)  # a figure that neither has
    errors[np.any(rough.status != fine.status, axis=1)] = np.inf
    errors[np.isfinite(rough.cost) != np.isfinite(fine.cost)] = np.inf
    errors[rough.broken & fine.broken] = 0.0
    return errors
