"""Write a law as a person would: errors from their targets, and no more digits than it needs."""

import math
from collections.abc import Iterator, Mapping
from functools import reduce

import numpy as np

from psp_control.psp.formula.nodes import (
    Call,
    Const,
    Formula,
    Name,
    call,
    tunable_args,
    whole_exponent,
)
from psp_control.psp.formula.simplify import simplify
from psp_control.psp.formula.sums import negated, sum_of, terms_of, with_plain_signs
from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.context import Context
from psp_control.psp.search.evaluator import JUDGING_SEED
from psp_control.psp.search.finishing.idle_parts import without_idle_parts
from psp_control.psp.search.objective import Cases
from psp_control.psp.search.sampling import sampled, samples_by_line
from psp_control.psp.search.terms import in_letter_order

_DIGITS, _USUAL_DIGITS = (2, 3, 4, 5, 6, 8), 4
_CASES = 32  # on which a change in print is tried
_LOSS = 0.05  # that it may cost, as a share of what is immaterial
_LEAST_LOSS = 1e-5  # a share of the merit that rounding may always cost


def presented(context: Context, law: Candidate, fidelity: Cases) -> Candidate:
    """From a simplified law. Rounding is tried at the stride and strictness of `fidelity`."""
    targets = {
        s.name: _short(s.target, _USUAL_DIGITS)
        for s in context.objective.inputs
        if s.rests and s.target
    }
    if context.objective.dear and context.objective.random:
        return _rounded_untried(context, law)
    cases = _trial_cases(context, fidelity)
    loss = tolerable_loss(context, context.evaluator.measure(law, cases).means[0])
    law = law if law.program.has_loops else without_idle_parts(context, law, cases, loss)
    law = law._replace(program=in_letter_order(law.program, context.constraints.term_names))
    law = _within_bounds(context, law, fidelity)
    law = _at_their_bounds(context, law, fidelity)
    if not context.constraints.allows("^"):
        law = law.mapped(_as_products)
    centred = law.mapped(lambda line: in_errors(line, targets))
    written = _rounded(context, centred, targets, cases)
    if written.size > context.constraints.max_size >= law.size:
        return _rounded(context, law, {}, cases)
    return written


def _rounded_untried(context: Context, law: Candidate) -> Candidate:
    """Trials of each digit would cost more than tuning did, and luck has decided the later ones."""
    row = np.array([float(f"{value:.{_USUAL_DIGITS}g}") for value in law.row().tolist()])
    law = law.with_row(context.evaluator.prepare(law.program).inside_bounds(row))
    law = law._replace(program=in_letter_order(law.program, context.constraints.term_names))
    law = law if context.constraints.allows("^") else law.mapped(_as_products)
    return law.mapped(tidied).mapped(with_plain_signs)


def _trial_cases(context: Context, fidelity: Cases) -> Cases:
    # Without noise, a law that suits a coarse stride need not suit the exact step.
    many, stride = (_CASES, fidelity.stride) if context.objective.random else (1, 1)
    return Cases(JUDGING_SEED, many, stride, strictness=fidelity.strictness)


def _within_bounds(context: Context, law: Candidate, fidelity: Cases) -> Candidate:
    """An angle's offset loses its whole turns, so that its commands read as they act."""
    outputs = context.objective.outputs
    if not any(usual.wraps for usual in outputs):
        return law
    one = fidelity._replace(many=1, reference=None)
    seen = context.evaluator.measure(law, one, watch=True).behaviour
    assert seen is not None
    by_line = samples_by_line(law.program, seen.samples())
    for line, usual in enumerate(outputs, len(law.terms)):
        formula, samples = law.lines[line], by_line[line]
        turns = np.round((np.median(sampled(formula, samples)) - usual.middle) / (2 * usual.half))
        offset = any(isinstance(term, Const) for _, term in terms_of(formula))
        if usual.wraps and offset and 0 < abs(turns) < math.inf:
            law = law.with_line(line, simplify(call("-", formula, float(2 * usual.half * turns))))
    return law


def _at_their_bounds(context: Context, law: Candidate, fidelity: Cases) -> Candidate:
    """A constant command that is clipped is written as its bound."""
    one = fidelity._replace(many=1, reference=None)
    for line, usual in enumerate(context.objective.outputs, len(law.terms)):
        formula = law.lines[line]
        if isinstance(formula, Const) and abs(beyond := formula.value - usual.middle) > usual.half:
            bound = law.with_line(line, Const(usual.middle + math.copysign(usual.half, beyond)))
            old, new = (context.evaluator.measure(either, one).means[0] for either in (law, bound))
            law = bound if new == old else law  # an unbounded output has a usual range too
    return law


def tolerable_loss(context: Context, merit: float) -> float:
    """What a law of this merit may lose on its way into print."""
    ranking = context.objective.ranking
    share = max(_LOSS * ranking.immaterial, _LEAST_LOSS)
    return share * abs(merit - ranking.origin)


