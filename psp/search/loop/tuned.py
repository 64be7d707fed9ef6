"""A round of the tuned method. Half of the islands work on the leader, half on its rivals."""

import math
from collections import Counter
from collections.abc import Sequence

from psp_control.psp.search.loop.front import cost_of, front_of, offered, with_entries
from psp_control.psp.search.loop.island import IslandRound, Report, run_island
from psp_control.psp.search.loop.population import with_strictness
from psp_control.psp.search.loop.state import Map, Population, SearchState
from psp_control.psp.search.objective import Objective
from psp_control.psp.search.plan import Plan

# A task is short at first, for an early answer, and then long enough to keep workers busy.
_MOST_TASK_WORK, _TASK_SHARE_OF_PAST = 1.0, 0.12
_WORK_BEFORE_LEADER = 1.2  # of each island; until then nearly all start new populations
_LEADING_FAILURES = 0.5  # a leader that fails more often than this
_LEADING_DELAY = 2.5  # waits so many times as long for its half of the islands
# The strictness, after a round whose best law failed in some case, and after one where it did not.
_STRICTER, _LAXER = 1.6, 0.8
_MOST_STRICTNESS = 30.0  # times the least, which is sized for the best law's cost


def advance(
    objective: Objective, plan: Plan, state: SearchState, spread: Map, cases: float
) -> SearchState:
    past = state.work / plan.islands
    work = max(min(_TASK_SHARE_OF_PAST * past, _MOST_TASK_WORK), plan.pace.least_task_work)
    if not plan.pace.rivals:
        leading = plan.islands
    elif plan.islands == 1:
        leading = 1 - state.round % 2
    else:
        promising = state.front and state.front[-1].failing < _LEADING_FAILURES
        ripe = past > _WORK_BEFORE_LEADER * (1 if promising else _LEADING_DELAY)
        leading = plan.islands // 2 if ripe else 1
    rivals = plan.islands - leading
    populations = state.populations + [Population()] * (1 + rivals - len(state.populations))
    shared = state.model_copy(update={"populations": [], "history": []})
    tasks = [
        IslandRound(
            objective,
            plan,
            shared,
            number,
            own,
            number < leading,
            work,
            cases / plan.islands,
        )
        for number, own in enumerate(populations[:1] * leading + populations[1 : 1 + rivals])
    ]
    reports: list[Report] = [report for report in spread(run_island, tasks) if report]
    if len(reports) < len(tasks):
        return state.model_copy(update={"cases": math.inf})
    state = with_entries(state, [entry for report in reports for entry in report.entries])
    leader = _merged(populations[0], [report.population for report in reports[:leading]])
    populations = [leader, *(r.population for r in reports[leading:]), *populations[1 + rivals :]]
    populations.sort(key=_standing)
    records = [list(merits) for merits in state.records]
    for report in reports[max(leading - 1, 0) :]:  # the leader counts once
        for level, merit, _ in report.records:
            records += [[] for _ in range(level + 1 - len(records))]
            records[level].append(merit)
    begun = Counter(start for report in reports for start in report.starts)
    return state.model_copy(
        update={
            "populations": [_adapted(own, objective, state) for own in populations],
            "records": records,
            "start_merits": _best_of_each_start(state, reports),
            "start_counts": dict(Counter(state.start_counts) + begun),
            "textbook": reports[0].textbook or state.textbook,
            "inherited": [],
            "work": state.work + sum(report.work for report in reports),
            "cases": state.cases + sum(report.cases for report in reports),
        }
    )


def _best_of_each_start(state: SearchState, reports: Sequence[Report]) -> dict[str, float]:
    best = dict(state.start_merits)
    for record in (record for report in reports for record in report.records):
        if record.merit < best.get(record.start, math.inf):
            best[record.start] = record.merit
    return best


def _standing(population: Population) -> tuple[float, float]:
    """By its best exact score, and until it has one by its merit."""
    members = [] if population.imitating else population.members
    merit = members[-1].score if members else math.inf
    return math.inf if population.score is None else population.score, merit


def _merged(before: Population, copies: Sequence[Population]) -> Population:
    """One population again, from copies that several islands worked on."""
    if not copies:
        return before
    level = max(copy.level for copy in copies)
    peers = [copy for copy in copies if copy.level == level]  # merits differ from level to level
    members = [member for copy in peers for member in copy.members]
    changes = {
        "members": front_of(sorted(members, key=lambda member: not member.certified)),
        "work": before.work + sum(copy.work - before.work for copy in copies),
        "certifying_work": before.certifying_work
        + sum(copy.certifying_work - before.certifying_work for copy in copies),
        "score": min((copy.score for copy in copies if copy.score is not None), default=None),
        "failing": max((copy.failing for copy in peers if copy.failing is not None), default=None),
    }
    return peers[0].model_copy(update=changes)


def _adapted(population: Population, objective: Objective, state: SearchState) -> Population:
    """Size the penalty for the best law's cost, and raise it for as long as cases fail.

    Until some law succeeds, the objective's own cautious scale keeps giving up from paying.
    """
    ranking = objective.ranking
    if not population.level or population.failing is None:
        return population
    # Unsound laws count while there is no other, since missed targets may be their only fault.
    laws = offered(state)
    if not (ranking.cost_scale and laws and laws[-1].failing < 1):
        return population
    least = abs(cost_of(laws[-1], ranking)) / ranking.cost_scale
    if not least > 0:
        return population
    wanted = population.strictness * (_STRICTER if population.failing else _LAXER)
    return with_strictness(population, min(max(wanted, least), _MOST_STRICTNESS * least))
