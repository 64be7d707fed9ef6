import re
from pathlib import Path

import pytest
import sympy

from psp_control.psp.errors import InputError
from psp_control.psp.formula.memory import MEMORY_OPERATORS
from psp_control.psp.formula.nodes import FUNCTIONS
from psp_control.psp.formula.printer import to_text
from psp_control.psp.formula.program_text import parse_program, split_lines

LINES = {"E": "x^2 - 1", "u": "where(E <= 0, 1, E)"}


def read(text, controls=("u",)):
    return parse_program(split_lines(text, controls), controls, ["x", "gain"], ["x"])


@pytest.mark.parametrize(
    "text",
    [
        LINES,
        ["E = x^2 - 1", "u = where(E <= 0, 1, E)"],
        ["E=x^2 - 1", "where(E ≤ 0, 1, E)"],
        "E = x^2 - 1; u = where(E <= 0, 1, E);",
        "# energy; u = 0\r\n\r\nE = x^2\r\n  - 1  # J\r\nu = where(\r\n E <= 0,\r\n 1, E)\r\n",
    ],
)
def test_every_way_to_type_a_program_gives_the_same_one(text):
    program = read(text)
    assert program.terms == ("E",)
    assert list(map(to_text, program.lines)) == list(LINES.values())


def test_controls_come_last_in_their_own_order():
    assert list(split_lines("b = 1; E = x; a = E", ["a", "b"])) == ["E", "a", "b"]


def test_a_term_counts_once():
    assert read("E = x^2 - 1; u = E*E").size == 5 + 3


def test_a_line_may_be_sympys():
    x, energy = sympy.symbols("x E")
    program = read({energy: x**2 - 1, "u": sympy.Piecewise((1, energy <= 0), (energy, True))})
    assert program == read(LINES)


DOUBLING = ["a0 = x", *[f"a{n + 1} = a{n}*a{n}" for n in range(60)], "u = a60"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("E = x; u = x", "'E' is not a control, and no later line uses it. Use it, or leave"),
        ("E = x; u = 2*e", "meant by 'e'"),
        ("U = x", "Did you mean 'u'"),
        ("x = 2; u = x", "would hide the input 'x'"),
        ("u = E; E = x", "Move 'E' up"),
        ("gain = 2*gain; u = gain", "reads itself"),
        ("E = x; E = 2; u = E", "two formulas"),
        ("f(x) = x; u = f", "cannot stand before '='"),
        ("pi = 3; u = pi", "built in"),
        ("near = x < 1; u = where(near, 1, 0)", "near: a condition stands where a number should"),
        ("where(x = 0, 1, 2)", "Compare with"),
        ("u = 1 if x >= 0 else 2", "where(condition, a, b)"),
        ("# nothing", "empty"),
        (DOUBLING, "a14: with its terms written out"),
    ],
)
def test_a_faulty_program_is_refused_with_its_mend(text, message):
    with pytest.raises(InputError) as refusal:
        read(text)
    assert message in str(refusal.value)


def test_the_manual_names_every_function_and_its_laws_can_be_read():
    page = (Path(__file__).parents[3] / "docs/reference/laws.md").read_text("utf-8")
    quoted = set(re.findall(r"\w+", " ".join(re.findall("`([^`\n]+)`", page))))
    assert {*FUNCTIONS, *MEMORY_OPERATORS, "where", "and", "or", "not"} <= quoted
    examples = re.findall(r"```text\n(.*?)```", page, re.DOTALL)
    for text, controls in zip(
        examples, [["F"], ["thrust", "tilt"], ["u"], ["u"], ["on"]], strict=True
    ):
        assert parse_program(split_lines(text, controls), controls, [*"wcsxvhumeT", "on"]).size > 5
