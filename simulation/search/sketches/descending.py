"""Sketches for a task whose errors the push changes at once, such as the elements of an orbit.

Each error is measured by the time that the best push would take to remove it. The push then goes
where the sum of the squares of those times falls fastest, as in Lyapunov guidance and Q-law.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.nodes import Formula, Name, call, names
from psp_control.psp.search.sketch import Sketch, Slot
from psp_control.simulation.search.sketches.drafting import Draft, total
from psp_control.simulation.search.sketches.goals import Goal
from psp_control.simulation.structure.cloud import Cloud
from psp_control.simulation.structure.drive import Drive
from psp_control.simulation.structure.regression import Fit, products_of, rms, shortest_fit

_FELT = 1e-3  # of an error's rate without a push; a smaller effect of the push is none
_CLOSE, _USELESS = 0.06, 0.7  # errors of a fit, as shares of the whole pull
_MOST_PARTS = 3
_WEIGHTY = 0.3  # of the whole pull; a smaller part is optional
_CLEAR_OF_ZERO = 0.1  # the least of an input over its largest, for a power of it to be safe
_SLIGHT_POWER = 0.3


class Pull(NamedTuple):
    """The way in which the push should go to lower one error."""

    error: Formula | None  # a factor of all the components, if the inputs give it exactly
    components: list[Fit]
    time: float  # that it takes to remove a usual error
    size: float  # of that error
    schedule: (
        tuple[str, float, float] | None
    )  # an input, its usual value, and its power in the time


def pulls_of(cloud: Cloud, drive: Drive, goals: Sequence[Goal]) -> list[Pull]:
    """Empty, unless the push changes every error at once."""
    library, pulls = products_of(cloud, 2), []
    for goal in goals:
        apart = all(map(cloud.in_inputs, goal.parts))
        for quantity in goal.parts if apart else [goal.whole]:
            error = cloud.error_in_inputs(quantity) if apart else None
            values, measured = cloud.of(error or quantity), [error or quantity]
            effect = drive.reach * np.array([cloud.change(measured, e)[0] for e in drive.effects])
            rate = np.linalg.norm(effect, axis=0) + 1e-300
            if not rms(rate) > _FELT * rms(cloud.change(measured, drive.drift)) + 1e-200:
                return []
            way = -effect / rate * (1.0 if error else values)
            whole = rms(np.linalg.norm(way, axis=0))
            fits = [shortest_fit(cloud, library, own, _CLOSE * whole, _MOST_PARTS) for own in way]
            if np.linalg.norm([fit.error for fit in fits]) > _USELESS * whole:
                return []
            schedule = _schedule(cloud, rate) if error else None
            pulls.append(Pull(error, fits, rms(values) / rms(rate), rms(values), schedule))
    return pulls


def _schedule(cloud: Cloud, rate: np.ndarray) -> tuple[str, float, float] | None:
    """The positive input whose power explains most of how the rate varies."""
    best, most = None, 0.0
    for name in cloud.inputs:
        values = cloud.of(Name(name))
        if values.min() > _CLEAR_OF_ZERO * values.max() and np.ptp(values) > 0:
            power = -float(np.polyfit(np.log(values), np.log(rate), 1)[0])
            explained = abs(power) * float(np.std(np.log(values)))
            if abs(power) > _SLIGHT_POWER and explained > most:
                best, most = (name, float(np.median(values)), power), explained
    return best


def descending_sketches(
    cloud: Cloud, drive: Drive, pulls: Sequence[Pull], taken: Collection[str]
) -> Iterator[Sketch]:
    if not pulls:
        return
    draft, longest = Draft(taken), max(pull.time for pull in pulls)
    addends: list[list[Formula]] = [[] for _ in drive.effects]
    for pull in pulls:
        weight = draft.slot(pull.time / (pull.size * longest), 0.15, 6)
        if pull.error is not None:
            weight = call("*", weight, pull.error)
            if pull.schedule:
                name, usual, power = pull.schedule
                scaled = call("/", Name(name), usual)
                weight = call(
                    "*", weight, call("^", scaled, draft.slot(power, 0.3, 1.5, abs(power) < 1))
                )
            if sum(bool(fit.parts) for fit in pull.components) > 1:
                weight = draft.term(f"pull_{names(pull.error)[0]}", weight)
        whole = np.linalg.norm([rms(cloud.of(fit.formula)) for fit in pull.components])
        for own, fit in zip(addends, pull.components, strict=True):
            if fit.parts:
                sizes = abs(np.array(fit.gains)) * [rms(cloud.of(part)) for part in fit.parts]
                certain = max(int(np.sum(sizes > _WEIGHTY * whole)), not own)
                loose = draft.loosened(fit, 0.4, 2.5, certain)
                own.append(call("*", weight, loose))
    push = list(map(total, addends))
    if not drive.angles:
        yield draft.sketch(call("*", draft.slot(drive.reach, 1, 100), own) for own in push)
        return
    if len(push) > 2:  # the first two stand in both angles
        push[:2] = [draft.term(f"push_{j}", own) for j, own in enumerate(push[:2], 1)]
    length = draft.any_of(Slot(0.5 * drive.reach, 1.2 * drive.reach, by_ratio=False))
    yield draft.sketch(drive.commands(push, length))
