"""What the judge watches in a task: its errors, their sizes, and the states that can be in error.

A regulator's course has an equilibrium, a tracker's has a reference, and one may have both.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from psp_control.psp.formula.nodes import Formula, Name, call, names, substitute
from psp_control.psp.law import Law
from psp_control.simulation.problem.derived import kept_by_the_problem
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.aims import aims_of
from psp_control.simulation.structure.clock import Clock
from psp_control.simulation.structure.conserved import stores
from psp_control.simulation.structure.reference_motion import Motion, error_sizes, reference_motion
from psp_control.simulation.structure.regulation import clocks_of, regulation_of
from psp_control.simulation.structure.structure import Structure, structure_of
from psp_control.simulation.structure.tracking import Tracking, squared_errors, tracking_of
from psp_control.simulation.structure.trim import Trim


@dataclass(frozen=True)
class Course:
    """The arrays run over the plant's states and controls."""

    problem: Problem = field(repr=False)
    errors: tuple[Formula, ...]
    error_sizes: np.ndarray
    sizes: np.ndarray
    frozen: np.ndarray  # states that are taken as given: a distance along the road, or a mass
    tracking: Tracking | None = None
    trim: Trim | None = None  # of a task that has to hold its equilibrium after the end

    @property
    def plant(self) -> Structure:
        return structure_of(self.problem)

    @property
    def is_guidance(self) -> bool:
        """Its figures are not judged, since its gains have to grow towards the end."""
        return self.tracking is None and self.trim is None

    @cached_property
    def judged(self) -> np.ndarray:
        """The states that the errors read."""
        return self.plant.read_by(self.errors) & self.plant.is_state & ~self.frozen

    def moving(self, read: list[Formula]) -> np.ndarray:
        """Those, the states that these formulas read, and all that drive either."""
        watched = self.trim.watched if self.trim and not self.tracking else self.judged
        return self.plant.upstream(watched | self.plant.read_by(read), self.frozen)

    @property
    def motion(self) -> Motion | None:
        """On the reference."""
        return _motion(self.problem) if self.tracking else None

    def goes_on(self, law: Law) -> bool:
        """Whether the file says what the loop meets after the end, so that it can be flown on."""
        if self.trim or not self.tracking:
            return self.trim is not None
        formulas = [*self.plant.rate_formulas, *self.errors, *_written_out(self.problem, law)]
        clock = Clock(self.problem, formulas)
        return set(self.tracking.drivers) <= {"t"} and bool((clock.stops | clock.recurs).all())


@kept_by_the_problem
def course_of(problem: Problem) -> Course | None:
    """None unless the task follows a reference."""
    if (tracking := tracking_of(problem)) is None:
        return None
    plant = structure_of(problem)
    frozen = np.isin(plant.names, tracking.drivers)
    spans = error_sizes(problem, list(tracking.errors), plant.sizes, frozen)
    return Course(problem, tracking.errors, spans, plant.sizes, frozen, tracking)


def course_for(problem: Problem, law: Law) -> Course | None:
    """None where nothing is fed back to watch, as for an open loop."""
    course, reads = course_of(problem), set(law.program.reads)
    if regulates(problem, law) and (resting := about_the_equilibrium(problem)):
        return replace(course, trim=resting.trim) if course else resting
    if course and course.tracking:
        counts_down = "t" in reads and not course.tracking.all_along
        return replace(course, tracking=None) if counts_down else course
    return _of_guidance(problem) if reads - {"t"} else None


def regulates(problem: Problem, law: Law) -> bool:
    """Whether the task does, and the law is one that can go on after the end.

    A law that counts the time down cannot. One whose signals come round again, as a dither, can.
    """
    if regulation_of(problem) is None:
        return False
    if problem.phases[-1].hold or clocks_of(problem).isdisjoint(law.program.reads):
        return True
    clock = Clock(problem, _written_out(problem, law))
    return not tracking_of(problem) and clock.recurs.any() and bool(clock.bounded.all())


def _written_out(problem: Problem, law: Law) -> list[Formula]:
    return [substitute(formula, problem.definitions) for formula in law.formulas]


@kept_by_the_problem
def about_the_equilibrium(problem: Problem) -> Course | None:
    """Its errors are the targets' and the cost's, and any judged state that those leave out."""
    plant, regulation = structure_of(problem), regulation_of(problem)
    if regulation is None:
        return None
    trim, controls = regulation.trim, set(problem.control_names)
    errors = [aim.error for aim in (*plant.aims, *squared_errors(problem.running_cost))]
    errors = [error for error in dict.fromkeys(errors) if controls.isdisjoint(names(error))]
    for k in np.flatnonzero(trim.judged & (~plant.read_by(errors) | (trim.turns > 0))):
        state, turn = Name(plant.names[k]), trim.turns[k]
        angle = call("*", math.tau / (turn or math.tau), state)
        errors += [call("sin", angle), call("cos", angle)] if turn else [state]
    spans = error_sizes(problem, errors, trim.sizes, trim.frozen)
    return Course(problem, tuple(errors), spans, trim.sizes, trim.frozen, trim=trim)


def _of_guidance(problem: Problem) -> Course | None:
    plant, phase = structure_of(problem), problem.phases[-1]
    aims = aims_of(phase.targets)
    if phase.end_time is not None or phase.hold or not aims or plant.has_levels:
        return None
    errors, spans = tuple(aim.error for aim in aims), np.array([aim.tolerance for aim in aims])
    with np.errstate(all="ignore"):
        frozen = stores(plant, plant.sizes) & ~plant.read_by(
            [*errors, *filter(None, [phase.event])]
        )
    return Course(problem, errors, spans, plant.sizes, frozen)


@kept_by_the_problem
def _motion(problem: Problem) -> Motion | None:
    tracking = tracking_of(problem)
    return reference_motion(problem, tracking, structure_of(problem).sizes) if tracking else None
