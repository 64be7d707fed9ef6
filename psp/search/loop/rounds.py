"""Run a search round by round until its budget ends.

A round is whole or has not happened, and the clock never reaches inside one. So without a time
limit the seed decides the result, whatever the workers and however often the search was stopped.
"""

import math
import time
from collections.abc import Callable, Iterator

import numpy as np

from psp_control.psp.search.evaluator import Evaluator
from psp_control.psp.search.loop import frugal, tuned, widening
from psp_control.psp.search.loop.front import chosen, cost_of, offered, score_to_beat, with_entries
from psp_control.psp.search.loop.island import certified_design
from psp_control.psp.search.loop.population import MATURE_LEVEL
from psp_control.psp.search.loop.state import Improvement, Map, SearchState
from psp_control.psp.search.objective import COARSE_STEP, Objective, Ranking, Reference, Variant
from psp_control.psp.search.particles import paper
from psp_control.psp.search.plan import Budget, Plan
from psp_control.psp.search.starts.sketches import SKETCH

_LEAST_PROGRESS = 3e-5  # of the cost; a smaller gain never keeps a search going
_NEAR_THE_REFERENCE = 0.005  # of the cost; a law that is further off gets more work
_WORTH_A_WIDE_LAW = 0.02  # of the cost; that far off, it gets one of those too
_FAR_FOR_A_DESIGN = 0.3  # the same where a design does the task; the optimum sees all, and ahead
_AFTER_A_WIDE_LAW = {"usual_work": 60.0, "worth_waiting_for": 0.02}  # it takes half of that work
_SKETCHING = (20.0, 40.0)  # work: from when a sketch should lead, and until when it is asked to
_LONGER = 2.0  # times the usual work, for a promising rival
# Under disturbance the work grows with the square of the gap to the optimum, since a part of any
# gap is the disturbances' own. The gap that gets the usual work, and the least share of that work.
_USUAL_GAP, _LEAST_SHARE = 0.0055, 0.3
_CHEAPER = 0.005  # of the cost, by which a rival's merit promises to beat the best law
_FAILURES_FOR_GROWTH = 1e-3  # of the limit on size
_MOST_HALVINGS = 5  # of the step
_FAILURES_FOR_A_SETBACK = 0.05
_RARE, _VERY_RARE = 0.01, 1e-3  # of the cases


def search_rounds(
    objective: Objective,
    plan: Plan,
    state: SearchState,
    budget: Budget,
    spread: Map,
    solve: Callable[[SearchState], Reference] = lambda state: Reference(),
) -> Iterator[SearchState]:
    """The state after each round. The last one says why the search stopped.

    `solve` gives what the optimum teaches. It is called once, between rounds and off the clock.
    """
    if plan.method == "tuned" or state.stopped != "converged":
        state = state.model_copy(update={"stopped": None})
    start, last_round = time.monotonic() - state.seconds, 0.0
    guided = None
    if plan.method == "tuned" and objective.starts and not (state.round or state.textbook):
        state = _with_the_textbook(objective, plan, state)
        state = _with_history(state.model_copy(update={"seconds": time.monotonic() - start}))
        yield state
    while not (stopped := _reason_to_stop(objective, plan, state, budget, last_round)):
        if state.reference is None and state.work >= plan.pace.work_before_reference:
            state = _with_reference(state, solve(state))
            start = time.monotonic() - state.seconds
        state = _with_any_setback(state, plan)
        state, current = _with_room(state, plan)
        if _keeps_linear(plan, state):
            current = current._replace(
                constraints=current.constraints._replace(functions=frozenset())
            )
        left, filled = max(budget.cases - state.cases, 1), state.filled
        if (
            not (guided or objective.dear)
            and state.widening
            and state.widening.done
            and state.widening.wide
        ):
            guided = objective.guided_by(state.widening.wide.entry.candidate())
        task = (guided or objective).refined(state.halvings)
        widens = _awaits_a_wide_law(objective, state, budget) and not state.inherited
        widens = (
            widens
            and not _keeps_linear(plan, state)
            and state.work >= plan.pace.work_before_widening
        )
        widen = frugal.advance if objective.dear else widening.advance
        advance = widen if widens else tuned.advance
        advance = paper.advance if plan.method == "paper" else advance
        frugally = advance is frugal.advance  # whose round is the same, until the cases run out
        tried = current._replace(void_after=left)
        after = advance(task, tried, state, spread, left if frugally else math.inf)
        if after.cases > budget.cases and not frugally:  # once more, cut to fit
            after, filled = advance(task, current, state, spread, left), budget.cases
        seconds = time.monotonic() - start
        last_round = seconds - state.seconds
        changes = {"round": state.round + 1, "seconds": seconds, "filled": filled}
        state = _with_history(after.model_copy(update=changes))
        state = _with_a_fit_step(state, objective.ranking) if plan.method == "tuned" else state
        if _keeps_linear(plan, state) and _has_done_with_linear(objective, plan, state):
            state = state.model_copy(
                update={"linear": chosen(state, objective.ranking), "linear_work": state.work}
            )
        yield state
    yield state.model_copy(update={"stopped": stopped})


