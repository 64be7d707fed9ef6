"""A plant's rates without what jumps at its equilibrium, as dry friction does."""

import numpy as np

from psp_control.psp.formula.nodes import Call, Const, Formula, call, is_condition, parts, replaced
from psp_control.simulation.structure.jacobian import jacobian
from psp_control.simulation.structure.structure import Structure

_ON_IT = 1e-7  # of a formula's typical change: what a solver leaves of an exact zero


def without_jumps(plant: Structure, point: np.ndarray, sizes: np.ndarray) -> list[Formula]:
    """A sign or a `where` that makes a rate jump here counts as the mean of its two sides."""

    def vanishes(formula: Formula) -> bool:
        function = plant.function([formula])
        change = abs(jacobian(function, point, sizes)) @ sizes
        return bool(abs(function(point)) <= _ON_IT * change)

    def sides_of(part: Call) -> tuple[Formula, ...]:
        first, *others = part.args
        if part.op == "sign" and plant.read_by([first]).any() and vanishes(first):
            return Const(1.0), Const(-1.0)
        if part.op == "where" and is_condition(first):
            beside = plant.function([first])(plant.samples(point, _ON_IT * sizes))
            return tuple(others) if np.ptp(beside) > 0 else ()
        return ()

    def smooth(rate: Formula) -> Formula:
        for part in parts([rate])[::-1]:  # the outer ones first, which leaves the inner as they are
            sides = sides_of(part)
            if sides and not vanishes(call("-", *[replaced(rate, part, side) for side in sides])):
                rate = replaced(rate, part, call("/", call("+", *sides), 2))
        return rate

    return list(map(smooth, plant.rate_formulas))
