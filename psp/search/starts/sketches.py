"""First laws from sketches. A swarm chooses their terms, thresholds and gains all at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.context import Context
from psp_control.psp.search.evaluator import EDIT_WORK
from psp_control.psp.search.objective import Cases, Objective, Reference
from psp_control.psp.search.particles.swarm import Swarm
from psp_control.psp.search.sketch import Sketch
from psp_control.psp.search.starts.random_laws import random_law
from psp_control.psp.search.starts.start import Proposal, Start

_CHANCE, _BESIDE_FITS = 4.0, 1.5  # fits vary more, so they need more tries
_RIVALS = 3  # sketches that race for a few moves, after which the best goes on
_SIZE_SCALE = 10.0  # nodes; a sketch that is so much longer is drawn e times less often
_PARTICLES, _INERTIA = 40, 0.6
_OVERSIZE = 0.05  # of the merit, for each node beyond the limit


class _Stage(NamedTuple):
    cases: int
    work: float  # the swarm moves for this long
    least_moves: int
    most_moves: int


_RACE, _FINAL = _Stage(6, 0.08, 6, 15), _Stage(16, 0.35, 10, 50)


def _chance(objective: Objective, reference: Reference | None) -> float:
    if not objective.sketches:
        return 0.0
    # One undisturbed run needs far shorter laws, so fits to the optimum get the first chance.
    untried = reference is None or (reference.run and not reference.setbacks)
    if untried and not (objective.random or objective.starts):
        return 0.0
    return _BESIDE_FITS if reference and reference.demonstrations else _CHANCE


def _best_of_some(context: Context, cases: Cases, reference: Reference) -> Proposal:
    sketches = context.objective.sketches
    sizes = np.array([sketch.size_with() for sketch in sketches])
    chances = np.exp((sizes.min() - sizes) / _SIZE_SCALE)
    drawn = context.rng.choice(len(sketches), _RIVALS, p=chances / chances.sum())
    with context.evaluator.unhurried():
        law = swarmed(context, [sketches[place] for place in drawn], cases)
    if law.size > context.constraints.largest:
        return Proposal(random_law(context, cases))
    return Proposal(law, context.evaluator.inspect(law, stride=cases.stride).envelope)


def swarmed(context: Context, sketches: Sequence[Sketch], cases: Cases) -> Candidate:
    """The best that a swarm makes of the most promising of them."""
    rivals = [_SketchSwarm(context, sketch) for sketch in sketches]
    best = min(rivals, key=lambda rival: rival.fly(cases, _RACE))
    best.fly(cases, _FINAL)
    return best.leader()


class _SketchSwarm:
    """A particle has a component for each slot, and then for each free parameter."""

    def __init__(self, context: Context, sketch: Sketch) -> None:
        self.context, self.sketch = context, sketch
        program, self.sources = sketch.runnable()
        self.prepared, self.least = context.evaluator.prepare(program), sketch.size_with()
        optional = [name for name, slot in sketch.slots.items() if slot.optional]
        self.nodes = {name: sketch.size_with(name) - self.least for name in optional}
        context.evaluator.work += 2 * EDIT_WORK * (1 + len(optional))
        components = len(sketch.slots) + len(context.objective.free)
        self.swarm = Swarm.scattered(_PARTICLES, components, context.rng)

    def fly(self, cases: Cases, stage: _Stage) -> float:
        """It gives the best merit."""
        swarm, evaluator = self.swarm, self.context.evaluator
        cases, until = (
            cases._replace(many=min(cases.many, stage.cases)),
            evaluator.work + stage.work,
        )
        swarm.best_scores = self._merits(swarm.best_positions, cases)
        for move in range(stage.most_moves):
            if evaluator.overdue or (move >= stage.least_moves and evaluator.work >= until):
                break
            self.context.move(swarm, _INERTIA)
            swarm.tell(self._merits(swarm.positions, cases))
        return float(swarm.best_scores.min())

    def leader(self) -> Candidate:
        numbers, free = self._decoded(self.swarm.leader[None])
        chosen = {name: float(values[0]) for name, values in numbers.items()}
        return Candidate.of(self.sketch.filled(chosen), [float(values[0]) for values in free])

    def _decoded(self, positions: np.ndarray) -> tuple[dict[str, np.ndarray], list[np.ndarray]]:
        places, free = iter(positions.T), self.context.objective.free
        numbers = {name: slot.at(next(places)) for name, slot in self.sketch.slots.items()}
        return numbers, [r.middle + r.half * (2 * next(places) - 1) for r in free]

    def _merits(self, positions: np.ndarray, cases: Cases) -> np.ndarray:
        (numbers, free), context = self._decoded(positions), self.context
        columns = [numbers[own] if isinstance(own, str) else own for own in self.sources]
        found = self.prepared.merits(np.column_stack(np.broadcast_arrays(*columns, *free)), cases)
        sizes = self.least + sum(more * (numbers[name] != 0) for name, more in self.nodes.items())
        beyond = np.maximum(sizes - max(self.least, context.constraints.max_size), 0)
        scale = np.nan_to_num(abs(found - context.objective.ranking.origin), posinf=0.0)
        return found + _OVERSIZE * beyond * scale


SKETCH = Start("sketch", _chance, _best_of_some)
