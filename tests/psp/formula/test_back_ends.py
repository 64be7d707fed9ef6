"""Every back end knows every operation, and means the same by it."""

import math

import casadi
import numpy as np
import pytest

from psp_control.psp.export.scripts import sympy_module
from psp_control.psp.formula.evaluate import NUMPY_OPERATIONS, evaluate
from psp_control.psp.formula.intervals import INTERVAL_OPERATIONS
from psp_control.psp.formula.latex import formula_to_latex
from psp_control.psp.formula.mean_value import SLOPES
from psp_control.psp.formula.nodes import SWITCHING, Name, call, constants_of, map_constants
from psp_control.psp.formula.parser import parse
from psp_control.psp.formula.simplify import simplify
from psp_control.psp.formula.symbolic import SYMPY_OPERATIONS
from psp_control.psp.formula.vector_math import LANE_OPERATIONS
from psp_control.psp.law import Control, Law
from psp_control.simulation.optimum.model.rounding import OPERATIONS as CASADI_OPERATIONS
from psp_control.simulation.plants.reflight.formulas import Formulas
from psp_control.simulation.problem.loading import problem_from_text
from tests.formulas import OPERATIONS

TABLES = {
    "psp/formula/evaluate.py": NUMPY_OPERATIONS,
    "psp/formula/vector_math.py": LANE_OPERATIONS,
    "psp/formula/intervals.py": INTERVAL_OPERATIONS,
    "psp/formula/mean_value.py": SLOPES,
    "psp/formula/symbolic.py": SYMPY_OPERATIONS,
    "simulation/optimum/model/rounding.py": CASADI_OPERATIONS,
}
POINTS = [(0.3, 0.6, 0.8), (0.7, 0.2, 0.9), (0.9, 0.1, 0.4)]


@pytest.mark.parametrize("file", TABLES)
def test_a_table_is_complete(file):
    assert set(TABLES[file]) == {*OPERATIONS, *SWITCHING}


@pytest.mark.parametrize("op", OPERATIONS)
def test_casadi_the_reflight_sympy_and_the_slopes_mean_what_numpy_does(op):
    names = "abc"[: OPERATIONS[op]]
    formula = call(op, *map(Name, names))
    exported = {}
    exec(sympy_module(Law(dict.fromkeys(names, ""), (Control("u"),), (formula,))), exported)
    symbols = casadi.SX.sym("x", len(names))
    result = CASADI_OPERATIONS[op](*casadi.vertsplit(symbols))
    by_casadi = casadi.Function("f", [symbols], [result, casadi.gradient(result, symbols)])
    for point in (point[: len(names)] for point in POINTS):
        expected = pytest.approx(NUMPY_OPERATIONS[op](*point), rel=1e-14)
        value, gradient = by_casadi(point)
        assert float(value) == expected
        assert Formulas([formula], names, {})(*point) == [expected]
        at = dict(zip(exported["inputs"], point, strict=True))
        assert float(exported["commands"]["u"].subs(at)) == expected
        slopes = [slope(*[(x, x) for x in point]) for slope in SLOPES[op]]
        np.testing.assert_allclose(slopes, np.tile(gradient.full(), 2), rtol=1e-12)
    assert all(name in formula_to_latex(formula) for name in names)


def test_all_three_arguments_are_tuned_and_simplified():
    formula = parse("clip(2*x, -3, 4)")
    assert constants_of(formula) == [2, -3, 4]
    assert map_constants(formula, lambda c: c + 1) == parse("clip(3*x, -2, 5)")
    assert simplify(parse("5*clip(1, 2*x, 4)")) == parse("10*clip(0.5, x, 2)")


@pytest.mark.parametrize("known", [None, ["hypot", "clip", "sinh", "cosh"]])
def test_a_newer_word_is_a_function_only_where_it_is_called(known):
    formula = parse("hypot(hypot, 4) + clip(clip, sinh, cosh(cosh))", known)
    values = {"hypot": 3.0, "clip": 9.0, "sinh": 0.0, "cosh": math.log(2)}
    assert evaluate(formula, values) == pytest.approx(5 + 1.25)


def test_a_problem_file_may_declare_the_newer_words():
    text = """
        format = 1
        parameters = { hypot = 3, cosh = "hypot(hypot, 4)" }
        states.clip = { initial = "cosh", rate = "clip(sinh, -1, 1) - clip" }
        controls.sinh = { min = -2, max = 2 }
        end.time = 1
        cost.running = "clip^2"
    """
    assert problem_from_text(text, "words.toml", {}).start()["clip"] == 5
