"""Flights beside the optimum, and the commands that bring each of them to the targets.

This is neighbouring extremal control (Bryson and Ho, chapter 6), with the effort of a correction
standing in for its cost. One optimum thus gives a whole feedback to fit formulas to.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.nodes import Formula
from psp_control.simulation.optimum.solution import Optimum
from psp_control.simulation.problem.model import Problem, half_range
from psp_control.simulation.structure.jacobian import jacobian
from psp_control.simulation.structure.structure import Structure, structure_of

_EVEN_KNOTS, _LAST_KNOTS = 60, 24  # the last crowd towards the end, where the gains grow
_NEAREST = 3e-3  # of the flight: the least time to go
_NEIGHBOURS = 8  # at each knot
_SHAPES = 3  # polynomials in time, of which a neighbour's correction is made
_EVENT_TOLERANCE = 5e-5  # of its range; not 0, since a soft landing only touches its event
_AT_A_BOUND, _LEFT_AT_A_BOUND = 0.01, 0.3  # of its half range; and how far it then still helps


class Tube(NamedTuple):
    """How far neighbours stray, and how hard they are brought back. Efforts are in half ranges."""

    effort: float  # of a correction that takes the whole flight
    growth: float  # of the effort, as a power of the flight over the time to go
    miss_worth: float  # the mean squared effort that a miss of one tolerance is worth
    path_worth: float = 0.0  # and that being a whole range off the optimum's path is worth


# No one of them suits every plant, and each fit draws its own.
TUBES = (Tube(0.01, 0.4, 1e-4), Tube(0.004, 0.5, 1e-5), Tube(0.004, 0.3, 1e-7))
TRACKING = Tube(0.02, 0.2, 1e-4, path_worth=30.0)  # steadier, but it would chase every gust


class _Path(NamedTuple):
    times: np.ndarray
    points: np.ndarray  # (states and controls, knots)
    sizes: np.ndarray


def neighbours(problem: Problem, optimum: Optimum, tube: Tube) -> dict[str, np.ndarray]:
    """t, the states and the commands of many neighbours, by name. For a problem of one phase."""
    plant, rng = structure_of(problem), np.random.default_rng(0)
    path = _knots(plant, optimum)
    carries, pushes = _steps(plant, path, optimum)
    gains = _gains(carries, pushes, _jacobian_of_errors(plant, path, optimum), path.times, tube)
    length, freedom, columns = path.times[-1], _freedom(plant, path), []
    for knot, (time, gain) in enumerate(zip(path.times, gains, strict=False)):
        effort = tube.effort * (length / (length - time)) ** tube.growth
        offsets = effort * _scattered(carries[knot:], pushes[knot:], path.times[knot:], rng)
        moves = np.vstack([offsets, freedom[:, knot, None] * (gain @ offsets)])
        points = path.points[:, knot, None] + path.sizes[:, None] * moves
        columns.append(np.vstack([np.full(_NEIGHBOURS, time), points]))
    return dict(zip(["t", *plant.names], np.hstack(columns), strict=True))


def _gains(
    carries: np.ndarray, pushes: np.ndarray, misses: np.ndarray, times: np.ndarray, tube: Tube
) -> list[np.ndarray]:
    """At each knot, by Riccati's recursion from the end."""
    to_go, gains = tube.miss_worth * misses.T @ misses, []
    shares = np.diff(times) / times[-1]
    for carry, push, share in zip(carries[::-1], pushes[::-1], shares[::-1], strict=True):
        curvature = share * np.eye(push.shape[1]) + push.T @ to_go @ push
        gains.append(gain := -np.linalg.solve(curvature, push.T @ to_go @ carry))
        closed = carry + push @ gain
        running = gain.T @ gain + tube.path_worth * np.eye(len(carry))
        to_go = closed.T @ to_go @ closed + share * running
    return gains[::-1]


