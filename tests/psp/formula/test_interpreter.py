import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from psp_control.psp.formula.bytecode import compile_formulas
from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import map_constants
from psp_control.psp.formula.parser import parse
from tests.formulas import formulas
from tests.lanes import on_lanes

_RANDOM = np.random.default_rng(0)
VALUES = {name: np.append(_RANDOM.normal(0, 3, 67), [0, 1e15, np.inf, np.nan]) for name in "xy"}
_EXACT = ("+", "-", "*", "/", "neg", "sqrt", "abs", "sign", "floor")


@pytest.mark.slow
@given(st.lists(formulas("xy", _EXACT, max_leaves=30), min_size=1, max_size=3))
def test_arithmetic_rounds_exactly_as_the_formula_is_written(trees):
    for tree, found in zip(trees, on_lanes(trees, VALUES), strict=True):
        np.testing.assert_array_equal(found, np.broadcast_to(evaluate(tree, VALUES), found.shape))


@given(formulas("xy"))
def test_a_value_does_not_depend_on_its_lane_or_its_neighbours(tree):
    np.testing.assert_array_equal(on_lanes([tree], VALUES), on_lanes([tree], VALUES, batch=1))


@pytest.mark.slow
@pytest.mark.parametrize("exponent", [n for n in range(-9, 10) if n])
@pytest.mark.parametrize("base", ["x", "(x - y)"])
def test_whole_powers(base, exponent):
    tree = parse(f"y*{base}^({exponent})")
    np.testing.assert_allclose(on_lanes([tree], VALUES)[0], evaluate(tree, VALUES), rtol=2e-14)


@given(formulas("xy"))
def test_constants_come_in_the_order_that_the_tuner_uses(tree):
    expected = []
    map_constants(tree, lambda value: expected.append(value) or value)
    assert compile_formulas([tree], {"x": 0, "y": 1}, [2], 3).constants.tolist() == expected
