"""Laws as they are printed."""

import pytest

from psp_control.psp.formula.printer import to_text
from psp_control.psp.search.finishing.presentation import presented
from psp_control.psp.search.objective import Ranking, Signal
from tests.psp.search.toy import CASES, context_for, fitting, law


def printed(text, curve, rest=0.0, **options):
    objective = fitting(lambda x, z: curve(x, z) + 0.1 * (-1) ** (100 * z).astype(int))
    objective.inputs = [Signal("x", rest, rests=True), Signal("z")]
    objective.ranking = Ranking(immaterial=0.2)
    return to_text(presented(context_for(objective, **options), law(text), CASES).lines[0])


@pytest.mark.parametrize(
    ("text", "curve", "written"),
    [
        ("6.0000003 - 2.0000001*x + z", lambda x, z: 6 - 2 * x + z, "-2*(x - 3) + z"),
        ("1.5*x - 4", lambda x, z: 1.5 * x - 4, "0.5 + 1.5*(x - 3)"),
        ("z*(x - 2.5)", lambda x, z: z * (x - 2.5), "z*(x - 2.5)"),
    ],
)
def test_an_input_that_rests_is_written_as_its_error(text, curve, written):
    assert printed(text, curve, rest=3.0) == written


def test_digits_that_buy_nothing_are_dropped():
    assert printed("2.50001*x + 1.00002*z", lambda x, z: 2.5 * x + z) == "2.5*x + z"


def test_a_square_is_a_product_where_powers_are_not_allowed():
    assert printed("x^2", lambda x, z: x * x, functions=["*"]) == "x*x"


def test_a_constant_beyond_its_bound_is_written_as_the_bound():
    assert printed("73.2", lambda x, z: 60 + 0 * x) == "50"
