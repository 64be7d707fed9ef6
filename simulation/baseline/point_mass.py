"""Find a point mass with a throttled thrust in a problem's equations, whatever their names."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from psp_control.psp.errors import InputError
from psp_control.psp.formula.nodes import Const, Formula, Name, call, names, substitute
from psp_control.psp.formula.simplify import simplify
from psp_control.simulation.problem.model import Problem, half_range, middle
from psp_control.simulation.structure.cloud import Cloud, start_of
from psp_control.simulation.structure.drive import Drive, drive_of, norm

_SAMPLES = 20  # at which a model of the thrust has to match the equations
_SCATTER = 0.1  # of those states
_SAME = 1e-6  # a share that is only rounding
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
    """The controls are the thrust's components, or its size and its direction."""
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
    cloud = _near_the_start(problem)
    middles, halves = np.transpose([[middle(c), half_range(c)] for c in problem.phases[0].controls])
    with np.errstate(all="ignore"):
        drive = drive_of(cloud, middles, halves)
    moving = {name for axis in axes for name in (axis.position, axis.velocity)}
    rows = [problem.state_names.index(axis.velocity) for axis in axes]
    if drive and not drive.angles:  # then nothing has checked that the controls act linearly
        true = cloud.rates(dict(zip(controls, middles + halves, strict=True)))[rows]
        linear = (drive.drift + np.tensordot(middles + halves, drive.effects, 1))[rows]
        drive = drive if np.allclose(true, linear, 0, _SAME * abs(true).max()) else None
    masses: list[Formula] = [Const(1.0), *(Name(name) for name in rates if name not in moving)]
    for mass in masses:
        if drive and (allocate := _allocation(drive, rows, mass, cloud.of(mass))):
            return PointMass(axes, allocate)
    raise refusal(problem, "its controls are neither a thrust's components, nor its size and angle")


def _near_the_start(problem: Problem) -> Cloud:
    start = start_of(problem)[:, None]
    scatter = np.random.default_rng(0).uniform(0, _SCATTER, (len(start), _SAMPLES))
    return Cloud(problem, problem.state_names, start + scatter * (1 + abs(start)))


def _allocation(
    drive: Drive, rows: list[int], mass: Formula, masses: np.ndarray
) -> Allocation | None:
    """None unless the push gives the same force in every state, and can give any."""
    forces = drive.effects[:, rows] * masses
    matrix = forces[..., 0].T
    steady = np.ptp(forces, axis=2).max() <= _SAME * abs(matrix).max()
    if not steady or np.linalg.matrix_rank(matrix, _SAME * abs(matrix).max()) < len(forces):
        return None

    def times_mass(formula: Formula) -> Formula:
        return formula if mass == Const(1.0) else call("*", mass, formula)

    def allocate(wanted: Sequence[Formula]) -> list[Formula]:
        push = [_combined(row, wanted) for row in np.linalg.inv(matrix)]
        if drive.angles:
            return drive.commands(push, times_mass(norm(push)))
        return list(map(times_mass, push))

    return allocate if len(forces) == len(rows) else None


def _combined(weights: np.ndarray, formulas: Sequence[Formula]) -> Formula:
    total: Formula | None = None
    for weight, formula in zip(weights, formulas, strict=True):
        if abs(weight) > 10**-_DIGITS * abs(weights).max():
            factor = float(f"{weight:.{_DIGITS}g}")
            term = formula if factor == 1 else call("*", factor, formula)
            total = term if total is None else call("+", total, term)
    return total or Const(0.0)
