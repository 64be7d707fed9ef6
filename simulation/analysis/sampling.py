"""The exact step of a linear model over one period, with delays of any length.

A state that is read with a delay is followed by a copy of itself that runs so much behind. The
copies, and the held variables that drive them, form a system without delay, which one matrix
exponential steps. A copy starts from the state's value at an earlier instant. Where that instant
lies between samples, the value is kept as a further state of the stepped model.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from psp_control.simulation.structure.dead_time import Terms

_DIGITS = 9  # of a lag in periods; one this near to a whole number is one, as in the kernel
_DEPTHS = (4, 8, 16, 32, 64)  # passes through the delays, for a plant that feeds back through one
_NEGLIGIBLE = 1e-11  # of a size: what the deepest pass may still add to a state in a period
_MOST_COPIES = 300

_Copy = tuple[int, float]  # a variable, and how many periods behind


class Stepped(NamedTuple):
    terms: Terms  # by whole samples
    order: int  # with the further states, which follow the others
    exact: bool  # False if the passes through a delay of the plant's own did not die away


def held(a: np.ndarray, b: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
    """The exact step over a period in which the controls are held."""
    from scipy.linalg import expm

    order = len(a)
    whole = np.zeros((order + b.shape[1],) * 2)
    whole[:order] = np.hstack([a, b]) * period
    step = expm(whole)
    return step[:order, :order], step[:order, order:]


def stepped(terms: Terms, flowing: np.ndarray, order: int, period: float) -> Stepped:
    """The rows of the `flowing` variables are rates, and become next values.

    Every other variable is held through the period, and its row is read at the sample.
    """
    if len(terms) == 1:
        step, rates = terms[0.0].copy(), terms[0.0][flowing]
        own, others = held(rates[:, flowing], rates[:, ~flowing], period)
        step[np.ix_(flowing, flowing)], step[np.ix_(flowing, ~flowing)] = own, others
        return Stepped({0.0: step}, order, True)
    by_periods: Terms = defaultdict(lambda: 0 * terms[0.0])
    for lag, term in terms.items():
        by_periods[round(lag / period, _DIGITS)] += term
    for depth in _DEPTHS:
        copies = _Copies(by_periods, flowing, period, depth)
        if (exact := copies.suffice()) or len(copies.places) > _MOST_COPIES:
            break
    return Stepped(*_Step(copies, order).assembled(), exact)


class _Copies:
    """d(copies)/dt = a copies + b drivers, with time in periods."""

    def __init__(self, terms: Terms, flowing: np.ndarray, period: float, depth: int) -> None:
        self.terms, self.flowing = terms, flowing
        self.places = {(k, 0.0): n for n, k in enumerate(np.flatnonzero(flowing).tolist())}
        self.drivers: dict[_Copy, int] = {}
        self._cut: list[tuple[int, float]] = []  # copies that lack a deeper one, and its slope
        links: list[tuple[int, _Copy, float]] = []
        pending = [(copy, 0) for copy in self.places]
        for (variable, behind), passes in pending:  # which grows
            row = self.places[variable, behind]
            for lag, term in terms.items():
                for k in np.flatnonzero(term[variable]).tolist():
                    read, slope = (k, round(behind + lag, _DIGITS)), term[variable, k] * period
                    if not flowing[k]:
                        self.drivers.setdefault(read, len(self.drivers))
                    elif read not in self.places:
                        if lag and (passes >= depth or len(self.places) > _MOST_COPIES):
                            self._cut.append((row, slope))
                            continue
                        self.places[read] = len(self.places)
                        pending.append((read, passes + bool(lag)))
                    links.append((row, read, slope))
        self.a, self.b = (np.zeros((len(self.places), len(n))) for n in (self.places, self.drivers))
        for row, read, slope in links:
            matrix, columns = (self.a, self.places) if flowing[read[0]] else (self.b, self.drivers)
            matrix[row, columns[read]] += slope
        self._flows: dict[float, tuple[np.ndarray, np.ndarray]] = {}

    def suffice(self) -> bool:
        if not self._cut:
            return True
        rows, slopes = zip(*self._cut, strict=True)
        missing = np.eye(len(self.a))[:, rows] * slopes
        return bool(abs(held(self.a, missing, 1.0)[1][: self.flowing.sum()]).max() < _NEGLIGIBLE)

    def flow(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """What the copies at the start, and drivers that act for this time, come to."""
        if (time := max(0.0, round(time, _DIGITS))) not in self._flows:
            self._flows[time] = held(self.a, self.b, time)
        return self._flows[time]


class _Step:
    """Collects the entries of the stepped model, as (lag, row, column, value)."""

    def __init__(self, copies: _Copies, order: int) -> None:
        self.copies, self.order, self.count = copies, order, len(copies.flowing)
        self.between: list[tuple[int, float]] = []  # a state, and how far into the last period
        self.entries: list[tuple[int, int, int, float]] = []

    def assembled(self) -> tuple[Terms, int]:
        flowing = self.copies.flowing
        for lag, term in self.copies.terms.items():
            for row, variable in np.argwhere((term != 0) & ~flowing[:, None]).tolist():
                self._read(row, (variable, lag), term[row, variable])
        for variable in np.flatnonzero(flowing).tolist():
            self._advance(variable, variable, 1.0)
        for number, (variable, time) in enumerate(self.between):  # which may grow
            self._advance(self.count + number, variable, time)
        total = self.count + len(self.between)
        places = np.argsort(np.r_[: self.order, self.count : total, self.order : self.count])
        terms: Terms = {0.0: np.zeros((total, total))}
        for samples, row, column, value in self.entries:
            term = terms.setdefault(float(samples), np.zeros((total, total)))
            term[places[row], places[column]] += value
        return terms, self.order + len(self.between)

    def _read(self, row: int, copy: _Copy, value: float) -> None:
        """Add a variable as it was so many periods before the sample."""
        variable, lag = copy
        if not self.copies.flowing[variable] or lag.is_integer():
            self.entries.append((math.ceil(lag), row, variable, value))
            return
        instant = (variable, round(math.ceil(lag) - lag, _DIGITS))
        if instant not in self.between:
            self.between.append(instant)
        self.entries.append((math.floor(lag), row, self.count + self.between.index(instant), value))

    def _advance(self, row: int, variable: int, time: float) -> None:
        """Add a state as it is so far into the period."""
        copies = self.copies
        place = copies.places[variable, 0.0]
        carried, driven = (matrix[place] for matrix in copies.flow(time))
        feeding = self._feeding(place)
        for copy, column in copies.places.items():
            if feeding[column]:
                self._read(row, copy, carried[column])
        for (driver, lag), column in copies.drivers.items():
            if copies.b[feeding, column].any():  # its delayed value changes within the period
                newer = copies.flow(time - lag % 1)[1][place, column]
                self.entries.append((math.floor(lag), row, driver, newer))
                self.entries.append((math.ceil(lag), row, driver, driven[column] - newer))

    def _feeding(self, place: int) -> np.ndarray:
        """The copies that reach this one. The exponential has only rounding for the others."""
        found = np.arange(len(self.copies.a)) == place
        while ((wider := found | self.copies.a[found].any(axis=0)) != found).any():
            found = wider
        return found
