"""Flights that start well off the reference, and how far off a law still finds its way back."""

from collections.abc import Sequence

import numpy as np

from psp_control.psp.formula.memory import is_operator
from psp_control.psp.formula.nodes import Call, Const, Formula, call, substitute
from psp_control.psp.formula.printer import to_text
from psp_control.psp.law import Law
from psp_control.simulation.analysis.signals import along
from psp_control.simulation.analysis.track import Tracker
from psp_control.simulation.plants.flight import (
    outcomes_of,
    run_law,
    scorer_for,
)
from psp_control.simulation.plants.kernel.layout import ENDED, Variation
from psp_control.simulation.plants.simulator import Flights
from psp_control.simulation.problem.model import Condition, Problem
from psp_control.simulation.structure.course import Course
from psp_control.simulation.structure.structure import structure_of

_SATURATING = 3.0  # half ranges of a control: the first command at the largest first error
_WIDER = 2.0  # times a state's dispersion: the least that the largest first error is
_SHARES = 2 ** -np.arange(0, 5, 0.25)  # of that, which are tried in turn
_NEARLY_ALL = 0.9  # of the flights
_ARRIVED, _ABOVE_ITS_OWN = 0.1, 3.0  # an error's size, or times a law's late errors


class FirstErrors:
    """Sized by a linear law. A shift is added to the states at the start."""

    def __init__(self, course: Course, law: Law) -> None:
        self.problem = course.problem
        self.arrival = course.problem.phases[-1].targets or _near_the_reference(course, law)
        self.largest = np.diag(_saturating_errors(course, law))  # a shift for each state

    def share(
        self, law: Law, shift: np.ndarray, flights: Flights, onwards: np.ndarray | float = 0.0
    ) -> float:
        """The largest share of the shift from which nearly all these flights arrive, or 0.

        `onwards` first moves the start along the reference.
        """
        for share in _SHARES if shift.any() else ():
            start = tuple((onwards + share * shift).tolist())
            varied = flights._replace(variation=Variation(start=start))
            if arrives(self.problem, law, varied, self.arrival).mean() >= _NEARLY_ALL:
                return float(share)
        return 0.0

    def reach(self, law: Law) -> np.ndarray:
        """That share for each state alone, undisturbed."""
        return np.array([self.share(law, shift, Flights()) for shift in self.largest])


def arrives(
    problem: Problem, law: Law, flights: Flights, arrival: Sequence[Condition]
) -> np.ndarray:
    """For each flight, whether it ends within these bands, whatever happened on the way."""
    scorer = scorer_for(problem)
    results = run_law(scorer, law, flights)
    if tuple(arrival) == problem.phases[-1].targets:
        values = list(outcomes_of(scorer, results).targets.values())
    else:
        ends = results[-1].end[:, None, : 1 + len(problem.states)]
        values = [x[:, 0] for x in along(problem, law, flights, [c.formula for c in arrival], ends)]
    within = [abs(c.band().miss(x)) <= 1 for c, x in zip(arrival, values, strict=True)]
    return np.all([results[-1].status == ENDED, *within], axis=0)


def _near_the_reference(course: Course, law: Law) -> tuple[Condition, ...]:
    """In place of targets: errors that are small, or like those of this law's own flight."""
    errors = Tracker(course, law).track.errors
    late = abs(errors[:, errors.shape[1] // 2 :]).max(axis=1, initial=0.0)
    tolerances = course.error_sizes * np.maximum(_ARRIVED, _ABOVE_ITS_OWN * late)
    return tuple(
        Condition(to_text(error), error, 0.0, 0.0, float(tolerance))
        for error, tolerance in zip(course.errors, tolerances, strict=True)
    )


def _saturating_errors(course: Course, law: Law) -> np.ndarray:
    """For each state, an error at which the law asks for far more than a control can give.

    Their signs are such that the commands add up. It is 0 for a state that the law does not read.
    """
    problem, plant, sizes = course.problem, structure_of(course.problem), course.sizes
    prompt = [substitute(_without_memory(formula), problem.inputs) for formula in law.formulas]
    gains = plant.function(prompt).jacobians(plant.start[:, None], np.zeros(1), sizes)[0]
    gains /= sizes[plant.order :, None]
    strongest = np.nan_to_num(gains[abs(gains).argmax(axis=0), np.arange(len(sizes))])
    read = (abs(strongest) > 1e-6 * abs(strongest).max()) & ~course.frozen
    saturating = _SATURATING * sizes / np.where(read, abs(strongest), np.inf)
    dispersed = _WIDER * abs(plant.dispersions()).sum(axis=1)
    return (read * np.sign(strongest) * np.maximum(saturating, dispersed))[: plant.order]


def _without_memory(formula: Formula) -> Formula:
    """An integral and a derivative are both 0 at the first sample."""
    if not isinstance(formula, Call):
        return formula
    if formula.op == "notch":
        return _without_memory(formula.args[0])
    if is_operator(formula):
        return Const(0.0)
    return call(formula.op, *map(_without_memory, formula.args))
