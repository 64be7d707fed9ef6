"""`where` and its conditions: what they mean, and what can be proved of them."""

import math
import random

import numpy as np
import pytest
import sympy

from psp_control.psp.errors import InputError
from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.finiteness import faults_in, find_jumps, prove_finite
from psp_control.psp.formula.from_sympy import SympyReader
from psp_control.psp.formula.memory_bounds import prove_finite_in_any_order
from psp_control.psp.formula.nodes import Name
from psp_control.psp.formula.parser import parse
from psp_control.psp.formula.printer import to_text
from psp_control.psp.formula.simplify import simplify
from psp_control.psp.formula.symbolic import to_sympy
from psp_control.psp.law import Control
from psp_control.simulation.problem.loading import problem_from_text
from tests.lanes import on_lanes

NAN = math.nan
BOX = {"x": (-2.0, 3.0), "y": (-1.0, 4.0)}
XS = {"x": np.array([-1, 0, 0.25, 4, NAN])}


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("where(x > 0, sqrt(x), 7)", [7, 7, 0.5, 2, NAN]),
        ("where(x ≥ 0, 1, 2)", [2, 1, 1, 1, NAN]),
        ("where(sqrt(x) < 1, 1, 2)", [NAN, 1, 1, 2, NAN]),
        ("where(x > 0 and sqrt(x) < 1, 1, 2)", [2, 2, 1, 2, NAN]),
        ("where(x < 0 or sqrt(x) > 1, 1, 2)", [1, 2, 2, 1, NAN]),
        ("where(sqrt(x) > 1 or x < 0, 1, 2)", [NAN, 2, 2, 1, NAN]),
        ("where(0 <= x < 4, 1, 2)", [2, 1, 1, 2, NAN]),
        ("where(not x > 0 and x > -1 or x > 3, 1, 2)", [2, 1, 2, 1, NAN]),
        ("where(not (x > 0 and (x < 1 or x > 5)), 1, 2)", [1, 1, 2, 1, NAN]),
        ("where(not -x <= 0, 1, 2)", [1, 2, 2, 2, NAN]),
    ],
)
def test_only_the_branch_taken_counts_and_a_nan_condition_shows(text, values):
    formula = parse(text, ["x"])
    assert parse(to_text(formula)) == formula
    np.testing.assert_array_equal(evaluate(formula, XS), values)
    np.testing.assert_array_equal(on_lanes([formula], XS)[0], values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 if x > 0 else 2", "where(condition, a, b)"),
        ("x > 0 ? 1 : 2", "where(condition, a, b)"),
        ("if(x > 0, 1, 2)", "where(condition, a, b)"),
        ("2*(x > 0)", "where(x > 0, 1, 0)"),
        ("where(x, 1, 2)", "as in x > 0"),
        ("where(x > 0, 1)", "takes 3"),
        ("where(x == 0, 1, 2)", "abs(a - b) <"),
        ("where(x > 0 && x < 1, 1, 2)", "'and'"),
    ],
)
def test_other_spellings_are_shown_ours(text, message):
    with pytest.raises(InputError) as refusal:
        parse(text, ["x"])
    assert message in str(refusal.value)


def test_a_file_may_use_the_words_as_names_and_for_tables():
    text = """
        format = 1
        parameters = { and = 2, or = 3, not = 4, if = "not - or*and" }
        tables.where = { axes = [[0, 10]], values = [0, 100] }
        states.else = { initial = "where(not) + if", rate = "u" }
        controls.u = { min = -2, max = 2 }
        end.time = 1
        cost.running = "else^2"
    """
    assert problem_from_text(text, "words.toml", {}).start()["else"] == 38
    formula = parse(
        "where(not - 1 > and and not or > where, not, 0)", ["and", "or", "not", "where"]
    )
    assert evaluate(formula, {"not": 5.0, "and": 1.0, "or": 1.0, "where": 2.0}) == 5


@pytest.mark.parametrize(
    ("text", "simpler"),
    [
        ("where(1 < 2, x, y)", "x"),
        ("where(x > 0, y + y, 2*y)", "2*y"),
        ("where(not 2*x > 4 and 1 > 0, x, y)", "where(x <= 2, x, y)"),
        ("where(x > 0 or 1 > 0, x, y)", "x"),
    ],
)
def test_simplifying(text, simpler):
    assert to_text(simplify(parse(text))) == simpler


