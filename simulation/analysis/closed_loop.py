"""Find the point at which a law brings a regulated plant to rest."""

import math
from collections.abc import Mapping

import numpy as np

from psp_control.psp.law import Law
from psp_control.simulation.analysis.linearisation import Linearisation, Sides
from psp_control.simulation.analysis.newton import solve
from psp_control.simulation.analysis.regulation import regulation_of
from psp_control.simulation.problem.model import Problem

_NEAR = 0.75  # sizes of the judged states, between the loop's rest point and the plant's
_WINDINGS = np.outer(np.geomspace(1e-2, 1e3, 100), [1, -1]).ravel()  # sizes of an integrator

Parameters = Mapping[str, float]


class ClosedLoop(Linearisation):
    """Of a task that regulates. `parameters` are values of dispersed ones, if not the nominal."""

    def __init__(self, problem: Problem, law: Law) -> None:
        regulation = regulation_of(problem)
        assert regulation is not None
        self.trim = trim = regulation.trim
        super().__init__(problem, law, trim)
        self.watched, self.rates = trim.judged | trim.runaway, trim.lagged_rates
        read = self.plant.read_by(self.formulas)
        self.moving = self.plant.upstream(self.watched | read, trim.frozen)

    def at_rest(self, parameters: Parameters | None = None) -> Sides | None:
        """None if no rest point is found."""
        point = self.rest_point(parameters)
        return None if point is None else self.at(point, parameters=parameters)

    def rest_point(self, parameters: Parameters | None = None) -> np.ndarray | None:
        """First without the controls' bounds, since a clipped command shows Newton no slope."""
        values = {**self.free, **(parameters or {})}
        start = np.append(
            self.trim.with_stores(self.plant, parameters or {}), self.start[self.own :]
        )
        with np.errstate(all="ignore"):
            point = self._settle(start, values, clipped=False)
            if point is None and (wound := self._wound_up(start, values)) is not None:
                point = self._settle(wound, values, clipped=False)
            low = self._padded(self.plant.low, -math.inf)
            high = self._padded(self.plant.high, math.inf)
            if point is not None and ((low <= point) & (point <= high)).all():
                return point
            inside = np.clip(start if point is None else point, low, high)
            point = self._settle(inside, values, clipped=True)
        # A relay has no value that balances the plant, but it slides on the plant's rest point.
        return start if point is None and self.at(start, parameters=parameters).jumps else point

    def is_near(self, point: np.ndarray) -> bool:
        apart = abs(self.trim.distances(point[: self.own])) / self.trim.sizes
        return bool((apart[self.trim.judged] <= _NEAR).all())

    def _commands(self, points: np.ndarray, values: Parameters) -> np.ndarray:
        return self.law.function(points[self.law.source], free=values)

    def _scaled_rates(self, points: np.ndarray, values: Parameters) -> np.ndarray:
        rates = self.trim.rates(points[: self.own], free=values) / self.trim.usual_rates[:, None]
        return rates[self.moving[: self.plant.order]]

    def _padded(self, of_plant: np.ndarray, of_law: float) -> np.ndarray:
        return np.append(of_plant, np.full(len(self.states), of_law, of_plant.dtype))

    def _wound_up(self, start: np.ndarray, values: Parameters) -> np.ndarray | None:
        """The plant's rest point, with an integrator moved to where the command is about right.

        A law that saturates by itself may be flat where its integrator starts.
        """
        order, wound = self.plant.order, self._padded(self.moving & ~self.trim.judged, True)
        shifts = np.diag(self.sizes)[:, wound, None] * _WINDINGS
        points = start[:, None] + shifts.reshape(len(start), -1)
        gaps = (self._commands(points, values) - points[order:]) / self.sizes[order:, None]
        misses = np.linalg.norm(np.vstack([gaps, self._scaled_rates(points, values)]), axis=0)
        return points[:, np.nanargmin(misses)] if np.isfinite(misses).any() else None

    def _settle(self, start: np.ndarray, values: Parameters, clipped: bool) -> np.ndarray | None:
        order, invariants = self.plant.order, self.trim.invariants.among(self.moving)

        def equations(points: np.ndarray) -> np.ndarray:
            wanted = self._commands(points, values)
            gaps = (self.limited(wanted) if clipped else wanted) - points[order:]
            for gap, control in zip(gaps, self.plant.phase.controls, strict=False):
                if control.wrap:
                    gap -= (span := control.high - control.low) * np.round(gap / span)
            rates, kept = self._scaled_rates(points, values), invariants(points[: self.own])
            return np.vstack([rates, gaps / self.sizes[order:, None], kept])

        unknown = self._padded(self.moving | ~self.plant.is_state, True)
        return solve(equations, start, self.sizes, unknown)
