"""A regulator's plant, inputs and cost about its equilibrium, as matrices in units of its sizes."""

from collections.abc import Collection, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.nodes import Const, Formula, call
from psp_control.simulation.analysis.linear import changeable
from psp_control.simulation.baseline.lqr_design import Design, design_for
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.aims import aims_of
from psp_control.simulation.structure.clock import Clock
from psp_control.simulation.structure.dead_time import LaggedFunction, stacked, with_pade
from psp_control.simulation.structure.jacobian import RANK_TOLERANCE, Function, jacobian
from psp_control.simulation.structure.point_function import PointFunction
from psp_control.simulation.structure.regulation import Regulation, clocks_of
from psp_control.simulation.structure.structure import structure_of

_PADE_DEGREE = 10  # for the design alone; each law is then judged with its exact delays
_CURVATURE_STEP = 1e-3  # sizes
_ROUNDING = 1e-13  # relative, in a value of the cost
_UNWEIGHTED = 1e-9  # of the largest weight
_LEAST_WEIGHT = 1e-10  # of the largest, so that the Riccati equation sees every mode
ANY_START = 1e-4  # variance in every direction, beside the problem's own starts
_CHANGES = np.outer(np.geomspace(1e-3, 1e3, 120), [1, -1]).ravel()  # of a command, in its size
_PEAK_IN_DEVIATIONS = 6.0  # of noise, over many flights
_INDEPENDENT = 1e-6  # of an input's slopes, what the earlier inputs must leave unexplained


class Anchor(NamedTuple):
    """Where a design is made. The arrays run over the plant's states and controls."""

    point: np.ndarray
    sizes: np.ndarray
    judged: np.ndarray  # states that the targets or the cost read
    moving: np.ndarray  # states of the model
    inputs: Mapping[str, Formula]  # that the law may feed back
    rates: LaggedFunction
    time: float | None = None  # the end, unless it is given
    turning: np.ndarray | None = None  # added to the moving states' slopes, in sizes


def anchor_at_rest(problem: Problem, regulation: Regulation) -> Anchor:
    plant, trim = structure_of(problem), regulation.trim
    drifting = plant.is_state & ~trim.resting & ~trim.frozen
    usable = {
        name: formula
        for name, formula in problem.inputs.items()
        if name not in clocks_of(problem) and not (plant.read_by([formula]) & drifting).any()
    }
    read = plant.read_by(usable.values())
    moving = plant.upstream(trim.watched | read, trim.frozen)
    return Anchor(trim.point, trim.sizes, trim.judged, moving, usable, trim.lagged_rates)


