"""Find a point mass with a throttled thrust in a problem's equations, whatever their names."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from psp_control.psp.errors import InputError
from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import Const, Formula, Name, call, names, substitute
from psp_control.psp.formula.simplify import simplify
from psp_control.simulation.problem.model import Problem

_SAMPLES = 20  # at which a model of the thrust has to match the equations
_DIGITS = 7

# From the acceleration wanted of the thrust along each axis, to a formula for each control.
Allocation = Callable[[Sequence[Formula]], list[Formula]]


class Axis(NamedTuple):
    position: str
    velocity: str
    drift: Formula  # the acceleration without thrust


class PointMass(NamedTuple):
    axes: list[Axis]
    allocate: Allocation


def refusal(problem: Problem, reason: str) -> InputError:
    return InputError(f"{problem.source}: ZEM/ZEV does not apply: {reason}.")


def find_point_mass(problem: Problem) -> PointMass:
    """The controls are the thrust's components, or in a plane its size and its angle."""
    if len(problem.phases) > 1:
        raise refusal(problem, "the task has several phases")
    controls = problem.control_names
    rates = {
        name: substitute(rate, problem.numbers)
        for name, rate in zip(problem.state_names, problem.phases[0].rates, strict=True)
    }
    coasting = dict.fromkeys(controls, Const(0.0))
    axes = [
        Axis(name, rate.name, simplify(substitute(rates[rate.name], coasting)))
        for name, rate in rates.items()
        if isinstance(rate, Name) and set(names(rates.get(rate.name, Const(0.0)))) & set(controls)
    ]
    if len(axes) != len(controls):
        raise refusal(problem, "it needs as many controls as positions that they accelerate")
    pushes = [call("-", rates[axis.velocity], axis.drift) for axis in axes]
    moving = {name for axis in axes for name in (axis.position, axis.velocity)}
    for mass in (None, *(name for name in rates if name not in moving)):
        force = _Force(problem, pushes, mass)
        if allocate := force.by_components() or force.by_size_and_angle():
            return PointMass(axes, allocate)
    raise refusal(problem, "its controls are neither a thrust's components, nor its size and angle")


class _Force:
    """The thrust's acceleration, times the mass if there is one, in states near the start."""

    def __init__(self, problem: Problem, pushes: list[Formula], mass: str | None) -> None:
        self._pushes, self._mass, self._names = pushes, mass, problem.control_names
        random, start = np.random.default_rng(0), problem.start()
        self._states = {
            name: start[name] + random.uniform(0, 0.1, _SAMPLES) * (1 + abs(start[name]))
            for name in ("t", *problem.state_names)
        }
        self._controls = random.uniform(0.1, 3, (len(pushes), _SAMPLES))

    def by_components(self) -> Allocation | None:
        matrix = np.column_stack([self._at(unit)[:, 0] for unit in np.eye(len(self._pushes))])
        if not self._matches(matrix @ self._controls) or np.linalg.cond(matrix) > 1e9:
            return None
        inverse = np.linalg.inv(matrix)
        return lambda wanted: [self._times_mass(_combined(row, wanted)) for row in inverse]

    def by_size_and_angle(self) -> Allocation | None:
        for size, angle in itertools.permutations(range(2)) if len(self._pushes) == 2 else ():
            unit, turn = np.eye(2)[size], np.eye(2)[angle] * math.pi / 2
            matrix = np.column_stack([self._at(unit)[:, 0], self._at(unit + turn)[:, 0]])
            sizes, angles = self._controls[[size, angle]]
            modelled = matrix @ (sizes * np.array([np.cos(angles), np.sin(angles)]))
            if self._matches(modelled) and np.linalg.cond(matrix) < 1e9:
                return self._polar(np.linalg.inv(matrix), size_first=size == 0)
        return None

    def _polar(self, inverse: np.ndarray, size_first: bool) -> Allocation:
        def allocate(wanted: Sequence[Formula]) -> list[Formula]:
            along, across = (_combined(row, wanted) for row in inverse)
            both = [self._times_mass(call("hypot", along, across)), call("atan2", across, along)]
            return both if size_first else both[::-1]

        return allocate

    def _at(self, controls: np.ndarray) -> np.ndarray:
        values = self._states | dict(zip(self._names, controls, strict=True))
        mass = self._states[self._mass] if self._mass else np.ones(_SAMPLES)
        return np.array([mass * evaluate(push, values) for push in self._pushes])

    def _matches(self, modelled: np.ndarray) -> bool:
        true = self._at(self._controls)
        return bool(np.isfinite(true).all()) and np.allclose(
            true, modelled, rtol=0, atol=1e-6 * abs(true).max()
        )

    def _times_mass(self, formula: Formula) -> Formula:
        return call("*", Name(self._mass), formula) if self._mass else formula


def _combined(weights: np.ndarray, formulas: Sequence[Formula]) -> Formula:
    total: Formula | None = None
    for weight, formula in zip(weights, formulas, strict=True):
        if abs(weight) > 10**-_DIGITS * abs(weights).max():
            factor = float(f"{weight:.{_DIGITS}g}")
            term = formula if factor == 1 else call("*", factor, formula)
            total = term if total is None else call("+", total, term)
    return total or Const(0.0)
