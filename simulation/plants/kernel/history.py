"""Dead time on lanes: keep each delayed signal's past, and recall it.

A step leaves a piece of the signal in a ring: the parabola with its two ends and its mean. Seen
through a delay, a step covers the end of an older piece and, after a break, the start of a newer.
"""

import math

from psp_control.psp.formula import vector_math as vm
from psp_control.psp.formula.bytecode import LANES
from psp_control.psp.formula.lanes import Lanes, select, to_real
from psp_control.simulation.plants.kernel.layout import PIECE
from psp_control.simulation.plants.kernel.workspace import Workspace

_ROUNDING = 1e-9  # steps; a delay this near to a whole number of them is one


def signals(w: Workspace, values: dict[str, Lanes]) -> list[Lanes]:
    """What goes into each delay, at a point."""
    calm, felt = w.evaluator(values), w.evaluator(w.felt(values))
    return [(felt if line.felt else calm)(line.signal) for line in w.model.delays.values()]


def start(w: Workspace) -> None:
    evaluate = w.evaluator(w.values("now"))
    for k, line in enumerate(w.model.delays.values()):
        steps = vm.maximum(evaluate(line.time) / w.longest_step, w.block.lanes(0.0))
        w["whole_lag", k] = whole = vm.floor(steps + _ROUNDING)
        w["part_lag", k] = select(steps - whole < _ROUNDING, 0.0, steps - whole) * w.longest_step
        w["prehistory", k] = evaluate(line.before)
    _recall(w, w.block.lanes(0.0), w.flying)


def advance(w: Workspace, onward: Lanes) -> None:
    """Keep the step just taken, and recall what the next one needs."""
    steps = to_real(w.counter)
    for k in range(len(w.model.delays)):
        first, last, mean = w["entering", k], w["leaving", k], w["area", k] / w.longest_step
        for j, value in enumerate((first, last, 6.0 * mean - 3.0 * (first + last))):
            w.block.store_at(_offset(w, k, steps - 1.0) + j * LANES, value)
    _recall(w, steps, onward)


def foresee(w: Workspace, lanes: Lanes) -> None:
    """A delay shorter than a step reads the step itself, taken to go on as the last did."""
    for k in range(len(w.model.delays)):
        short = lanes & (w["whole_lag", k] == 0.0)
        with w.block.if_any(short):
            present = signals(w, w.values("now"))[k]
            change = w["older", PIECE * k + 1] - w["older", PIECE * k]
            for j, value in enumerate((present, present + change, 0.0)):
                w.update(("newer", PIECE * k + j), short, value)


def _recall(w: Workspace, steps: Lanes, lanes: Lanes) -> None:
    for k in range(len(w.model.delays)):
        w.update(("break", k), lanes, w["now", 0] + w["part_lag", k])
        for group, back in (("older", w["whole_lag", k] + 1.0), ("newer", w["whole_lag", k])):
            early, kept = back > steps, back <= w.setting("ring")
            offset = _offset(w, k, select(kept & ~early, steps - back, 0.0))
            for j, before in enumerate([w["prehistory", k]] * 2 + [w.block.lanes(0.0)]):
                value = select(kept, w.block.gather(offset + j * LANES), math.nan)
                w.update((group, PIECE * k + j), lanes, select(early, before, value))
    foresee(w, lanes)


def _offset(w: Workspace, k: int, step: Lanes) -> Lanes:
    """Of a step's piece in the workspace. The ring's length is a power of two."""
    slot = step - w.setting("ring") * vm.floor(step / w.setting("ring"))
    row = to_real(w.option("first_history")) + (slot * len(w.model.delays) + k) * PIECE
    return row * LANES
