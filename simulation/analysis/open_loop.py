"""A plant's frequency responses from its controls to a law's inputs, in every case and corner.

They do not depend on the law, so a search computes them once.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.nodes import Formula, names
from psp_control.simulation.analysis.frequencies import grid
from psp_control.simulation.analysis.linear import LinearLoop, projected
from psp_control.simulation.analysis.linearisation import loop_from, observed
from psp_control.simulation.structure.course import Course
from psp_control.simulation.structure.dead_time import stacked

_SLOWEST = 0.01  # radians in a flight
CREEPING = 4  # further frequencies, a decade apart below that, which stand for a steady state
_FASTEST = 1e6  # likewise, for a continuous law
_LIGHT = 5.0  # a pole's frequency over its decay
_FINE, _FINE_RUNGS = 0.008, 40  # relative steps, and how many on each side of such a pole
_OVERLAP = 2.0  # half widths of a resonance
_TURNS_FOLLOWED = 16  # of a delay's phase
_AT_ONCE = 2_000_000  # entries of the equations at all the frequencies of one pass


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
    steady: np.ndarray  # (points, inputs + controls, ways): how an equilibrium can move
    frequencies: np.ndarray
    response: np.ndarray  # (points, inputs, controls, frequencies)
    characteristic: np.ndarray  # the open loop's characteristic function, scaled to a size of 1
    turns: np.ndarray  # half turns that the closed loop's makes over the frequencies, if stable


class OpenLoop:
    """One case's plant, from its controls to a law's inputs. `sizes` has the inputs' first."""

    def __init__(self, course: Course, inputs: Mapping[str, Formula], sizes: np.ndarray) -> None:
        self.course, self.inputs, self.sizes, plant = course, list(inputs), sizes, course.plant
        self.moving = course.moving([*inputs.values()])
        self.formulas = [*itertools.compress(plant.rate_formulas, self.moving), *inputs.values()]
        self.reads_time = any("t" in names(formula) for formula in self.formulas)
        self._rates = course.trim.lagged_rates if course.trim else plant.lagged_rates
        self._sensors = plant.lagged(inputs.values())

    def at(
        self,
        point: np.ndarray,
        parameters: Mapping[str, float],
        time: float,
        turning: np.ndarray | None = None,
    ) -> Operation | None:
        """None if the plant is not finite there."""
        problem, plant, moving, outer = (
            self.course.problem,
            self.course.plant,
            self.moving,
            self.sizes,
        )
        count, sensors = len(self.inputs), self._sensors
        own = np.append(self.course.sizes[: plant.order], outer[count:])
        motion = {
            lag: term[moving[: plant.order]] / own[moving, None]
            for lag, term in self._rates.terms(point, own, time, parameters).items()
        }
        if turning is not None:
            motion[0.0][:, moving] += turning
        sensed = {
            n: t / outer[:count, None]
            for n, t in sensors.terms(point, own, time, parameters).items()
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


def responses_of(
    operations: Sequence[Operation], inputs: list[str], sizes: np.ndarray
) -> Responses:
    models, count = [operation.model for operation in operations], len(inputs)
    frequencies = _frequencies(models)
    steady, response, characteristic = [], [], []
    for model in models:
        driven, passes = model.order + count, len(frequencies) * model.terms[0.0].size // _AT_ONCE
        parts = [_response(model, driven, part) for part in np.array_split(frequencies, passes + 1)]
        response.append(np.concatenate([part[0] for part in parts]))
        characteristic.append(np.concatenate([part[1] for part in parts]))
        at_rest = model.characteristic(np.zeros(1))[0, :driven].real
        at_rest /= abs(at_rest).max(axis=1, keepdims=True) + 1e-300
        steady.append(np.linalg.svd(at_rest)[2][driven:, model.order :].T)
    return Responses(
        [operation.case for operation in operations],
        inputs,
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


def _response(model: LinearLoop, driven: int, frequencies: np.ndarray) -> tuple[np.ndarray, ...]:
    """Of the inputs, and the characteristic function's phase. No state reads an input."""
    equations, order = model.characteristic(1j * frequencies), model.order
    own, inputs = equations[:, :order, :order], equations[:, order:driven]
    states = np.linalg.solve(own, equations[:, :order, driven:])
    return inputs[..., :order] @ states - inputs[..., driven:], np.linalg.slogdet(own)[0]


def _frequencies(models: Sequence[LinearLoop]) -> np.ndarray:
    period, length, lag = models[0].period, models[0].length, max(model.lag for model in models)
    poles = _distinct(np.concatenate([model.prompt_poles for model in models]))
    highest = math.pi / period if period else _FASTEST / length + 100 * abs(poles).max(initial=0)
    reach = math.tau * _TURNS_FOLLOWED / lag if lag else 0.0
    found = grid(min(_SLOWEST / length, highest / 100), highest, poles, lag, reach)
    # A law moves a resonance, and leaves it sharp. All the corners share one fine lattice there.
    light = poles.imag[poles.imag > _LIGHT * abs(poles.real)]
    rungs = np.round(np.log(light)[:, None] / _FINE) + np.arange(-_FINE_RUNGS, _FINE_RUNGS)
    found = np.union1d(found, np.clip(np.exp(_FINE * rungs), found[0], highest))
    return np.append(found[0] * 0.1 ** np.arange(CREEPING, 0, -1), found)


def _distinct(poles: np.ndarray) -> np.ndarray:
    """One of those whose resonances overlap, so that many cases need no more frequencies."""
    found = list[complex]()
    for pole in np.unique(poles.round(9))[::-1].tolist():  # the sharpest first
        if all(abs(pole - other) > _OVERLAP * abs(other.real) for other in found):
            found.append(pole)
    return np.array(found, dtype=complex)
