"""Find the equilibrium at which a law holds a regulated plant."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from functools import cached_property, partial

import numpy as np

from psp_control.psp.formula.nodes import names
from psp_control.psp.law import Law
from psp_control.simulation.analysis.linearisation import Linearisation
from psp_control.simulation.analysis.track import LAST_PART, Track
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.clock import LENGTHS, STOPPED_BY
from psp_control.simulation.structure.jacobian import RANK_TOLERANCE, jacobian
from psp_control.simulation.structure.newton import solve
from psp_control.simulation.structure.trim import Trim

_NEAR = 0.75  # sizes of the judged states, between the loop's equilibrium and the plant's
_ARRIVED, _SAME = 0.1, 1e-3  # sizes: of a flight's end from an equilibrium, and between two
_FORCED = 1e-3  # of its usual value: a residual that time brings back
_WINDINGS = np.outer(np.geomspace(1e-2, 1e3, 100), [1, -1]).ravel()  # sizes of an integrator

Parameters = Mapping[str, float]


class ClosedLoop(Linearisation):
    """Of a task that regulates. `parameters` are values of dispersed ones, if not the nominal.

    `counts` tallies the evaluations, for a search to count its work by.
    """

    def __init__(self, problem: Problem, law: Law, trim: Trim, counts: Counter[str]) -> None:
        self.trim, self._counts = trim, counts
        super().__init__(problem, law, trim)
        self.watched, self.rates = trim.watched, trim.lagged_rates
        read = self.plant.read_by(self.formulas)
        self.moving = self.plant.upstream(self.watched | read, trim.frozen)

    @cached_property
    def _reads(self) -> set[str]:
        rates = [self.plant.rate_formulas[k] for k in np.flatnonzero(self.moving)]
        return {name for formula in (*rates, *self.formulas) for name in names(formula)}

    @property
    def varies(self) -> bool:
        """Whether the loop reads t, or a store that runs down."""
        stores = np.array(self.plant.names)[self.trim.frozen]
        return not self._reads.isdisjoint(["t", *stores])

    def equilibrium(
        self, parameters: Parameters, time: float | None = None, start: np.ndarray | None = None
    ) -> np.ndarray | None:
        """Near the plant's own, or near `start`.

        First without the controls' bounds, since a clipped command shows Newton no slope.
        """
        values = {**self.free, **parameters}
        if start is None:
            start = np.append(self.trim.with_stores(self.plant, parameters), self.start[self.own :])
        settle = partial(self._settle, values, time, self.moving)
        with np.errstate(all="ignore"):
            point = settle(start, clipped=False)
            if point is None and (wound := self._wound_up(start, values, time)) is not None:
                point = settle(wound, clipped=False)
            low = self._padded(self.plant.low, -math.inf)
            high = self._padded(self.plant.high, math.inf)
            if point is not None and ((low <= point) & (point <= high)).all():
                return point
            point = settle(np.clip(start if point is None else point, low, high), clipped=True)
        # A relay has no value that balances the plant, but it slides on the plant's equilibrium.
        return start if point is None and self.at(start, time, parameters).jumps else point

    def settled(
        self, track: Track, known: np.ndarray | None, parameters: Parameters
    ) -> np.ndarray | None:
        """The equilibrium at which a long flight ends, refined. Or else the `known` one."""
        if not (track.ended and len(track.times) > 1):
            return known
        order, values, stores = self.plant.order, {**self.free, **parameters}, self.trim.frozen
        flown = np.where(stores, self.trim.with_stores(self.plant, parameters), track.points[:, -1])
        last = {text: series[-1] for text, series in track.remembered.items()}
        end = self.point(flown[:order], flown[order:], last)
        if known is not None and self._apart(end, known, self._padded(self.moving, True)) < _SAME:
            return known
        late = track.points[:, int((1 - LAST_PART) * len(track.times)) :]
        drifts = (np.ptp(late, axis=1) > _SAME * self.trim.sizes) & ~self.watched
        with np.errstate(all="ignore"):
            # A state may drift for ever once nothing feels it, as the gap to a faster car does.
            equations = self._equations(values, None, self.moving, clipped=True)
            scaled_jacobian = abs(jacobian(equations, end, self.sizes) * self.sizes)[:, : self.own]
            moving = self.moving & ~(drifts & (scaled_jacobian <= RANK_TOLERANCE).all(axis=0))
            point = self._settle(values, None, moving, end, clipped=True)
        if point is None or self._apart(point, end, self._padded(moving, False)) > _ARRIVED:
            return known
        everything = self._padded(moving, True)
        return (
            known if known is not None and self._apart(point, known, everything) < _SAME else point
        )

    def is_forced(self, point: np.ndarray, parameters: Parameters) -> bool:
        """Whether time keeps the loop from staying there, as a periodic load does."""
        if "t" not in self._reads:
            return False
        times = LENGTHS[LENGTHS >= STOPPED_BY] * self.problem.max_time
        equations = self._equations({**self.free, **parameters}, times, self.moving, clipped=True)
        with np.errstate(all="ignore"):
            residuals = equations(np.repeat(point[:, None], len(times), axis=1))
        return bool((np.ptp(residuals, axis=1) > _FORCED).any())

    def _apart(self, one: np.ndarray, other: np.ndarray, among: np.ndarray) -> float:
        """The most in sizes. Angles go the short way round."""
        apart, turns = one - other, self._padded(self.trim.turns, 0.0)
        apart -= turns * np.round(apart / np.where(turns > 0, turns, 1.0))
        return float(abs(apart / self.sizes)[among].max(initial=0.0))

    def is_near(self, point: np.ndarray) -> bool:
        apart = abs(self.trim.distances(point[: self.own])) / self.trim.sizes
        return bool((apart[self.trim.judged] <= _NEAR).all())

    def _padded(self, of_plant: np.ndarray, of_law: float) -> np.ndarray:
        return np.append(of_plant, np.full(len(self.states), of_law, of_plant.dtype))

    def _wound_up(
        self, start: np.ndarray, values: Parameters, time: float | None
    ) -> np.ndarray | None:
        """The plant's equilibrium, with an integrator moved to where the command is about right.

        A law that saturates by itself may be flat where its integrator starts.
        """
        wound = self._padded(self.moving & ~self.trim.judged, True)
        shifts = np.diag(self.sizes)[:, wound, None] * _WINDINGS
        points = start[:, None] + shifts.reshape(len(start), -1)
        residuals = np.linalg.norm(
            self._equations(values, time, self.moving, False)(points), axis=0
        )
        return points[:, np.nanargmin(residuals)] if np.isfinite(residuals).any() else None

    def _equations(
        self, values: Parameters, time: float | np.ndarray | None, moving: np.ndarray, clipped: bool
    ) -> Callable[[np.ndarray], np.ndarray]:
        order, trim, invariants = self.plant.order, self.trim, self.trim.invariants.among(moving)

        def equations(points: np.ndarray) -> np.ndarray:
            self._counts["residuals"] += 1
            wanted = self.law.function(points[self.law.source], time, values)
            gaps = (self.limited(wanted) if clipped else wanted) - points[order:]
            for gap, control in zip(gaps, self.plant.phase.controls, strict=False):
                if control.wrap:
                    gap -= (span := control.high - control.low) * np.round(gap / span)
            rates = trim.rates(points[: self.own], time, values) / trim.usual_rates[:, None]
            kept = invariants(points[: self.own])
            return np.vstack([rates[moving[:order]], gaps / self.sizes[order:, None], kept])

        return equations

    def _settle(
        self,
        values: Parameters,
        time: float | None,
        moving: np.ndarray,
        start: np.ndarray,
        clipped: bool,
    ) -> np.ndarray | None:
        unknown = self._padded(moving | ~self.plant.is_state, True)
        return solve(self._equations(values, time, moving, clipped), start, self.sizes, unknown)
