import math

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from psp_control.psp.errors import InputError
from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import FUNCTIONS, Call, Const, Name, names, walk
from psp_control.psp.formula.parser import parse, parse_printed
from psp_control.psp.formula.printer import to_text
from tests.formulas import WITH_WHERE, formulas

PIECES = [*"+-*/^(),. xy019eE_−×²⁻β", "**", "pi", "1e308", "9^9", *[f"{f}(" for f in FUNCTIONS]]
PIECES += ["where(", "where(x<", "<", ">=", " and ", " or ", "not "]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1/2", 0.5),
        ("-x^2", -9),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("8/4/2", 1),
        ("x - -x", 6),
        ("1E3 + .5 + 5. + 1_000", 2005.5),
        ("−2 × x ÷ 4", -1.5),
        ("x² + 5×10⁻¹", 9.5),
        ("\u00a0x\u200b*\n2", 6),
        ("atan2(1, 0) - π", -math.pi / 2),
    ],
)
def test_reads_as_mathematics_does(text, value):
    assert evaluate(parse(text), {"x": 3.0}) == value


@pytest.mark.parametrize("name", ["beta", "gamma", "lambda", "S", "N", "E", "I", "e", "nan", "β"])
def test_names_that_mean_something_elsewhere_are_ordinary(name):
    assert parse(name, [name]) == Name(name)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("1,5*h", "1.5, not 1,5"),
        ("sin(1,5)", "1.5, not 1,5"),
        ("2h", "write 2*h"),
        ("h(2)", "write h*(...)"),
        ("1 000", "no spaces"),
        ("Sin(h)", "Did you mean 'sin'"),
        ("ln(h)", "Write log(x)"),
        ("e^h", "Write exp(x)"),
        ("90°", "radians"),
        ("sped", "Did you mean 'speed'"),
        ("atan2(h)", "takes 2"),
        ("(h", "left open"),
        ("h)", "has no '('"),
        ("h +", "value is missing"),
        ("__import__('os')", "unknown function"),
        ("1e999", "too large"),
        ("9^9^9^9", "inf"),
        pytest.param("(" * 5000 + "h", "nesting", id="brackets"),
        pytest.param("-" * 5000 + "h", "nesting", id="signs"),
        pytest.param("h+" * 5000 + "h", "chained", id="chain"),
        pytest.param("h" * 20_001, "limit is 20,000", id="length"),
    ],
)
def test_refuses_with_the_cause(text, message):
    with pytest.raises(InputError) as refusal:
        parse(text, ["h", "speed"])
    assert message in str(refusal.value)


def numbers_stay_finite(formula):
    parts = [node for _, node in walk(formula) if isinstance(node, Call) and not names(node)]
    return all(math.isfinite(evaluate(part, {})) for part in parts)


@pytest.mark.slow
@settings(max_examples=300)
@given(formulas(["x", "β", "e5", "not", "or"], WITH_WHERE).filter(numbers_stay_finite))
def test_a_printed_formula_reads_back_as_the_same_tree(formula):
    assert repr(parse(to_text(formula))) == repr(formula)  # repr tells -0.0 from 0.0


@given(st.floats(allow_nan=False, allow_infinity=False))
@example(5e-324)
@example(-0.0)
def test_every_double_survives_printing(value):
    assert parse(to_text(Const(value))).value.hex() == value.hex()


@settings(max_examples=1000)
@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.text(max_size=20))
@pytest.mark.slow
def test_any_text_is_read_faithfully_or_refused(text):
    try:
        formula = parse(text)
    except InputError as error:
        assert len(str(error).splitlines()) == 1
    else:
        assert parse(to_text(formula)) == formula


def test_only_the_printers_own_text_may_pass_the_limits():
    printed = to_text(parse("^".join("x" * 64)))
    assert parse_printed(printed) == parse("^".join("x" * 64))
    for text in (printed + "+1", "^".join("x" * 70), "sin(" * 500 + "x" + ")" * 500):
        with pytest.raises(InputError, match="passes 64 levels"):
            parse_printed(text)
