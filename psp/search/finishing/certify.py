"""Make a law fit for the front: write it out, score that very text exactly, and inspect it."""

import math
from collections.abc import Sequence

import numpy as np

from psp_control.psp.search.candidate import Candidate, Entry
from psp_control.psp.search.context import Context
from psp_control.psp.search.evaluator import CHOOSING_SEED
from psp_control.psp.search.finishing.presentation import presented
from psp_control.psp.search.loop.front import cost_of, score_to_beat
from psp_control.psp.search.objective import Cases, Depth

_FIRST_CASES = 32
# Of a failure. Among many laws some fail no case by luck, and their narrow escapes give them away.
_NARROW_WEIGHT = 0.25
_ENOUGH_FAILURES = 40  # to know their rate
_HOPELESS_DEVIATIONS = 2.5  # standard errors above the score to beat
_EXACT = Cases(CHOOSING_SEED, 1)


def certify(
    context: Context, law: Candidate, front: Sequence[Entry] = (), fidelity: Cases = _EXACT
) -> Entry:
    return score_exactly(context, presented(context, law, fidelity), front)


def score_exactly(context: Context, law: Candidate, front: Sequence[Entry] = ()) -> Entry:
    """On more and more cases, until all are run or the law surely stays off the `front`."""
    objective, texts = context.objective, law.texts()
    if texts is None:
        return Entry((), law.free, law.size, math.inf)
    prepared, row = context.evaluator.prepare(law.program), law.row()[None]
    bar, most = score_to_beat(front, law.size), objective.choosing_cases
    scores, failed, narrow = np.empty(0), np.empty(0, dtype=bool), 0
    while len(scores) < most and failed.sum() < _ENOUGH_FAILURES:
        many = min(max(_FIRST_CASES, len(scores)), most - len(scores))
        flown = prepared.score(row, Cases(CHOOSING_SEED, many, first=len(scores)))
        scores, failed = np.append(scores, flown.score), np.append(failed, flown.failed)
        narrow += flown.narrow
        if len(scores) < most and _least_possible(context, scores, failed) >= bar:
            break
    doubt = _NARROW_WEIGHT * narrow / len(scores)
    score = objective.ranking.score(scores, failed) + doubt * objective.ranking.failure_charge
    entry = Entry(texts, law.free, law.size, score, float(failed.mean()) + doubt, terms=law.terms)
    if not score < bar:
        return entry
    found = context.evaluator.inspect(law, Depth.FRONT)
    # Among unsound laws it tells which comes nearest to its requirements.
    handicap = min(found.handicap, 1.0) * abs(cost_of(entry, objective.ranking))
    return entry._replace(fault=found.fault, handicap=handicap)


def _least_possible(context: Context, scores: np.ndarray, failed: np.ndarray) -> float:
    """The score if no other case fails, and those so far were unluckily dear."""
    ranking, charge = context.objective.ranking, 0.0
    if ranking.by_success:
        if failed.all():
            return -math.inf
        charge = ranking.failure_charge * failed.sum() / context.objective.choosing_cases
        scores = scores[~failed]
    luck = _HOPELESS_DEVIATIONS * scores.std() / math.sqrt(len(scores))
    return float(scores.mean() - luck + charge)
