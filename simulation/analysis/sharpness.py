"""Whether a law's gains at rest are those that it flies with.

Margins are those of the Jacobian at the equilibrium. A narrow peak or dip of a gain there, such as
`1/(abs(v) + 0.005)`, would buy margins that no real flight has.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.finiteness import Box
from psp_control.psp.formula.loops import kind_of
from psp_control.psp.formula.memory import is_in_a_loop, opened, operators_in
from psp_control.psp.formula.printer import to_text
from psp_control.psp.law import Law
from psp_control.psp.search.sampling import sampled

_NEARBY = 0.01  # of the width of the envelope
_NUDGE = 1e-5  # of that
_POINTS = 32
_MOST_BEND = 0.15  # of the command's change nearby, that its Jacobian may leave unexplained


def is_sharp_at_equilibrium(law: Law, at_rest: Mapping[str, float], box: Box) -> bool:
    """`at_rest` has the inputs there. Integrals and last commands stay in mid-range."""
    centre: dict[str, Any] = {name: at_rest.get(name, sum(box[name]) / 2) for name in box}
    moving = [name for name in box if name in at_rest]
    for operator in operators_in(law.formulas):
        if kind_of(operator) != "integral" and not is_in_a_loop(operator):
            moving.append(to_text(operator))
            centre[moving[-1]] = float(np.ravel(sampled(operator, centre))[0])
    rng = np.random.default_rng(0)
    shares = np.array([[0.0], [1.0], [-1.0], [_NUDGE], [-_NUDGE]])
    points = centre | {
        name: centre[name] + shares * _NEARBY * np.ptp(box[name]) * rng.uniform(-1, 1, _POINTS)
        for name in moving
    }
    for command in opened(law.formulas)[: len(law.controls)]:
        _, far, back, near, behind = evaluate(command, points) + 0 * shares
        change = far - back
        if np.linalg.norm(change - (near - behind) / _NUDGE) > _MOST_BEND * np.linalg.norm(change):
            return True
    return False
