"""Trim a plant: find its equilibrium that meets the targets, at the least running cost."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np

from psp_control.psp.formula.nodes import Const, Formula
from psp_control.simulation.problem.model import Condition
from psp_control.simulation.structure import conserved
from psp_control.simulation.structure.aims import aims_of
from psp_control.simulation.structure.clock import HOLD_LENGTHS
from psp_control.simulation.structure.dead_time import LaggedFunction
from psp_control.simulation.structure.friction import without_jumps
from psp_control.simulation.structure.jacobian import RANK_TOLERANCE, Function, jacobian
from psp_control.simulation.structure.must_move import must_move
from psp_control.simulation.structure.newton import solve
from psp_control.simulation.structure.point_function import PointFunction
from psp_control.simulation.structure.structure import Structure, typical

_SCATTERED_STARTS = 6  # beside the flight's start and the origin, since a cost may have many dips
_SAME_COST = 1e-9  # of the typical cost
_NEGLIGIBLE = 1e-7  # of a size: what the minimiser leaves of an exact zero
_ROUNDING = 1e-11  # of a size, which may be that of a planet
_FLAT = 1e-17  # of the typical cost: the square of what the differences get wrong
_FURTHEST = 1e4  # sizes; a cost that still falls there has no least value
_NEARLY_AT_REST = 0.05  # of its typical rate: an integrator, which the equilibrium can yield to
_BY_CONTROLS = 1e-3  # the weight of the controls in the distance from the start
# Shares of the usual room inside a target's lone limit. One like cos(th) >= 0.999 has little.
_ROOMS = (1.0, 0.03, 0.0)
_HALF_THE_DIGITS = 2e-5  # of a turn


class NoEquilibrium(Enum):
    RULED_OUT = auto()  # by the targets, a store that runs out, or a cost that falls for ever
    NOT_FOUND = auto()


@dataclass(frozen=True)
class Trim:
    """The arrays run over the plant's variables: the states, and then the controls."""

    point: np.ndarray
    sizes: np.ndarray  # typical changes about the point
    judged: np.ndarray  # states that the targets or the cost read
    resting: np.ndarray  # states whose rates vanish at the point
    frozen: np.ndarray  # stores, which are taken to stay at their start
    turns: np.ndarray  # after which an angle means the same again; 0 for any other variable
    invariants: conserved.Invariants
    rates: PointFunction  # without the dry friction that switches at the point
    lagged_rates: LaggedFunction  # the same
    switching: bool  # whether there is such friction
    usual_rates: np.ndarray  # over the states
    runaway: np.ndarray  # states that are not judged, and diverge if left to themselves
    bounded: np.ndarray  # states that rest, and that a constraint reads

    @property
    def watched(self) -> np.ndarray:
        """The states that no linear model leaves out."""
        return self.judged | self.runaway | self.bounded

    def with_stores(self, plant: Structure, parameters: Mapping[str, float]) -> np.ndarray:
        """The point, with the stores as these parameters start them, or as they are named there."""
        if not (parameters and self.frozen.any()):
            return self.point
        start = {**plant.problem.start(parameters), **parameters}
        return np.where(self.frozen, [start.get(name, 0.0) for name in plant.names], self.point)

    def distances(self, states: np.ndarray) -> np.ndarray:
        """From the equilibrium, for states along the last axis. Angles go the short way round."""
        order = states.shape[-1]
        apart = states - self.point[:order]
        angles = np.flatnonzero(self.turns[:order])
        turns = self.turns[angles]
        apart[..., angles] = (apart[..., angles] + turns / 2) % turns - turns / 2
        return apart


def trim_of(plant: Structure, cost: Formula | None) -> Trim | NoEquilibrium:
    with np.errstate(all="ignore"):
        return _Trimmer(plant, cost or Const(0.0)).trim()


