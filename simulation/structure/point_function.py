"""A problem's formulas as functions of a point: the states, and then the controls."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from psp_control.psp.formula.nodes import Formula
from psp_control.simulation.plants.reflight.formulas import Formulas
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.jacobian import jacobian


class PointFunction:
    """Formulas at points that are columns, at the end of the flight unless a time is given.

    `parameters` take the place of the problem's own. In a call, `free` may give other values to
    those that are free or dispersed.
    """

    def __init__(
        self,
        problem: Problem,
        formulas: Sequence[Formula],
        further: Sequence[str] = (),
        parameters: Mapping[str, float] | None = None,
    ) -> None:
        values = {name: (parameters or {}).get(name, x) for name, x in problem.parameters.items()}
        varying = {p.name for p in problem.free} | {s.name for s in problem.disturbances.dispersion}
        self._free = {name: value for name, value in values.items() if name in varying}
        variables = ["t", *self._free, *problem.state_names, *problem.control_names, *further]
        self._formulas = Formulas(formulas, variables, values)
        self._time, self._rows = problem.max_time, len(formulas)

    def __call__(
        self,
        points: np.ndarray,
        time: float | np.ndarray | None = None,
        free: Mapping[str, Any] | None = None,
    ) -> np.ndarray:
        chosen = [(free or {}).get(name, value) for name, value in self._free.items()]
        table = np.empty((self._rows, *points.shape[1:]))
        with np.errstate(all="ignore"):
            values = self._formulas(self._time if time is None else time, *chosen, *points)
        for row, value in enumerate(values):
            table[row] = value
        return table

    def jacobians(self, points: np.ndarray, times: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Over (times, formulas, variables), for a change of each variable by its size."""
        with np.errstate(all="ignore"):
            return np.moveaxis(jacobian(lambda p: self(p, times), points, sizes), -1, 0) * sizes
