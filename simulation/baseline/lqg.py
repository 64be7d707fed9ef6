"""Linear-quadratic-Gaussian designs: state feedback on a Kalman filter that models the loads.

A constant load and each sine are states of the filter, and act as a command does. The filter's
covariances are the problem's own at first, and then move until the loop has its margins.
"""

import itertools
import math
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from psp_control.simulation.analysis.frequencies import grid
from psp_control.simulation.analysis.margins import figures_of
from psp_control.simulation.analysis.open_loop import CREEPING, Responses
from psp_control.simulation.analysis.shortfalls import SPARE, shortfalls_of
from psp_control.simulation.analysis.specification import CUSTOMARY
from psp_control.simulation.baseline.lqr_design import Design, state_feedback
from psp_control.simulation.baseline.lqr_model import LinearModel

_QUIETEST = 1e-8  # variance of a sensor, in its size, so that the filter is not a differentiator
_ANY_LOAD = 1e-2  # variance of a load that the file does not show, in the controls' sizes
_BESIDE_A_STEP = 0.1  # times that, if it shows one
_SINE = 100.0  # the variance of a sine, which the first errors must not outweigh
_HASTE = 6.0  # factors of e in a flight, by which late errors count more if there are targets
_LOUDNESS = 3.0  # the power of a command's noise beyond its limit, as a factor on the cost
_FREE_EFFORT = -3.0  # the power of ten on the weight of controls that cost nothing
_CREEPING = 0.3  # radians in a flight: the slowest frequency that counts
# Exponents of ten that the search for weights starts from. `Weights` says what they mean.
_FIRST_WEIGHTS = tuple(itertools.product((0, 2), (-2, 1, 4), (-1, 1), (-2, 2)))
_DESIGNS = 90  # that it then tries
_FIRMNESS = 10.0  # on a shortfall, in the cost's logarithm
_UNSTABLE = 1e3


class Weights(NamedTuple):
    """Exponents of ten, on what the problem itself gives."""

    effort: float  # the weight of the controls
    noise: float  # the sensors' variance
    load: float  # the loads' variance
    recovery: float  # the variance of a white noise on the commands, which buys margins


class Controller(NamedTuple):
    """x <- a x + b y, and u = c x + d y."""

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray

    def response(self, z: np.ndarray) -> np.ndarray:
        """Over (frequencies, outputs, inputs)."""
        resolvent = z[:, None, None] * np.eye(len(self.a)) - self.a
        return self.d + self.c @ np.linalg.solve(resolvent, self.b[None] + 0 * z[:, None, None])


