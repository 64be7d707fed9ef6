import numpy as np
import pytest
from hypothesis import given, settings

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import map_constants, size, walk
from psp_control.psp.formula.parser import parse
from psp_control.psp.formula.printer import to_text
from psp_control.psp.formula.simplify import simplify
from tests.formulas import OPERATIONS, formulas

RNG = np.random.default_rng(0)
POINTS = {"x": RNG.uniform(-3, 3, 64), "y": RNG.uniform(0.1, 5, 64)}
SMOOTH = [op for op in OPERATIONS if op not in ("floor", "sign")]


@pytest.mark.parametrize(
    ("text", "simpler"),
    [
        ("2*(3*x)", "6*x"),
        ("x + 2*x - 1 + 4", "3*x + 3"),
        ("2*(x + 5) - 1", "2*x + 9"),
        ("(2*x)*(4*y)/(2*y)", "4*x"),
        ("(x + 1)*(x + 1)", "(x + 1)^2"),
        ("3*sqrt(4*y)", "6*sqrt(y)"),
        ("6/(2*y + 4)", "3/(y + 2)"),
        ("atan2(4*x, 2*y)", "atan2(x, 0.5*y)"),
        ("3*(x - y)", "3*(x - y)"),
        ("-x + 2", "2 - x"),
        ("abs(2*abs(x))", "2*abs(x)"),
        ("2*sin(x - pi) + cos(y + 2*pi)", "cos(y) - 2*sin(x)"),
        ("sin(x + 3.14159)", "sin(x + 3.14159)"),
    ],
)
def test_known_simplifications(text, simpler):
    assert to_text(simplify(parse(text, POINTS))) == simpler


@settings(max_examples=600)
@given(formulas(["x", "y"], SMOOTH))
@pytest.mark.slow
def test_values_are_kept_and_size_never_grows(formula):
    simpler = simplify(formula)
    assert size(simpler) <= size(formula)
    before, after = (evaluate(f, POINTS) + np.zeros(64) for f in (formula, simpler))
    # Rounding may move a value as much as a change in the last digits of the numbers does.
    nudges = iter(np.random.default_rng(1).uniform(-1e-12, 1e-12, 100))
    nudged = map_constants(formula, lambda c: c * (1 + next(nudges)))
    moved = evaluate(nudged, {name: v * (1 + 1e-12) for name, v in POINTS.items()})
    tame = np.ones(64, dtype=bool)
    for _, part in walk(formula):
        values = abs(evaluate(part, POINTS))
        tame &= (values < 1e6) & (values > 1e-9)
    with np.errstate(all="ignore"):
        tame &= abs(moved - before) < 1e-9 * abs(before)
    assert after[tame] == pytest.approx(before[tame], rel=1e-8, abs=1e-8)


def test_real_powers_of_one_base_are_merged():
    assert simplify(parse("x^0.5*y/x^0.75*(x^0.5)^2.5*x^0.25")) == parse("x^1.25*y")
