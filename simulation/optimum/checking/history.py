"""The past of a re-flight, which its delays read."""

import numpy as np

from psp_control.simulation.optimum.model.equations import Equations, at_points, in_place
from psp_control.simulation.optimum.model.trajectory import Arc


class History:
    """The states are those flown. In an interval that is not yet recorded, they are as solved."""

    def __init__(
        self, equations: Equations, arc: Arc, free: np.ndarray, samples: np.ndarray
    ) -> None:
        self._lags, self._edges, self._controls = equations.lags, arc.edges, arc.control_polynomials
        self._phase, self._powers = equations.phases[0], np.arange(len(samples))
        self._fit = np.linalg.inv(samples[:, None] ** self._powers)
        self._states = self._fit @ arc.resampled(len(samples)).z
        self._z, self._u = arc.z[0, 0].copy(), arc.u[0, 0].copy()
        self._before = at_points(equations.before, self._z, self._u, free)[0]
        self._signals = np.empty(len(self._lags))
        self._evaluate = in_place(equations.signals, [self._z, self._u, free], self._signals)
        self._free = free  # CasADi reads its memory

    def record(self, interval: int, z: np.ndarray) -> None:
        self._states[interval] = self._fit @ z

    def recall(self, time: float) -> np.ndarray:
        """The value of each delay."""
        values, edges, phase = self._before.copy(), self._edges, self._phase
        for number, past in enumerate(time - self._lags):
            if past >= 0:
                index = edges[1:-1].searchsorted(past, side="right")
                powers = ((past - edges[index]) / (edges[index + 1] - edges[index])) ** self._powers
                self._z[:] = powers @ self._states[index]
                u = powers[: self._controls.shape[1]] @ self._controls[index]
                self._u[:] = np.minimum(np.maximum(u, phase.low), phase.high)
                self._evaluate()
                values[number] = self._signals[number]
        return values
