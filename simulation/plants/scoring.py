"""Score flights by success and cost, and give them a merit that slopes towards success.

docs/method/search.md gives the formulas.
"""

import copy
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.search.objective import Ranking
from psp_control.simulation.plants.calibration import probe
from psp_control.simulation.plants.kernel.layout import (
    DIVERGED,
    ENDED,
    NOT_FINITE,
    PLANT_CRASHED,
    PLANT_ENDED,
    PLANT_FAILED,
    PLANT_HUNG,
    PLANT_NOT_FINITE,
)
from psp_control.simulation.plants.kernel.merit import Assessment, Weights, assess, penalty_of
from psp_control.simulation.plants.simulator import PhaseResult, Simulator

_CHATTERING = 1e-4  # of the cost, for each sweep of a control's whole range
_PENALTY = 0.04  # of the cost scale
_NOTICEABLE = 0.25  # of the cost scale, in a reward
_MOST_CREDIT = 1.0  # cost scales that a failing flight may gain, say by burning its whole mass
_FAILURE_CHARGE = 100.0  # cost scales, so that no saving makes up for failing in 1 % of flights
_OF_A_PLANT = {
    PLANT_FAILED: "the plant raised an error",
    PLANT_HUNG: "the plant hung",
    PLANT_CRASHED: "the plant crashed",
    PLANT_NOT_FINITE: "the plant returned NaN or infinity",
    PLANT_ENDED: "the plant ended its episode early",
}


class FlightScores(NamedTuple):
    score: np.ndarray  # the cost with its chattering, or on failure the merit and a large charge
    failed: np.ndarray
    graded: np.ndarray  # the merit, and one cost scale on failure


