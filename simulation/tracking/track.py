"""An undisturbed flight as it was recorded, and how a small error at its start grows along it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from psp_control.psp.law import Law
from psp_control.simulation.analysis.signals import recording_of
from psp_control.simulation.flying.flight import compile_law, recalled, run_programs, scorer_for
from psp_control.simulation.flying.simulator import Flights
from psp_control.simulation.kernel.layout import Variation
from psp_control.simulation.tracking.course import Course
from psp_control.simulation.tracking.motion import TimedFunction

_MOST_SAMPLES = 4_000
_NUDGE = 1e-6  # of a state's size: linear, and still ten digits above rounding
_LAST_PART = 0.1  # of the flight, which stands for its end so that a swing cannot hide at a node
_ASTRAY = 1.0  # sizes of an error
_LEVEL = 0.99  # of the growth before the last part: the errors are not falling


class Track(NamedTuple):
    """The last phase of a flight."""

    times: np.ndarray
    points: np.ndarray  # (states and controls, times)
    remembered: dict[str, np.ndarray]  # the law's own states
    errors: np.ndarray  # (errors, times), in their sizes

    @property
    def strays(self) -> bool:
        """Whether the flight ends far from its reference, and further than it ever was."""
        sizes = abs(self.errors).max(axis=0, initial=0.0)
        earlier, last = np.split(sizes, [round((1 - _LAST_PART) * len(sizes))])
        return bool(_LEVEL * last.max(initial=0.0) > earlier.max(initial=_ASTRAY))


class Growth(NamedTuple):
    """The largest factor by which a small error at the start has grown, at each time."""

    times: np.ndarray
    factors: np.ndarray

    @property
    def peak(self) -> tuple[float, float]:
        """The factor and its time."""
        place = int(np.argmax(self.factors))
        return float(self.factors[place]), float(self.times[place])

    @property
    def final(self) -> float:
        return self._largest(1 - _LAST_PART, 1.0)

    @property
    def grows(self) -> bool:
        """Whether an error ends larger than it began, and is not yet falling."""
        return not (
            self.final <= 1 + _NUDGE or self.final < _LEVEL * self._largest(0.5, 1 - _LAST_PART)
        )

    def _largest(self, first: float, last: float) -> float:
        count = len(self.factors) - 1
        return float(self.factors[round(first * count) : round(last * count) + 1].max())


class Tracker:
    """Flies one law undisturbed. `parameters` take the place of the problem's own."""

    def __init__(self, course: Course, law: Law, parameters: Mapping[str, float]) -> None:
        self.course, self.law, problem = course, law, course.problem
        self.parameters = {**problem.parameters, **parameters, **law.parameters}
        self._scorer = scorer_for(problem)
        self._code = compile_law(self._scorer, law)
        self._errors = TimedFunction(problem, list(course.errors), self.parameters)
        self._variation = Variation(parameters=tuple(self.parameters.values()))
        self.track = self._flown(self._variation)

    def from_beside(self, shift: np.ndarray) -> Track:
        return self._flown(self._variation._replace(start=tuple(shift.tolist())))

    def growth(self) -> Growth | None:
        """By flights from beside the start, so it counts limits, delays and memory as they act."""
        course, own, order = self.course, self.track, len(self.course.problem.states)
        shifts = (_NUDGE * np.diag(course.sizes))[course.judged, :order]
        others = list(map(self.from_beside, shifts))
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
        return Growth(times, np.linalg.norm(carried, 2, axis=(1, 2)))

    def _flown(self, variation: Variation) -> Track:
        problem, flights = self.course.problem, Flights(variation=variation)
        recording = recording_of(self._scorer.simulator, flights, _MOST_SAMPLES)
        last = run_programs(self._scorer, self.law, self._code, flights, True, recording)[-1]
        assert last.trace is not None
        samples, order = last.trace[0, 0], len(problem.states)
        kept = (np.diff(samples[:, 0], prepend=-np.inf) > 0) & (samples[:, 0] < last.end[0, 0])
        kept &= np.isfinite(samples).all(axis=1)
        controls = samples[kept, samples.shape[1] - len(problem.control_names) :]
        times, points = samples[kept, 0], np.hstack([samples[kept, 1 : 1 + order], controls]).T
        memory = last.memory_trace
        remembered = {} if memory is None else recalled(problem, self.law, memory[0, 0, kept])
        errors = self._errors(times, points) / self.course.error_sizes[:, None]
        return Track(times, points, remembered, errors)