def _with_the_textbook(objective: Objective, plan: Plan, state: SearchState) -> SearchState:
    """A first answer, since tuning that design takes many times as long as judging it."""
    evaluator = Evaluator(objective)
    with np.errstate(all="ignore"):
        found = certified_design(plan.context(evaluator, 0, 0), objective.starts[0])
    state = with_entries(state, [found] * (found.size <= plan.constraints.max_size))
    spent = {"work": state.work + evaluator.work, "cases": state.cases + evaluator.cases}
    return state.model_copy(update={"textbook": found, **spent})


def _keeps_linear(plan: Plan, state: SearchState) -> bool:
    return bool(plan.linear_first) and state.linear is None


def _has_done_with_linear(objective: Objective, plan: Plan, state: SearchState) -> bool:
    """Exactly where a search for linear laws alone would stop."""
    assert plan.linear_first
    stalled = _stall(objective, plan, state, plan.linear_first)
    return bool(stalled) or state.work >= plan.linear_first.work


def _awaits_a_wide_law(objective: Objective, state: SearchState, budget: Budget) -> bool:
    """None is sought where a sketch leads, or a design or the edits are near the optimum."""
    if state.widening:
        content = budget.stop_when_stalled and _has_good_law(state, objective.ranking)
        return not state.widening.done or (0 < state.widening.again <= state.work and not content)
    if objective.dear:
        return bool(objective.signals)
    if state.reference and state.reference.room is not None:
        return bool(objective.signals) and state.reference.room > _FAR_FOR_A_DESIGN
    sketched = any(entry.start == SKETCH.name for entry in offered(state)[-1:])
    if objective.sketches and (sketched or not _SKETCHING[0] <= state.work < _SKETCHING[1]):
        return False
    if not (objective.signals and _has_good_law(state, objective.ranking)):
        return bool(objective.signals)
    gap = _gap_to_reference(state, objective.ranking)
    # Scattered cases may cost less than the optimum's own, so they tell nothing of the gap.
    return gap is None or gap > _WORTH_A_WIDE_LAW or Variant.WIDER in objective.variations


def _with_reference(state: SearchState, reference: Reference) -> SearchState:
    """The leader's rivals make room for populations that learn from it."""
    kept = state.populations[:1] if reference.run else state.populations
    return state.model_copy(update={"reference": reference, "populations": kept})


def _with_any_setback(state: SearchState, plan: Plan) -> SearchState:
    failing = state.front and state.front[-1].failing > _FAILURES_FOR_A_SETBACK
    if not (state.reference and failing and state.work >= plan.pace.work_for_fitted_laws):
        return state
    return state.model_copy(update={"reference": state.reference._replace(setbacks=1)})


def _with_room(state: SearchState, plan: Plan) -> tuple[SearchState, Plan]:
    """Success ranks above size, so a default limit under which laws keep failing is raised once."""
    limits, pace, most = plan.constraints, plan.pace, state.widening and state.widening.max_size
    limits = limits._replace(max_size=max(most or limits.max_size, state.inherited_size))
    plan = plan._replace(constraints=limits)
    failing = not state.front or state.front[-1].failing > _FAILURES_FOR_GROWTH
    due = failing and state.work > pace.work_before_growth
    if not (limits.may_grow and (state.grown or due)):
        return state, plan
    limits = limits._replace(max_size=int(pace.growth * limits.max_size))
    return state.model_copy(update={"grown": True}), plan._replace(constraints=limits)


def _with_a_fit_step(state: SearchState, ranking: Ranking) -> SearchState:
    """Where the best law lives on the step's error, all are taken up anew at half the step."""
    best = state.unsound[-1] if state.unsound else None
    if not (best and best.fault == COARSE_STEP and state.halvings < _MOST_HALVINGS):
        return state
    material = 2 * ranking.immaterial * abs(cost_of(best, ranking))
    if best.failing == 1 or (state.front and state.front[-1].rank < best.rank + material):
        return state
    anew = {"populations": [], "records": [], "unsound": [], "halvings": state.halvings + 1}
    return state.model_copy(update=anew | {"inherited": [*state.front[-1:], best]})


