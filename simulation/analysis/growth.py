"""How an error at the start grows, by flights from beside it.

That counts limits, delays, memory and the plant's changes just as they act.
"""

import math
from typing import NamedTuple

import numpy as np

from psp_control.simulation.analysis.track import LAST_PART, Track, Tracker
from psp_control.simulation.plants.kernel.layout import Variation
from psp_control.simulation.structure.regulation import start_at

RESOLVED_GROWTH = 1e-6  # the least that a nudge can tell from 0, with digits to spare
_LINEAR_GROWTH = 1e4  # up to here a nudge stays a small motion
_EARLIER, _LATEST = (0.4, 0.6), (0.8, 1.0)  # of what is flown: two lengths apart in a long flight
_FALLING, _RISING = 0.9, 1.01  # from the one to the other
_FEWEST_PERIODS = 3


class Kick(NamedTuple):
    size: float  # of the states' sizes
    gone: float  # the share of it that may be left


NUDGE = Kick(1e-6, 1e-3)  # linear, and still ten digits above rounding


class Growth(NamedTuple):
    """The largest factor by which an error at the start has grown, at each time."""

    times: np.ndarray
    factors: np.ndarray
    kick: Kick
    end: float  # of the task's own flight; these may go on after it
    ended: bool  # whether no flight diverged

    @property
    def peak(self) -> tuple[float, float]:
        """The factor and its time."""
        place = int(np.argmax(self.factors))
        return float(self.factors[place]), float(self.times[place])

    @property
    def final(self) -> float:
        """At the end of the task's own flight."""
        own = self.factors[: max(2, np.searchsorted(self.times, self.end, "right"))]
        return float(own[round((1 - LAST_PART) * (len(own) - 1)) :].max())

    @property
    def is_long(self) -> bool:
        return bool(self.times[-1] > self.end)

    @property
    def latest(self) -> float:
        return self._largest(*_LATEST)

    @property
    def converges(self) -> bool:
        falls = self.latest < _FALLING * self._largest(*_EARLIER)
        return self.ended and (falls or self.latest < self.kick.gone)

    @property
    def grows(self) -> bool:
        """Within one length an error may rise for a while, so it must also pass its first size."""
        rises = self.latest > _RISING * self._largest(*_EARLIER)
        least = self.kick.gone if self.is_long else 1.0
        stuck = self.latest > _LINEAR_GROWTH and not self.converges
        return not self.ended or stuck or (rises and self.latest > least)

    def over(self, period: float) -> float | None:
        """The Floquet multiplier's magnitude. None if too few periods show it."""
        instants = np.arange(self.times[0], self.times[-1], period)
        factors = np.interp(instants, self.times, self.factors)
        resolved = (factors > RESOLVED_GROWTH) & (factors < _LINEAR_GROWTH)
        factors = factors[np.logical_and.accumulate(resolved)]
        if self.kick != NUDGE or len(factors) < _FEWEST_PERIODS:
            return None
        late = np.log(factors[(len(factors) - 1) // 2 :])  # once the faster modes have gone
        return math.exp(np.polyfit(np.arange(len(late)), late, 1)[0])

    def _largest(self, first: float, last: float) -> float:
        count = len(self.factors) - 1
        return float(self.factors[round(first * count) : round(last * count) + 1].max())


def growth_of(
    tracker: Tracker, kick: Kick, each_state: bool, variation: Variation | None = None
) -> Growth | None:
    """By a kick to `each_state` that the errors read, or by one to them all. None if unknown."""
    course, order = tracker.course, len(tracker.course.problem.states)
    shifts = (kick.size * np.diag(course.sizes))[course.judged, :order]
    if not each_state:  # unevenly, so that no symmetry hides a mode
        shifts = np.linspace(1.0, 0.6, len(shifts))[None] @ shifts
    if course.trim and len(course.trim.invariants.linear):
        moved = course.plant.start + np.pad(shifts, ((0, 0), (0, len(course.sizes) - order)))
        shifts = np.array([start_at(course.problem, course.trim, point).start for point in moved])
    own = tracker.flown(variation, long=True) if variation else tracker.long
    others = [
        tracker.flown((variation or Variation())._replace(start=tuple(shift.tolist())), long=True)
        for shift in shifts
    ]
    count = min(len(track.times) for track in [own, *others])
    if count < 2 or not others:
        return None
    times = own.times[:count]
    if len(course.problem.phases) > 1:  # the last phase begins when the flight lets it
        times = times[times >= max(track.times[0] for track in others)]

    def errors(track: Track) -> np.ndarray:
        return np.array([np.interp(times, track.times, row) for row in track.errors])

    with np.errstate(all="ignore"):
        apart = np.array([errors(track) - errors(own) for track in others]).T
    if not (len(times) > 1 and np.isfinite(apart).all() and apart[0].any()):
        return None
    carried = apart @ np.linalg.pinv(apart[0], rcond=1e-4)
    ended = course.is_guidance or all(track.ended for track in [own, *others])
    factors = np.linalg.norm(carried, 2, axis=(1, 2))
    return Growth(times, factors, kick, course.problem.max_time, ended)
