"""The instants of a flight at which a loop can be frozen, and what its Jacobians are like there."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.nodes import substitute
from psp_control.simulation.analysis.closed_loop import ClosedLoop
from psp_control.simulation.analysis.linearisation import Linearisation, Operating, Sides
from psp_control.simulation.analysis.track import Track, Tracker
from psp_control.simulation.analysis.variation_in_time import features_of
from psp_control.simulation.structure.frame import turning

_MOST_ENTRIES = 4_000_000  # of all the Jacobians together, which bounds the memory


class _Samples(NamedTuple):
    times: np.ndarray
    points: np.ndarray  # (the model's variables, times)


class Instants:
    """With an equilibrium, the loop is frozen at the one that the plant has at each instant.

    Without one, it is frozen on its flight. The controls' bounds are left out either way: a loop
    that is stable only by saturating is not. A command acts for a period, so `times` lie in the
    middle of theirs.
    """

    def __init__(self, tracker: Tracker, model: Linearisation, samples: _Samples) -> None:
        self._tracker, self._model = tracker, model
        self.times, self.points = samples
        self.interval = float(self.times[-1] - self.times[0]) / max(1, len(self.times) - 1)
        problem = tracker.course.problem
        self._changed = {n: x for n, x in tracker.parameters.items() if x != problem.parameters[n]}

    @cached_property
    def features(self) -> np.ndarray:
        jacobians, residuals = self._model.along(self.points, self.times, self._changed)
        return features_of(jacobians, residuals * isinstance(self._model, ClosedLoop))

    def turn(self, sample: int, moving: np.ndarray) -> np.ndarray | None:
        """Of the frame in which the law sees its errors."""
        course, model = self._tracker.course, self._model
        if not course.tracking:
            return None
        place = self.times[[sample]], self.points[: model.own, [sample]], course.sizes, moving
        return turning(course.problem, course.errors, *place, self._tracker.parameters)[0]

    def sides(self, sample: int) -> Sides:
        model, time, point = self._model, float(self.times[sample]), self.points[:, sample]
        if isinstance(model, ClosedLoop):
            found = model.equilibrium(self._changed, time, point)
            point = point if found is None else found
        return model.at(point, time, self._changed, self.turn(sample, model.moving), clipped=False)


def instants_of(
    tracker: Tracker, resting: tuple[ClosedLoop, np.ndarray] | None, most: int, whole: bool
) -> Instants | None:
    """At `most` so many, evenly. `resting` has the equilibrium, if there is one.

    Unless they are to cover the `whole` flight, they begin once its first errors are gone.
    """
    course, track = tracker.course, tracker.track
    if len(track.times) < 2:
        return None
    model: Linearisation
    if resting:
        model, equilibrium = resting
        points = np.repeat(equilibrium[:, None], len(track.times), axis=1)
        points[np.flatnonzero(course.frozen)] = track.points[course.frozen]
        samples = _Samples(track.times + course.problem.period / 2, points)
    else:
        read = [substitute(f, course.problem.definitions) for f in tracker.law.formulas]
        about = Operating(track.points[:, -1], course.sizes)
        model = Linearisation(
            course.problem, tracker.law, about, course.moving(read), course.errors
        )
        samples = _on_the_reference(tracker, model, whole)
    most = min(most, max(2, _MOST_ENTRIES // len(model.sizes) ** 2))
    every = slice(None, None, -int(np.ceil(len(samples.times) / most)))  # with the last one
    return Instants(tracker, model, _Samples(*(array[..., every][..., ::-1] for array in samples)))


def _on_the_reference(tracker: Tracker, model: Linearisation, whole: bool) -> _Samples:
    """While its first errors last, a flight that starts without any stands in for it."""
    course, track = tracker.course, tracker.track
    first = 0 if course.is_guidance else min(track.captured, len(track.times) - 2)
    pieces = [_between_samples(model, track, first, len(track.times))]
    if whole and first:
        plant, motion = course.plant, course.motion
        wanted = motion.start if motion else course.trim and course.trim.point[: plant.order]
        if wanted is not None:
            shift = (wanted - plant.start[: plant.order]) * model.moving[: plant.order]
            other = tracker.from_beside(shift)
            if other.ended:
                pieces.insert(0, _between_samples(model, other, 0, first + 1))
    return _Samples(*(np.concatenate(arrays, axis=-1) for arrays in zip(*pieces, strict=True)))


def _between_samples(model: Linearisation, track: Track, first: int, end: int) -> _Samples:
    """A loop that cycles about an unstable motion spends its samples on either side of that."""
    usual = zip(model.states.values(), model.start[model.own :], strict=True)
    memory = [track.remembered.get(text, np.full(len(track.times), x)) for text, x in usual]
    table = np.vstack([track.times, track.points, *memory])[:, first:end]
    held = round(model.problem.period / (track.times[1] - track.times[0]))
    held = min(max(1, held), table.shape[1] - 1)
    middles = (table[:, :-held] + table[:, held:]) / 2
    return _Samples(middles[0], middles[1:])
