"""The first wide law of an island: which products it has, and their first gains."""

import itertools
from collections.abc import Sequence

import numpy as np

from psp_control.psp.search.context import Context
from psp_control.psp.search.sampling import sampled
from psp_control.psp.search.wide.polynomial import Product, Term, states_of
from psp_control.psp.search.wide.tuning import WideLaw

_MOST_GAINS = 180  # that CMA-ES tunes within the work of the first stages


def first_terms(context: Context, number: int) -> list[Term]:
    """All products of two signals. The first island has the inputs alone, and the others choose."""
    signals, rng = context.objective.signals, context.rng
    chosen = [k for k, signal in enumerate(signals) if not signal.group]
    groups = rng.permutation(sorted({signal.group for signal in signals} - {0}))
    for group in groups.tolist() if number else ():
        wider = chosen + [k for k, signal in enumerate(signals) if signal.group == group]
        if len(_terms(context, wider)) <= _MOST_GAINS:
            chosen = wider
    terms = _terms(context, sorted(chosen))
    # With too many inputs the linear law stays whole, beside a random choice of the products.
    products = [k for k, term in enumerate(terms) if len(term.product) > 1]
    surplus = set(rng.permutation(products)[: max(0, len(terms) - _MOST_GAINS)].tolist())
    return [term for k, term in enumerate(terms) if k not in surplus]


def _terms(context: Context, chosen: Sequence[int]) -> list[Term]:
    """With memory, the errors are integrated, and the gain of each given signal adapts by them."""
    signals, memory = context.objective.signals, context.constraints.memory
    products = [p for n in range(3) for p in itertools.combinations_with_replacement(chosen, n)]
    errors = [k for k in chosen if not signals[k].given and not signals[k].group]
    given = [k for k in chosen if signals[k].given]
    adapting: list[tuple[Product, Product]] = [((e,), ()) for e in errors]
    adapting += [(tuple(sorted((e, j))), (k,)) for k in given for j in given for e in errors]
    each = [Term(0, product) for product in products] + [Term(0, *pair) for pair in adapting]
    terms = [t._replace(output=k) for k in range(len(context.objective.outputs)) for t in each]
    states = states_of(terms)
    kept = {states[k] for k in context.rng.permutation(len(states))[:memory]}
    return [t for t in terms if t.carrier is None or (t.output, t.carrier) in kept]


def first_row(law: WideLaw, number: int) -> np.ndarray:
    """Each command in mid-range, or on every other island that of any linear design."""
    objective = law.context.objective
    row = np.array([0.0] * len(law.terms) + [bounds.middle for bounds in objective.free])
    samples = objective.first_samples()[0]
    values = law.values(samples)
    design = objective.starts[0].program.written_out() if objective.starts and number % 2 else None
    for output, usual in enumerate(objective.outputs):
        wanted = np.zeros(values.shape[1])
        wanted += np.nan_to_num(sampled(design[output], samples)) if design else usual.middle
        own = [
            k
            for k, term in enumerate(law.terms)
            if (term.output, term.carrier) == (output, None) and len(term.product) <= bool(design)
        ]
        row[own] = np.linalg.lstsq(values[own].T, wanted, rcond=1e-8)[0]
    return row
