"""First laws from sketches. A swarm chooses their terms, thresholds and gains all at once."""

import numpy as np

from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.context import Context
from psp_control.psp.search.evaluator import EDIT_WORK
from psp_control.psp.search.objective import Cases, Objective, Reference
from psp_control.psp.search.particles.swarm import Swarm
from psp_control.psp.search.sketch import Sketch
from psp_control.psp.search.starts.random_laws import random_law
from psp_control.psp.search.starts.start import Proposal, Start

_CHANCE = 4.0
_PARTICLES, _CASES = 40, 8
_WORK, _MOVES = 0.35, (12, 80)  # the swarm moves for this much work, within these bounds
_INERTIA = 0.6
_OVERSIZE = 0.05  # of the merit, for each node beyond the limit


def _chance(objective: Objective, reference: Reference | None) -> float:
    return _CHANCE if objective.sketches else 0.0


def _some_sketch(context: Context, cases: Cases, reference: Reference) -> Proposal:
    sketch = context.one_of(context.objective.sketches)
    with context.evaluator.unhurried():
        law = swarmed(context, sketch, cases._replace(many=min(cases.many, _CASES)))
    if law.size > context.largest or context.constraints.forbidden_in(law.lines):
        return Proposal(random_law(context, cases))
    return Proposal(law, context.evaluator.inspect(law, stride=cases.stride).envelope)


def swarmed(context: Context, sketch: Sketch, cases: Cases) -> Candidate:
    """A particle has a component for each slot, and then for each free parameter."""
    evaluator, objective = context.evaluator, context.objective
    program, sources = sketch.runnable()
    prepared, least = evaluator.prepare(program), sketch.size_with()
    nodes = {n: sketch.size_with(n) - least for n, slot in sketch.slots.items() if slot.optional}
    evaluator.work += 2 * EDIT_WORK * (1 + len(nodes))

    def decoded(positions: np.ndarray) -> tuple[dict[str, np.ndarray], list[np.ndarray]]:
        places = iter(positions.T)
        numbers = {name: slot.at(next(places)) for name, slot in sketch.slots.items()}
        return numbers, [r.middle + r.half * (2 * next(places) - 1) for r in objective.free]

    def merits(positions: np.ndarray) -> np.ndarray:
        numbers, free = decoded(positions)
        columns = [numbers[source] if isinstance(source, str) else source for source in sources]
        found = prepared.merits(np.column_stack(np.broadcast_arrays(*columns, *free)), cases)
        sizes = least + sum(more * (numbers[name] != 0) for name, more in nodes.items())
        beyond = np.maximum(sizes - max(least, context.constraints.max_size), 0)
        return found + _OVERSIZE * beyond * np.nan_to_num(abs(found - objective.ranking.origin))

    swarm = Swarm.scattered(_PARTICLES, len(sketch.slots) + len(objective.free), context.rng)
    until = evaluator.work + _WORK
    for move in range(_MOVES[1]):
        swarm.tell(merits(swarm.positions))
        if evaluator.overdue or (move >= _MOVES[0] and evaluator.work >= until):
            break
        context.move(swarm, _INERTIA)
    numbers, free = decoded(swarm.leader[None])
    chosen = {name: float(values[0]) for name, values in numbers.items()}
    return Candidate.of(sketch.filled(chosen), [float(values[0]) for values in free])


SKETCH = Start("sketch", _chance, _some_sketch)
