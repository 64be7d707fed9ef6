"""Dead time in linear models.

A model here is a set of `Terms`: for each lag, the matrix that multiplies the variables as they
were that long ago. `sampling.py` steps such a model exactly. The functions at the end of this file
trade the lags for further states, which eigenvalues and Riccati equations need.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import DELAY, Call, Const, Formula, Name, call
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.jacobian import effective, jacobian
from psp_control.simulation.structure.point_function import PointFunction

Terms = dict[float, np.ndarray]

_NOW = Const(0.0)


class LaggedFunction:
    """Formulas in which each delayed reading of a variable is a variable of its own.

    The variables are the states, the controls and the `further` names. Their delayed readings
    follow them, and `source` tells which variable each of all these is. If the formulas are the
    plant's rates, `reach` is the share of a size within which friction is left out.
    """

    def __init__(
        self,
        problem: Problem,
        formulas: Sequence[Formula],
        further: Sequence[str] = (),
        reach: float = 0.0,
    ) -> None:
        self._parameters, self.reach = problem.parameters, reach
        self._rates_of = np.arange(len(formulas)) if reach else None
        self._variables = [*problem.state_names, *problem.control_names, *further]
        self._readings: dict[tuple[str, Formula], str] = {}
        if problem.delays:
            formulas = [self._pushed(formula, _NOW) for formula in formulas]
        self.function = PointFunction(problem, formulas, [*further, *self._readings.values()])
        delayed = [self._variables.index(name) for name, _ in self._readings]
        self.source = np.array([*range(len(self._variables)), *delayed], dtype=int)

    def _pushed(self, node: Formula, lag: Formula) -> Formula:
        """A delayed formula is the formula of its delayed variables."""
        if isinstance(node, Call):
            if node.op == DELAY:
                return self._pushed(node.args[0], call("+", lag, node.args[1]))
            return call(node.op, *[self._pushed(arg, lag) for arg in node.args])
        if isinstance(node, Name) and lag != _NOW and node.name in self._variables:
            return Name(self._readings.setdefault((node.name, lag), f"~{len(self._readings)}"))
        return node

    def lags(self, parameters: Mapping[str, float] | None = None) -> np.ndarray:
        values = {**self._parameters, **(parameters or {})} if self._readings else {}
        delayed = [max(0.0, float(evaluate(lag, values))) for _, lag in self._readings]
        return np.array([0.0] * len(self._variables) + delayed)

    def by_lag(self, table: np.ndarray, parameters: Mapping[str, float] | None = None) -> Terms:
        """From a table with a column for each variable and each delayed reading."""
        count = len(self._variables)
        terms = {0.0: table[:, :count].copy()}
        for column, lag in enumerate(self.lags(parameters)[count:].tolist(), count):
            term = terms.setdefault(lag, np.zeros((len(table), count)))
            term[:, self.source[column]] += table[:, column]
        return terms

    def terms(
        self,
        point: np.ndarray,
        sizes: np.ndarray,
        time: float | None = None,
        parameters: Mapping[str, float] | None = None,
    ) -> Terms:
        """The Jacobian in a steady state, for a change of each variable by its size."""
        point, sizes = point[self.source], sizes[self.source]
        function = partial(self.function, time=time, free=parameters)
        with np.errstate(all="ignore"):
            local = jacobian(function, point, sizes)
            found = effective(local, function, point, sizes, self._rates_of, self.reach)
        return self.by_lag(found * sizes, parameters)


def stacked(*parts: Terms) -> Terms:
    """The rows of each part below those of the last."""
    lags = sorted({lag for part in parts for lag in part})
    return {lag: np.vstack([part.get(lag, 0 * part[0.0]) for part in parts]) for lag in lags}


class _Line(NamedTuple):
    """States s that keep a signal's past: s' or the next s is `a` s + `b` signal."""

    a: np.ndarray
    b: np.ndarray
    taps: dict[float, np.ndarray]  # for each lag, the row that gives the signal that long ago


def with_registers(terms: Terms, order: int) -> np.ndarray:
    """A stepped model, whose lags are whole samples, with a shift register for each variable.

    The first `order` rows and columns are states. The new states follow those.
    """

    def lines(lags: list[float]) -> list[_Line]:
        identity = np.eye(length := int(max(lags)))
        taps = {lag: identity[int(lag) - 1] for lag in lags}
        return [_Line(np.eye(length, k=-1), identity[0], taps)]

    return _with_lines(terms, order, lines)


def with_pade(terms: Terms, order: int, degree: Callable[[float], int]) -> np.ndarray:
    """A continuous model with a Padé approximant for each lag, laid out as `with_registers` does.

    An approximant's states are the Legendre coefficients of the signal's past, which scale well.
    """

    def line(lag: float) -> _Line:
        i, j = np.indices((degree(lag),) * 2)
        speeds = (2 * i + 1) / lag
        a = speeds * np.where(i < j, -1.0, (-1.0) ** (i - j + 1))
        return _Line(a, (speeds * (-1.0) ** i)[:, 0], {lag: np.ones(len(a))})

    return _with_lines(terms, order, lambda lags: list(map(line, lags)))


def lags_by_variable(terms: Terms) -> dict[int, list[float]]:
    """The lags above 0 at which each variable is read."""
    found: dict[int, list[float]] = {}
    for lag, term in terms.items():
        for column in np.flatnonzero(term.any(axis=0)).tolist() if lag else ():
            found.setdefault(column, []).append(lag)
    return found


def _with_lines(
    terms: Terms, order: int, lines_for: Callable[[list[float]], list[_Line]]
) -> np.ndarray:
    lines = [(k, line) for k, lags in lags_by_variable(terms).items() for line in lines_for(lags)]
    if not lines:
        return terms[0.0]
    added = sum(len(line.a) for _, line in lines)
    rows, columns = (np.arange(n) + added * (np.arange(n) >= order) for n in terms[0.0].shape)
    whole = np.zeros((len(rows) + added, len(columns) + added))
    whole[np.ix_(rows, columns)] = terms[0.0]
    first = order
    for variable, line in lines:
        own = slice(first, first := first + len(line.a))
        whole[own, own], whole[own, columns[variable]] = line.a, line.b
        for lag, tap in line.taps.items():
            whole[rows, own] += np.outer(terms[lag][:, variable], tap)
    return whole
