"""Whether a task's targets plainly rule out rest, so that a solver's failure is no surprise."""

import math
from contextlib import suppress

import numpy as np

from psp_control.psp.formula.evaluate import interpret
from psp_control.psp.formula.intervals import INTERVAL_OPERATIONS, MayNotBeFinite
from psp_control.psp.formula.tables import lookups_in
from psp_control.simulation.structure.conserved import affine_fit
from psp_control.simulation.structure.structure import Structure

_ANYTHING = 1e30  # the range of a variable that nothing limits


def must_move(plant: Structure, essential: np.ndarray, samples: np.ndarray) -> bool:
    """Whether some `essential` state cannot stand still within the targets and the bounds."""
    low, high = _allowed(plant, samples)
    problem = plant.problem
    ranges = {name: (x, x) for name, x in {**problem.parameters, "t": problem.max_time}.items()}
    ranges |= {p.name: (p.low, p.high) for p in problem.free}
    ranges |= zip(plant.names, zip(low.tolist(), high.tolist(), strict=True), strict=True)
    for k in np.flatnonzero(essential):
        if not lookups_in([rate := plant.rate_formulas[k]]):
            with suppress(MayNotBeFinite):
                least, most = interpret(rate, ranges, INTERVAL_OPERATIONS, lambda x: (x, x))
                if least > 0 or most < 0:
                    return True
    # A speed is what another state's rate vanishes with, whatever the rest may be.
    moves = plant.rates(samples).any(axis=1) & essential[: plant.order]
    for k in np.flatnonzero(((low > 0) | (high < 0)) & plant.is_state):
        stopped = np.where(np.arange(len(low))[:, None] == k, 0.0, samples)
        if np.delete(moves & ~plant.rates(stopped).any(axis=1), k).any():
            return True
    return False


def _allowed(plant: Structure, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The range of each variable, by the bounds and by the targets that are linear in it alone."""
    low, high = np.maximum(plant.low, -_ANYTHING), np.minimum(plant.high, _ANYTHING)
    limits = [(t.formula, t.low - t.tolerance, t.high + t.tolerance) for t in plant.targets]
    limits += [(aim.error, -aim.tolerance, aim.tolerance) for aim in plant.aims]
    for formula, *ends in limits:
        read = np.flatnonzero(plant.read_by([formula]))
        fit = (
            affine_fit(samples[read], plant.function([formula])(samples)[0])
            if len(read) == 1
            else None
        )
        if fit is not None and fit[1] and not any(map(math.isnan, ends)):
            first, last = sorted((end - fit[0]) / fit[1] for end in ends)
            low[read], high[read] = np.maximum(low[read], first), np.minimum(high[read], last)
    return np.minimum(low, high), high
