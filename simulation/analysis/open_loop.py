"""A plant's frequency responses from its controls to a law's inputs, in every case and corner.

They do not depend on the law, so a search computes them once.
"""

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.nodes import Formula
from psp_control.simulation.analysis.corners import ALL_CORNERS, Ranges
from psp_control.simulation.analysis.dead_time import LaggedFunction, stacked
from psp_control.simulation.analysis.frequencies import grid
from psp_control.simulation.analysis.linear import LinearLoop, projected
from psp_control.simulation.analysis.linearisation import loop_from, observed
from psp_control.simulation.analysis.newton import solve
from psp_control.simulation.analysis.plant import plant_of, typical
from psp_control.simulation.analysis.regulation import regulation_of
from psp_control.simulation.analysis.specification import ranges_at_rest
from psp_control.simulation.problem.model import Problem

_SLOWEST = 0.01  # radians in a flight
CREEPING = 4  # further frequencies, a decade apart below that, which stand for a steady state
_FASTEST = 1e6  # likewise, for a continuous law
_LIGHT = 5.0  # a pole's frequency over its decay
_FINE, _FINE_RUNGS = 0.008, 40  # relative steps, and how many on each side of such a pole
_TURNS_FOLLOWED = 16  # of a delay's phase
_CHOSEN_CORNERS = 12  # and their opposites, where the parameters are too many for all


class Operation(NamedTuple):
    """The plant at one operating point. Inputs and controls are in units of their sizes."""

    case: str
    model: LinearLoop  # whose "controls" are the law's inputs, and then the true controls
    inputs: np.ndarray
    controls: np.ndarray


class Responses(NamedTuple):
    """Arrays whose first axis runs over the operating points."""

    cases: list[str]
    input_names: list[str]
    input_sizes: np.ndarray
    control_sizes: np.ndarray
    inputs: np.ndarray  # at the operating point
    controls: np.ndarray
    steady: np.ndarray  # (points, inputs + controls, ways): how a rest point can move
    frequencies: np.ndarray
    response: np.ndarray  # (points, inputs, controls, frequencies)
    characteristic: np.ndarray  # the open loop's characteristic function, scaled to a size of 1
    turns: np.ndarray  # half turns that the closed loop's makes over the frequencies, if stable


def operations_at_rest(
    case: Problem, inputs: Mapping[str, Formula], sizes: np.ndarray
) -> list[Operation]:
    """`sizes` are those of the inputs, and then of the controls."""
    trimmed, ranges = _Trimmed(case, inputs, sizes), ranges_at_rest(case)
    count = len(ranges.names)
    if count <= ALL_CORNERS:
        corners = list(itertools.product((-1.0, 1.0), repeat=count))
    else:
        corners = _telling_corners(trimmed, ranges)
    found = [trimmed.at(ranges.at(levels)) for levels in dict.fromkeys([(0.0,) * count, *corners])]
    return [operation for operation in found if operation is not None]


def sizes_at_rest(problem: Problem, inputs: Mapping[str, Formula]) -> np.ndarray:
    regulation, plant = regulation_of(problem), plant_of(problem)
    assert regulation is not None
    point, sizes, function = (
        regulation.trim.point,
        regulation.trim.sizes,
        plant.function(inputs.values()),
    )
    changes = function(plant.samples(point, sizes)) - function(point[:, None])
    return np.append(typical(changes), sizes[plant.order :])


def responses_of(operations: Sequence[Operation], names: list[str], sizes: np.ndarray) -> Responses:
    models, count = [operation.model for operation in operations], len(names)
    frequencies = _frequencies(models)
    steady, response, characteristic = [], [], []
    for model in models:
        equations, driven = model.characteristic(1j * frequencies), model.order + count
        own = equations[:, :driven, :driven]
        response.append(-np.linalg.solve(own, equations[:, :driven, driven:])[:, model.order :])
        characteristic.append(np.linalg.slogdet(own)[0])
        at_rest = model.characteristic(np.zeros(1))[0, :driven].real
        at_rest /= abs(at_rest).max(axis=1, keepdims=True) + 1e-300
        steady.append(np.linalg.svd(at_rest)[2][driven:, model.order :].T)
    return Responses(
        [operation.case for operation in operations],
        names,
        sizes[:count],
        sizes[count:],
        np.array([operation.inputs for operation in operations]),
        np.array([operation.controls for operation in operations]),
        np.array(steady),
        frequencies,
        np.array(response).transpose(0, 2, 3, 1),
        np.array(characteristic),
        np.array([model.order * (1.0 if model.period else 0.5) for model in models]),
    )


