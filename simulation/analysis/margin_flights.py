"""Fly a regulator with the gain and the delay that its requirements allow.

Margins describe small motions. A law that is gentle at rest and harsh beyond it has them on paper.
"""

import math
from collections.abc import Iterator

import numpy as np

from psp_control.psp.law import Law
from psp_control.simulation.analysis.holding import long_flights
from psp_control.simulation.analysis.loop import Rest
from psp_control.simulation.analysis.regulation import HOLD_LENGTHS, far_start, regulation_of
from psp_control.simulation.flying.simulator import Flights
from psp_control.simulation.kernel.layout import ENDED, Variation
from psp_control.simulation.problem.model import Problem, Requirements

_SHARE = 0.85  # of each margin, since on its very edge even a linear loop never settles
_SWING = 0.02  # sizes; a smaller motion in the last length has settled
_DYING = 0.8  # of the swing two lengths earlier
_NEARER = 0.73  # of the start's distance from rest, since one start may land on rest by luck
_NEAR = 0.01  # of the start's distance from rest, where the loop is linear


def unsettled_by(problem: Problem, law: Law, rest: Rest) -> str:
    """Of one case: the change under which the flight never settles, in words. Or else empty."""
    for words, variation in _changes(problem, rest):
        nearer = variation._replace(start=far_start(problem, _NEARER).start)
        if not all(_settles(problem, law, one, 1.0) for one in (variation, nearer)):
            # All the controls are delayed at once, which the margins need not cover.
            near = variation._replace(start=far_start(problem, _NEAR).start)
            if variation.gains or _settles(problem, law, near, _NEAR):
                return words
    return ""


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


def _changes(problem: Problem, rest: Rest) -> Iterator[tuple[str, Variation]]:
    assert rest.margins is not None
    (gain, phase), names = _allowed(problem.requirements), problem.control_names
    for name in names if gain > 1 else ():
        for factor in (gain**_SHARE, gain**-_SHARE):
            gains = tuple(factor if other == name else 1.0 for other in names)
            variation = Variation(gains=gains, gain_centres=tuple(rest.controls.tolist()))
            yield f"{factor:.3g} times the gain of {name}", variation
    crossover = np.fmax.reduce(list(rest.margins.crossover.values()))
    delay = _SHARE * float(np.fmax(problem.requirements.delay_margin or 0.0, phase / crossover))
    if 0 < delay < problem.max_time:
        yield f"a further delay of {delay:.3g}", Variation(delay=delay)


def _settles(problem: Problem, law: Law, variation: Variation, scale: float) -> bool:
    regulation = regulation_of(problem)
    assert regulation is not None
    last, judged = long_flights(problem, law, Flights(variation=variation)), regulation.trim.judged
    assert last.trace is not None
    if last.status[0] != ENDED:
        return False
    samples = last.trace[0, 0]
    lengths = HOLD_LENGTHS * samples[:, 0] / last.end[0, 0]
    states = samples[:, 1 + np.flatnonzero(judged)] / (scale * regulation.trim.sizes[judged])
    earlier, latest = (
        np.ptp(states[(end - 1 <= lengths) & (lengths <= end)], axis=0).max()
        for end in (HOLD_LENGTHS - 2, HOLD_LENGTHS)
    )
    return bool(latest < max(_SWING, _DYING * earlier))
