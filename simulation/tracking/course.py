"""What is watched along a flight: the errors, their sizes, and the states that can be in error."""

from dataclasses import dataclass, field

import numpy as np

from psp_control.psp.formula.nodes import Formula
from psp_control.psp.law import Law
from psp_control.simulation.analysis.aims import aims_of
from psp_control.simulation.analysis.plant import plant_of
from psp_control.simulation.analysis.structure import stores
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.tracking.motion import error_sizes
from psp_control.simulation.tracking.task import Tracking, sizes_of, tracking_of


@dataclass(frozen=True)
class Course:
    """The arrays run over the plant's states and controls."""

    problem: Problem = field(repr=False)
    tracking: Tracking | None  # None for guidance, whose figures are not judged
    errors: tuple[Formula, ...]
    error_sizes: np.ndarray
    sizes: np.ndarray
    frozen: np.ndarray  # states that are taken as given: a distance along the road, or a mass

    @property
    def judged(self) -> np.ndarray:
        """The states that the errors read."""
        plant = plant_of(self.problem)
        return plant.read_by(self.errors) & plant.is_state & ~self.frozen

    def moving(self, read: list[Formula]) -> np.ndarray:
        """Those, the states that these formulas read, and all that drive either."""
        plant = plant_of(self.problem)
        return plant.upstream(self.judged | plant.read_by(read), self.frozen)


def course_of(problem: Problem, law: Law | None = None) -> Course | None:
    """None unless the task follows a reference, or guides `law` to an end that is not fixed."""
    plant, phase = plant_of(problem), problem.phases[-1]
    if tracking := tracking_of(problem):
        sizes, frozen = sizes_of(problem), np.isin(plant.names, tracking.drivers)
        spans = error_sizes(problem, list(tracking.errors), sizes, frozen)
        counts_down = law is not None and "t" in law.program.reads and not tracking.all_along
        return Course(
            problem, None if counts_down else tracking, tracking.errors, spans, sizes, frozen
        )
    aims = aims_of(phase.targets)
    feedback = law is not None and set(law.program.reads) - {"t"}
    if phase.end_time is not None or phase.hold or not (aims and feedback) or plant.has_levels:
        return None
    errors, sizes = tuple(aim.error for aim in aims), sizes_of(problem)
    with np.errstate(all="ignore"):
        frozen = stores(plant, sizes) & ~plant.read_by([*errors, *filter(None, [phase.event])])
    return Course(problem, None, errors, np.array([aim.tolerance for aim in aims]), sizes, frozen)
