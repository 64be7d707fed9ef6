"""Fly the real loop with each gain and each delay that its requirements allow.

Margins describe small motions. A law that is gentle at its equilibrium and harsh beyond it has them
only on paper. And where no linear test can decide, flights are all there is.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.nodes import Call, Formula, Name, call, names, substitute
from psp_control.simulation.analysis.corners import Corner
from psp_control.simulation.analysis.growth import growth_of
from psp_control.simulation.analysis.loop import Loop
from psp_control.simulation.analysis.track import Tracker
from psp_control.simulation.plants.kernel.layout import Variation
from psp_control.simulation.problem.delays import replace_delays
from psp_control.simulation.problem.derived import kept_by_the_problem
from psp_control.simulation.problem.model import Problem, Requirements
from psp_control.simulation.structure.regulation import start_at

_EDGE = 0.93  # of a linear margin, since on its very edge even a linear loop never settles
_SWING = 0.02  # sizes; a smaller motion in the last length has settled
_LEAST_KICK = 5 * _SWING
_DYING = 0.9  # of the swing two lengths earlier
_EARLIER, _LATEST = (0.4, 0.6), (0.8, 1.0)  # of a long flight
_NEARER = 0.73  # of the start's distance, since one start may land on the equilibrium by luck


class Change(NamedTuple):
    """Of one control's command, on its way to the plant."""

    control: str
    gain: float = 1.0
    delay: float = 0.0

    def __str__(self) -> str:
        if self.delay:
            return f"{self.control} delayed by a further {self.delay:.3g}"
        return f"{self.gain:.3g} times the gain of {self.control}"


def unsettled_by(loop: Loop, corner: Corner) -> Change | None:
    """A change under which the flight at this corner never settles."""
    there = loop.at(corner.parameters)
    return next((c for c in _changes(loop.problem, corner) if not _settles(there, c)), None)


def _allowed(asked: Requirements) -> tuple[float, float]:
    """The factor on the gain, and the phase lag in radians."""
    gains, phases = [asked.gain_margin or 1.0], [math.radians(asked.phase_margin or 0.0)]
    if (disk := asked.disk_margin) and disk < 2:
        gains.append((2 + disk) / (2 - disk))
        phases.append(2 * math.atan(disk / 2))
    if peak := asked.sensitivity_peak:
        gains.append(1 + 1 / peak)
        phases.append(2 * math.asin(0.5 / peak))
    return max(gains), max(phases)


def _changes(problem: Problem, corner: Corner) -> Iterator[Change]:
    (gain, phase), margins = _allowed(problem.requirements), corner.margins
    for name in problem.control_names:
        low, high = margins.gain_margin[name] if margins else (0.0, math.inf)
        if gain > 1:
            yield Change(name, min(gain, high**_EDGE))
            yield Change(name, max(1 / gain, low**_EDGE))
        delay = problem.requirements.delay_margin or 0.0
        if margins:
            delay = float(np.fmax(delay, phase / margins.crossover[name]))
            delay = min(delay, _EDGE * margins.delay_margin[name])
        if 0 < delay < problem.max_time:
            yield Change(name, delay=delay)


def _settles(loop: Loop, change: Change) -> bool:
    course, plant, point = loop.course, loop.course.plant, loop.equilibrium
    flown = loop.tracker.track.points if point is None else point[: len(plant.names), None]
    if not flown.size:
        return False
    centres = flown[plant.order :].mean(axis=1).tolist()
    gains = [change.gain if name == change.control else 1.0 for name in loop.problem.control_names]
    if loop.turns_unstable_with(np.array(gains)):
        return False
    variation, tracker = Variation(gains=tuple(gains), gain_centres=tuple(centres)), loop.tracker
    if change.delay:
        late = replace(course, problem=_with_delayed_controls(loop.problem))
        delay = {_delay_of(change.control): change.delay}
        tracker = Tracker(late, loop.law, loop.parameters | delay, loop.counts)
    if point is None or course.trim is None:  # it keeps moving, so two flights have to merge
        growth = growth_of(tracker, loop.kick, False, variation)
        usual = growth_of(loop.tracker, loop.kick, False)
        return bool(
            growth and (growth.converges or not (growth.grows or (usual and usual.converges)))
        )
    trim, resting = course.trim, flown[:, 0]
    kick = max(loop.kick.size, _LEAST_KICK) * trim.sizes * trim.judged
    starts = [plant.start, resting + _NEARER * (plant.start - resting), resting + kick]
    shifts = [start_at(loop.problem, trim, np.where(trim.resting, x, plant.start)) for x in starts]
    swing = max(_SWING, 2 * loop.tolerance * loop.is_rough)
    return all(_dies_away(tracker, variation._replace(start=s.start), swing) for s in set(shifts))


def _dies_away(tracker: Tracker, variation: Variation, swing: float) -> bool:
    track = tracker.flown(variation, long=True)
    if not track.ended:
        return False
    earlier, latest = (
        np.ptp(track.errors[:, int(a * len(track.times)) : int(b * len(track.times))], axis=1).max()
        for a, b in (_EARLIER, _LATEST)
    )
    return bool(latest < max(swing, _DYING * earlier))


def _delay_of(control: str) -> str:
    return f"delay of {control}"  # no name in a file has a space


@kept_by_the_problem
def _with_delayed_controls(problem: Problem) -> Problem:
    """Its kernel cuts a step where a held command comes out of its delay, so that is exact."""
    late = {
        name: call("delay", Name(name), Name(_delay_of(name))) for name in problem.control_names
    }

    def delayed(formula: Formula) -> Formula:
        kept: dict[str, Formula] = {}

        def set_aside(node: Call) -> Formula:
            signal, time, *before = node.args
            read = [name for name in names(signal) if name not in problem.parameters]
            if len(read) == 1 and read[0] in late:  # one delay is exact, and two in a row are not
                time = call("+", time, Name(_delay_of(read[0])))
            else:
                signal = delayed(signal)
            kept[name := f"@{len(kept)}"] = call("delay", signal, time, *before)
            return Name(name)

        return substitute(replace_delays(formula, set_aside), late | kept)

    phases = [
        replace(
            phase,
            rates=tuple(map(delayed, phase.rates)),
            nexts={name: delayed(formula) for name, formula in phase.nexts.items()},
        )
        for phase in problem.phases
    ]
    parameters = {**problem.parameters, **dict.fromkeys(map(_delay_of, late), 0.0)}
    return replace(problem, phases=tuple(phases), parameters=parameters)
