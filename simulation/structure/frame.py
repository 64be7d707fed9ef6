"""The frame in which a law sees its errors, and how fast that frame turns along a flight.

A vehicle that circles has constant equations in its own frame, and changing ones on the ground. A
model that is frozen at one instant is nearest to the truth where it changes least, so it is taken
in the frame of the law's inputs. The user need not write the plant in that frame.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from psp_control.psp.formula.nodes import Formula
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.point_function import PointFunction
from psp_control.simulation.structure.structure import structure_of

_INSTANT = 1e-4  # of the flight, for a difference in time
_FASTEST = 300.0  # radians in a flight; an input that turns faster, as a bearing does, is no frame
_INDEPENDENT = 1e-4  # of a row's length, what the earlier rows must leave unexplained


def turning(
    problem: Problem,
    errors: Sequence[Formula],
    times: np.ndarray,
    points: np.ndarray,
    sizes: np.ndarray,
    moving: np.ndarray,
    parameters: Mapping[str, float],
) -> np.ndarray:
    """For each time, the M for which z = C x has the rate C (A + M) x, in units of the sizes."""
    plant, count = structure_of(problem), int(moving.sum())
    rates = plant.function(plant.rate_formulas, parameters=parameters)
    found = np.zeros((len(times), count, count))
    for abscissa in np.flatnonzero(plant.read_by(errors) & plant.is_state & ~moving).tolist():
        found += _sliding(rates, abscissa, times, points, sizes, moving)
    reads = {f: (plant.read_by([f]) & moving).sum() for f in [*problem.inputs.values(), *errors]}
    mixed = [formula for formula, states in reads.items() if states > 1]
    if not mixed:
        return found
    seen, instant = plant.function(mixed, parameters=parameters), _INSTANT * problem.max_time
    flow = np.zeros_like(points)
    flow[: plant.order] = rates(points, times)
    before, after = (
        seen.jacobians(points + step * flow, times + step, sizes)[..., moving]
        for step in (-instant, instant)
    )
    plain = [plant.read_by([f])[moving] for f, states in reads.items() if states == 1]
    for number, (first, last) in enumerate(zip(before, after, strict=True)):
        rows = np.vstack([(first + last) / 2, *plain])
        changes = np.vstack([(last - first) / (2 * instant), *np.zeros((len(plain), count))])
        speeds = np.linalg.norm(changes, axis=1) * problem.max_time
        rows[~(speeds <= _FASTEST * np.linalg.norm(rows, axis=1))] = 0.0
        if chosen := independent_rows(rows):
            found[number] += np.linalg.pinv(rows[chosen]) @ changes[chosen]
    return found


def _sliding(
    rates: PointFunction,
    abscissa: int,
    times: np.ndarray,
    points: np.ndarray,
    sizes: np.ndarray,
    moving: np.ndarray,
) -> np.ndarray:
    """On a path y(x), flights are compared at the same x, and not at the same time."""
    flow = rates(points, times).T
    with np.errstate(all="ignore"):
        gaining = rates.jacobians(points, times, sizes)[:, abscissa, moving] / flow[:, [abscissa]]
    onwards = flow[:, np.flatnonzero(moving)] / sizes[moving]
    return -onwards[:, :, None] * np.nan_to_num(gaining, posinf=0.0, neginf=0.0)[:, None, :]


def independent_rows(rows: np.ndarray) -> list[int]:
    """The numbers of those that the earlier ones do not explain."""
    chosen, basis = [], np.zeros((0, rows.shape[1]))
    for number, row in enumerate(rows):
        rest = row - basis.T @ (basis @ row)
        if np.linalg.norm(rest) > _INDEPENDENT * np.linalg.norm(row):
            chosen.append(number)
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
    return chosen
