"""Write a linear design as an engineer would: a resting command, and gains times errors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.nodes import Const, Formula, Name, call
from psp_control.simulation.baseline.feedforward import following
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.regulation import Regulation

DIGITS = 5
_NEGLIGIBLE_SLOPE = 1e-4  # of a size, for a reference that doubles; less is rounding


class Gain(NamedTuple):
    factor: float
    schedule: Formula | None = None  # that it is multiplied by


def significant(value: float, digits: int = DIGITS) -> float:
    return float(f"{value:.{digits}g}")


class Writer:
    """The resting values follow the references, such as a set-point that the law reads."""

    def __init__(self, problem: Problem, regulation: Regulation) -> None:
        self.regulation, self.following = regulation, following(problem)

    def error(self, name: str, size: float) -> Formula:
        slopes = {r: -along.inputs[name] for r, along in self.following.items()}
        return self._at_rest(Name(name), -self.regulation.inputs[name], slopes, size) or Name(name)

    def command(
        self, number: int, resting: float, size: float, terms: Sequence[tuple[Gain, Formula]]
    ) -> Formula:
        slopes = {r: along.controls[number] for r, along in self.following.items()}
        formula = self._at_rest(None, resting, slopes, size)
        for gain, term in terms:
            formula = plus(formula, significant(gain.factor), gain.schedule, term)
        return formula or Const(0.0)

    def _at_rest(
        self, total: Formula | None, value: float, slopes: dict[str, float], size: float
    ) -> Formula | None:
        """`total` plus a resting value, which follows the references by these slopes."""
        for reference, slope in slopes.items():
            usual = self.regulation.inputs[reference]
            if abs(slope) * (abs(usual) or 1.0) > _NEGLIGIBLE_SLOPE * size:
                slope = significant(slope)
                total, value = plus(total, slope, Name(reference)), value - slope * usual
        return plus(total, _rounded(value, size)) if _rounded(value, size) else total


def _rounded(value: float, size: float) -> float:
    """To the digits that matter beside a typical change of this size."""
    return round(float(value), DIGITS - int(np.floor(np.log10(size))))


def plus(total: Formula | None, factor: float, *terms: Formula | None) -> Formula:
    """total + factor*terms, with a minus in place of a negative factor."""
    if total is not None and factor == 0:
        return total
    shown, others = factor if total is None else abs(factor), [t for t in terms if t is not None]
    product: Formula = Const(shown)
    if others and abs(shown) == 1:
        product = others.pop(0) if shown == 1 else call("neg", others.pop(0))
    for other in others:
        product = call("*", product, other)
    return product if total is None else call("+" if factor > 0 else "-", total, product)