class Lqg:
    """`integrated` inputs come to rest under a constant load, and under sines of `frequencies`."""

    def __init__(
        self,
        model: LinearModel,
        period: float,
        integrated: tuple[int, ...],
        constant: bool,
        frequencies: tuple[float, ...],
        corners: Responses | None = None,
    ) -> None:
        from scipy.linalg import block_diag

        self.model, self.period, self.integrated = model, period, integrated
        self.constant, self.sines, self._corners = constant, frequencies, corners
        design = self._design(0.0)
        controls, count = design.b.shape[1], len(integrated)
        self.plant = Controller(design.a, design.b, model.outputs, np.zeros((1, controls)))
        slow = self.plant.response(np.array([1 + _CREEPING * period / model.length]))[0]
        ways = np.linalg.svd(slow[list(integrated)])[2][:count].T  # in which commands undo a load
        turns = [frequency * period for frequency in frequencies]
        modes = [np.eye(1)] * constant
        modes += [
            np.array([[math.cos(x), math.sin(x)], [-math.sin(x), math.cos(x)]]) for x in turns
        ]
        own = block_diag(np.zeros((0, 0)), *(np.kron(mode, np.eye(count)) for mode in modes))
        columns = [np.kron(np.eye(1, len(mode)), ways) for mode in modes]
        self._felt = np.hstack([np.zeros((controls, 0)), *columns])
        self._a = block_diag(design.a, own)
        self._a[: len(design.a), len(design.a) :] = design.b @ self._felt
        self._b = np.pad(design.b, ((0, len(own)), (0, 0)))
        self._c = np.pad(model.outputs, ((0, 0), (0, len(own))))
        self._starts = block_diag(model.starts, 0 * own)
        unseen = _ANY_LOAD * (_BESIDE_A_STEP if model.load.any() else 1.0)
        variances = np.where(np.arange(len(own)) < constant * count, unseen, _SINE)
        self._loads = block_diag(0 * design.a, np.diag(variances))
        if constant:  # a step moves the equilibrium, and the command that holds it
            held = np.pad(model.outputs[list(integrated)], ((0, 0), (0, count)))
            steady = np.vstack([np.hstack([model.a, model.b @ ways]), held])
            jump = np.linalg.lstsq(steady, np.append(model.load, np.zeros(count)), rcond=None)[0]
            self._loads[: len(jump), : len(jump)] += np.outer(jump, jump)
        self._noise = np.diag(model.noise + _QUIETEST) * model.length / period

    def _design(self, effort: float) -> Design:
        effort += _FREE_EFFORT * self.model.has_free_controls
        return self.model.design(self.model.weights(10**effort, 1.0, 0.0, ()))

    @cached_property
    def frequencies(self) -> np.ndarray:
        poles = np.append(np.linalg.eigvals(self.model.a), [w * (1j - 1e-3) for w in self.sines])
        return grid(_CREEPING / self.model.length, math.pi / self.period, poles, 0.0, 0.0)

    @cached_property
    def z(self) -> np.ndarray:
        return np.exp(1j * self.frequencies * self.period)

    @cached_property
    def response(self) -> np.ndarray:
        """The plant's."""
        return self.plant.response(self.z)

    def tuned(self, asked: Mapping[str, float], effort: float) -> Controller | None:
        """The cheapest with these margins, with so many powers of ten on the controls' weight."""
        from scipy.optimize import minimize

        design = self._design(effort)

        def badness(exponents: np.ndarray) -> float:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # a badly conditioned design is checked later
                    controller = self.controller(weights_at(exponents))
                    cost, noise = self._cost(controller, design)
            except (np.linalg.LinAlgError, ValueError):  # SciPy's word for no stabilising solution
                return _UNSTABLE
            loud = np.log(np.maximum(noise / self.model.quiet, 1.0)).sum() * _LOUDNESS
            return np.log(cost) + loud + _FIRMNESS * self._shortfall(controller, asked or CUSTOMARY)

        def weights_at(exponents: np.ndarray) -> Weights:
            return Weights(*np.clip(exponents, -8, 10).tolist())

        first = np.array(min(_FIRST_WEIGHTS, key=lambda own: badness(np.array(own))), float)
        simplex = first + np.eye(len(first) + 1, len(first))
        options = {"maxfev": _DESIGNS, "initial_simplex": simplex, "xatol": 0.05, "fatol": 1e-3}
        best = minimize(badness, first, method="Nelder-Mead", options=options)
        return self.controller(weights_at(best.x)) if best.fun < _UNSTABLE else None

    def controller(self, weights: Weights) -> Controller:
        """Its estimate takes in the present sample."""
        from scipy.linalg import solve_discrete_are

        a, b, c = self._a, self._b, self._c
        gains = np.hstack([state_feedback(self._design(weights.effort)), -self._felt])
        pushes = b @ b.T / np.sum(b**2) * np.trace(self._starts)
        process = self._starts + 10**weights.load * self._loads + 10**weights.recovery * pushes
        noise = 10**weights.noise * self._noise
        spread = solve_discrete_are(a.T, c.T, process, noise)
        into = np.linalg.solve(c @ spread @ c.T + noise, c @ spread).T
        step, kept = a + b @ gains, np.eye(len(a)) - into @ c
        return Controller(step @ kept, step @ into, gains @ kept, gains @ into)

    def _cost(self, controller: Controller, design: Design) -> tuple[float, np.ndarray]:
        """Of the problem's own starts, loads and noise. And the noise of each command."""
        from scipy.linalg import solve_discrete_lyapunov

        (a, b, weights, _), c, felt = design, self.model.outputs, self._felt
        order, own = len(a), len(controller.a)
        # With the loads taken from the filter's estimate, all that is left comes to rest.
        command = np.hstack([controller.d @ c, controller.c])
        closed = np.block([[a, np.zeros((order, own))], [controller.b @ c, controller.a]])
        closed[:order] += b @ command
        closed *= math.exp(_HASTE * self.model.has_targets * self.period / self.model.length)
        if not Design(closed, closed[:, :0], weights, True).growth(np.zeros((0, len(closed)))) < 0:
            raise ValueError("the loop is unstable")
        into = np.vstack(
            [np.eye(order, own), -np.diag(np.arange(own) >= own - felt.shape[1]).astype(float)]
        )
        noise = np.vstack([b @ controller.d, controller.b]) * np.sqrt(self.model.noise)
        scatter = solve_discrete_lyapunov(closed, noise @ noise.T)
        spread = solve_discrete_lyapunov(closed, into @ (self._starts + self._loads) @ into.T)
        both, direct = (
            np.vstack([np.eye(order, order + own), command]),
            controller.d**2 @ self.model.noise,
        )
        samples = self.model.length / self.period
        cost = np.sum(both.T @ weights @ both * (spread + samples * scatter))
        cost += samples * np.diag(weights)[order:] @ direct
        return float(cost), np.sqrt(abs(np.diag(command @ scatter @ command.T) + direct))

    def sensitivity(self, response: np.ndarray) -> np.ndarray:
        """At the controls, for a controller with this response."""
        return np.linalg.inv(np.eye(response.shape[1]) - response @ self.response)

    def _shortfall(self, controller: Controller, asked: Mapping[str, float]) -> float:
        """Of a controller that is stable on the model: at the worst corner, if those are known."""
        frequencies, plants, unstable = self.frequencies, self.response[None], False
        if corners := self._corners:
            model, frequencies = self.model, corners.frequencies[CREEPING:]
            rows = [corners.input_names.index(name) for name in model.inputs]
            scale = np.outer(
                corners.input_sizes[rows] / model.input_sizes,
                model.control_sizes / corners.control_sizes,
            )
            plants = np.moveaxis(corners.response[:, rows, :, CREEPING:], -1, 1) * scale
        response = controller.response(np.exp(1j * frequencies * self.period))
        returned = np.eye(response.shape[1]) - response @ plants
        if corners:  # a loop is stable if its characteristic function turns as the first one's does
            own = np.linalg.det(returned) * corners.characteristic[:, CREEPING:]
            unstable = abs(np.unwrap(np.angle(own / own[0]))[:, -1]).max() > math.pi / 2
        sensitivity = np.diagonal(np.linalg.inv(returned), axis1=2, axis2=3).swapaxes(1, 2)
        figures = figures_of(frequencies, sensitivity.reshape(-1, len(frequencies)), True)
        short = np.nan_to_num(shortfalls_of(figures, asked, SPARE), nan=1.0).clip(0).max(axis=1)
        return float(len(short) + 1 / figures.sensitivity_peak.max() if unstable else short.sum())
