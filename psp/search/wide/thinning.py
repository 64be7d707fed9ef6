"""Drop the terms of a wide law that flights miss least."""

import numpy as np

from psp_control.psp.formula.memory import state_count
from psp_control.psp.search.objective import Samples
from psp_control.psp.search.wide.polynomial import states_of
from psp_control.psp.search.wide.tuning import WideLaw

_CASES = 32  # on which each cut is tried
_RIDGE = 1e-3  # keeps terms that are nearly alike from taking over with huge gains
_MOST_CUT = 0.4  # of the terms at once
_LEAST_CUT = 0.12
_BEARABLE = 0.05  # in the loss; tuning wins most of it back


def within_memory(law: WideLaw, row: np.ndarray) -> tuple[WideLaw, np.ndarray]:
    """Without the integrals and filters that flights miss least, until the rest is allowed."""
    while law.context.constraints.forbidden_in(law.formulas()):
        terms = list(enumerate(law.terms))
        filters = {k for _, t in terms for k in t.product if state_count([law.signals[k]])}
        cuts = [
            [k for k, t in terms if (t.output, t.carrier) == own] for own in states_of(law.terms)
        ]
        cuts += [[k for k, t in terms if signal in t.product] for signal in sorted(filters)]
        if not cuts:
            break
        rows = np.array([np.where(np.isin(range(len(row)), cut), 0.0, row) for cut in cuts])
        cut = cuts[int(np.argmin(law.losses(rows, law.fresh_cases(_CASES))))]
        law, row = _without(law, row, cut)
    return law, row


def thinned(law: WideLaw, row: np.ndarray, samples: Samples) -> tuple[WideLaw, np.ndarray]:
    """A cut term hands its work to those that can do it, where that flies better."""
    values, count, cases = law.values(samples), len(law.terms), law.fresh_cases(_CASES)
    handed = np.array([handed_over(law, values, row, [k]) for k in range(count)])
    plain = np.where(np.eye(count, len(row), dtype=bool), 0.0, row)
    each = law.losses(np.vstack([handed, plain]), cases).reshape(2, count)
    order = np.argsort(each.min(axis=0), kind="stable").tolist()
    least, most = max(1, int(_LEAST_CUT * count)), max(1, int(_MOST_CUT * count))
    counts = np.unique(np.linspace(least, max(least, most), 6).astype(int)).tolist()
    cuts = [order[:number] for number in counts for _ in range(2)]
    rows = [
        handed_over(law, values, row, cut) if k % 2 else row.copy() for k, cut in enumerate(cuts)
    ]
    for own, cut in zip(rows, cuts, strict=True):
        own[cut] = 0.0
    before, *after = law.losses(np.array([row, *rows]), law.fresh_cases(2 * _CASES))
    bar = max(before + _BEARABLE, min(after))
    best = max(
        (k for k, loss in enumerate(after) if loss <= bar), key=lambda k: (len(cuts[k]), -after[k])
    )
    return _without(law, rows[best], cuts[best])


def _without(law: WideLaw, row: np.ndarray, cut: list[int]) -> tuple[WideLaw, np.ndarray]:
    kept = [term for k, term in enumerate(law.terms) if k not in cut]
    return law.with_terms(law.signals, kept), np.delete(row, cut)


def handed_over(law: WideLaw, values: np.ndarray, row: np.ndarray, cut: list[int]) -> np.ndarray:
    """By least squares on the samples, within each sum."""
    row, sums = row.copy(), [(term.output, term.carrier) for term in law.terms]
    for own in dict.fromkeys(sums[k] for k in cut):
        gone = [k for k in cut if sums[k] == own]
        if kept := [k for k, other in enumerate(sums) if other == own and k not in cut]:
            sizes = np.linalg.norm(values[kept], axis=1) + 1e-300
            table = values[kept] / sizes[:, None]
            gram = table @ table.T + _RIDGE * np.eye(len(kept))
            row[kept] += np.linalg.solve(gram, table @ (row[gone] @ values[gone])) / sizes
        row[gone] = 0.0
    return row