class _Trimmer:
    def __init__(self, plant: Structure, cost: Formula) -> None:
        self.plant, phase = plant, plant.phase
        self.goals = [cost, *[target.formula for target in plant.targets]]
        self.judged = plant.read_by(self.goals) & plant.is_state
        self.sizes = plant.sizes_about(plant.start, plant.start)
        self.frozen = conserved.stores(plant, self.sizes) & ~self.judged
        self.essential = plant.upstream(self.judged, self.frozen)
        self.invariants = conserved.invariants(plant, self.sizes, plant.is_state & ~self.frozen)
        lasting = [c for c in phase.constraints if math.isinf(c.before) and c not in plant.targets]
        self.conditions = [*plant.targets, *lasting]
        self.aimed = [c in plant.targets and bool(aims_of([c])) for c in self.conditions]
        self.bounded = plant.read_by(c.formula for c in lasting) & plant.is_state & ~self.frozen
        self.active: dict[int, float] = {}  # conditions that the point lies on, with their limits
        self.falls_for_ever, self.room = False, _ROOMS[0]
        self.condition_values = plant.function(c.formula for c in self.conditions)
        self.at_start = self.condition_values(plant.start)
        self.errors = plant.function(aim.error for aim in plant.aims)
        self.rates = plant.rates
        self.cost: Function = plant.function([cost])
        self.samples = samples = plant.samples(plant.start, self.sizes)
        self.usual_rates = typical(plant.rates(samples))[:, None]
        self.usual_errors = typical(self.errors(samples))[:, None]
        self.usual_values = typical(self.condition_values(samples))[:, None]
        self.usual_margins = {c: typical(self._margins(samples, c))[:, None] for c in (True, False)}
        self.usual_cost = typical(self.cost(samples) - np.nanmedian(self.cost(samples)))[0]

    def trim(self) -> Trim | NoEquilibrium:
        plant, centred = self.plant, True
        for room in _ROOMS if any(map(self._is_lone, plant.targets)) else _ROOMS[:1]:
            self.room = room
            if (point := self._best(self.essential, centred)) is not None:
                break
        if point is None and plant.aims:  # the middles are out of reach, so come nearest to them
            centred, self.cost, self.usual_cost = False, self._off_centre, 1.0
            point = self._best(self.essential, centred)
        if self.falls_for_ever or not self.judged.any():
            return NoEquilibrium.RULED_OUT
        if point is None:
            plain = must_move(plant, self.essential, self.samples)
            return NoEquilibrium.RULED_OUT if plain else NoEquilibrium.NOT_FOUND
        point = self._held_back(point, centred)
        smooth = without_jumps(plant, point, self.sizes)
        self.rates = plant.function(smooth)
        if (frictionless := self._feasible(point, self.essential, centred)) is not None:
            point = self._cheapest(frictionless, self.essential, centred)
        turns = plant.turns_with(self.goals)
        point, resting = self._with_followers(self._upright(point, turns, centred), centred)
        point = self._tidied(point)
        drift = abs(self.rates(point)) * plant.problem.max_time
        driving = plant.upstream(self.judged, ~plant.is_state) & self.frozen
        if (drift > abs(point[: plant.order]))[driving[: plant.order]].any():
            return NoEquilibrium.RULED_OUT  # a store that the plant depends on would run out
        sizes = plant.sizes_about(point, point - plant.start)
        unjudged = plant.is_state & ~self.essential & ~self.frozen
        return Trim(
            point=point,
            sizes=sizes,
            judged=self.judged,
            resting=resting,
            frozen=self.frozen,
            turns=turns,
            invariants=self.invariants,
            rates=self.rates,
            lagged_rates=plant.lagged(smooth, are_rates=True),
            switching=smooth != plant.rate_formulas,
            usual_rates=typical(plant.rates(plant.samples(point, sizes))),
            runaway=conserved.runaways(plant, point, sizes, unjudged),
            bounded=self.bounded & resting,
        )

    def _held_back(self, point: np.ndarray, centred: bool) -> np.ndarray:
        """On the constraints that other states would cross from here, as behind a slower car."""
        plant, wider = self.plant, self.plant.upstream(self.essential | self.bounded, self.frozen)
        if (wider == self.essential).all():
            return point
        later, resting = self._with_followers(point, centred)
        drift = np.append(plant.rates(later), np.zeros(len(later) - plant.order))
        later = later + HOLD_LENGTHS * plant.problem.max_time * drift * (wider & ~resting)
        pairs = zip(self.conditions, self.condition_values(later), strict=True)
        self.active = {
            k: float(np.clip(value, c.low, c.high))
            for k, (c, value) in enumerate(pairs)
            if c not in plant.targets and max(c.low - value, value - c.high) > c.tolerance
        }
        if not self.active or (found := self._best(wider, centred)) is None:
            self.active = {}
            return point
        self.essential = wider
        return found

    def _upright(self, point: np.ndarray, turns: np.ndarray, centred: bool) -> np.ndarray:
        """With exact quarter turns. A target on a cosine's peak gives Newton half the digits."""
        quarters = np.round(4 * point / turns) * turns / 4
        near = abs(point - quarters) < _HALF_THE_DIGITS * turns
        if (point == quarters)[near].all():
            return point
        plant, exact = self.plant, np.where(near, quarters, point)
        unknown = (self.essential | ~plant.is_state) & ~near
        equations = self._equations(self.essential, centred)
        found = solve(equations, exact, self.sizes, unknown, (plant.low, plant.high))
        if found is None:
            return point
        before, after = self.cost(np.column_stack([point, found]))[0] / self.usual_cost
        is_pinned = (centred and plant.aims) or after <= before + _SAME_COST
        return found if is_pinned else point

    def _tidied(self, point: np.ndarray) -> np.ndarray:
        """With exact zeros, and with the exact start of a state that has not moved."""
        start, negligible = self.plant.start, _NEGLIGIBLE * self.sizes
        unmoved = (abs(point - start) < _ROUNDING * self.sizes) & self.plant.is_state
        return np.where(unmoved, start, np.where(abs(point) < negligible, 0.0, point))

    def _off_centre(self, points: np.ndarray) -> np.ndarray:
        tolerances = np.array([[aim.tolerance] for aim in self.plant.aims])
        return ((self.errors(points) / tolerances) ** 2).sum(axis=0, keepdims=True)

    def _margins(self, points: np.ndarray, centred: bool) -> np.ndarray:
        """How far inside each finite limit. A target's lone limit is moved in, to leave room.

        A target that is `centred` needs none, and the corner of its norm would hinder Newton.
        """
        rows, found = [], self.condition_values(points)
        for k, (condition, first) in enumerate(zip(self.conditions, self.at_start, strict=True)):
            if centred and self.aimed[k]:
                continue
            values = found[k]
            low, high = condition.low - condition.tolerance, condition.high + condition.tolerance
            if self._is_lone(condition):
                inset = self.room * condition.band(float(first)).width
                low, high = low + inset, high - inset
            rows += [values - low] * math.isfinite(low) + [high - values] * math.isfinite(high)
        return np.array(rows).reshape(len(rows), points.shape[1])

    def _is_lone(self, condition: Condition) -> bool:
        return math.isinf(condition.high - condition.low) and condition in self.plant.targets

    def _room(self, points: np.ndarray, centred: bool) -> np.ndarray:
        return self._margins(points, centred) / self.usual_margins[centred]

    def _equations(self, resting: np.ndarray, centred: bool) -> Function:
        """The states rest, and if `centred` the targets are met in their middles."""
        kept = self.invariants.among(resting)

        def equations(points: np.ndarray) -> np.ndarray:
            rates = (self.rates(points) / self.usual_rates)[resting[: self.plant.order]]
            errors = [self.errors(points) / self.usual_errors] if centred else []
            if self.active:
                values = self.condition_values(points) / self.usual_values
                errors += [values[k] - x / self.usual_values[k] for k, x in self.active.items()]
            return np.vstack([rates, kept(points), *errors])

        return equations

    def _feasible(self, point: np.ndarray, resting: np.ndarray, centred: bool) -> np.ndarray | None:
        equations, plant = self._equations(resting, centred), self.plant

        def with_limits(points: np.ndarray) -> np.ndarray:
            return np.vstack([equations(points), np.minimum(self._room(points, centred), 0.0)])

        unknown, bounds = resting | ~plant.is_state, (plant.low, plant.high)
        found = solve(with_limits, point, self.sizes, unknown, bounds)
        if found is None:  # the way there may lead outside the limits and the bounds
            free = solve(equations, point, self.sizes, unknown)
            if free is not None:
                found = solve(with_limits, np.clip(free, *bounds), self.sizes, unknown, bounds)
        return found

    def _best(self, resting: np.ndarray, centred: bool) -> np.ndarray | None:
        """Of equally cheap equilibria, the nearest to the start."""
        plant, found = self.plant, []
        origin = np.where(plant.is_state, 0.0, plant.start)
        aimed = solve(self.errors, plant.start, self.sizes, resting) if plant.aims else None
        guesses = [plant.start, origin, *self.samples.T[:_SCATTERED_STARTS]]
        for guess in guesses + ([] if aimed is None else [aimed]):
            guess = np.where(resting | ~plant.is_state, guess, plant.start)
            point = self._feasible(guess, resting, centred)
            if point is not None:
                found.append(self._cheapest(point, resting, centred))
        costs = [self.cost(point[:, None])[0, 0] / self.usual_cost for point in found]
        least = min(filter(math.isfinite, costs), default=math.nan)
        cheap = [p for p, cost in zip(found, costs, strict=True) if cost <= least + _SAME_COST]
        weights = np.where(plant.is_state, 1.0, _BY_CONTROLS) / self.sizes
        distances = [np.linalg.norm((point - plant.start) * weights) for point in cheap]
        if not cheap:
            return None
        self.falls_for_ever = not plant.targets and bool(min(distances) > _FURTHEST)
        return cheap[int(np.argmin(np.round(distances, 6)))]

    def _cheapest(self, point: np.ndarray, resting: np.ndarray, centred: bool) -> np.ndarray:
        """Slide along the equilibria, down the cost."""
        plant, equations = self.plant, self._equations(resting, centred)
        unknown = np.flatnonzero(resting | ~plant.is_state)
        sizes, ones = self.sizes[unknown], np.ones(len(unknown))
        scaled_jacobian = jacobian(equations, point, self.sizes)[:, unknown] * sizes
        if not np.isfinite(scaled_jacobian).all():
            return point
        if np.linalg.matrix_rank(scaled_jacobian, RANK_TOLERANCE) == len(unknown):
            return point
        from scipy.linalg import qr  # slow to import, and most plants rest at one point

        directions, triangle, pivots = qr(scaled_jacobian.T, pivoting=True)
        independent = pivots[: np.sum(abs(np.diag(triangle)) > RANK_TOLERANCE)]
        if len(independent) == len(unknown):
            return point

        def moved(shifts: np.ndarray) -> np.ndarray:
            points = point[:, None].repeat(shifts.shape[1], axis=1)
            points[unknown] += sizes[:, None] * shifts
            return points

        def pair(function: Function) -> dict[str, Any]:
            return {
                "fun": lambda shift: function(moved(shift[:, None]))[:, 0],
                "jac": lambda shift: jacobian(lambda s: function(moved(s)), shift, ones),
            }

        limits = [{"type": "eq", **pair(lambda p: equations(p)[independent])}]
        limits += [{"type": "ineq", **pair(lambda p: self._room(p, centred))}]
        room = [(bound - point)[unknown] / sizes for bound in (plant.low, plant.high)]
        # The cost is scaled by its change along the equilibria, which may be a tiny part of it.
        along = directions[:, len(independent) :]
        here = self.cost(point[:, None])
        changes = abs(self.cost(moved(np.hstack([along, -along]))) - here)
        change = np.nan_to_num(changes, posinf=0.0).max()
        if change <= _FLAT * self.usual_cost + _ROUNDING * abs(here.item()):
            return point
        from scipy.optimize import minimize

        cost = pair(lambda points: self.cost(points) / change)
        result = minimize(
            lambda shift: cost["fun"](shift)[0],
            np.zeros(len(unknown)),
            jac=lambda shift: cost["jac"](shift)[0],
            method="SLSQP",
            bounds=list(zip(*room, strict=True)),
            constraints=limits,
            options={"ftol": 1e-16, "maxiter": 60},
        )
        slid = self._feasible(moved(result.x[:, None])[:, 0], resting, centred)
        if slid is None:
            return point
        before, after = self.cost(np.column_stack([point, slid]))[0]
        return slid if after < before else point

    def _with_followers(self, point: np.ndarray, centred: bool) -> tuple[np.ndarray, np.ndarray]:
        """Bring the other states to rest where that can be: filters and integrators."""
        plant, resting = self.plant, self.essential
        for k in np.flatnonzero(plant.is_state & ~self.essential & ~self.frozen):
            wider = plant.upstream(resting | (np.arange(len(point)) == k), self.frozen)
            new = wider & ~resting
            equations = self._equations(wider, centred)
            settled = solve(equations, point, self.sizes, new)
            if (
                settled is None
                and not self.bounded[k]  # which may as well drift away from its limit
                and abs(plant.rates(point)[k]) < _NEARLY_AT_REST * self.usual_rates[k]
            ):
                settled = self._feasible(point, wider, centred)
            if settled is not None:
                point, resting = settled, wider
        return point, resting
