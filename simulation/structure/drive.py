"""The simple quantities through which a plant feels its controls, and the way back from them.

A thrust and one or two angles act only as the components of one vector, the *push*. The rates are
linear in those components, so a law can be written for them, and then be turned into the controls.
Where no control is an angle, the push is the controls themselves.
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import permutations
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.nodes import Const, Formula, call, names, substitute
from psp_control.psp.formula.simplify import simplify
from psp_control.psp.law import Control
from psp_control.simulation.structure.angles import phases_in
from psp_control.simulation.structure.cloud import Cloud
from psp_control.simulation.structure.regression import rms

_TRIALS = 24  # sets of controls, on which the rates have to be linear in the push
_NEARLY = 0.05  # of a rate's change with the controls, that the push may leave unexplained
_QUARTER = math.pi / 2


class _Angle(NamedTuple):
    """In radians it is scale*control + offset."""

    place: int
    scale: float
    offset: Formula  # of the inputs
    from_equator: bool = False  # whether a second angle is an elevation

    def control_for(self, radians: Formula) -> Formula:
        return simplify(call("/", call("-", radians, self.offset), self.scale))

    def turned(self, radians: float) -> "_Angle":
        return self._replace(offset=simplify(call("+", self.offset, radians)))


class Drive(NamedTuple):
    drift: np.ndarray  # (states, points): the rates with no push
    effects: np.ndarray  # (components, states, points): of a push of 1
    reach: float  # the largest push
    angles: tuple[_Angle, ...] = ()  # the azimuth, and in space the angle that tilts it
    size: int | None = None  # the place of the control that sets the push's size
    idle: float = 0.0  # the value of that control at which there is no push

    def commands(self, push: Sequence[Formula], length: Formula) -> list[Formula]:
        """The controls that point along the push, and make it `length` long."""
        if not self.angles:
            return list(push)
        radians = [call("atan2", push[1], push[0])]
        for angle, third in zip(self.angles[1:], push[2:], strict=True):
            sides = (third, norm(push[:2])) if angle.from_equator else (norm(push[:2]), third)
            radians.append(call("atan2", *sides))
        found = {a.place: a.control_for(r) for a, r in zip(self.angles, radians, strict=True)}
        if self.size is not None:
            found[self.size] = call("+", self.idle, length) if self.idle else length
        return [found[place] for place in sorted(found)]


def norm(components: Sequence[Formula]) -> Formula:
    if len(components) == 1:
        return call("abs", components[0])
    return reduce(lambda a, b: call("hypot", a, b), components)


def drive_of(cloud: Cloud, middles: np.ndarray, halves: np.ndarray) -> Drive | None:
    """`middles` and `halves` give each control's usual range."""
    angles = list(_angles(cloud, middles))
    sizes = [place for place in range(len(middles)) if place not in [a.place for a in angles]]
    if not angles:
        return _direct(cloud, middles, halves)
    if len(angles) > 2 or len(sizes) > 1:
        return None
    charts = list(_charts(cloud, angles))
    tried = [_along(cloud, chart, sizes[0] if sizes else None, middles, halves) for chart in charts]
    error, drive = min(tried, key=lambda pair: pair[0])
    return drive if error < _NEARLY else None


def _rates(cloud: Cloud, controls: Sequence[float | np.ndarray]) -> np.ndarray:
    return cloud.rates(dict(zip(cloud.problem.control_names, controls, strict=True)))


def _direct(cloud: Cloud, middles: np.ndarray, halves: np.ndarray) -> Drive:
    steps = np.diag(halves / 2)
    changes = [_rates(cloud, middles + step) - _rates(cloud, middles - step) for step in steps]
    effects = np.array(changes) / halves[:, None, None]
    drift = _rates(cloud, list(middles)) - np.tensordot(middles, effects, 1)
    return Drive(drift, effects, float(np.max(abs(middles) + halves)))


def _angles(cloud: Cloud, middles: np.ndarray) -> Iterator[_Angle]:
    """The controls that stand in a sine or a cosine."""
    controls = cloud.problem.control_names
    arguments = phases_in(cloud.rate_formulas)
    for place, name in enumerate(controls):
        for argument in [a for a in arguments if set(names(a)) & set(controls) == {name}]:
            at_0, at_1 = (substitute(argument, {name: Const(value)}) for value in (0.0, 1.0))
            scale, offset = float(np.mean(cloud.of(at_1) - cloud.of(at_0))), cloud.in_inputs(at_0)
            if offset is not None and scale:
                yield _Angle(place, float(f"{scale:.12g}"), offset)
                break


def _charts(cloud: Cloud, angles: list[_Angle]) -> Iterator[tuple[_Angle, ...]]:
    """The ways to read the angles, each within the half turn that `atan2` gives without a jump."""
    controls = cloud.phase.controls
    for azimuth, *others in permutations(angles):
        if not controls[azimuth.place].wrap:
            azimuth = azimuth.turned(-_middle(cloud, azimuth, controls[azimuth.place]))
        if not others:
            yield (azimuth,)
        for second in others:
            middle = _middle(cloud, second, controls[second.place])
            readings = [second, second._replace(from_equator=True)]
            yield from ((azimuth, one) for one in readings[:: 1 if middle > 0 else -1])
            yield azimuth, second.turned(_QUARTER - middle)


def _middle(cloud: Cloud, angle: _Angle, control: Control) -> float:
    """Of its range in radians, to the nearest quarter turn."""
    middle = angle.scale * (control.low + control.high) / 2 + np.mean(cloud.of(angle.offset))
    return _QUARTER * round(middle / _QUARTER) if math.isfinite(middle) else 0.0


def _along(
    cloud: Cloud,
    chart: tuple[_Angle, ...],
    size: int | None,
    middles: np.ndarray,
    halves: np.ndarray,
) -> tuple[float, Drive]:
    """The rates as a linear function of the push, and the share that this leaves out."""
    rng = np.random.default_rng(0)
    radians = rng.uniform(0, math.tau, (len(chart), _TRIALS))
    unit = [np.cos(radians[0]), np.sin(radians[0])]
    if len(chart) == 2:
        polar = _QUARTER - radians[1] if chart[1].from_equator else radians[1]
        unit = [*(np.sin(polar) * side for side in unit), np.cos(polar)]
    shares, rates = rng.uniform(-1, 1, _TRIALS), []
    for trial in range(_TRIALS):
        controls = list(middles + halves * shares[trial])
        for angle, value in zip(chart, radians[:, trial], strict=True):
            controls[angle.place] = (value - cloud.of(angle.offset)) / angle.scale
        rates.append(_rates(cloud, controls))
    basis = np.array([np.ones(_TRIALS), *unit])
    basis = basis if size is None else np.vstack([basis, basis * shares])
    table = np.nan_to_num(rates)
    weights = np.tensordot(np.linalg.pinv(basis.T), table, 1)
    left = (table - np.tensordot(basis.T, weights, 1)).std(axis=0).sum(axis=1)
    moved = table.std(axis=0).sum(axis=1) + 1e-9 * abs(table).mean(axis=0).sum(axis=1) + 1e-300
    error = round(float(np.max(left / moved)), 6)
    if size is None:
        return error, Drive(weights[0], weights[1:], 1.0, chart)
    at_middle, effects = weights[1 : 1 + len(unit)], weights[2 + len(unit) :] / halves[size]
    middle = float(np.vdot(at_middle, effects) / (rms(effects) ** 2 * effects.size + 1e-300))
    idle = round((middles[size] - middle) / halves[size], 6) * halves[size]
    return error, Drive(weights[0], effects, middle + halves[size], chart, size, float(idle))
