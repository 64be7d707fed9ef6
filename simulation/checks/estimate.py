"""A quick estimate of the margins, which gives a search its residuals and its prices."""

from typing import NamedTuple

import numpy as np

from psp_control.psp.errors import InputError
from psp_control.psp.formula.program import Program
from psp_control.psp.law import Law
from psp_control.simulation.analysis.injection import why_no_margins
from psp_control.simulation.analysis.operating_points import OperatingPoints
from psp_control.simulation.analysis.shortfalls import Shortfalls
from psp_control.simulation.analysis.specification import CUSTOMARY
from psp_control.simulation.checks.response import check_response_requirements
from psp_control.simulation.problem.loading import each_case
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.regulation import regulation_of, why_not
from psp_control.simulation.structure.structure import structure_of
from psp_control.simulation.structure.tracking import ends_at_rest, tracking_of

# Prices, as shares of the cost.
_THIN = 0.004  # from a disk margin of 2 to one of 0: it decides only between laws that cost alike
_CAUTIONED = 0.01  # for each customary margin that is missed, and five times that if by all of it
_UNSTABLE_CORNER = 0.25
MISSED = 0.05  # for a requirement, and ten times that for missing it by all of it
_GRID_ERROR = 0.01  # of a margin, on the coarse frequencies of `Shortfalls`


class Judgement(NamedTuple):
    fault: str = ""
    price: float = 0.0
    unstable: bool = False  # at some corner


def check_requirements(problem: Problem) -> None:
    """Refuse margins for a task that has no linear model to take them from."""
    check_response_requirements(problem)
    asked = problem.requirements.margins
    if asked and problem.wiring and (reason := why_no_margins(problem)):
        key = f"requirements.{next(iter(asked))}"
        raise InputError(f"{problem.source}: {key}: there are no margins, since {reason}.")
    for name, case in each_case(problem).items() if asked and not problem.wiring else ():
        if regulation_of(case) is None and tracking_of(case) is None:
            raise InputError(
                f"{problem.source}: requirements.{next(iter(asked))}: margins need a task that "
                f"regulates or follows a reference. {f'The case {name}' if name else 'This one'} "
                f"does neither, since {why_not(case)}. Remove the margins, or say hold = true "
                "in [end] if the plant is to stay at its targets."
            )


class MarginStandard:
    """Of one problem. It is made once, and can be pickled.

    For a task that follows a reference, the flights of a `guide` give the operating points.
    """

    def __init__(self, problem: Problem, guide: Law | None = None) -> None:
        check_requirements(problem)
        self.problem, self.asked = problem, problem.requirements.margins
        rests = (
            problem.law_controls and ends_at_rest(problem) and not structure_of(problem).has_levels
        )
        self._points = (
            OperatingPoints(problem, None if rests else guide) if rests or guide else None
        )
        # A tracker has to keep its baseline's margins, and tuning would run into them blindly.
        self._tuned_to = self.asked or (self._customary_of(guide) if guide else {})

    def _customary_of(self, law: Law) -> dict[str, float]:
        """Those of the customary margins that the law has."""
        kept, row = {}, np.array([law.program.constants])
        for name, least in CUSTOMARY.items():
            found = self._points and self._points.shortfalls(law.program, {name: least})
            if found and not found(row, 0.0).any():
                kept[name] = least
        return kept

    def shortfalls(self, program: Program) -> Shortfalls | None:
        """For tuning the program's constants. None if no margin has to be met."""
        if not (self._points and self._tuned_to):
            return None
        return self._points.shortfalls(program, self._tuned_to)

    def estimate(self, law: Law, is_stable: bool = False) -> Judgement:
        """In about two milliseconds. Only a requirement gives a fault.

        `is_stable` says that the nominal loop is known to be.
        """
        found = self._points and self._points.shortfalls(law.program, self.asked or CUSTOMARY)
        if not found:
            return Judgement()
        figures, unstable = found.figures(np.array([law.program.constants]))
        if unstable[0, 0] and is_stable:  # it settles elsewhere, as an adaptive law does
            return Judgement()
        short = found.short_of(figures, unstable, -_GRID_ERROR if self.asked else 0.0)[0]
        disk = 0.0 if unstable.any() else float(np.nan_to_num(figures.disk_margin.min()))
        thin, worst = _THIN * max(0.0, 1 - disk / 2), float(short.max())
        if not worst:
            return Judgement("", thin)
        if not self.asked:
            charge = _UNSTABLE_CORNER if unstable.any() else _CAUTIONED * (1 + 4 * worst)
            return Judgement("", thin + charge, bool(unstable.any()))
        requirement, case = found.labels()[int(short.argmax())]
        where = f" in the case {case}" if case else ""
        fault = f"it misses the required {requirement.replace('_', ' ')}{where}"
        return Judgement(fault, thin + MISSED * (1 + 9 * min(worst, 1.0)))
