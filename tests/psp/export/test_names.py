"""Users' names and text stay names and text."""

import ast
import shutil
import subprocess

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from psp_control.psp.export.identifiers import identifiers, is_free_in_c
from psp_control.psp.export.scripts import matlab_function, numpy_module, sympy_module
from psp_control.psp.formula.parser import parse
from psp_control.psp.law import Control, Law
from tests.psp.export.c_text import c_source

INPUTS = [
    "double",
    "y0",
    "β",
    "beta",
    "np",
    "sp",
    "end",
    "NAN",
    "_X",
    "psp_clip",
    "pow",
    "ж",
    "size",
]
NEWER_WORDS = Law(  # each is a name, and is also called
    dict.fromkeys(["hypot", "clip", "sinh"], ""),
    (Control("cosh"),),
    (parse("hypot(hypot, 4) + clip(clip, sinh(sinh), cosh(sinh))"),),
)
AWKWARD = Law(
    dict.fromkeys(INPUTS, ""),
    (Control("gamma"), Control("lambda"), Control("printf")),
    (parse(" + ".join(f"{2**i}*{n}" for i, n in enumerate(INPUTS))), parse("β^2"), parse("beta")),
)
VALUES = list(range(1, len(INPUTS) + 1))
EXPECTED = [12 * 2**13 + 1, 9, 4]
SIMPLE = Law({"x": ""}, (Control("u"),), (parse("2*x"),))
BREAKERS = [
    "*/",
    "/*",
    "*",
    "/",
    "\\",
    "??/",
    "?",
    "\n",
    "\r",
    "\0",
    "\u202e",
    '"""',
    "%}",
    "!",
    " ",
]


def test_free_names_stay_and_the_others_remain_distinct():
    assert identifiers(["β", "beta", "gamma", "gamma_", "ẋ"], is_free_in_c) == {
        "β": "beta_",
        "beta": "beta",
        "gamma": "gamma_2",
        "gamma_": "gamma_",
        "ẋ": "x",
    }


def test_awkward_names_in_c(compiled):
    call = compiled(c_source(AWKWARD))
    assert [call(name, *VALUES) for name in ("gamma_", "lambda", "printf_")] == EXPECTED


def test_awkward_names_in_python_and_sympy():
    numeric, symbolic = {}, {}
    exec(numpy_module(AWKWARD), numeric)
    exec(sympy_module(AWKWARD), symbolic)
    assert [numeric[name](*VALUES) for name in ("gamma", "lambda_", "printf")] == EXPECTED
    values = dict(zip(symbolic["inputs"], VALUES, strict=True))
    assert [float(c.subs(values)) for c in symbolic["controls"].values()] == EXPECTED


@pytest.mark.skipif(shutil.which("octave") is None, reason="needs Octave")
def test_awkward_names_and_notes_in_octave(tmp_path):
    notes = ["{", "x\nerror('out of the comment')"]
    (tmp_path / "control_law.m").write_text(matlab_function(AWKWARD, notes), encoding="utf-8")
    script = f"[a, b, c] = control_law{tuple(VALUES)}; disp([a, b, c])"
    done = subprocess.run(["octave", "-qf", "--eval", script], cwd=tmp_path, capture_output=True)
    assert list(map(int, done.stdout.split())) == EXPECTED


def test_a_name_and_a_function_may_be_one_word(compiled):
    numeric, symbolic = {}, {}
    exec(numpy_module(NEWER_WORDS), numeric)
    exec(sympy_module(NEWER_WORDS), symbolic)
    assert compiled(c_source(NEWER_WORDS))("cosh_", 3, 9, 0) == numeric["cosh"](3, 9, 0) == 6
    assert symbolic["controls"]["cosh"].subs(zip(symbolic["inputs"], (3, 9, 0), strict=True)) == 6


@pytest.mark.skipif(shutil.which("octave") is None, reason="needs Octave")
def test_a_name_and_a_function_may_be_one_word_in_octave(tmp_path):
    (tmp_path / "control_law.m").write_text(matlab_function(NEWER_WORDS), encoding="utf-8")
    command = ["octave", "-qf", "--eval", "disp(control_law(3, 9, 0))"]
    assert float(subprocess.run(command, cwd=tmp_path, capture_output=True).stdout) == 6


@settings(max_examples=10)
@given(st.lists(st.lists(st.sampled_from(BREAKERS)).map("".join), min_size=10))
@example(["*/ #error out /*", "*\\\n/ #error", "*??/\n/", "coding: rot13\nraise SystemExit"])
@pytest.mark.slow
def test_no_text_breaks_out_of_a_comment(compiled, notes):
    assert compiled(c_source(SIMPLE, notes))("u", 2) == 4
    for write in (numpy_module, sympy_module):
        noted = ast.parse(write(SIMPLE, notes).encode())
        assert ast.dump(noted) == ast.dump(ast.parse(write(SIMPLE)))
