"""Wide laws: their two written forms, their limits, and what thinning leaves of them."""

import math

import numpy as np
import pytest

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import Name
from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.evaluator import Evaluator
from psp_control.psp.search.loop import widening
from psp_control.psp.search.loop.state import SearchState
from psp_control.psp.search.objective import BaseSignal, Cases, Mirror, Range
from psp_control.psp.search.tasks.function_objective import FunctionObjective
from psp_control.psp.search.wide.first import first_terms
from psp_control.psp.search.wide.polynomial import Term, factored, runnable, states_of
from psp_control.psp.search.wide.racing import Race, basis_of, raced
from psp_control.psp.search.wide.tuning import WideLaw
from tests.psp.search.toy import plan_for

NAMES = ["a", "b", "c", "d"]
A, B, C, D = VALUES = np.random.default_rng(0).uniform(-1, 1, (4, 60))
SAMPLES = dict(zip(NAMES, VALUES, strict=True))


def fitting(wanted, signals):
    ranges = dict.fromkeys(NAMES, (-1, 1))
    objective = FunctionObjective(lambda law: law(A, B, C, D) - wanted, ranges, {"y": (-5, 5)})
    objective.signals = signals
    return objective


def test_the_flown_and_the_printed_form_are_the_same_polynomial():
    terms = [Term(0, (0, 1)), Term(1, (2,)), Term(0, ()), Term(0, (0, 0)), Term(1, (0, 1))]
    gains, signals = [2.0, -3.0, 0.5, 7.0, 11.0], list(map(Name, NAMES))
    program, places = runnable(signals, terms, outputs := [Range(0, 1)] * 2)
    constants = np.array(program.constants)
    constants[places] = gains
    wanted = [2 * A * B + 0.5 + 7 * A * A, -3 * C + 11 * A * B]
    flown = Candidate.of(program).with_row(constants).program.written_out()
    for formulas in (flown, factored(signals, terms, gains, outputs)):
        assert np.allclose([evaluate(formula, SAMPLES) for formula in formulas], wanted)


@pytest.mark.parametrize("memory", [0, 2])
def test_a_first_law_has_a_tunable_size_and_two_states_to_spare(memory):
    signals = [BaseSignal(Name(NAMES[k % 4]), given=k > 25) for k in range(30)]
    plan = plan_for()
    plan = plan._replace(constraints=plan.constraints._replace(memory=memory))
    terms = first_terms(plan.context(Evaluator(fitting(A, signals)), 0, 0), 0)
    assert len(terms) == 180 and len(states_of(terms)) == (memory and memory + 2)
    assert {Term(0, (k,)) for k in range(30)} <= set(terms)


@pytest.mark.slow
def test_thinning_leaves_a_determinant_which_pays_only_when_whole():
    wanted = 2 * (A * D - B * C)
    objective, state = fitting(wanted, [BaseSignal(Name(name)) for name in NAMES]), SearchState()
    while not (state.widening and state.widening.done):
        state = widening.advance(objective, plan_for(), state, map, math.inf)
        state = state.model_copy(update={"round": state.round + 1})
    shortest = state.inherited[-1]
    (formula,) = shortest.candidate().program.written_out()
    assert shortest.size <= 11 and shortest.start == "wide"
    assert np.allclose(evaluate(formula, SAMPLES), wanted, atol=0.02)


def test_an_angle_that_wraps_is_the_direction_of_two_sums():
    terms, signals = [Term(0, (0,)), Term(1, (1,))], list(map(Name, NAMES))
    (degrees,) = factored(signals, terms, [2.0, 3.0], [Range(0, 180, wraps=True)])
    assert np.allclose(evaluate(degrees, SAMPLES), np.degrees(np.arctan2(2 * A, 3 * B)))


def test_a_mirror_leaves_only_the_terms_that_take_the_commands_sign():
    objective = fitting(A, [BaseSignal(Name(name)) for name in "ab"])
    objective.mirrors = [Mirror({"a": -1}, [-1])]
    terms = first_terms(plan_for().context(Evaluator(objective), 0, 0), 0)
    assert {term.product for term in terms} == {(0,), (0, 1)}


def test_the_basis_moves_a_command_independently_by_its_half_range():
    signals, terms = list(map(Name, NAMES)), [Term(0, ()), Term(0, (0,)), Term(0, (1,))]
    context = plan_for().context(Evaluator(fitting(A, [])), 0, 0)
    law, samples = WideLaw(context, signals, terms, Cases(0, 1)), SAMPLES | {"a": 30 + A + B}
    moves = basis_of(law, samples).T @ law.values(samples)
    assert np.allclose(moves @ moves.T / len(A) / 5**2, np.eye(3), atol=0.13)  # for the ridge


def test_a_race_takes_a_gain_that_is_huge_beside_its_steps():
    terms, context = (
        [Term(0, (0,)), Term(0, (1,))],
        plan_for().context(Evaluator(fitting(A + B, [])), 0, 0),
    )
    law, basis = WideLaw(context, list(map(Name, NAMES)), terms, Cases(0, 1)), np.diag([1e-40, 1.0])
    found = raced(law, Race(np.array([1.0, 0.0]), basis @ basis / 4), basis, 15)
    assert found.row == pytest.approx([1, 1], abs=0.02)
