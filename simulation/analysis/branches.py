"""The branches of a law that begin so near to its equilibrium that any disturbance reaches them.

A law could otherwise show the margins of one branch at rest, and fly with another.
"""

from collections.abc import Mapping

import numpy as np

from psp_control.psp.formula.nodes import Call, Formula, call, parts
from psp_control.simulation.analysis.closed_loop import ClosedLoop
from psp_control.simulation.analysis.linearisation import Sides
from psp_control.simulation.structure.point_function import PointFunction

_BESIDE = 0.01  # sizes, or less where that would use up half a target's tolerance
_AT_REST = 1e-6  # sizes; a border within this is a kink or a jump at the equilibrium itself


class Branches:
    def __init__(self, loop: ClosedLoop) -> None:
        self._loop = loop
        tests = [test for part in parts(loop.formulas) for test in _tests(part)]
        self._tests = PointFunction(loop.problem, tests, list(loop.states)) if tests else None

    def _points(self, equilibrium: np.ndarray, parameters: Mapping[str, float]) -> np.ndarray:
        """One in each such branch, as rows."""
        loop = self._loop
        if self._tests is None:
            return np.empty((0, len(equilibrium)))
        values, own = {**loop.free, **parameters}, loop.own
        share = min(_BESIDE, loop.plant.tolerated(equilibrium[:own], loop.sizes[:own]) / 2)
        shifts = np.hstack([np.diag(loop.sizes), -np.diag(loop.sizes)])
        near, far = (
            self._tests(equilibrium[:, None] + x * shifts, free=values) for x in (_AT_REST, share)
        )
        steady = np.ptp(near, axis=1) == 0
        changed = (far != near)[steady].T
        found = {row.tobytes(): k for k, row in enumerate(changed) if row.any()}
        return equilibrium + share * shifts.T[list(found.values())]

    def loops(
        self, equilibrium: np.ndarray, parameters: Mapping[str, float], own: Sides
    ) -> list[Sides]:
        """Those unlike its `own`. One that stands still, as if saturated, tells nothing."""
        with np.errstate(all="ignore"):
            found = [
                self._loop.at(x, parameters=parameters)
                for x in self._points(equilibrium, parameters)
            ]
            return [s for s in found if (s.stable() or s.grows) and not s.is_like(own)]


def _tests(part: Call) -> list[Formula]:
    """Formulas that are constant on each branch of the part."""
    first, *others = part.args
    if part.op == "where":
        return [first]
    if part.op in ("abs", "sign"):
        return [call("sign", first)]
    if part.op in ("min", "max", "clip"):
        return [call("sign", call("-", first, other)) for other in others]
    return [part] if part.op == "floor" else []
