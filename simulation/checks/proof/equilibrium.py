"""Propose the equilibrium and the ellipsoids' shape, from Jacobians. Nothing here proves."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, expm, matrix_balance, solve_discrete_lyapunov

from psp_control.simulation.checks.proof import layout
from psp_control.simulation.checks.proof.core import jacobian
from psp_control.simulation.checks.proof.machine import Machine
from psp_control.simulation.checks.proof.matrices import Bounds

_NEWTON_STEPS = 8
_LEG = 0.5  # of a continuous loop, over its fastest time scale
_NEUTRAL = 1e-9  # a mode that shrinks by less in a leg counts as not stable
_DECAY_SHARE = 0.25  # of the slowest mode's decay, which the shape shows in every direction
_TIME_CONSTANTS, _FLIGHTS = 15.0, 2.0  # that a start may take to arrive, whichever is longer
MOST_LEGS = 10**6
_UNFELT = 1e-4  # the weight of an error in a held variable that the plant does not feel at rest


class NotProvedError(Exception):
    """No region can be given. The message says why, as a sentence."""


class Design(NamedTuple):
    """The numbers that a proof is built on. Bad ones can make it fail, but never make it false."""

    equilibrium: np.ndarray  # the plant's states, and then the memory
    shape: np.ndarray  # upper triangular; an ellipsoid is |shape (z - equilibrium)| <= radius
    weights: np.ndarray
    leg: float
    most_legs: int


def stable_equilibrium(
    machine: Machine, guess: np.ndarray, flight_time: float
) -> tuple[np.ndarray, float]:
    """The equilibrium, and the length of a leg."""
    leg = machine.loop.period or _continuous_leg(machine, guess, flight_time)
    equilibrium = fixed_point(machine, guess, leg)
    _require_room(machine, equilibrium)
    return equilibrium, leg


def fixed_point(machine: Machine, guess: np.ndarray, leg: float) -> np.ndarray:
    """Of one leg, by Newton's method."""
    own, equilibrium = machine.remembered, guess
    for _ in range(_NEWTON_STEPS):
        sample, onwards, after = _period(machine, equilibrium, leg)
        period = (onwards @ sample)[:own, :own]
        if not (radius := _spectral_radius(period)) < 1 - _NEUTRAL:
            raise NotProvedError(_instability(radius, leg, machine.loop.period > 0))
        equilibrium = equilibrium + np.linalg.solve(np.eye(own) - period, after[:own] - equilibrium)
    return equilibrium


def design(
    machine: Machine, equilibrium: np.ndarray, leg: float, scale: np.ndarray, flight_time: float
) -> Design:
    """The shape is a Lyapunov function of the linear loop, with the plant's states in `scale`."""
    own, order = machine.remembered, machine.order
    sample, onwards, _ = _period(machine, equilibrium, leg)
    period = (onwards @ sample)[:own, :own]
    radius = _spectral_radius(period)

    # The memory is as large as the plant's states make it.
    units = matrix_balance(period, permute=False, separate=True)[1][0]
    units = np.append(scale, units[order:] * np.mean(scale / units[:order]))
    excited = np.diag(np.arange(own) < order).astype(float)
    sizes = np.sqrt(abs(np.diag(solve_discrete_lyapunov(period * units / units[:, None], excited))))
    sizes = units * np.append(np.ones(order), sizes[order:] / np.mean(sizes[:order]))
    sizes[sizes == 0] = 1.0
    scaled = period * sizes[None, :] / sizes[:, None] / max(radius, 0.5) ** _DECAY_SHARE
    form = solve_discrete_lyapunov(scaled.T, np.eye(own))
    form = (form + form.T) / (2 * np.trace(form))
    try:
        shape = np.ascontiguousarray(cholesky(form) / sizes)
    except np.linalg.LinAlgError:
        raise NotProvedError("The loop's time scales are too far apart to be bounded.") from None

    effect = shape @ onwards[:own]
    usual = abs(sample[:, :own]) @ sizes
    weights = effect.T @ effect + np.diag(_UNFELT / np.where(usual > 0, usual, 1.0) ** 2)
    legs = max(_FLIGHTS * flight_time / leg, _TIME_CONSTANTS / -math.log(max(radius, 0.1)))
    return Design(equilibrium, shape, weights, leg, min(math.ceil(legs), MOST_LEGS))


def _spectral_radius(matrix: np.ndarray) -> float:
    return float(abs(np.linalg.eigvals(matrix)).max())


def _continuous_leg(machine: Machine, point: np.ndarray, flight_time: float) -> float:
    rates = _finite(jacobian(machine, layout.FLOW_JACOBIAN, Bounds.exactly(point)))
    return _LEG / max(_spectral_radius(rates), 1 / flight_time)


def _period(
    machine: Machine, point: np.ndarray, leg: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The slopes of the sample and of the rest of the period, and about where the period ends."""
    size, before = machine.size, Bounds.exactly(machine.padded(point))
    sampled = Bounds.exactly(_finite(machine.ranges(layout.SAMPLE, before)))
    rates = machine.padded(_finite(machine.ranges(layout.FLOW, sampled)[: machine.order]))
    linear = _finite(jacobian(machine, layout.FLOW_JACOBIAN, sampled))
    both = expm(leg * (np.pad(linear, (0, size)) + np.eye(2 * size, k=size)))
    if not np.isfinite(both).all():
        raise NotProvedError("The loop is not stable: an error overflows within one period.")
    step = jacobian(machine, layout.STEP_JACOBIAN, sampled).middle
    after = step @ (sampled.middle + both[:size, size:] @ rates)
    return (
        _finite(jacobian(machine, layout.SAMPLE_JACOBIAN, before)),
        step @ both[:size, :size],
        after,
    )


def _finite(values: Bounds) -> np.ndarray:
    if not values.finite:
        raise NotProvedError(
            "At the equilibrium the law or the plant switches, jumps or has no finite slope, as "
            "sign, where and sqrt do at 0. A proof needs bounded slopes there; kinks are allowed."
        )
    return values.middle


def _instability(radius: float, leg: float, sampled: bool) -> str:
    if radius < 1 + _NEUTRAL:
        return (
            "The loop is not stable at its equilibrium: to first order, some error there neither "
            "grows nor dies away."
        )
    if sampled:
        return (
            "The sampled loop is not stable at its equilibrium: an error grows by a factor of "
            f"{radius:.6g} in each period."
        )
    return (
        "The loop is not stable at its equilibrium: it has a pole with the real part "
        f"{math.log(radius) / leg:.4g}."
    )


def _require_room(machine: Machine, equilibrium: np.ndarray) -> None:
    sampled = machine.ranges(layout.SAMPLE, Bounds.exactly(machine.padded(equilibrium)))
    margins = machine.ranges(layout.FLOW, sampled)[machine.order :]
    for (name, _), least in zip(machine.loop.limits, margins.middle - margins.radius, strict=True):
        if not least > 0:
            raise NotProvedError(f"The equilibrium is on or beyond the limit of {name}.")
