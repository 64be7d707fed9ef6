import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from psp_control.psp.errors import InputError
from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import Const, Name, names, walk
from psp_control.psp.formula.parser import parse
from psp_control.psp.formula.printer import to_text
from psp_control.psp.search.particles.decoding import Grammar, decode, expression
from psp_control.psp.search.particles.swarm import Swarm

INPUTS = [Name("h"), Name("u"), Name("v")]
PAPER = Grammar(INPUTS, "+-*", ("(", "pow", "exp", "sign", "tanh", "floor"), 10.0)
RICH = Grammar(INPUTS, "+-*/", ("(", "pow", "sqrt", "atan2", "min"), 2.0)
PARTICLES = st.lists(st.floats(0, 1) | st.floats(0.33, 0.55), min_size=2, max_size=51)


@pytest.mark.slow
@settings(max_examples=400)
@given(PARTICLES, st.sampled_from([PAPER, RICH]))
def test_every_particle_decodes_to_a_formula_that_prints_and_reads_back(particle, grammar):
    formula = decode(particle, grammar)
    assert set(names(formula)) <= {"h", "u", "v"}
    numbers = [node.value for _, node in walk(formula) if isinstance(node, Const)]
    assert all(abs(number) <= grammar.largest_constant for number in numbers)
    try:
        assert parse(to_text(formula), "huv") == formula
    except InputError:  # refused only for a part like exp(exp(9)), whose numbers overflow
        fixed = [evaluate(node, {}) for _, node in walk(formula) if not names(node)]
        assert not np.isfinite(fixed).all()


def test_forbidden_groups_share_their_length_equally():
    # Before an operand the operators' 0.25 goes in thirds to the other groups.
    variables, brackets = 0.30 + 0.25 / 3, 0.10 + 0.25 / 3
    constant = variables + brackets + 0.75 * (0.35 + 0.25 / 3)
    particle = [1.0, constant, 0.9, variables + 0.2 * brackets, variables * 0.5]
    assert evaluate(decode(particle, PAPER), {"u": 3.0}) == pytest.approx(5 * 3**2)


def test_a_trailing_operator_is_dropped_and_brackets_are_closed():
    tanh = 0.30 + 0.25 / 3 + 0.7 * (0.10 + 0.25 / 3)
    assert expression([1.0, tanh, 0.0, 0.0], PAPER)[0] == "tanh( x2 )"


def test_the_swarm_finds_a_minimum_and_stays_in_the_cube():
    rng, best = np.random.default_rng(0), np.array([0.2, 0.9, 0.0])
    swarm = Swarm.scattered(30, 3, rng)
    for _ in range(150):
        swarm.tell(np.sum((swarm.positions - best) ** 2, axis=1))
        swarm.move(0.7, rng)
        assert swarm.positions.min() >= 0 and swarm.positions.max() <= 1
    assert swarm.best_positions[np.argmin(swarm.best_scores)] == pytest.approx(best, abs=1e-4)