class LinearModel:
    def __init__(self, problem: Problem, anchor: Anchor | Regulation) -> None:
        if isinstance(anchor, Regulation):
            anchor = anchor_at_rest(problem, anchor)
        plant, self.length = structure_of(problem), problem.max_time
        point, sizes, _, states, usable, _, time, turning = anchor
        variables = states | ~plant.is_state
        self.control_sizes = sizes[plant.order :]

        def scaled_jacobian(function: PointFunction) -> np.ndarray:
            return jacobian(partial(function, time=time), point, sizes) * sizes

        rates = {
            lag: term[states[: plant.order]] / sizes[states, None]
            for lag, term in anchor.rates.terms(point, sizes, time).items()
        }
        if turning is not None:
            rates[0.0][:, states] += turning
        a, b = (
            np.sum(list(rates.values()), axis=0)[:, columns]
            for columns in (states, ~plant.is_state)
        )
        sensors = plant.lagged(usable.values()).terms(point, sizes, time)
        terms = {lag: term[:, variables] for lag, term in stacked(rates, sensors).items()}
        whole = with_pade(terms, len(a), lambda lag: _PADE_DEGREE)
        count = len(whole) - len(usable)
        self._rates, outputs = whole[:count], whole[count:, :count]
        self._discrete = np.flatnonzero(plant.discrete[states])
        self._period = problem.period
        self._changeable = basis = changeable(
            whole[:count, :count], whole[:count, count:], self.length
        )
        self.a, self.b = basis.T @ whole[:count, :count] @ basis, basis.T @ whole[:count, count:]
        self._basis = basis[: len(a)]  # the cost and the starts know nothing of a delay's states

        chosen = _independent(outputs, basis)
        self.inputs = [list(usable)[k] for k in chosen]
        reads = [plant.read_by([usable[name]]) & plant.is_state for name in self.inputs]
        aimed = plant.read_by(target.formula for target in plant.targets)
        judged = [k for k, read in enumerate(reads) if read[anchor.judged].any()]
        self.regulated = sorted(judged, key=lambda k: not reads[k][aimed].any())  # targets first
        self.input_sizes = np.linalg.norm(outputs[chosen] @ basis, axis=1)
        self.outputs = outputs[chosen] @ basis / self.input_sizes[:, None]

        cost = plant.function([problem.running_cost or Const(0.0)])
        self._cost = _curvature(partial(cost, time=time), point, sizes)[
            np.ix_(variables, variables)
        ]
        self._errors = {}  # for each target, the slopes of its errors in tolerances
        for target in plant.targets:
            errors = [call("/", aim.error, aim.tolerance) for aim in aims_of([target])]
            self._errors[target.name] = scaled_jacobian(plant.function(errors))[:, variables]
        self._judged = np.diag(anchor.judged[variables].astype(float))
        self._order = order = len(a)
        bare = np.diag(self._cost) <= _UNWEIGHTED * self._cost.max()
        unfelt = (abs(a) * self.length <= RANK_TOLERANCE).all(axis=0)
        self._integrators = np.append(unfelt & ~anchor.judged[states], np.zeros(b.shape[1], bool))
        self._free_controls = bare & (np.arange(len(bare)) >= order)
        self.has_targets = bool(plant.targets)
        self.has_integrators = bool(self._integrators.any())
        self.has_free_controls = bool(self._free_controls.any())

        shifts = np.column_stack([plant.start - point, plant.dispersions() / np.sqrt(3)])
        shifts = self._basis.T @ (shifts / sizes[:, None])[states]
        self.starts = shifts @ shifts.T + ANY_START * np.eye(len(shifts))

        clock = Clock(problem, [*plant.rate_formulas, *usable.values()])
        self.sines = tuple(w for w in clock.frequencies if w * problem.period < np.pi)
        stepped = plant.rates(point) - plant.rates(point, 0.0) if clock.stops.all() else 0 * point
        stepped = np.nan_to_num(stepped[: plant.order] / sizes[: plant.order])
        self.load = self._basis.T @ stepped[states[: plant.order]]  # what time adds to the rates
        resting = np.vstack([self.a, self.outputs[self.regulated]])
        pushed = np.pad(self.load, (0, len(self.regulated)))
        left = pushed - resting @ np.linalg.lstsq(resting, pushed, rcond=None)[0]
        # Whether it takes another command to hold the errors at 0 under that load.
        self.is_loaded = bool(np.linalg.norm(left) > _INDEPENDENT * np.linalg.norm(pushed))
        commanded = np.hstack([resting, np.pad(self.b, ((0, len(self.regulated)), (0, 0)))])
        change = np.linalg.lstsq(commanded, pushed, rcond=None)[0][len(self.a) :]
        self.relief = change * self.control_sizes * self.is_loaded  # of the commands, before it
        self.noise = np.array([_variance(problem, n) for n in self.inputs]) / self.input_sizes**2
        self.quiet = _quiet(problem, point, sizes) / self.control_sizes  # the most noise, as an RMS

    def design(self, weights: np.ndarray) -> Design:
        """Over a period, in which a state that steps is held like a control."""
        from scipy.linalg import block_diag

        basis, discrete, count = self._changeable, self._discrete, len(self._rates)
        if not len(discrete):
            return design_for(self.a, self.b, weights, self._period)
        flow, change = self._rates.copy(), block_diag(basis, np.eye(self.b.shape[1]))
        flow[discrete] = 0.0
        found = design_for(
            flow[:, :count], flow[:, count:], change @ weights @ change.T, self._period
        )
        step = np.hstack([found.a, found.b])
        step[discrete] += self._period * self._rates[discrete]
        a, b = np.hsplit(basis.T @ step @ change, [len(self.a)])
        return Design(a, b, change.T @ found.weights @ change, True)

    def weights(
        self, effort: float, integral: float, targets: float, missed: Collection[str]
    ) -> np.ndarray:
        """The cost's curvature, with `effort` times its weight on the controls.

        A variable that the cost leaves out weighs as much at its own size as the heaviest state.
        That weight is times `integral` for an integrator. The errors of the `missed` targets gain
        `targets` times the weight that the cost gives them.
        """
        from scipy.linalg import block_diag

        order, weights = self._order, self._cost.copy()
        heaviest = weights[:order, :order].max()
        if heaviest <= _UNWEIGHTED * weights.max():  # the cost weighs no state at all
            heaviest = weights.max() or 1.0
            weights += heaviest * self._squared_errors(self._errors)
        errors = self._squared_errors(missed)
        given = np.sum(weights * errors) / np.sum(errors**2)
        weights += targets * (given if given > _UNWEIGHTED * heaviest else heaviest) * errors
        weights += heaviest * np.diag(self._free_controls + integral * self._integrators)
        weights += _LEAST_WEIGHT * heaviest * np.eye(len(weights))
        change = block_diag(self._basis, np.sqrt(effort) * np.eye(len(weights) - order))
        return change.T @ weights @ change / heaviest

    def _squared_errors(self, targets: Collection[str]) -> np.ndarray:
        """With a largest weight of 1. Failing such errors, those of all the judged states."""
        total = sum((self._errors[n].T @ self._errors[n] for n in targets), 0 * self._judged)
        return total / total.max() if total.any() else self._judged


