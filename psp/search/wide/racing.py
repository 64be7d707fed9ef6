"""Tune a wide law by CMA-ES where every case is dear: poor candidates are dropped early."""

from typing import NamedTuple

import numpy as np

from psp_control.psp.search.objective import Samples
from psp_control.psp.search.wide.polynomial import Term
from psp_control.psp.search.wide.tuning import WideLaw, root_mean_square

_CANDIDATES = 16, 32  # the least and the most; between those, one for each gain
_GENERATION_WORK = 6e-4  # of the library's own arithmetic
_STEADY = 0.02  # of a term's size; one that varies less is taken to vary that much
_ASKED = 300  # for each gain, from which the covariance is read off at the end
_RIDGE = 0.05  # keeps terms that are nearly alike from getting huge, opposite gains
_EXTREME = 1e40  # of a term's size, either way, so that no square overflows
_VARIANCES = 1e-8, 1e2  # of a step, along any axis
_RENEWAL = 0.2  # of the typical variance, that every direction gets back in the next stage
# Cases in a heat: one for so many choosing cases, or up to so many while they fit in this work.
_CHOOSING_FOR_ONE, _UNDER_LUCK, _HEAT_WORK = 125, 4, 0.03
# The correlation of the two heats, below which luck decides, and above which it hardly does.
_LUCKY, _CLEAR, _MEMORY = 0.2, 0.45, 0.7
_CHECKS = 4  # generations between two second heats, while the first is clear


class Race(NamedTuple):
    """Where a search stands: its mean, and the covariance of its steps."""

    row: np.ndarray
    covariance: np.ndarray


def basis_of(law: WideLaw, samples: Samples) -> np.ndarray:
    """Changes of a row that move a command independently, by about half its range each.

    So the terms are whitened over the states that flights visit, each about its mean there.
    """
    values = np.nan_to_num(law.values(samples)).clip(-_EXTREME, _EXTREME)
    basis = np.diag([1.0] * len(law.terms) + [own.half for own in law.context.objective.free])
    for own in dict.fromkeys((term.output, term.carrier) for term in law.terms):
        places = [k for k, term in enumerate(law.terms) if (term.output, term.carrier) == own]
        terms, block = values[places], np.eye(len(places))
        if own[1] is None and (offset := Term(own[0], ())) in law.terms:
            constant = places.index(law.terms.index(offset))
            block[constant] = np.where(block[constant], 1.0, -terms.mean(axis=1))
        sizes = np.maximum(root_mean_square(block.T @ terms), _STEADY * root_mean_square(terms))
        block /= np.maximum(sizes, 1 / _EXTREME)
        moves = block.T @ terms
        powers, axes = np.linalg.eigh(moves @ moves.T / moves.shape[1])
        whitening = axes / np.sqrt(abs(powers) + _RIDGE) @ axes.T
        basis[np.ix_(places, places)] = law.sums[own[0]].half * block @ whitening
    return basis


def raced(
    law: WideLaw, race: Race, basis: np.ndarray, generations: int, share: float = 1.0
) -> Race:
    """All candidates fly a first heat of common cases, and only the better half a second.

    A heat has this `share` of its usual cases.
    """
    from cmaes import CMA

    context, evaluator, inverse = law.context, law.context.evaluator, np.linalg.inv(basis)
    count = len(race.row)
    variances, axes = np.linalg.eigh(
        np.nan_to_num(inverse @ race.covariance @ inverse.T).clip(-1e9, 1e9)
    )
    variances = np.clip(variances, *_VARIANCES)
    variance = np.exp(np.log(variances).mean())
    covariance = axes * ((1 - _RENEWAL) * variances / variance + _RENEWAL) @ axes.T
    candidates = int(np.clip(count + count % 2, *_CANDIDATES))
    padding = int(count < 2)  # the library needs two dimensions
    search = CMA(
        np.zeros(count + padding),  # steps from the row, which may be huge in these coordinates
        float(np.sqrt(variance)),
        seed=int(context.rng.integers(2**32)),
        population_size=candidates,
        cov=np.pad(covariance, (0, padding)) + np.diag([0.0] * count + [1.0] * padding),
    )
    least = many = max(1, int(share * context.objective.choosing_cases / _CHOOSING_FOR_ONE))
    agreement = (_LUCKY + _CLEAR) / 2
    for generation in range(generations):
        if evaluator.spent:
            break
        tried, before = np.array([search.ask() for _ in range(candidates)]), evaluator.work
        rows, cases = race.row + tried[:, :count] @ basis.T, law.fresh_cases(1)._replace(many=many)
        losses = law.losses(rows, cases._replace(plain=False))
        if context.objective.random and (agreement < _CLEAR or generation % _CHECKS == 0):
            fitting = share * _HEAT_WORK * candidates * many / (evaluator.work - before)
            losses, correlation = _after_a_second_heat(law, rows, losses, many)
            agreement = _MEMORY * agreement + (1 - _MEMORY) * correlation
            many += int(agreement < _LUCKY) - int(agreement > _CLEAR)
            many = max(least, min(many, int(fitting), _UNDER_LUCK))
        search.tell(list(zip(tried, losses.tolist(), strict=True)))
        evaluator.work += _GENERATION_WORK
    steps = np.array([search.ask() - search.mean for _ in range(_ASKED * count)])
    steps = steps[:, :count] @ basis.T
    return Race(
        law.inside_bounds(race.row + basis @ search.mean[:count]), steps.T @ steps / len(steps)
    )


def _after_a_second_heat(
    law: WideLaw, rows: np.ndarray, first: np.ndarray, many: int
) -> tuple[np.ndarray, float]:
    """Ranks, with the finalists by both heats, and how well their ranks in the two correlate."""
    finalists, dropped = np.split(np.argsort(first, kind="stable"), 2)
    second = law.losses(rows[finalists], law.fresh_cases(1)._replace(many=many))
    ranks = np.empty(len(rows))
    order = finalists[np.argsort(first[finalists] + second, kind="stable")]
    ranks[np.append(order, dropped)] = np.arange(len(rows))
    places = np.argsort(np.argsort(second, kind="stable"))
    return ranks, float(np.corrcoef(places, np.arange(len(places)))[0, 1])
