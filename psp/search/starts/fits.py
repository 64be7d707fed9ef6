"""First laws by sparse regression on demonstrations of a good feedback.

A fit needs no runs, so it can weigh thousands of formulas for the price of tuning one. Each is a
sum of terms, some over a common divisor, since a feedback's gains often grow as its goal nears.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.nodes import Const, Formula, Name, call, size
from psp_control.psp.formula.sums import sum_of
from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.constraints import LEAST_SHARE
from psp_control.psp.search.context import Context, Observed
from psp_control.psp.search.objective import Cases, Demonstration, Objective, Reference, Samples
from psp_control.psp.search.sampling import sampled, typical
from psp_control.psp.search.starts.start import Proposal, Start
from psp_control.psp.search.tuning.effort import FIRST_DAMPING, Effort, Tuned
from psp_control.psp.search.variation import features

_WORK = 0.2  # that a population gives to fits
_SIZES = (0.85, 1.1)  # of a fit, as shares of the limit
_SOFT_REACHES = (0.1, 2.0)  # of a tanh, in its input's usual size
_DIVISORS, _BEAM_WIDTH = 16, 40
_CHARGE_FOR_A_NODE = 0.02  # in the logarithm of the squared error
_FITS_FLOWN = 2  # of each draw of a demonstration and its terms
# The draws, and for each heat the iterations of tuning and how many fits go on. Without
# disturbances nearly any fit flies, and a longer race gains nothing.
_RACE, _NOMINAL_RACE = (3, ((5, 3), (12, 1))), (1, ((4, 1),))
_RACING_CASES = 8
_NODES_OF_A_GAIN = 3  # the number, its product and its sum
_RIDGE = 1e-9  # keeps nearly equal terms from cancelling with huge gains
_FIT_WORK = 2.5e-3  # of one divisor and one output


class _Term(NamedTuple):
    formula: Formula
    depth: int  # how often it is divided


class _Fit(NamedTuple):
    loss: float  # the logarithm of its error, and a charge for its size
    formula: Formula


def _chance(objective: Objective, reference: Reference | None) -> float:
    if not (reference and reference.demonstrations):
        return 0.0
    return 4.0 if objective.random else 2.8  # without noise, imitation has the rest


def _best_of_some(context: Context, cases: Cases, reference: Reference) -> Proposal:
    """A close fit need not close the loop, so the fits are tuned in heats before one is chosen."""
    few, field = cases._replace(many=min(cases.many, _RACING_CASES)), []
    draws, heats = _RACE if context.objective.random else _NOMINAL_RACE
    for _ in range(draws):
        shown = context.one_of(reference.demonstrations)
        fits = fitted_laws(context, shown)
        field += [(Tuned(fit, np.inf, FIRST_DAMPING), shown.envelope) for fit in fits]
    for iterations, going_on in heats:
        field = [
            (context.tuner(context, law, Effort(few, damping, iterations, envelope=box)), box)
            for (law, _, damping), box in field
        ]
        field = sorted(field, key=lambda pair: pair[0].merit)[:going_on]
    winner, envelope = field[0]
    return Proposal(winner.candidate, envelope)


FIT = Start("fit", _chance, _best_of_some, _WORK)


def fitted_laws(context: Context, shown: Demonstration) -> list[Candidate]:
    """Some of the best fits, from terms and divisors that are drawn anew at each call."""
    samples = {name: np.clip(shown.inputs[name], *ends) for name, ends in shown.envelope.items()}
    envelope = shown.envelope
    inputs = [Observed(s, samples[s.name], *envelope[s.name]) for s in context.objective.inputs]
    parts, divisors = _parts(context, inputs), _divisors(context, inputs)
    room = context.constraints.max_size / len(shown.commands)
    room *= context.rng.uniform(*_SIZES)
    by_output = []
    for commands in map(np.array, shown.commands):
        context.evaluator.work += _FIT_WORK * len(divisors)
        fits = [_best_fit(parts, d, samples, commands, room) for d in divisors]
        by_output.append([fit.formula for fit in sorted(fits, key=lambda fit: fit.loss)])
    laws = [Candidate.of(own, shown.free).simplified() for own in zip(*by_output, strict=True)]
    return list(dict.fromkeys(laws))[:_FITS_FLOWN]


def _parts(context: Context, inputs: list[Observed]) -> list[Formula]:
    names: list[Formula] = [Name(seen.signal.name) for seen in inputs]
    parts = names + [call("*", *pair) for pair in combinations_with_replacement(names, 2)]
    for seen, name in zip(inputs, names, strict=True):
        if (scale := typical(seen.values)) > 0:
            reach = scale * context.log_uniform(_SOFT_REACHES)
            parts.append(call("tanh", call("*", 1 / reach, name)))
        parts += dict.fromkeys(features.trigonometric(seen, context))
    return [part for part in parts if not context.constraints.forbidden_in([part])]


def _divisors(context: Context, inputs: list[Observed]) -> list[Formula | None]:
    found = [
        divisor
        for seen in inputs * 2  # each draws its offsets anew
        for divisor in features.distances(seen, context)
        if not context.constraints.forbidden_in([call("/", 1, divisor)])
    ]
    order = context.rng.permutation(len(found))[:_DIVISORS]
    return [None, *(found[place] for place in order)]


def _best_fit(
    parts: list[Formula],
    divisor: Formula | None,
    samples: Samples,
    commands: np.ndarray,
    room: float,
) -> _Fit:
    terms = [_Term(part, 0) for part in parts]
    below = 1.0 if divisor is None else sampled(divisor, samples)
    if divisor is not None:
        terms += [_Term(part, depth) for depth in (1, 2) for part in (Const(1.0), *parts)]
    values = {part: sampled(part, samples) + 0 * commands for part in (Const(1.0), *parts)}
    table = np.nan_to_num([values[term.formula] / below**term.depth for term in terms])
    means, scales = table.mean(axis=1), table.std(axis=1) + 1e-300
    table = (table - means[:, None]) / scales[:, None]
    spread = commands.std()
    best = _Fit(np.inf, Const(float(commands.mean())))
    if not spread > LEAST_SHARE * abs(commands).max():
        return best
    gram = table @ table.T / len(commands) + _RIDGE * np.eye(len(terms))
    pull = table @ (commands - commands.mean()) / (spread * len(commands))
    nodes = np.array([size(term.formula) + _NODES_OF_A_GAIN for term in terms])
    depths = np.array([term.depth for term in terms])
    per_depth = 0 if divisor is None else size(divisor) - 1  # the first gain can stand outside
    for loss, chosen in _beam(gram, pull, nodes, depths * per_depth, room):
        if loss < best.loss:
            gains = spread * np.linalg.solve(gram[np.ix_(chosen, chosen)], pull[chosen])
            gains /= scales[chosen]
            offset = float(commands.mean() - gains @ means[chosen])
            best = _Fit(loss, _written(offset, gains, [terms[j] for j in chosen], divisor))
    return best


def _beam(
    gram: np.ndarray,
    pull: np.ndarray,
    nodes: np.ndarray,
    shared_nodes: np.ndarray,
    room: float,
) -> Iterator[tuple[float, np.ndarray]]:
    """The best set of one term, of two, and so on. A set pays only its largest `shared_nodes`."""
    sets = np.empty((1, 0), dtype=int)
    while True:
        across = gram[sets]
        solved = np.linalg.solve(
            np.take_along_axis(across, sets[:, None], 2),
            np.concatenate([across, pull[sets][..., None]], axis=2),
        )
        left = 1 - np.sum(solved[..., -1] * pull[sets], axis=1)
        fresh = gram.diagonal() - np.sum(solved[..., :-1] * across, axis=1)
        slope = pull - np.sum(solved[..., -1:] * across, axis=1)
        errors = np.maximum(left[:, None] - slope**2 / np.maximum(fresh, _RIDGE), _RIDGE)
        sizes = 1 + nodes[sets].sum(axis=1)[:, None] + nodes
        sizes += np.maximum(shared_nodes[sets].max(axis=1, initial=0)[:, None], shared_nodes)
        losses = np.log(errors) + _CHARGE_FOR_A_NODE * sizes
        losses[sizes > room] = np.inf
        np.put_along_axis(losses, sets, np.inf, axis=1)
        ranked = np.argsort(losses, axis=None)[:_BEAM_WIDTH]
        if not len(ranked := ranked[np.isfinite(losses.ravel()[ranked])]):
            return
        parents, added = np.divmod(ranked, len(pull))
        sets = np.sort(np.column_stack([sets[parents], added]), axis=1)
        yield float(losses.ravel()[ranked[0]]), sets[0]
        sets = np.unique(sets, axis=0)


def _written(
    offset: float, gains: np.ndarray, terms: list[_Term], divisor: Formula | None
) -> Formula:
    """Nested as in Horner's rule: a + (b + c/divisor)/divisor."""
    inner: list[tuple[int, Formula]] = []
    for depth in (2, 1, 0):
        pairs = zip(gains.tolist(), terms, strict=True)
        inner += [(1, call("*", gain, t.formula)) for gain, t in pairs if t.depth == depth]
        if depth and inner and divisor is not None:
            inner = [(1, call("/", sum_of(inner), divisor))]
    return sum_of([(1, Const(offset)), *inner])
