"""Add to a wide law: a swarm looks for parts that pay as a factor of the products that it has."""

from collections.abc import Iterator, Sequence

import numpy as np

from psp_control.psp.formula.nodes import Call, Const, Formula, call, size, whole_exponent
from psp_control.psp.formula.simplify import simplify
from psp_control.psp.search.evaluator import EDIT_WORK
from psp_control.psp.search.objective import Cases, Samples
from psp_control.psp.search.particles.swarm import Swarm
from psp_control.psp.search.variation.vocabulary import SHORT_PART_TOKENS, Vocabulary
from psp_control.psp.search.wide.polynomial import Product, Term
from psp_control.psp.search.wide.thinning import handed_over
from psp_control.psp.search.wide.tuning import WideLaw, root_mean_square

_PARTICLES, _MOVES, _INERTIA = 24, 4, 0.7
_CASES = 24
_STEPS = np.array([-0.1, -0.03, 0.03, 0.1])  # of a new term, in half ranges of its command
_MOST_FACTORS = 4
_NEW = 0.02  # of a term, that the others must be unable to imitate
_LEAST_GAIN = 4e-4  # in the loss, for each node
_NODES_OF_A_TERM = 4
_GROWTH = 0.15  # of the terms, at most


def grown(law: WideLaw, row: np.ndarray, samples: Samples) -> tuple[WideLaw, np.ndarray]:
    """The new terms are first judged alone, and then join for as long as fresh flights gain."""
    context, signals, cases = law.context, list(law.signals), law.fresh_cases(_CASES)
    vocabulary = Vocabulary(context, samples, context.objective.first_envelope(), bases=signals)
    sums = [*dict.fromkeys((term.output, term.carrier) for term in law.terms)]
    products: list[Product] = [*dict.fromkeys([(), *(term.product for term in law.terms)])]
    worths: dict[Term, tuple[float, float]] = dict.fromkeys(law.terms, (0.0, 0.0))  # and steps
    swarm = Swarm.scattered(_PARTICLES, 3 + SHORT_PART_TOKENS, context.rng)
    for _ in range(_MOVES):
        proposed = []
        for which, place, *tokens in swarm.positions.tolist():
            factors = list(_factors(simplify(vocabulary.decoded(tokens))))
            signals += [factor for factor in dict.fromkeys(factors) if factor not in signals]
            product = products[_index(place, products)] + tuple(map(signals.index, factors))
            output, carrier = sums[_index(which, sums)]
            proposed.append(Term(output, tuple(sorted(product)), carrier))
        context.evaluator.work += EDIT_WORK * _PARTICLES
        fresh = [
            t
            for t in dict.fromkeys(proposed)
            if t not in worths and len(t.product) <= _MOST_FACTORS
        ]
        fresh = [t for t in fresh if _is_allowed(law, signals, [t])]
        worths |= _tried(
            law.with_terms(signals, law.terms + fresh), row, samples, cases, len(fresh)
        )
        swarm.tell(-np.array([worths.get(term, (0.0,))[0] for term in proposed]))
        context.move(swarm, _INERTIA)
    best = sorted((t for t in worths if worths[t][0] > _LEAST_GAIN), key=lambda t: -worths[t][0])
    best = best[: max(2, int(_GROWTH * len(law.terms)))]
    while not _is_allowed(law, signals, best) and best:
        best.pop()
    wider = law.with_terms(signals, law.terms + best)
    start, directions = _directions(wider, row, samples, len(best))
    steps = np.array([worths[term][1] for term in best]).reshape(-1, 1)
    rows = start + np.cumsum(np.vstack([0 * start, steps * directions]), axis=0)
    count = int(np.argmin(wider.losses(rows, law.fresh_cases(4 * _CASES))))
    unused = range(len(law.terms) + count, len(wider.terms))
    return law.with_terms(signals, law.terms + best[:count]), np.delete(rows[count], list(unused))


def _tried(
    law: WideLaw, row: np.ndarray, samples: Samples, cases: Cases, new: int
) -> dict[Term, tuple[float, float]]:
    """For each of the last terms, its gain for a node, and the step that gives it."""
    if not new:
        return {}
    start, directions = _directions(law, row, samples, new)
    rows = start + (directions[:, None] * _STEPS[:, None]).reshape(-1, len(start))
    before, *after = law.losses(np.vstack([start, rows]), cases)
    known = {k for term in law.terms[:-new] for k in term.product}
    found = {}
    for term, losses in zip(law.terms[-new:], np.reshape(after, (new, -1)), strict=True):
        nodes = sum(1 if k in known else size(law.signals[k]) for k in term.product)
        found[term] = (before - losses.min()) / (_NODES_OF_A_TERM + nodes), _STEPS[losses.argmin()]
    return found


def _directions(
    law: WideLaw, row: np.ndarray, samples: Samples, new: int
) -> tuple[np.ndarray, np.ndarray]:
    """The row with gains of 0 for the last terms, and for each the part that no old term gives."""
    count, values = len(law.terms), law.values(samples)
    start = np.insert(row, count - new, np.zeros(new))
    directions, fresh = np.eye(len(start))[count - new : count], list(range(count - new, count))
    for direction, place in zip(directions, fresh, strict=True):
        direction -= handed_over(law, values, direction, fresh)
        left, whole = root_mean_square(direction[:count] @ values), root_mean_square(values[place])
        half = law.sums[law.terms[place].output].half
        direction *= half / left if left > _NEW * whole else 0.0
    return start, directions


def _is_allowed(law: WideLaw, signals: Sequence[Formula], new: Sequence[Term]) -> bool:
    limits = law.context.constraints
    if limits.functions is None and not limits.memory:
        return True
    return not limits.forbidden_in(law.formulas(signals, [*law.terms, *new]))


def _factors(part: Formula) -> Iterator[Formula]:
    if not isinstance(part, Call):
        yield from [part] * (not isinstance(part, Const))
    elif part.op in ("*", "neg"):
        yield from (factor for arg in part.args for factor in _factors(arg))
    elif part.op == "/":
        yield from [*_factors(part.args[0]), call("/", 1, part.args[1])]
    elif (exponent := whole_exponent(part) or 0) > 0:
        yield from list(_factors(part.args[0])) * exponent
    else:
        yield part


def _index(place: float, items: Sequence[object]) -> int:
    return min(int(place * len(items)), len(items) - 1)
