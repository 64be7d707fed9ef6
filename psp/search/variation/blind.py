"""Changes that are tried at full size, where gradients say little: switches, plateaus, chaos."""

import math

from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.evaluator import EDIT_WORK
from psp_control.psp.search.tuning.swarming import swarm_tuner, wide_swarm_tuner
from psp_control.psp.search.variation.growing import graft, graft_kind, graft_sites
from psp_control.psp.search.variation.mutation import Mutation
from psp_control.psp.search.variation.parent import SITES_TRIED, Parent
from psp_control.psp.search.variation.pruning import swap
from psp_control.psp.search.variation.screening import best_guess
from psp_control.psp.search.variation.vocabulary import PART_TOKENS

_GRAFT_CHANCE = 0.7  # or else a swap
_AMOUNTS = (-4.0, -1.0, -0.25, 0.25, 1.0, 4.0)  # of a graft, in the site's own size


def edit_blindly(parent: Parent) -> Candidate | None:
    """The best of some grafts and swaps."""
    context, line = parent.context, parent.some_line()
    vocabulary, sites = parent.vocabulary(line), graft_sites(parent.law, line)
    best, best_merit = None, math.inf
    for _ in range(SITES_TRIED):
        site = context.one_of(sites)
        if context.rng.random() < _GRAFT_CHANCE:
            kind = graft_kind(site, context.rng.random())
            edit = graft(site, kind, vocabulary.drawn(PART_TOKENS), vocabulary)
        else:
            edit = swap(site, vocabulary)
        context.evaluator.work += 2 * EDIT_WORK
        if edit is None or edit.growth > parent.room:
            continue
        jitter = 2 ** context.rng.uniform(-1, 1)
        amounts = [1.0] if edit.replacement else [jitter * amount for amount in _AMOUNTS]
        guesses = [edit.applied(parent.law, amount) for amount in amounts]
        law, merit = best_guess(parent, guesses, best_merit)
        if merit < best_merit:
            best, best_merit = law, merit
    return best


def _keep(parent: Parent) -> Candidate:
    return parent.law


EDIT = Mutation("blind edit", edit_blindly, 0.02, blind=True)
EDIT_AND_SWARM = Mutation("blind edit, sampled", edit_blindly, 0.02, swarm_tuner, blind=True)
SWARM_AGAIN = Mutation("resample", _keep, 0.02, swarm_tuner, 2, blind=True, keeps_form=True)
SWARM_WIDELY = Mutation("scatter", _keep, 0.01, wide_swarm_tuner, blind=True, keeps_form=True)
TUNE_AGAIN = Mutation("retune", _keep, 0.03, more_cases=4, keeps_form=True)