def _with_history(state: SearchState) -> SearchState:
    laws = offered(state)
    if not laws or (state.history and state.history[-1].entry == laws[-1]):
        return state
    step = Improvement(seconds=state.seconds, cases=state.cases, work=state.work, entry=laws[-1])
    return state.model_copy(update={"history": [*state.history, step]})


def _reason_to_stop(
    objective: Objective, plan: Plan, state: SearchState, budget: Budget, last_round: float
) -> str | None:
    if state.stopped:
        return state.stopped
    if state.round and max(state.cases, state.filled) >= budget.cases:
        return "cases"
    between_steps = state.halvings and state.inherited and not offered(state)
    if state.round and not between_steps:
        if state.seconds + last_round > budget.seconds:
            return "time"
        if state.work >= budget.work:
            return "work"
    waits = _awaits_a_wide_law(objective, state, budget) or (state.widening and state.inherited)
    return None if waits or _keeps_linear(plan, state) else _stall(objective, plan, state, budget)


def _stall(objective: Objective, plan: Plan, state: SearchState, budget: Budget) -> str | None:
    """Why more work is not worth it, if it is not."""
    ranking = objective.ranking
    if not (budget.stop_when_stalled and plan.method == "tuned" and _has_good_law(state, ranking)):
        return None
    if state.widening and state.widening.again:
        return "converged" if state.work >= state.widening.again else None
    budget = budget._replace(**_AFTER_A_WIDE_LAW) if state.widening else budget  # type: ignore[arg-type]
    gap = _gap_to_reference(state, ranking)
    far = gap is not None and gap > _NEAR_THE_REFERENCE
    if far and not objective.random:
        return None
    promising = _has_a_cheaper_rival(state, plan, ranking)
    allowed = budget.usual_work * (_LONGER if promising else 1.0)
    if objective.random and gap is not None:  # no law can match the optimum, so the gap decides
        allowed *= max(max(gap / _USUAL_GAP, 0.0) ** 2, _LEAST_SHARE)
    material = max(ranking.immaterial / 2, _LEAST_PROGRESS)
    patience = 2 * _work_to_come_within(material, state, ranking) + plan.pace.least_patience
    patience += state.linear_work
    if state.work > patience and not (far or promising):
        return "converged"
    # Recent gains promise more, unless the law is just above the optimum.
    if gap is None or far or gap < 0:
        allowed = max(allowed, 2 * _work_to_come_within(budget.worth_waiting_for, state, ranking))
    return "work" if state.work > allowed else None


def _has_a_cheaper_rival(state: SearchState, plan: Plan, ranking: Ranking) -> bool:
    """One whose laws still fail now and then, and which only needs time to become reliable."""
    best = state.front[-1]
    bar = best.rank - _CHEAPER * abs(cost_of(best, ranking))
    rivals = [
        p
        for p in state.populations[1 : 1 + plan.islands // 2]
        if p.level >= MATURE_LEVEL and p.thorough
    ]
    return any(score_to_beat(p.members, plan.constraints.max_size) < bar for p in rivals)


def _gap_to_reference(state: SearchState, ranking: Ranking) -> float | None:
    """As a share of the best law's cost."""
    if state.reference is None or state.reference.score is None:
        return None
    cost = cost_of(state.front[-1], ranking)
    return (ranking.origin + cost - state.reference.score) / (abs(cost) or 1.0)


def _has_good_law(state: SearchState, ranking: Ranking) -> bool:
    """One that is sound and never fails, or hardly ever and no more than the textbook's."""
    law = chosen(state, ranking)
    known = state.textbook.failing if state.textbook else 0.0
    allowed = known if known <= _RARE else _VERY_RARE  # a textbook that fails often excuses little
    return law is not None and not law.fault and law.failing <= allowed


def _work_to_come_within(share: float, state: SearchState, ranking: Ranking) -> float:
    """Of the best law's cost."""
    best = state.front[-1]
    bar = best.rank + share * (abs(cost_of(best, ranking)) or 1e-300)
    as_good = [h.work for h in state.history if h.entry.rank <= bar and not h.entry.fault]
    return min(as_good, default=state.work)
