"""Gating: let another law, or a changed copy of a part, take over beyond a threshold."""

import math

import numpy as np

from psp_control.psp.formula.nodes import Const, Formula, Name, call, replace_at, size
from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.context import Context
from psp_control.psp.search.evaluator import EDIT_WORK
from psp_control.psp.search.sampling import sampled, typical
from psp_control.psp.search.tuning.effort import Effort, Tuned
from psp_control.psp.search.tuning.levenberg_marquardt import levenberg_marquardt
from psp_control.psp.search.tuning.swarming import swarm_tuner
from psp_control.psp.search.variation.growing import graft_sites
from psp_control.psp.search.variation.mutation import Mutation
from psp_control.psp.search.variation.parent import Parent
from psp_control.psp.search.variation.screening import best_guess
from psp_control.psp.search.variation.sites import Site

_GATES_TRIED = 8
_GAINS = (-1.0, -0.3, 0.3, 1.0)  # of a new branch, in the size of the part that it relieves
_SHARES = (0.1, 0.3, 0.5, 0.7, 0.9)  # of the samples that lie under a threshold
_LEAST_THRESHOLD = 1e-3  # of the largest
_LEAST_GROWTH = 5  # nodes of `where(x > 1, 2, ...)`


def gate(parent: Parent) -> Candidate | None:
    """The best of some gates, each at several thresholds."""
    context = parent.context
    if parent.room < _LEAST_GROWTH:
        return None
    best, best_merit = None, math.inf
    for _ in range(_GATES_TRIED):
        line = parent.some_line()
        site = context.one_of(graft_sites(parent.law, line))
        watched, others = _watched(parent, line), _other_branches(parent, site)
        context.evaluator.work += 4 * EDIT_WORK
        if size(watched) + size(others[0]) + 3 > parent.room:
            continue
        thresholds = np.quantile(sampled(watched, parent.samples[line]), _SHARES).tolist()
        # A threshold among the values at rest would tell those apart by their rounding.
        thresholds = [
            t if abs(t) > _LEAST_THRESHOLD * max(map(abs, thresholds)) else 0.0 for t in thresholds
        ]
        side, whole = context.one_of("<>"), parent.law.lines[line]
        tests = [call(side, watched, threshold) for threshold in thresholds]
        gated = [call("where", test, other, site.node) for test in tests for other in others]
        guesses = [parent.law.with_line(line, replace_at(whole, site.path, g)) for g in gated]
        law, merit = best_guess(parent, guesses, best_merit)
        if merit < best_merit:
            best, best_merit = law, merit
    return best


def _watched(parent: Parent, line: int) -> Formula:
    """An input or an earlier term, or how far an input is from its target."""
    context = parent.context
    signal = context.one_of(context.objective.inputs)
    error = call("-", Name(signal.name), signal.target) if signal.target else Name(signal.name)
    distance = [call("abs", error)] * context.constraints.allows("abs")
    terms = [Name(term) for term in parent.law.terms[:line]]
    return context.one_of([Name(signal.name), *distance, *terms[-1:], *terms[:1]])


def _other_branches(parent: Parent, site: Site) -> list[Formula]:
    """For a whole command, that of another good law. Or else an input or 1, with several gains."""
    context, output = parent.context, site.line - len(parent.law.terms)
    others = [*context.donors, *(design.program for design in context.objective.starts[:1])]
    if others and output >= 0 and not site.path and context.rng.integers(2):
        return [context.one_of(others).written_out()[output]]
    samples = parent.samples[site.line]
    gains = (
        np.array(_GAINS) * typical(sampled(site.node, samples)) * 2 ** context.rng.uniform(-1, 1)
    )
    if context.rng.integers(2):
        return [Const(gain) for gain in gains.tolist()]
    signal = context.one_of(context.objective.inputs).name
    return [call("*", gain / typical(samples[signal]), Name(signal)) for gain in gains.tolist()]


def _tune_branches_and_threshold(context: Context, law: Candidate, effort: Effort) -> Tuned:
    """Gradients see the branches, and only a swarm sees the threshold."""
    sloped = levenberg_marquardt(context, law, effort._replace(bar=math.inf))
    return levenberg_marquardt(
        context, swarm_tuner(context, sloped.candidate, effort).candidate, effort
    )


# It is dear to tune, and has gained nothing on a task that can do without a switch.
GATE = Mutation("gate", gate, 0.015, _tune_branches_and_threshold, blind=True, on_request="where")
