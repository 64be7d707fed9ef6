"""By how much a law misses some margins, for many rows of its constants at once.

This gives an optimiser its slope. It takes the plant at its own equilibrium and ignores kinks, so
`specification.py` has the last word.
"""

import copy
import math
from collections.abc import Callable, Mapping
from functools import cache

import numpy as np

from psp_control.psp.formula.memory import tied_constants
from psp_control.psp.formula.nodes import (
    Name,
    with_named_constants,
)
from psp_control.psp.formula.program import Program
from psp_control.simulation.analysis.law_states import Scaled, lowered, settled
from psp_control.simulation.analysis.margins import Figures, figures_of
from psp_control.simulation.analysis.open_loop import CREEPING, Responses
from psp_control.simulation.plants.reflight.formulas import Formulas
from psp_control.simulation.problem.laws import make_law
from psp_control.simulation.problem.model import Problem

SPARE = 0.02  # of each margin, so that an optimiser that stops just short of its aim still meets it
_DIFFERENCE = 1e-6  # sizes
_NEWTON_STEPS, _AT_REST = 6, 1e-6
_DAMPING = 1e-14  # of Newton's normal equations, since a law's states may be redundant
_UNSTABLE = 0.75  # poles, by the count; one that stands still counts as a half
_HOPELESS = 3.0  # the shortfall of a law that is not finite


def shortfalls_of(figures: Figures, asked: Mapping[str, float], spare: float) -> np.ndarray:
    """A row for each margin, and two for a gain margin. One that is met is below 0."""
    found = []
    for name, wanted in asked.items():
        if name == "gain_margin":
            widths = -np.log(figures.least_gain), np.log(figures.most_gain)
            found += [width / math.log(wanted) for width in widths]
        else:
            value = getattr(figures, name)
            found.append(wanted / value if name == "sensitivity_peak" else value / wanted)
    return 1 - np.array(found) / (1 + spare)


