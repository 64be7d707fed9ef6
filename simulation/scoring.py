"""Score flights: the cost, chattering, and a penalty that slopes towards success from anywhere.

docs/method.md gives the formulas.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psp.formula.evaluate import evaluate
from simulation.kernel.layout import ENDED, NOT_FINITE
from simulation.simulator import PhaseResult, Simulator

_CHATTERING = 1e-4  # of the cost, for each sweep of a control's whole range
_PENALTY = 0.04  # of the cost scale
_MOST_CREDIT = 1.0  # cost scales that a failing flight may gain, say by burning its whole mass
_BOWL = 0.25  # the m^2 beside m^4, which keeps some curvature at the centre of the box
_CORNER = 1e-3  # rounds off |m| in the closest-approach score, for the tuner alone


class Assessment(NamedTuple):
    """Arrays over flights. The last three have a column for each miss."""

    base: np.ndarray  # weighted cost and chattering
    merit: np.ndarray  # base and penalty; smooth, so constants are tuned on it
    misses: np.ndarray  # in tolerances
    slope: np.ndarray  # of the merit, along each miss
    curvature: np.ndarray


class Scorer:
    def __init__(self, simulator: Simulator) -> None:
        self.simulator = simulator
        problem, self.kernels = simulator.problem, simulator.kernels
        self.scoring = problem.scoring
        at_start = float(evaluate(problem.final_cost, problem.start()))
        self.cost_at_start = at_start if np.isfinite(at_start) else 0.0
        self.cost_scale = self.scoring.cost_scale or self._typical_cost()
        # Giving up at once may save the whole cost, so it must be charged more than that.
        first_miss = max(kernel.first_miss for kernel in self.kernels)
        giving_up = _penalty(np.array([[first_miss]]))[0][0]
        self.weight = self.cost_scale * max(_PENALTY, 2 / max(giving_up, 2.0))

    def _typical_cost(self) -> float:
        last = self.simulator.probe()[-1]
        costs = abs(last.end[:, self.kernels[-1].columns.cost] - self.cost_at_start)
        costs = costs[np.isfinite(costs) & (costs > 0)]
        return float(np.quantile(costs, 0.75)) if len(costs) else 1.0

    def assess(self, results: Sequence[PhaseResult]) -> Assessment:
        scoring, columns, judged = self.scoring, self.kernels[-1].columns, results[-1].judged
        cost, variation = judged[:, columns.cost], judged[:, columns.variation]
        with np.errstate(all="ignore"):
            misses = self._misses(results)
            floor = self.cost_at_start - _MOST_CREDIT * self.cost_scale
            if misses.size and not scoring.miss_weights and np.any(cost < floor):
                failing = np.clip(abs(misses).max(axis=1) - 1, 0.0, 1.0)
                cost = np.where(cost < floor, failing * floor + (1 - failing) * cost, cost)
            if scoring.chattering is None:
                cost = cost + _CHATTERING * abs(cost - self.cost_at_start) * variation
            base = scoring.cost_weight * cost + (scoring.chattering or 0.0) * variation
            if scoring.miss_weights:
                lengths = np.sqrt(misses * misses + _CORNER**2)
                penalty, slope, curvature = lengths.sum(axis=1), misses / lengths, 1 / lengths
            else:
                weight = self.weight * scoring.cost_weight
                penalty, slope, curvature = (weight * part for part in _penalty(misses))
            merit = base + penalty
        for result in results:
            merit[result.status == NOT_FINITE] = np.inf
        merit[~np.isfinite(merit)] = np.inf
        return Assessment(base, merit, misses, slope, curvature)

    def scores(self, results: Sequence[PhaseResult]) -> np.ndarray:
        """What the search minimises in the end: the merit, and a charge for failing."""
        found = self.assess(results)
        if self.scoring.miss_weights:
            exact = found.base + abs(found.misses).sum(axis=1)
            return np.where(np.isfinite(found.merit), exact, np.inf)
        failed = self.failures(results) != ""
        return found.merit + self.scoring.cost_weight * self.cost_scale * failed

    def failures(self, results: Sequence[PhaseResult]) -> np.ndarray:
        """For each flight the first reason why it failed, or "" if it succeeded."""
        reasons = [""]
        checks: list[np.ndarray] = []
        for kernel, result in zip(self.kernels, results, strict=True):
            phase, columns = kernel.phase, kernel.columns
            prefix = f"{phase.name}: " if phase.name else ""
            failed = {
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
            reasons += [prefix + reason for reason in failed]
            checks += failed.values()
        table = np.array(checks)
        return np.array(reasons, dtype=object)[(table.argmax(axis=0) + 1) * table.any(axis=0)]

    def _misses(self, results: Sequence[PhaseResult]) -> np.ndarray:
        parts = []
        for kernel, result in zip(self.kernels, results, strict=True):
            columns, judged = kernel.columns, result.judged
            parts.append(kernel.target_misses(judged))
            if kernel.phase.event is not None:
                # Stopping just short of the event still fails, so it counts a whole tolerance.
                short = judged[:, columns.event] / kernel.event_width + 1
                parts.append(np.where(result.arrived, 0.0, short)[:, None])
            if kernel.constraint_bands:
                widths = [band.width for band in kernel.constraint_bands]
                parts.append(np.maximum(judged[:, columns.excess], 0.0) / widths)
        return np.concatenate([part.T for part in parts]).T  # by columns, for speed


def _penalty(misses: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The penalty, its slopes and its Gauss-Newton curvatures.

    Inside the tolerances it grows with the fourth power, which tells the rare wide miss from the
    common small one. Far outside it grows with the root, so that one crash does not drown the rest.
    """
    inside = np.minimum(np.maximum(misses, -1.0), 1.0)
    beyond, square = misses - inside, inside * inside
    bend = 2 * _BOWL + 12 * square
    edge = inside * (2 * _BOWL + 4 * square)
    slope = edge + bend * beyond
    total = 1 + (square * (_BOWL + square) + 0.5 * (edge + slope) * beyond).sum(axis=1)
    root = np.sqrt(np.sqrt(total))
    outer = (root / total)[:, None]
    return 4 * (root - 1), outer * slope, outer * bend
