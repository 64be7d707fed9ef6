import pytest

from psp_control.psp.errors import InputError
from psp_control.psp.formula.form import Form, form_texts, slot_parser
from psp_control.psp.formula.parser import parse
from psp_control.psp.formula.printer import to_text
from psp_control.psp.formula.program import Program
from psp_control.psp.formula.sums import with_plain_signs


def parse_form(texts, known):
    return Form(Program.of([slot_parser()(text, known) for text in texts]))


@pytest.mark.parametrize(
    ("form", "contents", "law"),
    [
        ("?*x + ?*y", ["2", "-3"], "2*x - 3*y"),
        ("0.5*x + ...", ["y - 4*x*y"], "0.5*x + y - 4*x*y"),
        ("... - ?*tanh(?*x)", ["y + 1", "-2", "7"], "y + 1 + 2*tanh(7*x)"),
        ("-?*x*(…)", ["3", "y + 1"], "-3*x*(y + 1)"),
    ],
)
def test_a_form_is_filled_and_found_again_in_its_law(form, contents, law):
    form, contents = parse_form([form], ["x", "y"]), tuple(map(parse, contents))
    (filled,) = map(with_plain_signs, form.filled(contents).lines)
    assert to_text(filled) == law
    assert form.contents_of([parse(law)]) == contents


@pytest.mark.parametrize("law", ["0.6*x + y", "0.5*x + 2*x*y", "0.5*x"])
def test_another_law_does_not_have_the_form(law):
    assert parse_form(["0.5*x + ?*y"], ["x", "y"]).contents_of([parse(law)]) is None


def test_a_laws_own_form_keeps_its_whole_powers():
    assert form_texts([parse("2*x^2 - 3*y^0.5")]) == ["?*x^2 - ?*y^?"]


def test_a_message_shows_the_form_as_it_was_typed():
    with pytest.raises(InputError, match=r"missing in '\?x'. To multiply, write \?\*x"):
        parse_form(["?x"], ["x", "_0"])
