"""What is found of a law's loop in one case of a problem. Each part is found on demand."""

from functools import cached_property

from psp_control.psp.law import Law
from psp_control.simulation.analysis.corners import Corner, Worst, corners_of, ranges_of, worst_of
from psp_control.simulation.analysis.equilibrium import Equilibrium, described
from psp_control.simulation.analysis.holding import Hold, hold_of
from psp_control.simulation.analysis.loop import Effort, Loop, Stability, loop_of
from psp_control.simulation.analysis.margin_flights import unsettled_by
from psp_control.simulation.analysis.specification import findings_of
from psp_control.simulation.checks.check import point_text
from psp_control.simulation.problem.model import Problem

FLOWN_MARGINS = ("gain_margin", "delay_margin")  # those that flights alone can show
_FLOWN_CORNERS = 8  # at most, where no linear model tells which is the worst


class CaseAnalysis:
    """`problem` has this case as its only one. If it is `reported`, the step is checked first."""

    def __init__(self, problem: Problem, law: Law, effort: Effort, reported: bool) -> None:
        self.problem, self._law, self._reported = problem, law, reported
        self.loop = loop = loop_of(problem, law, effort)
        if loop and not (reported or "delay_margin" in problem.requirements.margins):
            loop.precision = None
        self.regulates = loop is not None and loop.course.trim is not None
        # A loop with levels cycles, and is judged by whether it holds.
        linear = loop and not (loop.course.is_guidance or loop.course.plant.has_levels)
        self.judged = loop if linear else None

    @cached_property
    def equilibrium(self) -> Equilibrium | None:
        return described(self.loop)

    @property
    def along(self) -> Loop | None:
        """The loop, unless it is the same throughout. That of guidance is only reported."""
        loop = self.judged or (None if self.regulates or not self._reported else self.loop)
        return loop if loop and (not self.regulates or loop.points) else None

    @cached_property
    def hold(self) -> Hold | None:
        return hold_of(self.problem, self._law, self._reported) if self.regulates else None

    @property
    def by_flights(self) -> bool:
        return self.judged is not None and self.judged.stability == Stability.CONVERGES

    @cached_property
    def worst(self) -> Worst | None:
        """None unless there is a loop to break."""
        return worst_of(self.judged) if self.judged and self.problem.law_controls else None

    @cached_property
    def unsettled(self) -> str:
        """An allowed gain or delay with which a flight never settles, in words. Or else empty."""
        asked, loop, worst = self.problem.requirements.margins, self.judged, self.worst
        if not (asked and loop and worst):
            return ""
        corners = [worst.tried[0], *(worst.least(figure)[0] for figure in asked)]
        if self.by_flights:
            ranges = ranges_of(loop.course)
            others = corners_of(len(ranges.names))
            every = -(-len(others) // _FLOWN_CORNERS)
            corners += [Corner(ranges.at(levels), None) for levels in others[::every]]
        elif not all(finding.met for finding in findings_of(asked, {"": worst})):
            return ""
        distinct = {tuple(corner.parameters.values()): corner for corner in corners}
        for corner in distinct.values():
            if change := unsettled_by(loop, corner):
                moved = corner.parameters != worst.tried[0].parameters
                return f"{change} ({point_text(corner.parameters, 3)})" if moved else str(change)
        return ""