def operation_from(
    problem: Problem,
    rates: LaggedFunction,
    sensors: LaggedFunction,
    moving: np.ndarray,
    point: np.ndarray,
    sizes: tuple[np.ndarray, np.ndarray],
    parameters: Mapping[str, float],
    time: float | None = None,
    turning: np.ndarray | None = None,
) -> Operation | None:
    """`sizes` are those of the plant's variables, and those of the inputs and controls."""
    plant, (own, outer) = plant_of(problem), sizes
    count = len(outer) - len(problem.control_names)
    own = np.append(own[: plant.order], outer[count:])
    motion = {
        lag: term[moving[: plant.order]] / own[moving, None]
        for lag, term in rates.terms(point, own, time, parameters).items()
    }
    if turning is not None:
        motion[0.0][:, moving] += turning
    sensed = {
        n: t / outer[:count, None] for n, t in sensors.terms(point, own, time, parameters).items()
    }
    terms, order = {}, int(moving.sum())
    for lag, term in stacked(motion, sensed).items():
        terms[lag] = square = np.zeros((order + len(outer),) * 2)
        square[: len(term), :order] = term[:, moving]
        square[: len(term), len(term) :] = term[:, plant.order :]
    values = np.append(
        sensors.function(point[sensors.source], time, parameters), point[plant.order :]
    )
    if not all(np.isfinite(array).all() for array in (values, *terms.values())):
        return None
    discrete = plant.discrete[moving]
    if turning is not None and not discrete.any():  # along a flight, only what the law can tell
        basis = observed(terms, np.zeros((0, order)), problem.max_time)
        terms, discrete = projected(terms, basis), discrete[: basis.shape[1]]
    model = loop_from(terms, discrete, len(discrete), problem).without_conserved()
    return Operation(problem.case, model, (values / outer)[:count], (values / outer)[count:])


class _Trimmed:
    """One case's plant, at rest for any values of its dispersed parameters."""

    def __init__(self, case: Problem, inputs: Mapping[str, Formula], sizes: np.ndarray) -> None:
        regulation = regulation_of(case)
        assert regulation is not None
        self.case, self.plant, self.trim, self.sizes = case, plant_of(case), regulation.trim, sizes
        read = self.plant.read_by(inputs.values())
        self.moving = self.plant.upstream(
            self.trim.judged | self.trim.runaway | read, self.trim.frozen
        )
        self.sensors = LaggedFunction(case, list(inputs.values()))
        self.errors = self.plant.function(aim.error for aim in self.plant.aims)

    def at(self, parameters: Mapping[str, float]) -> Operation | None:
        plant, trim = self.plant, self.trim
        start = trim.with_stores(plant, parameters)
        tolerances = np.array([aim.tolerance for aim in plant.aims]).reshape(-1, 1)
        nominal, resting = self.errors(trim.point[:, None]), self.moving & trim.resting

        def equations(points: np.ndarray) -> np.ndarray:
            rates = trim.rates(points, free=parameters) / trim.usual_rates[:, None]
            errors = (self.errors(points, free=parameters) - nominal) / tolerances
            return np.vstack([rates[resting[: plant.order]], errors])

        point = solve(equations, start, trim.sizes, resting | ~plant.is_state)
        return operation_from(
            self.case,
            trim.lagged_rates,
            self.sensors,
            self.moving,
            start if point is None else point,
            (trim.sizes, self.sizes),
            parameters,
        )


def _frequencies(models: Sequence[LinearLoop]) -> np.ndarray:
    period, length, lag = models[0].period, models[0].length, max(model.lag for model in models)
    poles = np.unique(np.concatenate([model.prompt_poles for model in models]).round(9))
    highest = math.pi / period if period else _FASTEST / length + 100 * abs(poles).max(initial=0)
    reach = math.tau * _TURNS_FOLLOWED / lag if lag else 0.0
    found = grid(min(_SLOWEST / length, highest / 100), highest, poles, lag, reach)
    # A law moves a resonance, and leaves it sharp. All the corners share one fine lattice there.
    light = poles.imag[poles.imag > _LIGHT * abs(poles.real)]
    rungs = np.round(np.log(light)[:, None] / _FINE) + np.arange(-_FINE_RUNGS, _FINE_RUNGS)
    found = np.union1d(found, np.clip(np.exp(_FINE * rungs), found[0], highest))
    return np.append(found[0] * 0.1 ** np.arange(CREEPING, 0, -1), found)


def _telling_corners(trimmed: _Trimmed, ranges: Ranges) -> list[tuple[float, ...]]:
    """Those that most often give a response its extreme gain or phase, by one change at a time."""
    count, names = len(ranges.names), [""] * (len(trimmed.sizes) - len(trimmed.case.control_names))
    nominal = trimmed.at({})
    if nominal is None:
        return []
    moved = [trimmed.at(ranges.at(axis)) or nominal for axis in np.eye(count)]
    response = responses_of([nominal, *moved], names, trimmed.sizes).response
    changes = np.nan_to_num(np.log(response[1:] / response[0])).reshape(count, -1)
    changes = np.hstack([changes.real, changes.imag]).T
    changes = changes[abs(changes).max(axis=1) > 1e-6]
    signs = np.where(abs(changes) > 1e-6, np.sign(changes), 1.0)
    commonest = Counter(map(tuple, (signs * signs[:, :1]).tolist())).most_common(_CHOSEN_CORNERS)
    return [tuple(side * x for x in corner) for corner, _ in commonest for side in (1, -1)]
