"""Admission to a population, strictness, and the rounds."""

import numpy as np
import pytest

from psp_control.psp.formula.parser import parse
from psp_control.psp.search.candidate import Member
from psp_control.psp.search.constraints import well_scaled
from psp_control.psp.search.loop.population import Breeding, with_strictness
from psp_control.psp.search.loop.rounds import search_rounds
from psp_control.psp.search.loop.state import Population, SearchState
from psp_control.psp.search.objective import Range, Reference
from psp_control.psp.search.plan import Budget
from tests.psp.search.toy import X, context_for, fitting, law, plan_for

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def breeding(curve):
    return Breeding(context_for(fitting(curve)), plan_for(), Population(), None)


def sizes(members):
    return [member.size for member in members]


def test_a_population_keeps_the_best_of_each_size():
    population = breeding(lambda x, z: 2 * x + 1)
    for text in ("5", "2*x + 1", "2*x", "2*x + 1.5 + 0.1*z", "x"):
        population.admit(law(text))
    assert [member.texts[0] for member in population.members] == ["5", "2*x", "2*x + 1"]


@pytest.mark.parametrize("text", ["1/(x - 2)", "tanh(1e17*(x - 2))", "1e9*tanh(1e-9*x)"])
def test_a_pole_or_a_runaway_number_is_not_admitted_however_well_it_fits(text):
    objective = fitting(lambda x, z: 0)
    exact = objective.law(law(text).program)
    population = breeding(exact)
    assert not population.admit(law(text)) and not population.members


def test_a_design_is_tuned_and_thinned():
    population = breeding(lambda x, z: 2 * x)
    population.adopt_designs([law("1.5*x + 0.2*z")])
    (thin,) = [member for member in population.members if member.size == 3]
    assert thin.candidate().row() == pytest.approx([2], rel=1e-3)


def test_more_strictness_drops_the_law_that_misses_most():
    safe = Member(("x",), (), 1, score=10.5, penalty=0.5, handicap=0.0, envelope={})
    cheap = Member(("2*x",), (), 3, score=10.0, penalty=2.0, handicap=0.0, envelope={})
    population = Population(members=[safe, cheap])
    assert [m.score for m in with_strictness(population, 0.5).members] == [10.25, 9.0]
    assert sizes(with_strictness(population, 2.0).members) == [1]


@pytest.mark.slow
def test_a_search_starts_from_the_textbook_and_stops_when_nothing_beats_it():
    objective = fitting(lambda x, z: 2 * x + np.sin(40 * z))
    objective.starts = [law("2*x")]
    plan = plan_for(max_size=3)
    plan = plan.paced(least_patience=1.0)
    first, *_, last = search_rounds(objective, plan, SearchState(), Budget(1e5, 1e5, True), map)
    assert first.textbook.texts == ("2*x",) and first.front[-1].score <= first.textbook.score
    assert last.stopped == "converged"


@pytest.mark.slow
@pytest.mark.parametrize(("optimum", "stopped"), [(None, "work"), (1.0, "cases")])
def test_a_good_law_ends_the_search_after_the_usual_work_unless_the_optimum_is_far(
    optimum, stopped
):
    objective = fitting(lambda x, z: 2 * x + np.sin(40 * z))  # its best law scores about 20
    objective.starts = [law("2*x")]
    start = SearchState(reference=Reference(score=optimum))
    budget = Budget(3000, 1e5, True, usual_work=0.0)
    *_, last = search_rounds(objective, plan_for(max_size=3), start, budget, map)
    assert last.stopped == stopped


@pytest.mark.parametrize(("text", "admitted"), [("20*x - 19*z", False), ("20*x - z", True)])
def test_an_angle_is_no_difference_of_many_turns(text, admitted):
    angle = Range(0.0, np.pi, wraps=True)
    assert well_scaled(parse(text), {"x": X, "z": X}, angle) == admitted


@pytest.mark.slow
@pytest.mark.parametrize(("may_grow", "size"), [(False, 3), (True, 5)])
def test_a_default_limit_on_size_gives_way_while_no_law_succeeds(may_grow, size):
    objective, plan = fitting(lambda x, z: 2 * x + 1), plan_for(max_size=3)
    objective.starts = [law("2*x + 1")]
    plan = plan.paced(work_before_growth=-1.0, growth=2.0)
    plan = plan._replace(constraints=plan.constraints._replace(may_grow=may_grow))
    *_, last = search_rounds(objective, plan, SearchState(), Budget(1000), map)
    assert last.front[-1].size == size
