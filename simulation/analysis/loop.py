"""The one linear model of a law's loop: the sampled loop, frozen at instants of its own flight.

An equilibrium is the constant case. Where frozen poles cannot decide stability, flights do.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum, IntEnum, auto
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.nodes import parts
from psp_control.psp.law import Law
from psp_control.simulation.analysis.branches import Branches
from psp_control.simulation.analysis.closed_loop import ClosedLoop
from psp_control.simulation.analysis.delay_margin import FINE, ROUGH, Precision
from psp_control.simulation.analysis.growth import NUDGE, Growth, Kick, growth_of
from psp_control.simulation.analysis.instants import Instants, instants_of
from psp_control.simulation.analysis.linear import LinearLoop
from psp_control.simulation.analysis.linearisation import Sides
from psp_control.simulation.analysis.margins import Margins, margins_of
from psp_control.simulation.analysis.track import LAST_PART, Tracker
from psp_control.simulation.analysis.variation_in_time import Telling, period_of, telling
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.course import Course, course_for

_SHOWN_POINTS = 12  # evenly in time, beside the telling ones, so that a figure has a line
_KICK_IN_TOLERANCES = 5.0
_GONE, _GONE_BETWEEN_STEPS = 0.05, 0.3  # of a kick; two flights may end a few steps apart
# An unstable mode that lasts so many of its time constants is real. Fast shaking, as of Kapitza's
# pendulum, keeps a loop stable with stretches of up to 1.6.
_SUSTAINED, _SUSTAINED_IN_A_PERIOD = 1.0, 2.0
_RECURRING = 8  # stretches; a few are events of the flight
_CHATTER, _SAMPLES_IN_A_TURN = 0.01, 8  # of a control's size, and at most
_GROWING_MULTIPLIER = 1.001


class Effort(IntEnum):
    LOCAL = 0  # about the task's own equilibrium, wherever the flight may go
    QUICK = 1  # by flying on too, if the loop is not stable there
    CORNER = 2  # and along the whole flight, as at each corner of the dispersions
    FULL = 3


# The most instants at which a loop is frozen, and the most samples that they are chosen from.
_POINTS = {
    Effort.LOCAL: (6, 100),
    Effort.QUICK: (4, 100),
    Effort.CORNER: (5, 2000),
    Effort.FULL: (24, 8000),
}


class Stability(Enum):
    STABLE = auto()  # at every instant, and its errors do not grow
    CONVERGES = auto()  # in flight, where no linear test can decide
    UNSTABLE = auto()
    UNKNOWN = auto()


@dataclass(frozen=True)
class Frozen:
    """The loop as it would be if the flight stood still. At an equilibrium it has no time."""

    time: float | None
    sides: Sides
    meter: Callable[[list[LinearLoop]], Margins] = field(repr=False)
    beside: list[Sides] = field(default_factory=list)  # branches that any disturbance reaches

    @property
    def loop(self) -> LinearLoop | None:
        return self.sides.worst

    @cached_property
    def stable(self) -> bool:
        return self.sides.stable()

    @property
    def spectral_radius(self) -> float:
        return self.loop.spectral_radius if self.loop else np.inf

    @cached_property
    def margins(self) -> Margins | None:
        """None unless it is stable."""
        return self.meter(self.sides.loops) if self.stable else None


class Stretch(NamedTuple):
    """Of samples at which the frozen loop is unstable."""

    first: int
    last: int
    exponent: float  # the logarithm of an error's growth over it
    among: int  # so many such stretches


class Loop:
    """Of one case. `parameters` are values of dispersed ones, if they are not the nominal.

    Nothing is computed before it is asked for, and `counts` tallies what was.
    """

    def __init__(
        self,
        course: Course,
        law: Law,
        effort: Effort = Effort.FULL,
        parameters: Mapping[str, float] | None = None,
        nominal: "Loop | None" = None,
    ) -> None:
        self.course, self.problem, self.law, self.effort = course, course.problem, law, effort
        self.parameters = dict(parameters or {})
        self.counts: Counter[str] = nominal.counts if nominal else Counter()
        self.closed: ClosedLoop | None = nominal.closed if nominal else None
        self._branches: Branches | None = nominal._branches if nominal else None
        if course.trim and not nominal:
            self.closed = ClosedLoop(self.problem, law, course.trim, self.counts)
            self._branches = Branches(self.closed)
        self._frozen: dict[int, Frozen] = {}
        # Of the delay margins. They are dear, so a search may set this to None.
        self.precision: Precision | None = None if effort == Effort.LOCAL else FINE
        if nominal:
            self.precision = nominal.precision and (FINE if effort == Effort.FULL else ROUGH)

    @property
    def _meter(self) -> Callable[[list[LinearLoop]], Margins]:
        """No bound method, whose cycle would keep every judged law's flights in memory."""
        return partial(_margins, self.counts, self.problem.control_names, self.precision)

    def at(self, parameters: Mapping[str, float], effort: Effort = Effort.CORNER) -> "Loop":
        return Loop(self.course, self.law, effort, parameters, self)

    @cached_property
    def tracker(self) -> Tracker:
        return Tracker(self.course, self.law, self.parameters, self.counts)

    @cached_property
    def equilibrium(self) -> np.ndarray | None:
        """Where the loop really settles. None if it is not found, or if time keeps it moving."""
        if (closed := self.closed) is None:
            return None
        point = closed.equilibrium(self.parameters)
        self._local = None if point is None else (point, self._freeze(point))
        good = self._local and self._local[1].stable and closed.is_near(self._local[0])
        if self.effort == Effort.FULL or (self.effort > Effort.LOCAL and not good):
            point = closed.settled(self.tracker.long, point, self.parameters)
        return None if point is None or closed.is_forced(point, self.parameters) else point

    @cached_property
    def at_equilibrium(self) -> Frozen | None:
        if (point := self.equilibrium) is None:
            return None
        return self._local[1] if self._local and self._local[0] is point else self._freeze(point)

    def _freeze(self, point: np.ndarray) -> Frozen:
        assert self.closed and self._branches
        self.counts["models"] += 1
        sides = self.closed.at(point, parameters=self.parameters)
        beside = self._branches.loops(point, self.parameters, sides)
        return Frozen(None, sides, self._meter, beside)

    @cached_property
    def instants(self) -> Instants | None:
        """None if the loop is constant, or its flight is too short to tell."""
        closed, point, whole = self.closed, self.equilibrium, self.effort >= Effort.CORNER
        if closed and not self.course.tracking and not closed.varies:
            return None
        resting = (
            (closed, point) if closed and point is not None and not self.course.tracking else None
        )
        return instants_of(self.tracker, resting, _POINTS[self.effort][1], whole)

    @cached_property
    def _telling(self) -> Telling:
        assert self.instants
        self.counts["series"] += 1
        return telling(self.instants.features, _POINTS[self.effort][0])

    def _at_sample(self, sample: int) -> Frozen:
        assert self.instants
        if sample not in self._frozen:
            self.counts["models"] += 1
            time = max(0.0, float(self.instants.times[sample]) - self.problem.period / 2)
            self._frozen[sample] = Frozen(round(time, 12), self.instants.sides(sample), self._meter)
        return self._frozen[sample]

    @cached_property
    def points(self) -> list[Frozen]:
        """Along the flight, in order of time. Empty if the loop is the same throughout."""
        if self.instants is None:
            return []
        found = [self._at_sample(sample) for sample in sorted(self._telling.chosen)]
        own = None if self.course.tracking else self.at_equilibrium
        return [] if own and all(point.sides.is_like(own.sides) for point in found) else found

    @property
    def shown_points(self) -> list[Frozen]:
        if not (self.points and self.instants):
            return []
        even = np.linspace(0, len(self.instants.times) - 1, _SHOWN_POINTS).astype(int).tolist()
        return [self._at_sample(sample) for sample in sorted({*self._telling.chosen, *even})]

    @property
    def all_points(self) -> list[Frozen]:
        return [*self.points, *filter(None, [self.at_equilibrium])]

    @property
    def worst(self) -> Frozen | None:
        return max(self.points, key=lambda point: point.spectral_radius, default=None)

    @property
    def margins(self) -> Margins | None:
        """The least at the stable points of the flight."""
        found = [point.margins for point in self.points if point.margins]
        return Margins.least(found) if found else None

    @cached_property
    def is_rough(self) -> bool:
        """Whether steps, dead zones or friction hide the loop's gain from a very small motion."""
        sticks = self.course.trim is not None and self.course.trim.switching
        stepped = self.course.plant.has_steps or any(
            p.op == "floor" for p in parts(self.law.formulas)
        )
        return sticks or stepped or any(point.sides.flat for point in self.all_points)

    @cached_property
    def tolerance(self) -> float:
        """As a share of the states' sizes."""
        course = self.course
        with np.errstate(all="ignore"):
            centre = course.trim.point if course.trim else course.plant.start
            return course.plant.tolerated(centre, course.sizes)

    @property
    def kick(self) -> Kick:
        gone = _GONE_BETWEEN_STEPS if self.is_rough else _GONE
        return Kick(_KICK_IN_TOLERANCES * self.tolerance, gone)

    @cached_property
    def growth(self) -> Growth | None:
        """A nudge shows a relay's chatter, which a kick would drown. A flat loop needs the kick."""
        flat = any(
            point.loop and not (point.stable or point.sides.grows) for point in self.all_points
        )
        flat = (flat or self._hides_a_mode) and not self._chatters
        kick = self.kick if (flat or self.is_rough) and not self.course.is_guidance else NUDGE
        return growth_of(self.tracker, kick, each_state=self.effort == Effort.FULL)

    @property
    def _chatters(self) -> bool:
        """Whether a command still turns back at every few samples towards the flight's end."""
        order, track = len(self.problem.states), self.tracker.track
        late = track.points[order:, track.times >= (1 - LAST_PART) * self.problem.max_time]
        samples = LAST_PART * self.problem.max_time / (self.problem.period or math.inf)
        for changes, size in zip(np.diff(late), self.course.sizes[order:], strict=True):
            turns = np.count_nonzero(np.diff(changes[abs(changes) > _CHATTER * size] > 0))
            if turns > min(samples or math.inf, len(changes)) / _SAMPLES_IN_A_TURN:
                return True
        return False

    @cached_property
    def period(self) -> float | None:
        """With which the loop's gains come round again."""
        samples = self.points and self.instants and period_of(self.instants.features)
        return samples * self.instants.interval if samples and self.instants else None

    @cached_property
    def multiplier(self) -> float | None:
        """The growth of an error over that period."""
        return self.growth.over(self.period) if self.period and self.growth else None

    @cached_property
    def unstable_stretch(self) -> Stretch | None:
        """The one over which an error grows most."""
        return self._worst_stretch(None)

    def _worst_stretch(self, gains: np.ndarray | None) -> Stretch | None:
        if not (self.points and self.instants):
            return None
        each = [self._at_sample(sample).sides for sample in self._telling.chosen]
        each = each if gains is None else [sides.scaled(gains) for sides in each]
        rates = np.array([sides.growth_rate * sides.grows for sides in each])[self._telling.nearest]
        edges = np.flatnonzero(np.diff(rates > 0, prepend=False, append=False)).reshape(-1, 2)
        interval = self.instants.interval
        found = [Stretch(a, b - 1, rates[a:b].sum() * interval, len(edges)) for a, b in edges]
        return max(found, key=lambda stretch: stretch.exponent, default=None)

    @property
    def is_unstable_for_long(self) -> bool:
        if (stretch := self.unstable_stretch) is None or stretch.exponent <= _SUSTAINED:
            return False
        return stretch.exponent > _SUSTAINED_IN_A_PERIOD or not self._is_shaken

    @property
    def _is_shaken(self) -> bool:
        """Whether it is periodic, or frozen instability comes and goes, as under a dither."""
        stretch = self.unstable_stretch
        return bool(self.period) or (stretch is not None and stretch.among >= _RECURRING)

    def turns_unstable_with(self, gains: np.ndarray) -> bool:
        """For long, with these factors on the controls. A flight may outlive that, and settle."""
        stretch = None if self._is_shaken else self._worst_stretch(gains)
        return stretch is not None and stretch.exponent > _SUSTAINED

    def times_of(self, stretch: Stretch) -> tuple[float, float]:
        """To the sample, by bisection."""
        assert self.instants
        times, inside = self.instants.times, (stretch.first + stretch.last) // 2
        width, ends = stretch.last - stretch.first + 1, []
        for outside in (max(stretch.first - width, -1), min(stretch.last + width + 1, len(times))):
            within = inside
            while abs(outside - within) > 1:
                middle = (outside + within) // 2
                grows = self._at_sample(middle).sides.grows
                within, outside = (middle, outside) if grows else (within, middle)
            ends.append(self._at_sample(within).time or 0.0)
        return ends[0], ends[1]

    @cached_property
    def stability(self) -> Stability:
        points, resting = self.all_points, self.at_equilibrium
        if any(not loop.known for point in points for loop in point.sides.loops):
            return Stability.UNKNOWN
        if self.is_unstable_for_long or (resting and resting.sides.grows and not self.points):
            return Stability.UNSTABLE
        if points and all(point.stable for point in points) and not self._hides_a_mode:
            grows = self.points and self.effort == Effort.FULL and self._grows
            return Stability.UNSTABLE if grows else Stability.STABLE
        if self.growth and self.growth.converges and not self._grows:
            return Stability.CONVERGES
        return Stability.UNSTABLE if points else Stability.UNKNOWN

    @property
    def _hides_a_mode(self) -> bool:
        """Whether freezing makes a motion look conserved, as a spin about a field that turns."""
        return any(point.sides.hidden for point in self.points)

    @property
    def _grows(self) -> bool:
        return (
            bool(self.growth and self.growth.grows) or (self.multiplier or 0) > _GROWING_MULTIPLIER
        )

    @property
    def is_near(self) -> bool:
        """Whether any equilibrium that it has is the one that the task asks for."""
        return self.equilibrium is None or not self.closed or self.closed.is_near(self.equilibrium)

    def stable_with(self, gains: Mapping[str, tuple[float, float]]) -> bool:
        """At every point, and with each control's gain alone times either of its `gains`."""
        names = np.array(self.problem.control_names)
        factors = [np.where(names == name, f, 1.0) for name, pair in gains.items() for f in pair]
        with np.errstate(all="ignore"):
            stable = self.stability == Stability.STABLE
            return stable and all(p.sides.stable(row) for row in factors for p in self.all_points)


def _margins(
    counts: Counter[str], controls: list[str], precision: Precision | None, loops: list[LinearLoop]
) -> Margins:
    counts["margins"] += len(loops)
    return margins_of(loops, controls, precision)


def loop_of(problem: Problem, law: Law, effort: Effort = Effort.FULL) -> Loop | None:
    """None where there is no loop to judge, as in an open loop."""
    course = course_for(problem, law)
    return Loop(course, law, effort) if course else None


def is_stable(problem: Problem, law: Law) -> bool:
    """About the task's own equilibrium. A control with levels gives the values between too."""
    loop = loop_of(problem, law, Effort.LOCAL)
    return loop is not None and loop.stability == Stability.STABLE and loop.is_near