def in_errors(formula: Formula, targets: Mapping[str, float], whole: bool = True) -> Formula:
    """In a sum that has a number, k*x becomes k*(x - target), and the number makes up for it.

    In a part of a line that is done only if it makes the number smaller.
    """
    if not (isinstance(formula, Call) and targets):
        return formula
    if formula.op not in "+-":
        return call(formula.op, *[in_errors(arg, targets, False) for arg in formula.args])
    terms = terms_of(formula)
    numbers = [sign * term.value for sign, term in terms if isinstance(term, Const)]
    others = [(sign, term) for sign, term in terms if not isinstance(term, Const)]
    if len(others) == 1 and isinstance(others[0][1], Name):  # x - 2.97 is an error already
        return formula
    if not (numbers and any(_aim_of(term, targets) is not None for _, term in others)):
        return call(formula.op, *[in_errors(arg, targets) for arg in formula.args])
    number, written = sum(numbers), []
    for sign, term in others:
        if (target := _aim_of(term, targets)) is not None:
            gain, signal = _gain_and_rest(term)
            number += sign * gain * target
            error = call("-", signal, target) if target > 0 else call("+", signal, -target)
            written.append((sign, call("*", gain, error)))
        else:
            written.append((sign, in_errors(term, targets, False)))
    return (
        sum_of([(1, Const(number)), *written])
        if whole or abs(number) < abs(sum(numbers))
        else formula
    )


def _aim_of(term: Formula, targets: Mapping[str, float]) -> float | None:
    """The target of x, if the term is k*x."""
    signal = _gain_and_rest(term)[1]
    return targets.get(signal.name) if isinstance(signal, Name) else None


def tidied(formula: Formula) -> Formula:
    """Without terms of 0 and factors of 1. Unlike `simplify`, it multiplies nothing out."""
    if not isinstance(formula, Call):
        return formula
    args = [tidied(arg) for arg in formula.args]
    if formula.op == "*" and Const(1.0) in args:
        return args[1] if args[0] == Const(1.0) else args[0]
    if formula.op in "+-" and Const(0.0) in args:
        if args[1] == Const(0.0) or formula.op == "+":
            return args[0] if args[1] == Const(0.0) else args[1]
        return negated(args[1])
    return call(formula.op, *args)


def _gain_and_rest(term: Formula) -> tuple[float, Formula]:
    if isinstance(term, Call) and term.op == "*" and isinstance(term.args[0], Const):
        return term.args[0].value, term.args[1]
    return (-1.0, term.args[0]) if isinstance(term, Call) and term.op == "neg" else (1.0, term)


def _as_products(formula: Formula) -> Formula:
    if not isinstance(formula, Call):
        return formula
    args = list(map(_as_products, formula.args))
    if (exponent := whole_exponent(formula)) and exponent > 0:
        return reduce(lambda left, right: call("*", left, right), args[:1] * exponent)
    return call(formula.op, *args)


def _short(value: float, digits: int) -> float:
    """A number that a person typed stays as it is."""
    typed = abs(value) == math.pi or float(f"{value:.{2 * digits}g}") == value
    return value if typed else float(f"{value:.{digits}g}")


def _rounded(
    context: Context, law: Candidate, targets: Mapping[str, float], cases: Cases
) -> Candidate:
    """With the fewest digits that cost next to nothing, and that leave a sound law sound."""
    exact = law.row()
    prepared, kept = context.evaluator.prepare(law.program), {abs(t) for t in targets.values()}

    def to_digits(digits: int) -> np.ndarray:
        return np.array([c if abs(c) in kept else float(f"{c:.{digits}g}") for c in exact.tolist()])

    def harmless(rows: list[np.ndarray]) -> list[np.ndarray]:
        tried = prepared.inside_bounds(np.array([*rows, exact]))
        merits = prepared.measure(tried, cases).merit
        losses = merits[:-1] - merits[-1]
        # On a few random cases a seeming gain may be luck.
        losses = losses.mean(axis=1) + losses.std(axis=1) / math.sqrt(merits.shape[1])
        return list(tried[:-1][losses <= tolerable_loss(context, merits[-1].mean())])

    def one_by_one(row: np.ndarray, shorter: np.ndarray) -> np.ndarray:
        """Take over each number that can be taken alone, if they can also be taken together."""
        places = np.flatnonzero(row != shorter)
        singles = harmless([np.where(np.arange(len(row)) == j, shorter, row) for j in places])
        together = np.where(np.any([single != row for single in singles], axis=0), shorter, row)
        return next(iter(harmless([together, *singles[:1]])), row) if singles else row

    # No law that bears disturbances needs the longest.
    rounded = [to_digits(digits) for digits in _DIGITS[: -1 if context.objective.random else None]]
    # Where even the last digits matter, the merit is a matter of luck, and no law to keep whole.
    rows = harmless(rounded) or [prepared.inside_bounds(rounded[-1])]
    shortest = rows[0]
    if len(shortest) and (to_digits(_USUAL_DIGITS + 1) == shortest).sum() > len(exact) / 2:
        shortest = one_by_one(shortest, to_digits(_USUAL_DIGITS))
    # What is left of an offset once the errors are written out, or what tuning made of a zero.
    offsets = _offsets(law) & ~np.isin(abs(shortest), list(kept))
    shortest = one_by_one(shortest, np.where(offsets, 0.0, shortest)) if offsets.any() else shortest
    written = [law.with_row(row) for row in (shortest, *rows[1:3])]
    written = [w.mapped(tidied).mapped(with_plain_signs) for w in written]
    return next(
        (w for w in written if not context.evaluator.inspect(w, stride=cases.stride).fault),
        written[0],
    )


def _offsets(law: Candidate) -> np.ndarray:
    """For each place in the law's row, whether it is added, or is a limit."""

    def marked(node: Formula, leads: bool) -> Iterator[bool]:
        if isinstance(node, Const):
            yield leads
        elif isinstance(node, Call):
            for arg in tunable_args(node):
                yield from marked(arg, node.op in ("+", "-", "min", "max"))

    marks = [mark for formula in law.lines for mark in marked(formula, False)]
    return np.array(marks + [False] * len(law.free), dtype=bool)
