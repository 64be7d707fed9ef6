"""Sparse fits to demonstrations, of feedbacks whose formulas are known."""

import numpy as np
import pytest

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.finiteness import prove_finite
from psp_control.psp.search.objective import Demonstration
from psp_control.psp.search.starts.fits import fitted_laws
from psp_control.psp.search.tuning.effort import Effort
from psp_control.psp.search.tuning.levenberg_marquardt import levenberg_marquardt
from psp_control.psp.search.variation.growing import graft
from psp_control.psp.search.variation.sites import sites_of
from tests.psp.search.toy import CASES, X, Z, context_for, fitting, law, merit, parent_of

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def fits(curve, draws=1, **options):
    context = context_for(fitting(curve), **options)
    inputs, envelope = {"x": X.tolist(), "z": Z.tolist()}, context.objective.envelope
    shown = Demonstration(inputs, [curve(X, Z).tolist()], [], envelope)
    return context, [fit for _ in range(draws) for fit in fitted_laws(context, shown)]


def test_a_polynomial_is_found_exactly_and_no_longer_than_it_is():
    _, (best, *_) = fits(lambda x, z: 3 - 2 * x * z + 0.5 * z)
    assert evaluate(best.lines[0], {"x": 7.0, "z": -1.0}) == pytest.approx(16.5, rel=1e-5)
    assert best.size <= 11


def test_a_gain_that_grows_near_the_goal_is_found_once_its_margin_is_tuned():
    context, found = fits(lambda x, z: 1 + 2 * z / (x + 0.3), draws=3, max_size=14)
    tuned = [levenberg_marquardt(context, fit, Effort(CASES, 0.01, 20)) for fit in found]
    assert min(one.merit for one in tuned) < 1e-6
    envelope = context.objective.envelope
    assert all(prove_finite(fit.lines, envelope).status == "proved" for fit in found)


def test_fits_keep_to_the_functions():
    context, found = fits(lambda x, z: np.tanh(z) / (x + 0.3), draws=3, functions=["*"])
    assert found and all(context.constraints.forbidden_in(f.lines) is None for f in found)


def test_scheduling_divides_the_gains_and_leaves_the_usual_command():
    usual = float(np.mean(5 + 2 * X))
    parent = parent_of("5 + 2*x", lambda x, z: usual + (5 + 2 * x - usual) / (1 + 0.5 * z))
    root = sites_of(parent.law, 0)[0]
    edit = graft(root, "schedule", law("z").lines[0], parent.vocabulary(0))
    offspring = edit.applied(parent.law, 1.0).simplified()
    tuned = levenberg_marquardt(parent.context, offspring, Effort(CASES, 0.01, 30))
    assert tuned.merit < 1e-6 < merit(parent.context, parent.law)


def test_tuning_does_not_move_a_pole_into_the_envelope():
    objective = fitting(lambda x, z: 1 / (x + 0.5))
    context, wider = context_for(objective), {"x": (-1.0, 4.0), "z": (0.0, 4.0)}
    free, bound = (
        levenberg_marquardt(context, law("2/(x + 2)"), Effort(CASES, 1e3, 20, envelope=box))
        for box in (None, wider)
    )
    assert free.candidate.row()[1] == pytest.approx(0.5, rel=1e-3)
    assert 1 < bound.candidate.row()[1] < 1.5
