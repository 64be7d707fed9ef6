"""Sketches for a vehicle that has to arrive at a place: a time-to-go, and a push along each axis.

An *axis* is an error that the push accelerates, or a speed that it changes. Over a time-to-go T,
the least effort that takes a position error e at the speed v to rest asks for -6 e/T^2 - 4 v/T.
A sketch has that shape, and leaves the gains and the formula of T to the swarm.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.nodes import (
    Const,
    Formula,
    Name,
    call,
    constants_of,
    names,
)
from psp_control.psp.formula.simplify import simplify
from psp_control.psp.search.sketch import Sketch
from psp_control.simulation.search.sketches.drafting import Draft, total
from psp_control.simulation.search.sketches.goals import Goal
from psp_control.simulation.structure.cloud import Cloud, start_of
from psp_control.simulation.structure.drive import Drive, norm
from psp_control.simulation.structure.regression import Fit, products_of, rms, shortest_fit

_FELT = 1e-4  # of the largest; a smaller effect of the push is rounding
_INDEPENDENT = 0.1  # the sine of the angle at which a push moves a new axis, beside the others
_CLOSE, _ROUGH = 0.1, 0.3  # errors of a fit: of a quantity, and of the geometry
_DRIFT_ERROR = 0.04  # of the largest acceleration; feedback takes up that much


class _Axis(NamedTuple):
    error: Formula | None  # of the inputs; None where only the speed has a target
    speed: Formula  # the rate of that error, or the speed's own error
    effect: np.ndarray  # (components, points): of the push on the speed
    arrival: float = 0.0  # the speed at the end
    is_event: bool = False


def steering_sketches(
    cloud: Cloud, drive: Drive, goals: Sequence[Goal], taken: Collection[str]
) -> Iterator[Sketch]:
    library = products_of(cloud, 2)
    axes = _axes(cloud, drive, goals, library)
    if len(axes) != len(drive.effects) or not any(axis.error for axis in axes):
        return
    vehicle = _Vehicle(cloud, drive, axes, library)
    if not 0 < vehicle.acceleration < math.inf:
        return
    for clearances in dict.fromkeys([(), _clearances(cloud, axes)]):
        yield vehicle.sketch(Draft(taken), dict(clearances))


def _axes(cloud: Cloud, drive: Drive, goals: Sequence[Goal], library: list[Formula]) -> list[_Axis]:
    def effect_on(formula: Formula) -> np.ndarray:
        return np.array([cloud.change([formula], effect)[0] for effect in drive.effects])

    def fitted(values: np.ndarray) -> Formula | None:
        fit = shortest_fit(cloud, library, values, _CLOSE * rms(values), 2)
        return fit.formula if fit.error < _ROUGH * rms(values) else None

    positions, speeds = [], []
    for goal in goals:
        for part in goal.parts:
            coasting, effect = cloud.change([part], drive.drift)[0], effect_on(part)
            error = cloud.in_inputs(part) or fitted(cloud.of(part))
            if drive.reach * rms(effect) > _FELT * rms(coasting):
                speeds += [_Axis(None, error, effect)] if error else []
            elif error and (speed := fitted(cloud.change([error], drive.drift)[0])):
                positions.append(_Axis(error, speed, effect_on(speed), is_event=goal.is_event))
    axes: list[_Axis] = []
    for axis in [*positions, *speeds]:
        rows = np.array(
            [own.effect / (np.linalg.norm(own.effect, axis=0) + 1e-300) for own in [*axes, axis]]
        )
        spans = np.median(np.linalg.svd(rows.transpose(2, 0, 1), compute_uv=False), axis=0)
        if len(spans) > len(axes) and spans[-1] > _INDEPENDENT:
            axes.append(axis)
    return [axis._replace(arrival=_arrival(cloud, axis, speeds)) for axis in axes]


def _arrival(cloud: Cloud, axis: _Axis, speeds: Sequence[_Axis]) -> float:
    """The axis's speed where the target on that speed is met."""
    own = cloud.of(axis.speed)
    for other in speeds if axis.error else ():
        slope, offset = np.polyfit(cloud.of(other.speed), own, 1)
        if rms(own - slope * cloud.of(other.speed) - offset) < _FELT * rms(own):
            return float(offset) if abs(offset) > _FELT * rms(own) else 0.0
    return 0.0


def _clearances(cloud: Cloud, axes: Sequence[_Axis]) -> tuple[tuple[int, Formula], ...]:
    """A path constraint that ends at the goal may stand in for the error that it follows most."""
    found: dict[int, Formula] = {}
    errors = {j: cloud.of(axis.error) for j, axis in enumerate(axes) if axis.error}
    for constraint in cloud.phase.constraints:
        limit = constraint.low if math.isfinite(constraint.low) else constraint.high
        if (room := cloud.in_inputs(call("-", constraint.formula, limit))) is None:
            continue
        table = np.array([*errors.values(), *map(abs, errors.values())])
        weights = np.linalg.lstsq(table.T, cloud.of(room), None)[0]
        pull = (
            weights[: len(errors)]
            + weights[len(errors) :] * np.sign(table.mean(axis=1))[: len(errors)]
        )
        place = int(np.argmax(abs(pull)))
        if len(names(room)) > 1 and rms(cloud.of(room) - weights @ table) < _ROUGH * rms(
            cloud.of(room)
        ):
            found[list(errors)[place]] = simplify(call("/", room, float(f"{pull[place]:.6g}")))
    return tuple(found.items())


