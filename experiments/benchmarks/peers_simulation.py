"""The simulation that a careful user of another tool would write, with our shaped score.

It takes midpoint steps, and is written once, for Python's floats and for JAX's arrays.
"""

import math
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import sympy

from psp_control.experiments.benchmarks.peers import Scaling
from psp_control.psp.formula.nodes import Formula, Name, call, substitute
from psp_control.psp.formula.symbolic import to_sympy
from psp_control.simulation.plants.flight import scorer_for
from psp_control.simulation.problem.model import Problem

STEPS = 1200  # of the longest flight
TRAINING_FLIGHTS = 8  # under noise

FLOATS = SimpleNamespace(
    where=lambda test, a, b: a if test else b, minimum=min, maximum=max, sqrt=math.sqrt
)


class Point(NamedTuple):
    """Where a flight is judged."""

    misses: Sequence[Any]  # from the targets, in tolerances
    height: Any  # above the end event, in the same measure
    cost: Any
    variation: Any  # of the control so far


class LanderState(NamedTuple):
    values: Sequence[Any]
    control: Any
    point: Point
    nearest: Point
    least: Any  # the distance of `nearest`
    ended: Any


class PeerSimulation:
    """For a problem with one phase, one wrapped control, states as inputs and relative noise.

    `xp` is `FLOATS` or `jax.numpy`, and `module` is SymPy's name for the same.
    """

    def __init__(self, problem: Problem, xp: Any, module: str) -> None:
        self.problem, self.xp = problem, xp
        self.scaling, self.scorer = Scaling(problem), scorer_for(problem)
        (phase,), kernel = problem.phases, self.scorer.kernels[0]
        self.dt = problem.max_time / STEPS
        self.has_event = phase.event is not None
        self.noise = [spread for spread in problem.disturbances.noise if spread.active]
        control = self.scaling.control
        self._low, self._span = control.low, control.high - control.low

        def compiled(formulas: Sequence[Formula], arguments: Sequence[str]) -> Callable[..., Any]:
            fixed = {name: call("+", value, 0.0) for name, value in problem.parameters.items()}
            factors = {
                s.name: call("*", fixed.get(s.name, Name(s.name)), Name(f"{s.name} factor"))
                for s in self.noise
            }
            symbols = [sympy.Symbol(name, real=True) for name in arguments]
            bodies = [to_sympy(substitute(formula, fixed | factors)) for formula in formulas]
            return sympy.lambdify(symbols, bodies, module, cse=True, dummify=True)

        factors = [f"{spread.name} factor" for spread in self.noise]
        self._rates = compiled(phase.rates, [*problem.state_names, control.name, *factors])
        misses = [
            call("/", call("-", target.formula, band.low), band.width)
            for target, band in zip(phase.targets, kernel.target_bands, strict=True)
        ]
        height = call("/", phase.event, kernel.event_width) if phase.event else call("+", 0.0, 0.0)
        self._judge = compiled([*misses, height, problem.final_cost], ["t", *problem.state_names])

    def training_noise(self, seed: int) -> np.ndarray:
        """Factors by flight, step and source. A longer step gets weaker noise of equal effect."""
        flights = TRAINING_FLIGHTS if self.noise else 1
        draws = np.random.default_rng(seed).uniform(-1, 1, (flights, STEPS, len(self.noise)))
        gain = math.sqrt(self.problem.disturbances.period / self.dt)
        return 1 + gain * draws * [spread.relative for spread in self.noise]

    def start(self, tree: Callable[..., Any]) -> LanderState:
        start = self.problem.start()
        values = [start[name] for name in self.problem.state_names]
        point = self._point(0.0, values, 0.0)
        return LanderState(
            values, self._control(tree, values), point, point, self._distance(point), False
        )

    def advance(
        self, tree: Callable[..., Any], state: LanderState, t: Any, factors: Any
    ) -> LanderState:
        """One step from time `t`. The caller keeps the first state that has `ended`."""
        xp, dt, before = self.xp, self.dt, state.point
        control = self._control(tree, state.values)
        half = self._span / 2
        variation = before.variation + abs((control - state.control + half) % self._span - half)
        rates = self._rates(*state.values, control, *factors)
        midway = [x + 0.5 * dt * rate for x, rate in zip(state.values, rates, strict=True)]
        applied = control if self.problem.period else self._control(tree, midway)
        rates = self._rates(*midway, applied, *factors)
        values = [x + dt * rate for x, rate in zip(state.values, rates, strict=True)]
        point, ended = self._point(t + dt, values, variation), False
        if self.has_event:
            ended = point.height <= 0
            drop = xp.where(ended, before.height - point.height, 1.0)
            point = _between(before, point, xp.where(ended, before.height / drop, 1.0))
        approach, travel = 0.0, 1e-12
        for a, b in zip(
            (*before.misses, before.height), (*point.misses, point.height), strict=True
        ):
            approach, travel = approach + a * (a - b), travel + (a - b) * (a - b)
        closest = _between(before, point, xp.minimum(xp.maximum(approach / travel, 0.0), 1.0))
        distance = self._distance(closest)
        nearer = distance < state.least
        nearest = self._choose(nearer, closest, state.nearest)
        return LanderState(
            values, control, point, nearest, xp.where(nearer, distance, state.least), ended
        )

    def score(self, state: LanderState) -> Any:
        """`Scorer.scores` for the last state of a flight."""
        xp, scorer, scoring = self.xp, self.scorer, self.problem.scoring
        if scoring.miss_weights:
            misses, _, cost, variation = state.nearest
            return (
                scoring.cost_weight * cost + scoring.chattering * variation + sum(map(abs, misses))
            )
        arrived = state.ended & (self._distance(state.point) <= 9 * state.least + 9)
        misses, height, cost, variation = self._choose(arrived, state.point, state.nearest)
        total, success = 1.0, state.ended
        for miss in (*misses, xp.where(arrived, 0.0, height + 1)):
            inside, beyond = xp.minimum(abs(miss), 1.0), xp.maximum(abs(miss) - 1, 0.0)
            total += inside**2 / 4 + inside**4 + 4.5 * beyond + 6.25 * beyond**2
        for miss in state.point.misses:
            success &= abs(miss) <= 1
        penalty = 4 * scorer.weight * (xp.sqrt(xp.sqrt(total)) - 1)
        chattering = 1e-4 * cost * variation / self._span
        return cost + chattering + penalty + xp.where(success, 0.0, scorer.cost_scale)

    def _control(self, tree: Callable[..., Any], values: Sequence[Any]) -> Any:
        output = tree(*[(values[i] - offset) / size for i, offset, size in self.scaling.inputs])
        return self._low + (output + 1) * (self._span / 2) % self._span

    def _point(self, t: Any, values: Sequence[Any], variation: Any) -> Point:
        *misses, height, cost = self._judge(t, *values)
        return Point(misses, height, cost, variation)

    def _distance(self, point: Point) -> Any:
        if self.problem.scoring.miss_weights:
            return sum(map(abs, point.misses))
        return sum([miss * miss for miss in point.misses], point.height * point.height)

    def _choose(self, test: Any, a: Point, b: Point) -> Point:
        if isinstance(test, bool):
            return a if test else b
        misses = [self.xp.where(test, x, y) for x, y in zip(a.misses, b.misses, strict=True)]
        return Point(
            misses, *[self.xp.where(test, x, y) for x, y in zip(a[1:], b[1:], strict=True)]
        )


def _between(a: Point, b: Point, share: Any) -> Point:
    misses = [x + share * (y - x) for x, y in zip(a.misses, b.misses, strict=True)]
    height, cost = a.height + share * (b.height - a.height), a.cost + share * (b.cost - a.cost)
    return Point(misses, height, cost, b.variation)
