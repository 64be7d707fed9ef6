"""A law as lines of typeset mathematics. Long sums wrap, and long terms get named parts."""

import re
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple, TypeGuard

from psp_control.experiments.figures.drawing import image_bytes, new_figure, own_style
from psp_control.experiments.figures.plots import INK
from psp_control.psp.formula.latex import formula_to_latex, name_to_latex
from psp_control.psp.formula.nodes import Call, Const, Formula, Name, call, depth
from psp_control.psp.formula.printer import to_text
from psp_control.psp.law import Law

_LONGEST = 84  # characters of a formula's text that fit the page when typeset
_DEEPEST = 8  # mathtext's parser runs out of stack on deeper ones
_LOW_BRACKETS = re.compile(r"\\left([(|])((?:(?!\\left|\\right|\\frac).)*)\\right([)|])")


class Line(NamedTuple):
    text: str
    svg: bytes
    continues: bool  # the sum of the line above


def typeset(law: Law) -> list[Line]:
    lines = []
    for name, formula in split_law(law):
        first, *others = _rows(formula)
        mathematics = f"{name_to_latex(name)} = {formula_to_latex(first)}"
        lines.append(Line(f"{name} = {to_text(first)}", _svg(mathematics), False))
        for row in others:
            text, mathematics = (
                show(row).removeprefix("0") for show in (to_text, formula_to_latex)
            )
            lines.append(Line(text, _svg(mathematics), True))
    return lines


def _is_sum(formula: Formula) -> TypeGuard[Call]:
    return isinstance(formula, Call) and formula.op in ("+", "-")


def _rows(formula: Formula) -> list[Formula]:
    """Break a sum between its terms. Later rows start with a 0, to carry the sign."""
    if not _is_sum(formula):
        return [formula]
    (*rows, last), term = _rows(formula.args[0]), formula.args[1]
    longer = call(formula.op, last, term)
    return [*rows, longer] if _fits(longer) else [*rows, last, call(formula.op, 0.0, term)]


def split_law(law: Law) -> list[tuple[str, Formula]]:
    """Each line of the program, followed by the parts that it names. Then the free parameters."""
    taken = {*law.lines, *law.parameters, *law.program.reads}
    fresh = (name for name in map("z_{}".format, count(1)) if name not in taken)
    lines: list[tuple[str, Formula]] = []
    for name, formula in zip(law.lines, law.program.lines, strict=True):
        parts: list[tuple[str, Formula]] = []
        lines += [(name, _shorten_terms(formula, parts, fresh)), *parts]
    return lines + [(name, Const(value)) for name, value in law.parameters.items()]


def _fits(formula: Formula) -> bool:
    return depth(formula) <= _DEEPEST and len(to_text(formula)) <= _LONGEST


def _shorten_terms(
    formula: Formula, parts: list[tuple[str, Formula]], fresh: Iterator[str]
) -> Formula:
    """The outermost sum stays whole, since it can run over several lines."""
    if not _is_sum(formula):
        return _shorten(formula, parts, fresh)
    left, term = formula.args
    return call(formula.op, _shorten_terms(left, parts, fresh), _shorten(term, parts, fresh))


def _shorten(formula: Formula, parts: list[tuple[str, Formula]], fresh: Iterator[str]) -> Formula:
    if not isinstance(formula, Call) or _fits(formula):
        return formula
    args = [_shorten(arg, parts, fresh) for arg in formula.args]
    for i in sorted(range(len(args)), key=lambda i: -len(to_text(args[i]))):
        if isinstance(args[i], Call) and not _fits(call(formula.op, *args)):
            parts.append((next(fresh), args[i]))
            args[i] = Name(parts[-1][0])
    return call(formula.op, *args)


@own_style()
def _svg(mathematics: str) -> bytes:
    """Glyphs become outlines, so the page needs neither fonts nor scripts."""
    figure = new_figure(0.01, 0.01)
    while _LOW_BRACKETS.search(mathematics):  # mathtext would shrink them to the letters' height
        mathematics = _LOW_BRACKETS.sub(r"\1\2\3", mathematics)
    full_size = mathematics.replace(r"\frac", r"\dfrac").replace(r"\int ", r"\int\, ")
    figure.text(0, 0, f"${full_size}$", fontsize=15, color=INK, math_fontfamily="cm")
    return image_bytes(
        figure, "svg", bbox_inches="tight", pad_inches=0.03, transparent=True,
        metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")),
    )  # fmt: skip