class Shortfalls:
    """Of one program. A row has its constants, line by line, and then the free parameters."""

    def __init__(
        self,
        problem: Problem,
        program: Program,
        responses: Responses,
        about: Scaled,
        asked: Mapping[str, float],
        resting: bool = True,
    ) -> None:
        self.asked, self.responses, self.period = asked, responses, problem.period
        self._resting = resting
        numbers = program.constants
        slots = (Name(f"?{leader}") for leader in tied_constants(program.lines))
        symbolic = program.mapped(lambda line: with_named_constants(line, slots))
        law = make_law(problem, program)
        found = lowered(problem, law, symbolic.written_out(), {})
        constants = {f"?{k}": value for k, value in enumerate(numbers)}
        start, sizes = settled(problem, law, found, about, constants)
        own, self._count = len(about.point), len(numbers)
        self._memory, self._memory_sizes = start[own:] / sizes[own:], sizes[own:]
        variables = [*responses.input_names, *found.states, *constants]
        self._formulas = Formulas(found.formulas, variables, {"t": problem.max_time})

    def at(self, responses: Responses) -> "Shortfalls":
        """The same law at other operating points."""
        other = copy.copy(self)
        other.responses = responses
        return other

    def __call__(self, rows: np.ndarray, spare: float = SPARE, softness: float = 0.0) -> np.ndarray:
        """Over (rows, shortfalls): 0 if met, 1 on the edge of stability, and more beyond it.

        `softness` rounds the corner at 0 over so much of a margin, which lets slopes see it coming.
        """
        return self.short_of(*self.figures(rows), spare, softness)

    def short_of(
        self, figures: Figures, unstable: np.ndarray, spare: float, softness: float = 0.0
    ) -> np.ndarray:
        with np.errstate(all="ignore"):
            short = shortfalls_of(figures, self.asked, spare)
            short = (
                softness * np.logaddexp(0, short / softness) if softness else np.maximum(0, short)
            )
            beyond = 1 + np.minimum(1 / figures.sensitivity_peak.max(axis=2), 1.0)
        short = np.where(unstable[..., None], beyond[..., None], short)
        return np.nan_to_num(short, nan=_HOPELESS).transpose(1, 0, 2, 3).reshape(len(unstable), -1)

    def labels(self) -> list[tuple[str, str]]:
        """The requirement and the case of each shortfall."""
        names = [n for name in self.asked for n in [name] * (2 if name == "gain_margin" else 1)]
        controls = self.responses.control_sizes
        return [(name, case) for name in names for case in self.responses.cases for _ in controls]

    def figures(self, rows: np.ndarray) -> tuple[Figures, np.ndarray]:
        """Over (rows, operating points, controls). And over the first two, which are unstable."""
        responses = self.responses
        with np.errstate(all="ignore"):
            sensitivity, characteristic = self._closed(self._jacobians(rows))
            characteristic = characteristic[..., CREEPING:]  # where rounding could turn it
            turned = np.angle(characteristic[..., 1:] * characteristic[..., :-1].conj()).sum(axis=2)
            unstable = ~(responses.turns + len(self._memory) - turned / math.pi < _UNSTABLE)
        flat = sensitivity.reshape(-1, sensitivity.shape[-1])
        figures = figures_of(responses.frequencies, flat, bool(self.period))
        return Figures(*(array.reshape(sensitivity.shape[:3]) for array in figures)), unstable

    def _jacobians(self, rows: np.ndarray) -> np.ndarray:
        """Of the commands and the memory's change, along the inputs and the memory, at rest.

        Newton's method moves among the equilibria of the linear plant, for all rows at once.
        """
        responses, kept = self.responses, len(self._memory)
        inputs, controls = len(responses.input_names), len(responses.control_sizes)
        sizes = np.append(responses.input_sizes, self._memory_sizes)
        result_sizes = np.append(responses.control_sizes, self._memory_sizes)
        shape, count = (len(rows), len(responses.cases)), inputs + kept
        point, commanded = np.empty((*shape, count)), np.zeros((*shape, controls + kept))
        point[..., :inputs], point[..., inputs:] = responses.inputs, self._memory
        commanded[..., :controls] = responses.controls
        moves = np.zeros((shape[1], count + controls + kept, controls + kept))
        moves[:, :inputs, :controls] = responses.steady[:, :inputs]
        moves[:, inputs:count, controls:] = np.eye(kept)
        moves[:, count : count + controls, :controls] = responses.steady[:, inputs:]
        shifts = _DIFFERENCE * np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
        constants = rows.T[: self._count, :, None, None]
        for _ in range(_NEWTON_STEPS):
            tried = point[:, :, None] + shifts
            values = np.empty((*tried.shape[:3], controls + kept))
            for k, value in enumerate(
                self._formulas(*np.moveaxis(tried * sizes, -1, 0), *constants)
            ):
                values[..., k] = value / result_sizes[k]
            values[..., controls:] -= tried[..., inputs:]
            jacobians = (values[:, :, 1 : 1 + count] - values[:, :, 1 + count :]).swapaxes(2, 3)
            jacobians /= 2 * _DIFFERENCE
            gaps = np.nan_to_num(values[:, :, 0] - commanded, posinf=0.0, neginf=0.0)
            if not self._resting or abs(gaps).max() < _AT_REST:
                break
            jacobian = np.nan_to_num(
                jacobians @ moves[:, :count] - moves[:, count:], posinf=0, neginf=0
            )
            lengths = abs(jacobian).max(axis=3, keepdims=True) + 1e-300
            jacobian, gaps = jacobian / lengths, gaps[..., None] / lengths
            normal = jacobian.swapaxes(2, 3) @ jacobian + _DAMPING * np.eye(controls + kept)
            step = (moves @ np.linalg.solve(normal, jacobian.swapaxes(2, 3) @ -gaps))[..., 0]
            point, commanded = point + step[..., :count], commanded + step[..., count:]
        return jacobians

    def _closed(self, jacobians: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each control's sensitivity, and the closed loop's characteristic function.

        The law's response is a ratio of polynomials in z - 1, by Faddeev and LeVerrier.
        """
        responses, kept = self.responses, len(self._memory)
        rows, (points, inputs, controls, count) = len(jacobians), responses.response.shape
        direct, out = jacobians[..., :controls, :inputs], jacobians[..., :controls, inputs:]
        into, own = jacobians[..., controls:, :inputs], jacobians[..., controls:, inputs:]
        numerators, denominators = [direct], [np.ones((rows, points))]
        adjugate = np.broadcast_to(np.eye(kept), own.shape)
        for k in range(1, kept + 1):
            product = own @ adjugate
            denominators.append(factor := -np.trace(product, axis1=2, axis2=3) / k)
            numerators.append(out @ adjugate @ into + factor[..., None, None] * direct)
            adjugate = product + factor[..., None, None] * np.eye(kept)
        powers = (
            np.expm1(1j * responses.frequencies * self.period) ** np.arange(kept, -1, -1)[:, None]
        )
        terms = powers[None, :, None, None] * responses.response[:, None]
        law = np.concatenate(numerators, axis=3).swapaxes(0, 1).reshape(points, rows * controls, -1)
        around = law @ terms.reshape(points, (kept + 1) * inputs, controls * count)
        around = around.reshape(points, rows, controls, controls, count).swapaxes(0, 1)
        below = np.stack(denominators, axis=2) @ powers
        if controls == 1:
            returned = below - around[:, :, 0, 0]
            return (below / returned)[:, :, None], returned * responses.characteristic
        returned = np.eye(controls)[..., None] - around / below[:, :, None, None]
        every, minor = tuple(range(controls)), _minors(np.moveaxis(returned, (2, 3), (0, 1)))
        determinant = minor(every, every)
        minors = np.stack([minor(*[every[:k] + every[k + 1 :]] * 2) for k in every], axis=2)
        return minors / determinant[:, :, None], determinant * below * responses.characteristic


def _minors(matrix: np.ndarray) -> Callable[[tuple[int, ...], tuple[int, ...]], np.ndarray]:
    """By rows and columns of the first two axes. For many small matrices, Laplace beats LAPACK."""

    @cache
    def minor(rows: tuple[int, ...], columns: tuple[int, ...]) -> np.ndarray:
        if len(rows) == 1:
            return matrix[rows[0], columns[0]]
        total = matrix[rows[0], columns[0]] * minor(rows[1:], columns[1:])
        for k in range(1, len(columns)):
            term = matrix[rows[0], columns[k]] * minor(rows[1:], columns[:k] + columns[k + 1 :])
            total = total - term if k % 2 else total + term
        return total

    return minor
