"""Ranking, the front and its knee."""

import numpy as np
import pytest

from psp_control.psp.search.candidate import Entry
from psp_control.psp.search.loop.front import chosen, front_of, knee, with_entries
from psp_control.psp.search.loop.state import SearchState
from psp_control.psp.search.objective import Ranking

RANKING = Ranking(failure_charge=1e4, immaterial=0.01, by_success=True)


def entry(size, cost, failing=0.0, fault=""):
    return Entry(("x",), (), size, cost + 1e4 * failing, failing, fault)


def test_the_front_keeps_each_law_that_beats_all_smaller_ones():
    scores = {1: 9.0, 2: float("nan"), 3: 5.0, 5: 6.0, 7: 1.0, 50: 0.99999}
    assert [e.size for e in front_of(entry(*pair) for pair in scores.items())] == [1, 3, 7, 50]


def test_how_far_failed_cases_miss_does_not_outweigh_the_cost():
    failed = np.array([False, False, False, True])
    cheap = RANKING.score(np.array([1, 1, 1, 1e12]), failed)
    assert cheap == pytest.approx(1 + 1e4 / 4)
    assert cheap < RANKING.score(np.array([2, 2, 2, 1e4]), failed)


def test_the_knee_gives_up_only_what_is_immaterial():
    front = [entry(5, 50, 0.01), entry(9, 102), entry(13, 100.9), entry(57, 100)]
    assert knee(front, RANKING).size == 13
    assert knee(front, RANKING._replace(immaterial=0.0)).size == 57
    assert knee(front, RANKING, textbook=entry(57, 100)).size == 57


def test_a_sound_law_comes_first_unless_it_never_succeeds():
    unsound = entry(9, 1, fault="it is not stable at rest")
    assert chosen(with_entries(SearchState(), [unsound, entry(20, 5, 0.1)]), RANKING).size == 20
    assert chosen(with_entries(SearchState(), [unsound, entry(1, 5, 1.0)]), RANKING) == unsound
