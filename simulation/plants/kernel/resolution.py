"""Whether RK4 resolved a step, judged from its own four slopes.

A state's bend is h |k1 - k2 - k3 + k4|, about h^3/4 times its third derivative. A large one shows a
blow-up or a mode that is too fast. A small one is enough where a divisor changes its sign.
"""

import operator
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce

from psp_control.psp.formula.lanes import Lanes, fma, select
from psp_control.simulation.plants.kernel.judging import before_sample
from psp_control.simulation.plants.kernel.poles import crosses_zero, jumps_pole
from psp_control.simulation.plants.kernel.workspace import Workspace

# The most that a state's bend, h |k1 - k2 - k3 + k4|, may be, in sizes of that state.
# A lag at RK4's limit of stability, driven from one end of its range to the other, comes to 19.
_MOST_BEND = 20.0
# Of a state's present value, the share that adds to its size. A mode that RK4 makes unstable bends
# by 9.6 times its value or more, and has to outgrow the bound.
_PRESENT_SHARE = 0.2
_MOST_BEND_IN_DOUBT = 0.1  # in a part of an unresolved step, flown to look for the event
_MOST_BEND_AT_POLE = 1e-3  # where a divisor changes sign; sin(x)/x passes, and 1/x does not


_Points = Sequence[Mapping[str, Lanes]]


def set_suspicion(w: Workspace) -> None:
    """Once a flight: the bends of the slopes below which no step can be unresolved."""
    sizes = [w.setting(f"size{j}") for j in range(1, len(w.model.signals))]
    w.fill("suspect", [size * _MOST_BEND_AT_POLE / w.longest_step for size in sizes])


def mark_unresolved(
    w: Workspace, h: Lanes, bends: Mapping[int, Lanes], stages: _Points, slopes: Sequence[Lanes]
) -> None:
    """`bends` are k1 - k2 - k3 + k4 by column. The first of `stages` has these `slopes`."""
    w["unresolved"] = 0.0
    start, end = stages[0], before_sample(w)
    suspect = (abs(bend) > w["suspect", j - 1] for j, bend in bends.items())
    with w.block.if_any(_any(w, suspect) | crosses_zero(w, start, end)):
        most = select(w["doubted"] > 0.0, _MOST_BEND_IN_DOUBT, _MOST_BEND)
        most = select(_at_pole(w, [*stages, end]), _MOST_BEND_AT_POLE, most)
        sizes = {j: fma(_PRESENT_SHARE, abs(w["now", j]), w.setting(f"size{j}")) for j in bends}
        bent = _any(w, (abs(h * bend) > sizes[j] * most for j, bend in bends.items()))
        w["unresolved"] = select(bent | jumps_pole(w, start, end, slopes), 1.0, 0.0)


def _at_pole(w: Workspace, points: _Points) -> Lanes:
    first, *later = (w.evaluator(w.felt(point)) for point in points)
    return _any(w, (first(d) * at(d) < 0.0 for d in w.model.divisors for at in later))


def _any(w: Workspace, conditions: Iterable[Lanes]) -> Lanes:
    return reduce(operator.or_, conditions, w.block.lanes(False))
