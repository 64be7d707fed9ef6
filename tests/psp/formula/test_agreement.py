"""The kernel, the printed formula and SymPy give the same values."""

import itertools

import numpy as np
import pytest
import sympy
from hypothesis import assume, given, settings

from psp_control.psp.formula.evaluate import NUMPY_OPERATIONS, evaluate, interpret
from psp_control.psp.formula.nodes import Call, walk
from psp_control.psp.formula.parser import parse
from psp_control.psp.formula.printer import to_text
from psp_control.psp.formula.symbolic import to_sympy
from tests.formulas import formulas
from tests.lanes import on_lanes

VALUES = dict(zip("xy", np.random.default_rng(0).uniform(-3, 3, (2, 16)), strict=True))


def steady(tree):
    """Where no part is huge or NaN and rounding hardly matters, so any method has to agree."""
    found, exact = np.ones(16, dtype=bool), evaluate(tree, VALUES)
    for _, node in walk(tree):
        found &= abs(evaluate(node, VALUES)) < 1e8
        if isinstance(node, Call) and node.op in ("sign", "atan2", "^"):  # these jump at zero
            found &= abs(evaluate(node.args[0], VALUES)) > 1e-9
    for seed in range(6):
        nudges = itertools.cycle(1 + np.random.default_rng(seed).uniform(-1e-12, 1e-12, 97))
        rough = {
            op: lambda *args, f=f, nudges=nudges: f(*args) * next(nudges)
            for op, f in NUMPY_OPERATIONS.items()
        }
        with np.errstate(all="ignore"):
            nudged = interpret(tree, VALUES, rough, lambda x, nudges=nudges: x * next(nudges))
            found &= np.isclose(nudged, exact, rtol=1e-9, atol=1e-9)
    return found


@settings(max_examples=400)
@given(formulas("xy"))
@pytest.mark.slow
def test_the_kernel_the_printed_formula_and_sympy_agree(tree):
    points = np.flatnonzero(steady(tree))
    assume(len(points))
    (kernel,) = on_lanes([tree], VALUES)
    printed = np.broadcast_to(evaluate(parse(to_text(tree)), VALUES), kernel.shape)
    np.testing.assert_allclose(kernel[points], printed[points], rtol=1e-9, atol=1e-9)
    expression = to_sympy(tree)
    for point in points[:2]:
        at = {s: sympy.Float(VALUES[s.name][point], 30) for s in expression.free_symbols}
        symbolic = complex(expression.xreplace(at).evalf(30))
        np.testing.assert_allclose(kernel[point], symbolic, rtol=1e-9, atol=1e-9)