def _variance(problem: Problem, name: str) -> float:
    """Of an input's noise and rounding."""
    noise = [spread for spread in problem.disturbances.sensor_noise if spread.name == name]
    rounding = problem.disturbances.resolution.get(name, 0.0) ** 2 / 12
    return rounding + sum(spread.absolute**2 / (1 if spread.normal else 3) for spread in noise)


def _quiet(problem: Problem, point: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """What the requirements allow each command, and the constraints that read it."""
    plant, asked, found = structure_of(problem), problem.requirements.command_noise, []
    for place, name in enumerate(problem.control_names, plant.order):
        points = np.repeat(point[:, None], len(_CHANGES), axis=1)
        points[place] += sizes[place] * _CHANGES
        broken = (points[place] < plant.low[place]) | (points[place] > plant.high[place])
        for limit in problem.phases[-1].constraints:
            values = plant.function([limit.formula])(points)[0]
            broken |= abs(limit.band().miss(values)) > 1
        room = abs(_CHANGES[broken]).min(initial=np.inf) * sizes[place] / _PEAK_IN_DEVIATIONS
        found.append(min(room, asked.get(name, np.inf)))
    return np.array(found)


def _independent(outputs: np.ndarray, basis: np.ndarray) -> list[int]:
    """The rows that tell something new, in the order in which the problem lists them."""
    chosen: list[int] = []
    lengths = np.linalg.norm(outputs, axis=1)
    for k in np.flatnonzero((lengths > 0) & np.isfinite(lengths)).tolist():
        rows = outputs[[*chosen, k]] @ basis / lengths[[*chosen, k], None]
        if np.linalg.matrix_rank(rows, _INDEPENDENT) > len(chosen):
            chosen.append(k)
    return chosen


def _curvature(cost: Function, point: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Half the second derivatives, less any direction in which the cost curves downwards."""
    steps = np.diag(_CURVATURE_STEP * sizes)
    second, rounding = np.zeros((2, len(point), len(point)))
    for one, other in ((1, 1), (-1, -1), (1, -1), (-1, 1)):
        points = point[:, None, None] + one * steps[:, :, None] + other * steps[:, None, :]
        second += one * other * (values := cost(points)[0])
        rounding += _ROUNDING * abs(values)
    second[abs(second) <= rounding] = 0.0
    half = np.nan_to_num(second, posinf=0.0, neginf=0.0) / (8 * _CURVATURE_STEP**2)
    values, vectors = np.linalg.eigh(half)
    return half if values.min() >= 0 else vectors * np.maximum(values, 0.0) @ vectors.T