class Scorer:
    def __init__(self, simulator: Simulator) -> None:
        self.simulator = simulator
        problem, self.kernels = simulator.problem, simulator.kernels
        self.checked_laws: dict[Hashable, Any] = {}  # the last few, for `flight.step_for`
        self.scoring = scoring = problem.scoring
        at_start = float(evaluate(problem.final_cost, problem.start()))
        self.cost_at_start = at_start if np.isfinite(at_start) else 0.0
        self.cost_scale = scoring.cost_scale or self._typical_cost()
        # Giving up at once may save the whole cost, so it must be charged more than that.
        giving_up = penalty_of(max(kernel.first_miss for kernel in self.kernels))
        self.weight = self.cost_scale * max(_PENALTY, 2 / max(giving_up, 2.0))
        rewarded = bool(problem.wiring and problem.wiring.episodic)  # which states the whole task
        self._weights = Weights(
            cost=scoring.cost_weight,
            cost_at_start=self.cost_at_start,
            floor=self.cost_at_start - _MOST_CREDIT * self.cost_scale,
            sweep=_CHATTERING if scoring.chattering is None and not rewarded else 0.0,
            variation=scoring.chattering or 0.0,
            penalty=self.weight * scoring.cost_weight,
            closest_approach=float(bool(scoring.miss_weights)),
        )
        # A scale or weights from the file keep the score that they were written for.
        derived = scoring.cost_scale is None and not scoring.miss_weights
        scale = 0.0 if scoring.miss_weights else scoring.cost_weight * self.cost_scale
        self.ranking = Ranking(
            origin=scoring.cost_weight * self._origin(),
            failure_charge=scale * _FAILURE_CHARGE if derived else scale,
            cost_scale=scale if derived else 0.0,
            by_success=derived,
            noticeable=_NOTICEABLE * scale * rewarded,
        )

    def refined(self, halvings: int, stiff: bool = False) -> "Scorer":
        """Another with `Simulator.refined`. The scales stay, so their scores can be compared."""
        other = copy.copy(self)
        other.simulator = self.simulator.refined(halvings, stiff)
        other.kernels, other.checked_laws = other.simulator.kernels, {}
        return other

    def penalty_factor_for(self, cost: float) -> float:
        """On the penalty, to size it for a weighted cost that cannot be saved by giving up."""
        return _PENALTY * cost / self._weights.penalty

    def _origin(self) -> float:
        """What costs are measured from: the start, so that -mass counts the fuel.

        But a miss distance is large at the start and has to vanish, so that counts from 0.
        """
        if self.cost_at_start <= 0:
            return self.cost_at_start
        costs = probe(self.simulator)[-1].judged[:, self.kernels[-1].columns.cost]
        return 0.0 if (abs(costs) < abs(costs - self.cost_at_start)).any() else self.cost_at_start

    def _typical_cost(self) -> float:
        last = probe(self.simulator)[-1]
        costs = abs(last.end[:, self.kernels[-1].columns.cost] - self.cost_at_start)
        if self.kernels[-1].phase.end_time is None:
            # A probe that ends early shows only a part of what a whole flight would cost.
            with np.errstate(all="ignore"):
                costs *= self.simulator.problem.max_time / last.end[:, 0]
        costs = costs[np.isfinite(costs) & (costs > 0)]
        return float(np.quantile(costs, 0.75)) if len(costs) else 1.0

    def assess(self, results: Sequence[PhaseResult], strictness: float = 1.0) -> Assessment:
        columns, judged = self.kernels[-1].columns, results[-1].judged
        cost = judged[:, columns.cost].copy()
        for kernel, result in zip(self.kernels, results, strict=True):
            cost[result.status == NOT_FINITE] = np.nan
            if kernel.phase.end_time is not None and (cut := result.status >= DIVERGED).any():
                # Diverging must not save the cost of the time left, and later is better.
                left = 1 - result.end[cut, 0] / self.simulator.problem.max_time
                cost[cut] = np.fmax(cost[cut], self.cost_at_start) + self.cost_scale * (1 + left)
        misses = np.concatenate([result.misses.T for result in results])
        weights = self._weights._replace(penalty=strictness * self._weights.penalty)
        return assess(weights, cost, judged[:, columns.variation], misses)

    def scores(self, results: Sequence[PhaseResult]) -> FlightScores:
        found, failed = self.assess(results), np.any(list(self._checks(results).values()), axis=0)
        if self.scoring.miss_weights:
            exact = found.base + abs(found.misses).sum(axis=1)
            exact = np.where(np.isfinite(found.merit), exact, np.inf)
            return FlightScores(exact, failed, exact)
        graded = found.merit + self.scoring.cost_weight * self.cost_scale * failed
        if not self.ranking.by_success:
            return FlightScores(graded, failed, graded)
        score = np.where(failed, found.merit + self.ranking.failure_charge, found.base)
        return FlightScores(score, failed, graded)

    def failures(self, results: Sequence[PhaseResult]) -> np.ndarray:
        """For each flight the first reason why it failed, or "" if it succeeded."""
        checks = self._checks(results)
        table = np.array(list(checks.values()))
        return np.array(["", *checks], dtype=object)[(table.argmax(axis=0) + 1) * table.any(axis=0)]

    def _checks(self, results: Sequence[PhaseResult]) -> dict[str, np.ndarray]:
        """For each reason, the flights that it fails."""
        checks: dict[str, np.ndarray] = {}
        for kernel, result in zip(self.kernels, results, strict=True):
            phase, columns = kernel.phase, kernel.columns
            prefix = f"{phase.name}: " if phase.name else ""
            failed = {
                **{
                    why: result.status == own
                    for own, why in _OF_A_PLANT.items()
                    if kernel.problem.wiring
                },
                "diverged": result.status == DIVERGED,
                "NaN or infinity": (result.status == NOT_FINITE)
                | ~np.isfinite(result.end[:, columns.cost]),
                "out of time": result.status != ENDED,
            }
            for constraint, band, excess in zip(
                phase.constraints,
                kernel.constraint_bands,
                result.end[:, columns.excess].T,
                strict=True,
            ):
                failed[f"{constraint.name} out of bounds on the way"] = ~(excess <= band.width)
            for target, value in zip(phase.targets, result.end[:, columns.targets].T, strict=True):
                failed[f"{target.name} too low"] = value < target.low - target.tolerance
                failed[f"{target.name} too high"] = value > target.high + target.tolerance
                failed["NaN or infinity"] |= np.isnan(value)
            checks |= {prefix + reason: flights for reason, flights in failed.items()}
        return checks