@pytest.mark.parametrize(
    "text",
    [
        "where(x > 0, sqrt(x), 0)",
        "where(x <= 0, 0, log(x))",
        "where(x > y, log(x - y), sqrt(y - x))",
        "where(abs(x) <= 1, asin(x) + sqrt(1 - x^2), 0)",
        "where(abs(x) > 0.1, 1/x, 10*x)",
        "where(x^2 - y >= 0, sqrt(x^2 - y), 0)",
        "where(x < 0 or y < 0, 0, sqrt(x*y))",
        "where(-1 < x < 1, 0, sqrt(x^2 - 1))",
        "where(x > 0 and sqrt(x) < 1, 1, 0)",
        "where(x > 0, where(y > x, sqrt(x) + log(y), 0), 0)",
        "where(x^2 + y^2 > 0.01, x/hypot(x, y), 0)",
        "1/where(x > 0, x + 1, x - 1)",
        "where(x > 5, sqrt(-x), 0)",
        "where(x > 1 and 0 <= y <= x, acos(y/x), 0)",
        "sqrt(x*x - x*y + y*y)",
        "sqrt(3*(x - 1)^2 + (x - 1)*sin(y) + 2*sin(y)^2)",
    ],
)
def test_proved_finite(text):
    assert prove_finite([parse(text)], BOX).status == "proved"


@pytest.mark.parametrize(
    "text",
    [
        "where(x >= 0, log(x), 0)",
        "where(x > 0, 1/x, 0)",
        "where(x > -0.001, sqrt(x), 0)",
        "where(y > 3, sqrt(x), 0)",
        "where(x > 0 or y > 0, sqrt(x), 0)",
        "where(sqrt(x) > 1, 1, 0)",
        "where(x > 0, sqrt(x), 0) + sqrt(x)",
        "where(x + y > 1, 1/(x - 2), 0)",
        "sqrt(x*x - 2.01*x*y + y*y)",
    ],
)
def test_refuted_at_a_point_that_takes_the_branch(text):
    found = prove_finite([parse(text)], BOX)
    assert found.status == "refuted"
    assert not math.isfinite(evaluate(parse(text), found.witness))


def test_a_definite_form_that_underflow_makes_negative_is_not_proved():
    formula = parse("sqrt(2*x^2 - 2*x*y + 2*y^2)")
    assert math.isnan(evaluate(formula, {"x": 1.4e-162, "y": 1.4e-162}))
    found = prove_finite([formula], BOX, 50)
    assert found.status == "unknown" and "underflow" in found.cause


def test_every_fault_is_listed_but_no_guarded_part():
    faults = faults_in([parse("where(x > 0, sqrt(x), log(y)) + 1/x")], BOX, 100)
    listed = [(to_text(f.part), list(map(to_text, f.guards))) for f in faults]
    assert listed == [("log(y)", ["not (x > 0)"]), ("1/x", [])]


def random_text(draw, levels):
    def condition(depth):
        if depth and draw.random() < 0.4:
            word = draw.choice(["and", "or", "and not"])
            return f"({condition(depth - 1)}) {word} ({condition(depth - 1)})"
        return f"{inner(1)} {draw.choice(['<', '<=', '>', '>='])} {inner(0)}"

    def inner(most):
        return random_text(draw, draw.randint(0, min(most, levels - 1)))

    if not levels:
        return draw.choice(["x", "y", "x", "0", "1", "(x - y)", "abs(x)", "(-y)"])
    if draw.random() < 0.6 * (levels > 1):
        return f"where({condition(2)}, {inner(3)}, {inner(3)})"
    shape = draw.choice(["sqrt(A)", "log(A)", "asin(A)", "(x/A)", "(A - y)", "(A*x)", "abs(A)"])
    return shape.replace("A", f"({inner(3)} + 0*x)" if draw.random() < 0.1 else inner(3))