class _Vehicle:
    def __init__(
        self, cloud: Cloud, drive: Drive, axes: list[_Axis], library: list[Formula]
    ) -> None:
        self.cloud, self.drive, self.axes = cloud, drive, axes
        self.at_full_thrust = bool(drive.angles) and drive.size is None
        effects = np.array([axis.effect for axis in axes]).transpose(2, 0, 1)
        strength = abs(np.linalg.det(effects)) ** (1 / len(axes)) + 1e-300
        self.acceleration = drive.reach * float(np.median(strength))
        # The push for an acceleration is `inertia` times a matrix of about unit size.
        self.inertia = shortest_fit(cloud, library, 1 / strength, 0.0, 1)
        turning = np.linalg.pinv(effects / strength[:, None, None]).transpose(1, 2, 0)
        self.turning = [
            [shortest_fit(cloud, library, v, _ROUGH, 1) for v in row] for row in turning
        ]
        drifts = cloud.change([axis.speed for axis in axes], drive.drift)
        allowed = _DRIFT_ERROR * self.acceleration
        self.weights = [shortest_fit(cloud, library, -drift, allowed, 2) for drift in drifts]
        self.errors = [axis.error for axis in axes if axis.error]
        self.speeds = [axis.speed for axis in axes]
        start = start_of(cloud.problem)
        distance, speed = (float(cloud.of(norm(own), start)) for own in (self.errors, self.speeds))
        self.usual_speed = max(speed, math.sqrt(self.acceleration * distance))

    def sketch(self, draft: Draft, clearances: dict[int, Formula]) -> Sketch:
        to_go = draft.term("t_go", self._time_to_go(draft))
        wanted = [
            self._acceleration(draft, axis, weight, to_go, clearances.get(j))
            for j, (axis, weight) in enumerate(zip(self.axes, self.weights, strict=True))
        ]
        push = self._push(draft, wanted)
        inertia = draft.loosened(self.inertia, 0.9, 1.1)
        if not self.drive.angles:
            return draft.sketch(call("*", inertia, component) for component in push)
        return draft.sketch(self.drive.commands(push, call("*", inertia, norm(push))))

    def _time_to_go(self, draft: Draft) -> Formula:
        """Any sum of the times to brake and to cover the distance. Its floor bounds the gains."""
        problem, braking, distance = self.cloud.problem, 1 / self.acceleration, norm(self.errors)
        parts = [
            (
                draft.slot(math.sqrt(2 * braking), 0.2, 3, self.at_full_thrust),
                call("sqrt", distance),
            ),
            (draft.slot(1 / self.usual_speed, 0.1, 3, True), distance),
            (draft.slot(braking, 0.2, 3, True), norm(self.speeds)),
        ]
        for axis in self.axes:
            speed = axis.speed if axis.error else call("abs", axis.speed)
            parts.append((draft.slot(braking, 0.3, 3, bool(axis.error), bool(axis.error)), speed))
        flight = min(2 * self.usual_speed * braking, problem.max_time)
        floor = draft.slot(max(2 * problem.period, flight / 500), 1, 20)
        return call("max", total(call("*", *part) for part in parts), floor)

    def _acceleration(
        self, draft: Draft, axis: _Axis, weight: Fit, to_go: Formula, clearance: Formula | None
    ) -> Formula:
        if axis.error is None and self.at_full_thrust:  # this speed sets the time-to-go
            braking = -np.sign(self.cloud.of(axis.speed, start_of(self.cloud.problem)))
            return draft.slot(self.acceleration * (float(braking) or 1.0), 0.5, 1.5)
        if axis.error is None:
            closing = call("*", draft.slot(-1, 0.5, 2), axis.speed)
        else:
            error = _with_slots(draft, clearance) if clearance else axis.error
            nearing = call("/", call("*", draft.slot(-6, 0.25, 5), error), to_go)
            closing = call("+", nearing, call("*", draft.slot(-4, 0.4, 3), axis.speed))
        if axis.arrival:
            closing = call("+", closing, draft.slot(axis.arrival, 0.5, 15))
        elif axis.is_event:  # or else it may hover above its event for ever
            closing = call("+", closing, draft.slot(-self.usual_speed, 0.003, 0.1, True))
        return total([call("/", closing, to_go), draft.loosened(weight, 0.5, 1.4)])

    def _push(self, draft: Draft, wanted: list[Formula]) -> list[Formula]:
        """Its components, with a term for each quantity that the controls read."""
        labels = [f"a_{names(axis.error or axis.speed)[0]}" for axis in self.axes]
        felt = [[j for j, fit in enumerate(row) if fit.parts] for row in self.turning]
        if all(
            len(own) == 1 and row[own[0]].parts == [Const(1.0)]
            for own, row in zip(felt, self.turning, strict=True)
        ):
            gains = [
                round(row[j].gains[0], 1) for (j,), row in zip(felt, self.turning, strict=True)
            ]
            push = [call("*", g, wanted[j]) for (j,), g in zip(felt, gains, strict=True)]
            if self.at_full_thrust and len(push) == 2:  # each is read once
                return push
            return [draft.term(labels[j], own) for (j,), own in zip(felt, push, strict=True)]
        terms = list(map(draft.term, labels, wanted))
        return [
            draft.term(f"push_{number}", total(call("*", row[j].formula, terms[j]) for j in own))
            for number, (own, row) in enumerate(zip(felt, self.turning, strict=True), 1)
        ]


def _with_slots(draft: Draft, clearance: Formula) -> Formula:
    """A law has to keep well clear of a constraint, so its slope may grow many times."""
    return _swapped(
        clearance, {number: draft.slot(number, 1, 4) for number in constants_of(clearance)}
    )


def _swapped(node: Formula, slots: dict[float, Formula]) -> Formula:
    if isinstance(node, Const):
        return slots.get(node.value, node)
    if isinstance(node, Name):
        return node
    kept = node.args[1:] if node.op == "^" else ()
    return call(
        node.op, *[_swapped(a, slots) for a in node.args[: len(node.args) - len(kept)]], *kept
    )
