"""Undisturbed flights of one law, as they were recorded: from any start, and past their end."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.bytecode import Bytecode
from psp_control.psp.formula.nodes import Const
from psp_control.psp.law import Law
from psp_control.simulation.analysis.signals import recording_of
from psp_control.simulation.plants.flight import compile_law, recalled, run_programs, scorer_for
from psp_control.simulation.plants.kernel.layout import ENDED, Variation
from psp_control.simulation.plants.scoring import Scorer
from psp_control.simulation.plants.simulator import Flights, Simulator
from psp_control.simulation.problem.derived import kept_by_the_problem
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.clock import HOLD_LENGTHS
from psp_control.simulation.structure.course import Course

LAST_PART = 0.1  # of the flight, which stands for its end so that a swing cannot hide at a node
_MOST_SAMPLES = 8_000
_ASTRAY = 1.0  # sizes of an error
_LEVEL = 0.99  # of the errors before the last part: they are not falling
_ON_THE_REFERENCE = 0.1  # of the errors' sizes, which is about a tolerance
_ABOVE_ITS_LEVEL = 2.0  # times the errors of the flight's second half


class Track(NamedTuple):
    """The last phase of a flight."""

    times: np.ndarray
    points: np.ndarray  # (states and controls, times)
    remembered: dict[str, np.ndarray]  # the law's own states
    errors: np.ndarray  # (errors, times), in their sizes
    ended: bool  # as it should, without diverging

    @property
    def strays(self) -> bool:
        """Whether the flight ends far from its reference, and further than it ever was."""
        sizes = abs(self.errors).max(axis=0, initial=0.0)
        earlier, last = np.split(sizes, [round((1 - LAST_PART) * len(sizes))])
        return bool(_LEVEL * last.max(initial=0.0) > earlier.max(initial=_ASTRAY))

    @property
    def captured(self) -> int:
        """The sample from which the first errors are gone, which is in the flight's first half.

        Before it the loop is far from its motion, where frozen poles tell nothing about either.
        """
        sizes, half = abs(self.errors).max(axis=0, initial=0.0), len(self.times) // 2
        level = _ABOVE_ITS_LEVEL * sizes[half:].max(initial=0.0)
        away = np.flatnonzero(sizes[:half] > max(_ON_THE_REFERENCE, level))
        return int(away[-1]) + 1 if len(away) else 0


class Tracker:
    """`parameters` take the place of the problem's own. One that names a state sets its start.

    `counts` tallies the lengths that are flown, for a search to count its work by.
    """

    def __init__(
        self,
        course: Course,
        law: Law,
        parameters: Mapping[str, float] | None = None,
        counts: Counter[str] | None = None,
    ) -> None:
        self.course, self.law, self._given = course, law, parameters or {}
        self.counts = Counter[str]() if counts is None else counts
        given = {**self._given, **law.parameters}
        self.parameters = {n: given.get(n, x) for n, x in course.problem.parameters.items()}
        self._code: dict[Scorer, list[Bytecode]] = {}
        self._errors = course.plant.function(course.errors, parameters=self.parameters)

    @cached_property
    def track(self) -> Track:
        return self.flown()

    @cached_property
    def goes_on(self) -> bool:
        return self.course.goes_on(self.law)

    @cached_property
    def long(self) -> Track:
        """To five times the flight's length, where the file says what happens then."""
        return self.flown(long=True) if self.goes_on else self.track

    def from_beside(self, shift: np.ndarray) -> Track:
        return self.flown(Variation(start=tuple(shift.tolist())))

    def flown(self, variation: Variation = Variation(), long: bool = False) -> Track:  # noqa: B008
        problem, order = self.course.problem, len(self.course.problem.states)
        scorer, length = (
            lengthened(problem) if long and self.goes_on else (scorer_for(problem), 1.0)
        )
        start = tuple((self._own_shift + (variation.start or np.zeros(order))).tolist())
        values = tuple(self.parameters.values())
        flights = Flights(
            variation=variation._replace(length=length, start=start, parameters=values)
        )
        if scorer not in self._code:
            self._code[scorer] = compile_law(scorer, self.law)
        recording = recording_of(scorer.simulator, flights, _MOST_SAMPLES)
        last = run_programs(scorer, self.law, self._code[scorer], flights, True, recording)[-1]
        self.counts.update(flights=1, lengths=int(length))
        assert last.trace is not None
        samples = last.trace[0, 0]
        kept = (np.diff(samples[:, 0], prepend=-np.inf) > 0) & (samples[:, 0] < last.end[0, 0])
        kept &= np.isfinite(samples).all(axis=1)
        controls = samples[kept, samples.shape[1] - len(problem.control_names) :]
        times, points = samples[kept, 0], np.hstack([samples[kept, 1 : 1 + order], controls]).T
        memory = last.memory_trace
        remembered = {} if memory is None else recalled(problem, self.law, memory[0, 0, kept])
        errors = self._errors(points, times) / self.course.error_sizes[:, None]
        return Track(times, points, remembered, errors, bool(last.status[0] == ENDED))

    @cached_property
    def _own_shift(self) -> np.ndarray:
        start, states = self.course.problem.start(self.parameters), self.course.problem.state_names
        return np.array([self._given.get(name, start[name]) - start[name] for name in states])


@kept_by_the_problem
def lengthened(problem: Problem) -> tuple[Scorer, float]:
    """A scorer, and the multiple of its length, for flights that go on in their last phase."""
    scorer, last = scorer_for(problem), problem.phases[-1]
    if len(problem.phases) == 1 and last.end_time is not None:
        return scorer, HOLD_LENGTHS
    # A variation would stretch every phase, and cannot pass an event. This takes a compile.
    time = HOLD_LENGTHS * problem.max_time
    endless = replace(last, event=None, end_time=Const(time), max_time=time)
    scoring = replace(problem.scoring, miss_weights={}, cost_scale=scorer.cost_scale)
    longer = replace(problem, phases=(*problem.phases[:-1], endless), scoring=scoring)
    simulator = Simulator(longer, scorer.simulator.stiff)
    simulator.sizes = scorer.simulator.sizes
    simulator.use_step(scorer.simulator.step)
    return Scorer(simulator), 1.0
