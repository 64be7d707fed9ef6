"""Each way of proposing or tuning a law, on a curve whose formula is known."""

import numpy as np
import pytest

from psp_control.psp.formula.finiteness import prove_finite
from psp_control.psp.formula.nodes import names
from psp_control.psp.search.starts.random_laws import random_law
from psp_control.psp.search.tuning.effort import Effort
from psp_control.psp.search.tuning.levenberg_marquardt import levenberg_marquardt
from psp_control.psp.search.tuning.swarming import swarm_tuner
from psp_control.psp.search.variation.blind import edit_blindly
from psp_control.psp.search.variation.growing import grow
from psp_control.psp.search.variation.pruning import drop_inputs, prune, replace
from psp_control.psp.search.variation.vocabulary import Vocabulary
from tests.psp.search.toy import CASES, context_for, fitting, law, merit, parent_of

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def test_levenberg_marquardt_finds_the_constants():
    context = context_for(fitting(lambda x, z: 3 * np.exp(-0.7 * x)))
    tuned = levenberg_marquardt(context, law("2*exp(-0.2*x)"), Effort(CASES, 1.0, 20))
    assert tuned.candidate.row() == pytest.approx([3, -0.7], rel=1e-4)


def test_the_swarm_moves_a_step_that_has_no_slope():
    context, start = context_for(fitting(lambda x, z: np.sign(x - 2.5))), law("sign(x - 2)")
    assert levenberg_marquardt(context, start, Effort(CASES, 1.0, 8)).candidate == start
    assert swarm_tuner(context, start, Effort(CASES, 1.0, 30)).merit == 0


@pytest.mark.parametrize("mutation", [grow, edit_blindly])
def test_a_missing_input_is_added(mutation):
    parent = parent_of("2*x + 6", lambda x, z: 2 * x + 3 * z)
    best = min(
        filter(None, (mutation(parent) for _ in range(3))), key=lambda c: merit(parent.context, c)
    )
    assert "z" in names(best.lines[0])
    assert merit(parent.context, best) < 0.5 * parent.model.merit


@pytest.mark.parametrize("mutation", [prune, drop_inputs])
def test_an_idle_term_is_cut(mutation):
    thinner = mutation(parent_of("2*x + 0.1*z", lambda x, z: 2 * x))
    assert names(thinner.simplified().lines[0]) == ["x"]


def test_a_wrong_input_is_replaced():
    parent = parent_of("2*x + 1", lambda x, z: 2 * z + 1)
    offspring = filter(None, (replace(parent) for _ in range(5)))
    assert any("z" in names(one.lines[0]) for one in offspring)


def test_no_offspring_has_a_pole_where_the_curve_has_one():
    parent = parent_of("x", lambda x, z: 1 / (x - 2))
    for mutation in (grow, replace, edit_blindly) * 3:
        if offspring := mutation(parent):
            assert prove_finite(offspring.lines, parent.envelope).status == "proved"


def test_terms_and_random_laws_keep_to_the_functions():
    objective = fitting(lambda x, z: x)
    context = context_for(objective, functions=["*", "cosh"])
    terms = Vocabulary(context, objective.samples, objective.envelope)
    drawn = [terms.drawn(6) for _ in range(200)]
    drawn += [random_law(context, CASES).lines[0] for _ in range(5)]
    assert context.constraints.forbidden_in(drawn) is None
    assert context.constraints._replace(functions=frozenset("*")).forbidden_in(drawn) == "cosh"
