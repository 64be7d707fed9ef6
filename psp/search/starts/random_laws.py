"""Random first laws: decoded particles, with an offset and a gain around each."""

import numpy as np

from psp_control.psp.formula.nodes import Const, Formula, call, constants_of
from psp_control.psp.formula.program import Program
from psp_control.psp.formula.simplify import simplify
from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.context import Context
from psp_control.psp.search.evaluator import EDIT_WORK
from psp_control.psp.search.objective import Cases, Objective, Range, Reference, Samples
from psp_control.psp.search.sampling import sampled, typical
from psp_control.psp.search.starts.start import Proposal, Start
from psp_control.psp.search.variation.vocabulary import SHORT_PART_TOKENS, Vocabulary

_STRUCTURES, _DRAWS, _CASES = 3, 32, 8  # for one law; sets of constants for each; cases for each
_MOST_PARTS, _NODES_OF_A_PART = 3, 8  # the latter about, with its gain
_GAINS = (0.03, 5.0)  # in half ranges of the output
_DIRECTION_CHANCE = 0.4  # that an angle starts as the atan2 of two sums
_WORK = 0.18  # that a population gives to random laws
_IMITATION_WORK = 0.9
_BLIND_SHARE = 0.8
_PAST_THE_BOUNDS = 1.1  # so that some first laws start saturated

_Family = tuple[Formula, list[np.ndarray | float]]  # a structure, and its constants in each draw


def random_law(context: Context, cases: Cases) -> Candidate:
    """The best of a few random structures, each with many random offsets and gains."""
    few = cases._replace(many=min(cases.many, _CASES))
    drawn = [_drawn(context, few) for _ in range(_STRUCTURES)]
    return min(drawn, key=lambda pair: pair[1])[0]


def _drawn(context: Context, cases: Cases) -> tuple[Candidate, float]:
    objective = context.objective
    formulas, columns = [], []
    for usual, samples in zip(objective.outputs, objective.first_samples(), strict=True):
        formula, constants = (
            _weighed(context, _terms(context, samples), usual)
            if usual.evolves
            else _constant(context, usual)
        )
        formulas.append(formula)
        columns += constants
    columns += [r.middle + r.half * context.rng.uniform(-1, 1, _DRAWS) for r in objective.free]
    context.evaluator.work += 2 * EDIT_WORK * len(formulas)
    rows = np.column_stack(np.broadcast_arrays(*columns))
    merits = context.evaluator.prepare(Program.of(formulas)).merits(rows, cases)
    return Candidate.of(formulas).with_row(rows[np.argmin(merits)]).simplified(), merits.min()


def _constant(context: Context, usual: Range) -> _Family:
    bounds = context.constraints.time_constants if usual.positive else _GAINS
    sizes = np.array([context.log_uniform(bounds) for _ in range(_DRAWS)])
    if usual.positive:
        return Const(sizes[0]), [sizes]
    return Const(0.0), [usual.half * sizes * context.rng.normal(size=_DRAWS)]


def _terms(context: Context, samples: Samples) -> list[Formula]:
    objective = context.objective
    vocabulary, found = Vocabulary(context, samples, objective.first_envelope()), []
    fitting = context.constraints.max_size // (_NODES_OF_A_PART * len(objective.outputs))
    for _ in range(context.rng.integers(1 + min(_MOST_PARTS, fitting))):
        term = vocabulary.drawn(SHORT_PART_TOKENS)
        scale = typical(sampled(term, samples))
        if scale > 0 and np.isfinite(constants_of(term)).all():
            found.append(simplify(call("*", 1 / scale, term)))
    return [t for i, t in enumerate(found) if not context.constraints.forbidden_in(found[: i + 1])]


def _weighed(context: Context, terms: list[Formula], usual: Range) -> _Family:
    """A sum of the terms, or for an angle sometimes the direction of two sums."""
    rng = context.rng

    def mixed(parts: list[Formula], offsets: np.ndarray, scales: np.ndarray) -> _Family:
        total: Formula = Const(0.0)
        constants: list[np.ndarray | float] = [offsets]
        for part in parts:
            total = call("+", total, call("*", 0.0, part))
            constants += [scales * rng.normal(size=_DRAWS), *constants_of(part)]
        return total, constants

    gains = np.array([context.log_uniform(_GAINS) for _ in range(_DRAWS)])
    may_point = usual.wraps and len(terms) > 1 and context.constraints.allows("atan2")
    if may_point and rng.random() < _DIRECTION_CHANCE:
        (y, in_y), (x, in_x) = (
            mixed(side, rng.normal(size=_DRAWS), gains) for side in (terms[1:], terms[:1])
        )
        return call("*", 0.0, call("atan2", y, x)), [usual.half / np.pi, *in_y, *in_x]
    offsets = usual.middle + usual.half * _PAST_THE_BOUNDS * rng.uniform(-1, 1, _DRAWS)
    return mixed(terms, offsets, gains * usual.half)


def _propose(context: Context, cases: Cases, reference: Reference) -> Proposal:
    return Proposal(random_law(context, cases))


def _always(objective: Objective, reference: Reference | None) -> float:
    return 1.0


def _chance_to_imitate(objective: Objective, reference: Reference | None) -> float:
    """Under disturbance a law needs feedback, which a lone ideal run does not teach."""
    if not (reference and reference.run):
        return 0.0
    if reference.demonstrations:
        return 0.0 if objective.random else 1.2
    return 0.0 if objective.random and objective.sketches else 4.0


def _chance_to_go_blind(objective: Objective, reference: Reference | None) -> float:
    """As often as all others together, where nothing shows the way under disturbance."""
    guided = reference is None or reference.demonstrations or objective.starts or objective.sketches
    return 0.0 if guided or not objective.random else 1 + _chance_to_imitate(objective, reference)


RANDOM = Start("random", _always, _propose, _WORK)
IMITATION = Start("imitation", _chance_to_imitate, _propose, _WORK, _IMITATION_WORK)
BLIND = Start("blind", _chance_to_go_blind, _propose, _WORK, blind_share=_BLIND_SHARE)
