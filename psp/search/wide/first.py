"""The first wide law of an island: which products it has, and their first gains."""

import itertools
from collections.abc import Sequence

import numpy as np

from psp_control.psp.formula.memory import state_count
from psp_control.psp.search.context import Context
from psp_control.psp.search.sampling import sampled
from psp_control.psp.search.wide.polynomial import Product, Term, states_of, sums_for
from psp_control.psp.search.wide.symmetry import symmetric
from psp_control.psp.search.wide.tuning import WideLaw

_MOST_GAINS = 180  # that CMA-ES tunes within the work of the first stages
_FEW_GAINS, _MOST_DEGREE = 30, 3  # the same where every case is dear
_SPARE_STATES = 2  # beyond the limit on memory, until flights have shown which are of use
_DITHER = 0.05  # of a command's half range, at first
_GROUP_CHANCE = 0.35  # that an island takes a group of signals
_MOST_GROUPS = 3  # that it takes


def first_terms(context: Context, number: int) -> list[Term]:
    """All products of two signals. The first island has the inputs alone, and the others choose."""
    signals, rng = context.objective.signals, context.rng
    chosen = [k for k, signal in enumerate(signals) if not signal.group]
    groups = sorted({signal.group for signal in signals} - {0})
    # Each group has an island that surely takes it, if there are enough of those.
    wanted = [groups[(number - 1) % len(groups)]] if number and groups else []
    others = [g for g in rng.permutation(groups).tolist() if wanted and g not in wanted]
    wanted += [group for group in others if rng.random() < _GROUP_CHANCE]
    for place, group in enumerate(wanted[:_MOST_GROUPS]):
        wider = chosen + [k for k, signal in enumerate(signals) if signal.group == group]
        if not place or len(_terms(context, wider)) <= _MOST_GAINS:
            chosen = wider
    terms = _terms(context, sorted(chosen))
    # With too many inputs the linear law stays whole, beside a random choice of the products.
    products = [k for k, term in enumerate(terms) if len(term.product) > 1]
    surplus = set(rng.permutation(products)[: max(0, len(terms) - _MOST_GAINS)].tolist())
    return [term for k, term in enumerate(terms) if k not in surplus]


def frugal_terms(context: Context, number: int) -> list[Term]:
    """Linear on every other line, and else all products up to the highest degree that is few."""
    signals = context.objective.signals
    groups = context.rng.permutation(sorted({signal.group for signal in signals} - {0})).tolist()
    chosen = [k for k, signal in enumerate(signals) if signal.group in (0, *groups[:number])]
    for degree in (
        range(_MOST_DEGREE, 1, -1) if number % 2 and context.constraints.allows("*") else ()
    ):
        if len(terms := _terms(context, chosen, degree)) <= _FEW_GAINS:
            return terms
    return _terms(context, chosen, 1)


def _terms(context: Context, chosen: Sequence[int], degree: int = 2) -> list[Term]:
    """With memory, a command's offset and the gain of each signal may adapt."""
    signals, memory = context.objective.signals, context.constraints.memory
    products = [
        p for n in range(degree + 1) for p in itertools.combinations_with_replacement(chosen, n)
    ]
    inputs = [k for k in chosen if not signals[k].group]
    errors = [k for k in chosen if not signals[k].given]
    given = [k for k in chosen if signals[k].given]
    adapting: list[tuple[Product, Product]] = [((k,), ()) for k in inputs]
    # An error times an oscillation is a demodulator, and times the carrier itself a gradient.
    adapting += [
        (_of(e, j), k) for k in [(), *((j,) for j in given)] for j in given for e in errors
    ]
    adapting += [(_of(e, k), (k,)) for k in inputs for e in inputs]
    each = [Term(0, product) for product in products]
    each += [
        Term(0, *pair)
        for pair in dict.fromkeys(adapting)
        if degree > 1 or pair in adapting[: len(inputs)]
    ]
    terms = [
        t._replace(output=k) for k in range(len(sums_for(context.objective.outputs))) for t in each
    ]
    terms = symmetric(context, [signal.formula for signal in signals], terms)
    states, filters = states_of(terms), state_count([signals[k].formula for k in chosen])
    room = max(0, memory + _SPARE_STATES - filters) if memory else 0
    drawn = [states[k] for k in context.rng.permutation(len(states))]
    kept = sorted(drawn, key=lambda state: state[1] != ())[:room]  # offsets come first
    return [t for t in terms if t.carrier is None or (t.output, t.carrier) in kept]


def _of(*signals: int) -> Product:
    return tuple(sorted(signals))


def first_row(law: WideLaw, number: int) -> np.ndarray:
    """Each command in mid-range, or on every other island that of any linear design."""
    objective = law.context.objective
    row = np.array([0.0] * len(law.terms) + [bounds.middle for bounds in objective.free])
    samples = objective.first_samples()[0]
    values = law.values(samples)
    design = objective.starts[0].program.written_out() if objective.starts and number % 2 else None
    design = design if len(law.sums) == len(objective.outputs) else None
    for output, usual in enumerate(law.sums):
        wanted = np.zeros(values.shape[1])
        wanted += np.nan_to_num(sampled(design[output], samples)) if design else usual.middle
        own = [
            k
            for k, term in enumerate(law.terms)
            if (term.output, term.carrier) == (output, None) and len(term.product) <= bool(design)
        ]
        row[own] = np.linalg.lstsq(values[own].T, wanted, rcond=1e-8)[0]
    for place, (output, product, carrier) in enumerate(law.terms):
        if carrier is None and len(product) == 1 and objective.signals[product[0]].shakes:
            row[place] = _DITHER * law.sums[output].half
    return row