def test_no_random_switching_formula_is_proved_or_refuted_wrongly():
    draw, tally = random.Random(0), {"proved": 0, "refuted": 0, "unknown": 0}
    grid = dict(
        zip("xy", np.meshgrid(np.arange(-32, 49) / 16, np.arange(-16, 65) / 16), strict=True)
    )
    for _ in range(300):
        try:
            formula = parse(random_text(draw, 3))
        except InputError:  # such as log(0)
            continue
        found = prove_finite([formula], BOX, 60)
        tally[found.status] += 1
        if found.status == "proved":
            assert np.isfinite(evaluate(formula, grid)).all(), to_text(formula)
        elif found.status == "refuted":
            assert all(evaluate(guard, found.witness) == 1 for guard in found.guards)
    assert min(tally["proved"], tally["refuted"]) > 50 > tally["unknown"]


@pytest.mark.parametrize(
    ("text", "jumps"),
    [
        ("3*where(x > 1, 2, -1)", [("switch", 9)]),
        ("where(x > 1, x*y, 0)", [("switch", 4)]),
        ("where(x > 0 and y > 3.99, 1, 0)", [("switch", 1)]),
        ("where(x > 0.3, 0.1*x, 0.03)", []),
        ("where(x > 0, sqrt(x), 0)", []),
        ("where(x > 5, 1, 0)", []),
        ("where(abs(x) < 1, x, sign(x))", []),
        ("where(y > 3.99, sign(x)*(y - 3.99), 0)", [("sign", 0.02)]),
        ("where(hypot(x, y) > 0.1 and y > 0, 0*atan2(y, x), 0)", []),
        ("sqrt(abs(x))*sign(x)", []),
        ("-2*sign(x - 0.3)*y*abs(x - 0.3)^0.1", []),
        ("sqrt(abs(x))*sign(x) + sign(x)", [("sign", 2)]),
        ("sqrt(abs(y))*sign(x)", [("sign", 4)]),
        ("max(y - 3.999, 0)*sign(x)", [("sign", 0.002)]),
    ],
)
def test_a_jump_has_a_size_and_a_steep_slope_is_none(text, jumps):
    found = [(jump.kind, jump.size) for jump in find_jumps([parse(text)], BOX)]
    assert found == [(kind, pytest.approx(size, rel=1e-6)) for kind, size in jumps]


def test_piecewise_goes_out_and_comes_in():
    x, y = sympy.symbols("x y", real=True)
    pieces = sympy.Piecewise((x, (x > 0) & (y <= 1)), (2, sympy.Eq(x, y) | (x < -1)), (y, True))
    formula = SympyReader().formula(pieces)
    assert parse(to_text(formula)) == formula
    for at in [(1, 1), (2, 2), (-3, 0), (1, 3), (0, 1)]:
        wanted = float(pieces.subs(zip((x, y), at, strict=True)))
        assert evaluate(formula, dict(zip("xy", at, strict=True))) == wanted
        assert float(to_sympy(formula).subs(zip((x, y), at, strict=True))) == wanted
    with pytest.raises(InputError, match="may have no value"):
        SympyReader().formula(sympy.Piecewise((1, x > 0)))


def test_heaviside_takes_any_value_at_zero_and_two_dummies_are_two():
    x, y = sympy.symbols("x y")
    step = SympyReader().formula(sympy.Heaviside(x, y))
    assert evaluate(step, {"x": np.array([-1, 0, 1]), "y": 0.3}).tolist() == [0, 0.3, 1]
    one, other = sympy.Dummy("k"), sympy.Dummy("k")
    assert SympyReader().formula(one) == Name("_k")
    with pytest.raises(InputError, match="two different symbols"):
        SympyReader().formula(one - other)


def test_a_command_goes_to_the_nearest_level():
    jets = Control("u", -1, 2, levels=(-1, 0, 2))
    commands = [-9, -0.51, -0.5, 0.99, 1, 9, NAN, math.inf]
    np.testing.assert_array_equal(jets.limit(np.array(commands)), [-1, -1, 0, 0, 2, 2, NAN, NAN])


def test_a_switch_inside_an_operator_is_proved_too():
    formula = parse("sqrt(lag(where(x > 0, sqrt(x), 0), 1))")
    assert prove_finite_in_any_order([formula], BOX, 0.1).status == "proved"
