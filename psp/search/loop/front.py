"""The best law of each size, and the choice among them."""

import math
from collections.abc import Iterable, Sequence
from typing import TypeVar

from psp_control.psp.search.candidate import Entry, Member
from psp_control.psp.search.constraints import is_linear
from psp_control.psp.search.loop.state import SearchState
from psp_control.psp.search.objective import Ranking

Scored = TypeVar("Scored", Entry, Member)
_IMMATERIAL_FAILURES = 0.1  # more than the best law has, as a share of those
_MILD_HANDICAP = 0.03  # of the cost; a textbook law with more is worth paying to be rid of
_WORTH_A_NONLINEAR_LAW = 0.04  # of the cost; its margins hold only near its equilibrium
_NODES_OF_A_TERM = 6  # such as + 2*x*y
_TEXTBOOK_SLACK = 0.001  # the chosen law costs at most this much more than the textbook's


def front_of(laws: Iterable[Scored]) -> list[Scored]:
    """From small to large, each law that beats all smaller ones. NaN and infinity never do."""
    front: list[Scored] = []
    finite = [law for law in laws if math.isfinite(law.rank)]
    for law in sorted(finite, key=lambda law: (law.size, law.rank)):
        if not front or law.rank < front[-1].rank:
            front.append(law)
    return front


def score_to_beat(front: Sequence[Scored], size: int) -> float:
    return min((law.rank for law in front if law.size <= size), default=math.inf)


def with_entries(state: SearchState, entries: Iterable[Entry]) -> SearchState:
    every = [*state.front, *state.unsound, *entries]
    sound, unsound = ([e for e in every if bool(e.fault) == faulty] for faulty in (False, True))
    return state.model_copy(update={"front": front_of(sound), "unsound": front_of(unsound)})


def offered(state: SearchState) -> list[Entry]:
    """The sound laws, unless none of them ever succeeds and an unsound one does better."""
    if state.front and (state.front[-1].failing < 1 or not state.unsound):
        return state.front
    return front_of([*state.front, *state.unsound])


def cost_of(entry: Entry, ranking: Ranking) -> float:
    """Its score without the charge for failing, counted from that of a law that costs nothing."""
    return entry.score - ranking.failure_charge * entry.failing - ranking.origin


def knee(
    front: Sequence[Entry], ranking: Ranking, textbook: Entry | None = None, thinned: bool = False
) -> Entry:
    """The shortest law that is not materially worse than the best, nor than the textbook's.

    A law that was `thinned` from a wide one gains a little from any term, so each has to pay.
    """
    if textbook and not textbook.fault and _is_a_fair_choice(textbook, front, ranking):
        # Margins and a calm command decide between laws that cost alike, and excuse no dearer one.
        most = cost_of(textbook, ranking) + _TEXTBOOK_SLACK * abs(cost_of(textbook, ranking))
        front = front_of(e for e in [*front, textbook] if cost_of(e, ranking) <= most)
    best = front[-1]
    least = cost_of(best, ranking) + best.handicap
    most = math.inf
    if textbook and textbook.failing <= best.failing:
        known = cost_of(textbook, ranking) + textbook.handicap
        most = max(least, known + _TEXTBOOK_SLACK * abs(known))

    def will_do(entry: Entry) -> bool:
        terms = max(1.0, thinned * (best.size - entry.size) / _NODES_OF_A_TERM)
        dearest = min(most, least + terms * ranking.immaterial * abs(least))
        reliable = entry.failing <= best.failing * (1 + _IMMATERIAL_FAILURES)
        return reliable and cost_of(entry, ranking) + entry.handicap <= dearest

    return next(filter(will_do, front))


def _is_a_fair_choice(textbook: Entry, front: Sequence[Entry], ranking: Ranking) -> bool:
    mild = textbook.handicap < _MILD_HANDICAP * abs(cost_of(textbook, ranking))
    return mild and textbook.failing <= front[-1].failing and textbook.size <= front[-1].size


def chosen(state: SearchState, ranking: Ranking) -> Entry | None:
    laws = offered(state)
    return choice_among(laws, state, ranking) if laws else None


def choice_among(laws: Sequence[Entry], state: SearchState, ranking: Ranking) -> Entry:
    """The knee. It may cost no more than a first linear law, and if not linear, clearly less."""
    law, linear = knee(laws, ranking, state.textbook, bool(state.widening)), state.linear
    if not linear or linear.fault or linear.failing > law.failing:
        return law

    def earns_its_place(entry: Entry) -> bool:
        bar = cost_of(linear, ranking)
        gain = 0.0 if is_linear(entry.candidate().program.written_out()) else _WORTH_A_NONLINEAR_LAW
        return cost_of(entry, ranking) <= bar - gain * abs(bar)

    if earns_its_place(law):
        return law
    return knee(front_of([*filter(earns_its_place, laws), linear]), ranking)