def _knots(plant: Structure, optimum: Optimum) -> _Path:
    from scipy.interpolate import CubicHermiteSpline  # slow, and a search's workers need none of it

    even = np.linspace(1, 0, _EVEN_KNOTS + 1)[:-4]
    to_go = np.concatenate([even[:-1], np.geomspace(even[-1], _NEAREST, _LAST_KNOTS), [0.0]])
    times, (known, first) = optimum.time * (1 - to_go), np.unique(optimum.times, True)
    controls = [
        np.unwrap(values, period=control.high - control.low) if control.wrap else values
        for control, values in zip(plant.phase.controls, optimum.controls.values(), strict=True)
    ]
    points = np.array([*optimum.states.values(), *controls])[:, first]
    rates = plant.rates(points, known, optimum.parameters)
    states = CubicHermiteSpline(known, points[: plant.order], rates, axis=1)(times)
    held = [np.interp(times, known, values) for values in points[plant.order :]]
    ranges = np.ptp(states, axis=1)
    halves = [half_range(control) for control in plant.phase.controls]
    return _Path(
        times, np.vstack([states, *held]), np.r_[np.where(ranges > 0, ranges, 1.0), halves]
    )


def _freedom(plant: Structure, path: _Path) -> np.ndarray:
    """For each control and knot, how far it can take part in a correction."""
    controls, halves = path.points[plant.order :], path.sizes[plant.order :, None]
    room = np.minimum(
        controls - plant.low[plant.order :, None], plant.high[plant.order :, None] - controls
    )
    wraps = np.array([[control.wrap] for control in plant.phase.controls])
    return np.where(wraps | (room > _AT_A_BOUND * halves), 1.0, _LEFT_AT_A_BOUND)


def _steps(plant: Structure, path: _Path, optimum: Optimum) -> tuple[np.ndarray, np.ndarray]:
    """How an offset and a correction at one knot move the next, in units of their sizes."""
    from scipy.linalg import expm

    order, exponents = plant.order, []
    for knot, span in enumerate(np.diff(path.times)):
        point, time = path.points[:, knot : knot + 2].mean(axis=1), path.times[knot] + span / 2
        found = jacobian(
            partial(plant.rates, time=time, free=optimum.parameters), point, path.sizes
        )
        exponent = np.zeros((len(point), len(point)))
        exponent[:order] = span * found * path.sizes / path.sizes[:order, None]
        exponents.append(exponent)
    steps = expm(np.array(exponents))[:, :order]
    return steps[..., :order], steps[..., order:] * _freedom(plant, path).T[:-1, None]


def _jacobian_of_errors(plant: Structure, path: _Path, optimum: Optimum) -> np.ndarray:
    """In tolerances, along each state at the end. A free end time takes up what it can."""
    phase, end, order = plant.phase, path.points[:, -1], plant.order

    def along_states(formulas: list[Formula]) -> np.ndarray:
        function = plant.function(formulas)
        found = jacobian(lambda p: function(p, optimum.time, optimum.parameters), end, path.sizes)
        return (found * path.sizes)[:, :order]

    errors = along_states([aim.error for aim in plant.aims])
    errors /= np.array([[aim.tolerance] for aim in plant.aims])
    if phase.end_time is not None:
        return errors
    if phase.event is not None:
        event = along_states([phase.event])
        errors = np.vstack([errors, event / (_EVENT_TOLERANCE * np.linalg.norm(event))])
    flow = plant.rates(end[:, None], optimum.time, optimum.parameters)[:, 0] / path.sizes[:order]
    drift = errors @ flow
    return errors - np.outer(drift, drift @ errors) / (drift @ drift)


def _scattered(
    carries: np.ndarray, pushes: np.ndarray, times: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Offsets that smooth random corrections of unit size would take out by the end, and none."""
    places = np.interp((times[1:] + times[:-1]) / 2, times[[0, -1]], [-1, 1])
    weights = rng.normal(size=(_SHAPES, pushes.shape[2], _NEIGHBOURS // 2))
    corrections = np.tensordot(np.polynomial.legendre.legvander(places, _SHAPES - 1), weights, 1)
    offsets = np.zeros((pushes.shape[1], _NEIGHBOURS // 2))
    for carry, push, correction in zip(carries[::-1], pushes[::-1], corrections[::-1], strict=True):
        offsets = np.linalg.solve(carry, offsets - push @ correction)
    return np.hstack([offsets, -offsets])
