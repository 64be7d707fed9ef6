"""A look-up table, which a formula calls like a function."""

import hashlib
import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from psp_control.psp.formula.nodes import Call, Formula, parts

DEGREES = {"previous": 0, "linear": 1, "cubic": 3}


class Table(str):
    """The `op` of a call. It prints as its name, and equals only a table of the same content.

    Each cell holds a polynomial in the offsets from its lower corner, which every back end sums.
    """

    axes: tuple[np.ndarray, ...]
    values: np.ndarray
    method: str
    _identity: str

    def __new__(cls, name: str, axes: Sequence[Any], values: Any, method: str) -> "Table":
        table = super().__new__(cls, name)
        table.axes = tuple(np.array(axis, dtype=float) for axis in axes)
        table.values, table.method = np.array(values, dtype=float), method
        content = repr(([axis.tolist() for axis in table.axes], table.values.tolist(), method))
        table._identity = f"Table({name}, {hashlib.sha256(content.encode()).hexdigest()})"
        return table

    def __reduce__(self) -> tuple[Any, ...]:
        return Table, (str(self), self.axes, self.values, self.method)

    def __repr__(self) -> str:
        return self._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and self._identity == other._identity

    def __ne__(self, other: object) -> bool:
        return not self == other

    @property
    def terms(self) -> int:
        """Of a cell's polynomial along one axis."""
        return DEGREES[self.method] + 1

    @cached_property
    def corners(self) -> list[np.ndarray]:
        """Where the cells start, along each axis. The last of some steps has a cell too."""
        return [axis if self.method == "previous" else axis[:-1] for axis in self.axes]

    @cached_property
    def coefficients(self) -> np.ndarray:
        """Over (cell along each axis..., term). Powers fall, the last axis's fastest."""
        found = self.values
        for number, axis in enumerate(self.axes):
            pieces = self._pieces(axis, np.moveaxis(found, number, 0))
            found = np.moveaxis(pieces, (0, 1), (-1, number))
        return np.ascontiguousarray(found).reshape(*map(len, self.corners), -1)

    def _pieces(self, axis: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Over (term, cell, ...), for values over (knot, ...)."""
        if self.method == "previous":
            return values[None]
        if self.method == "linear":
            return np.stack([(np.diff(values, axis=0).T / np.diff(axis)).T, values[:-1]])
        from scipy.interpolate import CubicSpline

        return CubicSpline(axis, values).c

    def in_cell(self, offsets: Sequence[Any], coefficient: Callable[[int], Any]) -> Any:
        """Horner's rule, in any algebra. `coefficient` gives the cell's, by the term's number."""
        sums = [coefficient(term) for term in range(self.terms ** len(offsets))]
        for offset in reversed(offsets):
            rows = [sums[first : first + self.terms] for first in range(0, len(sums), self.terms)]
            sums = [_horner(row, offset) for row in rows]
        return sums[0]

    def __call__(self, *arguments: Any) -> Any:
        """For scalars or arrays. Beyond an axis the end value holds."""
        cells, offsets = [], []
        for argument, axis, corners in zip(arguments, self.axes, self.corners, strict=True):
            inside = np.minimum(np.maximum(argument, axis[0]), axis[-1])
            cells.append(corners.searchsorted(inside, side="right") - 1)
            offsets.append(inside - corners[cells[-1]])
        found = self.coefficients[tuple(cells)]
        return self.in_cell(offsets, lambda term: found[..., term])

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """No value lies outside these. A cubic may overshoot its data, but not its B-spline's."""
        hull = self.values
        if self.method == "cubic":
            from scipy.interpolate import make_interp_spline

            for number, axis in enumerate(self.axes):
                spline = make_interp_spline(axis, hull, min(3, len(axis) - 1), axis=number)
                hull = np.moveaxis(spline.c, 0, number)
        return float(hull.min()), float(hull.max())

    @cached_property
    def cell_bounds(self) -> np.ndarray:
        """Over (cell along each axis..., the value and then each partial derivative, low and high).

        A polynomial stays between its least and its largest Bernstein coefficient.
        """
        count, degree = len(self.axes), self.terms - 1
        found = self.coefficients.reshape(*map(len, self.corners), *[self.terms] * count)
        powers, terms = np.arange(degree, -1, -1), tuple(range(count, 2 * count))
        basis = [[math.comb(k, p) / math.comb(degree, p) for k in powers[::-1]] for p in powers]
        gradient = [np.zeros_like(found)] * count
        if degree:
            widths = [_along(np.diff(axis), n, 2 * count) for n, axis in enumerate(self.axes)]
            for width, term in zip(widths, terms, strict=True):
                scaled = found * width ** _along(powers, term, 2 * count)
                found = np.moveaxis(np.moveaxis(scaled, term, -1) @ basis, -1, term)
            gradient = [degree * np.diff(found, axis=count + n) / widths[n] for n in range(count)]
        bounds = [np.stack([x.min(terms), x.max(terms)], -1) for x in (found, *gradient)]
        return np.stack(bounds, -2)


def _along(values: np.ndarray, axis: int, axes: int) -> np.ndarray:
    return values.reshape([-1 if n == axis else 1 for n in range(axes)])


def _horner(coefficients: Sequence[Any], offset: Any) -> Any:
    if len(coefficients) == 1:
        return coefficients[0] + 0.0 * offset  # NaN stays NaN
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * offset + coefficient
    return total


def lookups_in(formulas: Iterable[Formula]) -> list[Call]:
    return [part for part in parts(formulas) if isinstance(part.op, Table)]
