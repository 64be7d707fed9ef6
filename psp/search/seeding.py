"""First laws: decoded particles with an offset and a gain around each."""

import numpy as np

from psp.formula.evaluate import evaluate
from psp.formula.nodes import Const, Formula, call
from psp.formula.simplify import simplify
from psp.search.candidate import Candidate, Meter, Trial, constants_of
from psp.search.decoding import decode
from psp.search.objective import Cases, Range, Samples
from psp.search.state import Plan
from psp.search.terms import term_grammar, typical

_STRUCTURES = 3


def newborn(meter: Meter, plan: Plan, cases: Cases, rng: np.random.Generator) -> Candidate:
    """The best of a few random structures, each with many random offsets and gains."""
    return min((_drawn(meter, plan, cases, rng) for _ in range(_STRUCTURES)), key=lambda d: d[1])[0]


def _drawn(
    meter: Meter, plan: Plan, cases: Cases, rng: np.random.Generator
) -> tuple[Candidate, float]:
    objective = meter.objective
    outputs = list(zip(objective.outputs, objective.first_samples(), strict=True))
    terms = [_terms(meter, plan, samples, rng) for _, samples in outputs]
    angles = [
        usual.wraps and len(t) > 1 and rng.random() < 0.4
        for (usual, _), t in zip(outputs, terms, strict=True)
    ]
    draws = []
    for _ in range(32):
        formulas = [
            _weighed(t, usual, angle, rng)
            for t, (usual, _), angle in zip(terms, outputs, angles, strict=True)
        ]
        free = [bounds.middle + bounds.half * rng.uniform(-1, 1) for bounds in objective.free]
        draws.append(Candidate(tuple(formulas), tuple(free)))
    meter.work += 2e-3
    rows = np.array([draw.row() for draw in draws])
    merits = Trial(meter, draws[0].formulas).merits(rows, cases._replace(many=min(cases.many, 8)))
    return draws[int(np.argmin(merits))].simplified(), merits.min()


def _terms(meter: Meter, plan: Plan, samples: Samples, rng: np.random.Generator) -> list[Formula]:
    grammar = term_grammar(meter.objective.inputs, samples, [], rng, "guises" in plan.without)
    terms = []
    for _ in range(rng.integers(min(4, 1 + plan.max_size // (8 * len(meter.objective.outputs))))):
        term = decode(rng.random(5).tolist(), grammar)
        scale = typical(evaluate(term, samples))
        if scale > 0 and np.isfinite(constants_of(term)).all():
            terms.append(simplify(call("*", 1 / scale, term)))
    return terms


def _weighed(terms: list[Formula], usual: Range, angle: bool, rng: np.random.Generator) -> Formula:
    def mixed(parts: list[Formula], offset: float, scale: float) -> Formula:
        total: Formula = Const(offset)
        for part in parts:
            total = call("+", total, call("*", scale * rng.normal(), part))
        return total

    reach = 10 ** rng.uniform(-1.5, 0.7)
    if angle:
        sides = [mixed(side, rng.normal(), reach) for side in (terms[1:], terms[:1])]
        return call("*", usual.half / np.pi, call("atan2", *sides))
    return mixed(terms, usual.middle + usual.half * rng.uniform(-1.1, 1.1), reach * usual.half)
