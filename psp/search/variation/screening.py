"""The screening of edits: one run gives each edit's slope, and so its promise."""

import math
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.evaluator import EDIT_WORK
from psp_control.psp.search.tuning.linear_model import Derivatives, solve
from psp_control.psp.search.variation.parent import Parent
from psp_control.psp.search.variation.sites import Edit

_NUDGE = 1e-6  # the amount of an edit that gives its slope
_PROSPECTS_TRIED = 6  # the next best stands in for an edit that brings a pole
_DAMPINGS = (0.1, 0.5, 2.5, 12.0)  # tried for the edit's first step
_LARGEST_AMOUNT = 30.0  # of an edit, in the site's own size


class Prospect(NamedTuple):
    edit: Edit
    derivatives: Derivatives  # along the edit
    gain: float  # in merit, that the model expects of the edit


def screen(parent: Parent, offered: Sequence[Edit | None]) -> list[Prospect | None]:
    """For each edit its prospect, if it fits the room and has a slope."""
    model, context, flown = parent.model, parent.context, {}
    for i, edit in enumerate(offered):
        if edit is None or edit.growth > max(parent.room, 0):
            continue
        context.evaluator.work += EDIT_WORK
        found = context.evaluator.measure(edit.applied(parent.law, _NUDGE), model.cases, True)
        # A law that reads other inputs may have other margins to meet, and so other cases.
        if abs(found.means[0] - model.merit) < model.size and found.merit.shape[1] == model.many:
            flown[i] = edit, found
    prospects: list[Prospect | None] = [None] * len(offered)
    if flown:
        usable, measurements = zip(*flown.values(), strict=True)
        along = model.derivatives_towards(measurements, _NUDGE)
        gains = _gains(parent, usable, along)
        gains = gains if context.screening else context.rng.permutation(gains).tolist()
        for j, (i, gain) in enumerate(zip(flown, gains, strict=True)):
            prospects[i] = Prospect(usable[j], along.only(j), gain) if math.isfinite(gain) else None
    return prospects


def _gains(parent: Parent, usable: Sequence[Edit], along: Derivatives) -> list[float]:
    model, count = parent.model, len(parent.model.row)
    hessian = model.derivatives.joined(along).hessians(np.array([parent.damping * model.size]))[0]
    kept = np.ones((len(usable), count))
    for constants, edit in zip(kept, usable, strict=True):
        constants[edit.lost_constants(parent.law)] = 0.0
    coupling = hessian[count:, :count] * kept
    coupled = np.maximum(kept[:, None] * kept[..., None], np.eye(count))
    # What is left of each edit's slope and curvature once the constants have made up for it.
    answers = solve(hessian[:count, :count] * coupled, coupling)
    slope = along.gradient + answers @ model.derivatives.gradient
    curvature = hessian.diagonal()[count:] + (answers * coupling).sum(axis=1)
    in_full, one_way = np.array([(bool(e.replacement), e.one_way) for e in usable]).T
    at_best = np.where(one_way & (slope > 0), 0.0, slope**2 / (2 * curvature))
    return np.where(in_full, -slope - curvature / 2, at_best).tolist()


def by_gain(prospects: Iterable[Prospect | None]) -> list[Prospect]:
    return sorted(filter(None, prospects), key=lambda prospect: -prospect.gain)


def first_admissible(parent: Parent, ranked: Iterable[Prospect]) -> Candidate | None:
    """The offspring of the first prospect that gives one."""
    tried = islice(ranked, _PROSPECTS_TRIED)
    return next(filter(None, (_offspring(parent, prospect) for prospect in tried)), None)


def _offspring(parent: Parent, prospect: Prospect) -> Candidate | None:
    """Make the edit, with the best of the model's guesses at the constants."""
    model, edit = parent.model, prospect.edit
    if edit.replacement and not parent.may_have(edit.applied(parent.law, 1.0)):
        return None
    derivatives = model.derivatives.without(edit.lost_constants(parent.law)).joined(
        prospect.derivatives
    )
    hessians = derivatives.hessians(parent.damping * model.size * np.array(_DAMPINGS))
    if edit.replacement:
        steps = solve(hessians[:, :-1, :-1], hessians[:, :-1, -1])
        steps = np.vstack([steps, 0 * steps[0]])
        amounts = [1.0] * len(steps)
    else:
        steps = solve(hessians, derivatives.gradient)
        bounded = np.clip(steps[:, -1], -_LARGEST_AMOUNT, _LARGEST_AMOUNT)
        amounts = [amount or parent.context.rng.normal() for amount in bounded.tolist()]
        steps = steps[:, :-1]
    guesses = [
        edit.applied(parent.law.with_row(model.row + step * model.units), amount)
        for step, amount in zip(steps, amounts, strict=True)
    ]
    return best_guess(parent, guesses)[0]


def best_guess(
    parent: Parent, guesses: Sequence[Candidate], bar: float = math.inf
) -> tuple[Candidate | None, float]:
    """Of laws that differ in their constants, the best admissible one under the bar."""
    rows = [guess.row() for guess in guesses]
    prepared = parent.context.evaluator.prepare(guesses[0].program)
    alike = prepared.inside_bounds(np.array([row for row in rows if len(row) == len(rows[0])]))
    merits = prepared.merits(alike, parent.cases)
    for i in np.argsort(merits, kind="stable"):
        changed = merits[i] != parent.model.merit or guesses[0].size < parent.law.size
        if changed and merits[i] < bar and parent.may_have(law := guesses[0].with_row(alike[i])):
            return law, float(merits[i])
    return None, math.inf
