"""For a task that follows a reference: the search's starts, and what a law has to meet."""

from collections.abc import Sequence
from contextlib import suppress

from psp_control.psp.errors import InputError
from psp_control.psp.law import Law
from psp_control.psp.search.objective import Depth, Inspection
from psp_control.simulation.baseline.tracker import NAME, TrackingBaseline, tracking_baseline
from psp_control.simulation.tracking.along import POINTS, frozen_points, least_margins, stable_at
from psp_control.simulation.tracking.course import Course
from psp_control.simulation.tracking.track import Tracker
from psp_control.simulation.training.scenarios import Scenario
from psp_control.simulation.training.unseen import tracking_scenarios

_GAIN_MARGIN, _PHASE_MARGIN = 2.02, 30.3  # a little above those at which the analysis cautions
_UNSTABLE = 0.5  # handicap; not infinite, since a law may be a step from a stable one
_FEW_POINTS = 3  # for a law that is not yet to be shown
_FEWER_RECOVERIES = 0.02  # than the baseline's, that sampling may explain
# Counted work, in seconds on a typical core: of a flight with its points, and of each point.
_CHECK_WORK, _POINT_WORK, _MARGINS_WORK = 2e-3, 6e-4, 2e-3


class Following:
    """Without a baseline a law still has to be stable along its flight."""

    def __init__(self, course: Course, memory: int) -> None:
        self.course, self.scenarios = course, list[Scenario]()
        self.baseline: TrackingBaseline | None = None
        with suppress(InputError):
            self.baseline = tracking_baseline(course, memory)
        self._gains: dict[str, tuple[float, float]] = {}
        self._phases: dict[str, float] = {}
        if self.baseline and not course.problem.requirements.margins:  # which are held elsewhere
            self._keep_the_margins_of(self.baseline.law)

    @property
    def designs(self) -> Sequence[Law]:
        return self.baseline.designs if self.baseline else []

    @property
    def may_be_learnt_by_heart(self) -> bool:
        """Whether a law is told of its reference, and has no other one to be tried on."""
        tracking, alone = self.course.tracking, len(self.course.problem.cases) < 2
        told = tracking is not None and bool(tracking.references)
        return told and alone and self.baseline is not None and not self.baseline.references

    def vary(self, disturbed: bool, cost_scale: float) -> list[Scenario]:
        """The scenarios to train on, in which a sound law then has to match the baseline."""
        if self.baseline:
            self.scenarios = tracking_scenarios(self.baseline, disturbed, cost_scale)
        return self.scenarios

    def inspected(
        self, law: Law, depth: Depth, found: Inspection, flight_work: float
    ) -> Inspection:
        """With what is wrong along the law's flight, if nothing else was."""
        if found.fault:
            return found
        count = POINTS if depth == Depth.FRONT else _FEW_POINTS
        work = _CHECK_WORK + count * (_POINT_WORK + _MARGINS_WORK * (depth >= Depth.MATURE))
        if fault := self._instability(law, depth, count):
            return found._replace(fault=fault, handicap=_UNSTABLE, work=found.work + work)
        for scenario in self.scenarios if depth == Depth.FRONT else ():
            work += _CHECK_WORK + scenario.pool.many * flight_work
            rate = scenario.recovered(self.course.problem, law).mean()
            if rate < scenario.success_rate - _FEWER_RECOVERIES:
                fault = f"with {scenario.kind.title} it does worse than {NAME}"
                return found._replace(fault=fault, handicap=0.0, work=found.work + work)
        return found._replace(work=found.work + work)

    def _keep_the_margins_of(self, baseline: Law) -> None:
        """The usual ones, or halfway to those of the baseline where it has less."""
        points = frozen_points(Tracker(self.course, baseline, {}), POINTS)
        if margins := least_margins(points, self.course.problem.control_names):
            for name, (low, high) in margins.gain_margin.items():
                self._gains[name] = (
                    1 / _GAIN_MARGIN if low * _GAIN_MARGIN < 1 else low**0.5,
                    _GAIN_MARGIN if high > _GAIN_MARGIN else high**0.5,
                )
                phase = margins.phase_margin[name]
                self._phases[name] = _PHASE_MARGIN if phase > _PHASE_MARGIN else phase / 2

    def _instability(self, law: Law, depth: Depth, count: int) -> str:
        tracker, names = Tracker(self.course, law, {}), self.course.problem.control_names
        points = frozen_points(tracker, count)
        if not stable_at(points, names, {}):
            return "it is not stable along its flight"
        if not stable_at(points, names, self._gains):
            return "its gain margin along the flight is too small"
        margins = least_margins(points, names) if depth >= Depth.MATURE else None
        if margins and any(margins.phase_margin[n] < least for n, least in self._phases.items()):
            return "its phase margin along the flight is too small"
        if depth == Depth.FRONT and ((growth := tracker.growth()) is None or growth.grows):
            return "its errors grow along the flight"
        return ""
