"""A plant's rates without what jumps at its rest point, as dry friction does."""

import numpy as np

from psp_control.psp.formula.nodes import Call, Const, Formula, call, is_condition
from psp_control.simulation.structure.jacobian import jacobian
from psp_control.simulation.structure.structure import Structure

_ON_IT = 1e-7  # of a formula's typical change: what a solver leaves of an exact zero


def without_jumps(plant: Structure, point: np.ndarray, sizes: np.ndarray) -> list[Formula]:
    """sign(v) at v = 0 counts as 0, and a `where` that jumps here as the mean of its branches."""

    def vanishes(formula: Formula) -> bool:
        function = plant.function([formula])
        return bool(
            abs(function(point)) <= _ON_IT * (abs(jacobian(function, point, sizes)) @ sizes)
        )

    def smooth(node: Formula) -> Formula:
        if not isinstance(node, Call):
            return node
        args = list(map(smooth, node.args))
        if node.op == "sign" and plant.read_by(args).any() and vanishes(args[0]):
            return Const(0.0)
        is_switch = node.op == "where" and is_condition(args[0]) and switches(args[0])
        if is_switch and not vanishes(call("-", *args[1:])):
            return call("/", call("+", *args[1:]), 2)
        return call(node.op, *args)

    def switches(condition: Formula) -> bool:
        beside = plant.function([condition])(plant.samples(point, _ON_IT * sizes))
        return bool(np.ptp(beside) > 0)

    return list(map(smooth, plant.rate_formulas))
