"""Formulas as LaTeX, in the subset that both pdflatex and matplotlib's mathtext read."""

import math
import re
import unicodedata

from psp_control.psp.formula.functions import DEFINITIONS
from psp_control.psp.formula.nodes import Call, Const, Formula, Name
from psp_control.psp.formula.printer import number_text

_OR, _AND, _COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(7)
GREEK = dict(
    zip(
        "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ",
        re.findall(
            r"\w+",
            "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma "
            "tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega",
        ),
        strict=True,
    )
)
_COMPARISONS = {"<": "<", "<=": r"\leq", ">": ">", ">=": r"\geq"}


def name_to_latex(name: str) -> str:
    """Mathematics without the dollars: beta is β, and v_up and x1 get subscripts."""
    parts = re.fullmatch(r"([^\W\d_]+)(?:_(\w+)|([0-9]+))", name)
    if parts is None:
        return _word(name)
    return f"{_word(parts[1])}_{{{_word(parts[2] or parts[3])}}}"


def _word(word: str) -> str:
    if word in GREEK.values():
        return f"\\{word}"
    letters = "".join(map(_letter, word))
    return letters if len(word) == 1 or word.isdigit() else rf"\mathrm{{{letters}}}"


def _letter(letter: str) -> str:
    if letter in GREEK:
        return f"{{\\{GREEK[letter]}}}"
    if letter.isascii() and letter.isalnum():
        return letter
    if letter == "_":
        return r"\_"
    # pdflatex has no mathematical glyph for the rest: drop an accent, or give the code point.
    base = unicodedata.normalize("NFKD", letter)[0]
    return base if base.isascii() and base.isalnum() else rf"\mathrm{{u{ord(letter):04X}}}"


def formula_to_latex(formula: Formula) -> str:
    """Mathematics without the dollars. Every digit of every constant is kept."""
    return _typeset(formula)[0]


def _typeset(formula: Formula) -> tuple[str, int]:
    """The text, and how tightly it holds together."""
    if isinstance(formula, Const):
        return _number(formula.value)
    if isinstance(formula, Name):
        return name_to_latex(formula.name), _ATOM
    op, args = formula.op, formula.args
    if op in ("+", "-"):
        return _sum(formula), _SUM
    if op == "*":
        left, right = _operand(args[0], _PRODUCT, signed=True), _operand(args[1], _PRODUCT)
        dot = right[0].isdigit() or right.startswith((r"\frac", r"\mathrm"))
        return left + (r" \cdot " if dot else r"\,") + right, _PRODUCT
    if op == "neg":
        return "-" + _operand(args[0], _PRODUCT), _PRODUCT
    if op == "^":
        return f"{_operand(args[0], _ATOM)}^{{{formula_to_latex(args[1])}}}", _POWER
    if op == "integral" and len(args) == 1:
        return rf"\int {_operand(args[0], _PRODUCT)}\,\mathrm{{d}}t", _PRODUCT
    if op in ("and", "or"):
        binding = _AND if op == "and" else _OR
        sides = [_operand(arg, binding, signed=True) for arg in args]
        return rf"\;\mathrm{{{op}}}\;".join(sides), binding
    if op == "not":
        return r"\mathrm{not}" + _bracketed(formula_to_latex(args[0])), _COMPARISON
    inner = [formula_to_latex(arg) for arg in args]
    if op in _COMPARISONS:
        return f" {_COMPARISONS[op]} ".join(inner), _COMPARISON
    if op == "/":
        return rf"\frac{{{inner[0]}}}{{{inner[1]}}}", _POWER
    spelt = (DEFINITIONS[op].latex if op in DEFINITIONS else None) or rf"\mathrm{{{op}}}"
    if isinstance(spelt, tuple):
        return inner[0].join(spelt), _ATOM if spelt[0].startswith(r"\left") else _POWER
    return spelt + _bracketed(r",\,".join(inner)), _POWER


def _sum(formula: Call) -> str:
    left, right = formula.args
    text, binding = _typeset(right)
    if formula.op == "+" and binding > _SUM and text.startswith("-"):
        return f"{formula_to_latex(left)} - {text[1:]}"
    return f"{formula_to_latex(left)} {formula.op} {_operand(right, _PRODUCT)}"


def _number(value: float) -> tuple[str, int]:
    if not math.isfinite(value):
        return rf"\mathrm{{{value}}}", _ATOM
    digits, _, exponent = number_text(value).replace("pi", r"\pi").partition("e")
    if exponent:
        return rf"{digits} \times 10^{{{int(exponent)}}}", _PRODUCT
    return digits, _ATOM


def _operand(formula: Formula, weakest: int, signed: bool = False) -> str:
    text, binding = _typeset(formula)
    fits = binding >= weakest and (signed or not text.startswith("-"))
    return text if fits else _bracketed(text)


def _bracketed(text: str) -> str:
    return rf"\left({text}\right)"
