"""A law as a LaTeX document, whose equations can be lifted into a paper."""

import math
import re
from collections.abc import Sequence

from psp_control.psp.export.templates import render
from psp_control.psp.formula.latex import formula_to_latex, name_to_latex
from psp_control.psp.formula.memory import operators_in
from psp_control.psp.formula.nodes import Call, Const, Formula, Name, call, unfolded
from psp_control.psp.law import Control, Law

_LINE = 60  # printed characters, roughly
_LAG = (
    r"$\mathrm{lag}(x, T)$ is $L_k = L_{k-1} + (1 - \mathrm{e}^{-h/T})(x_k - L_{k-1})$, "
    r"from $L_{-1} = x_0$."
)
_DEFINITIONS = {
    "integral": [
        r"$\int x\,\mathrm{d}t$ is $I_k$, with $I_0 = 0$ and $I_{k+1} = I_k + h x_k$. "
        "It is held while that would push a command further beyond its bounds."
    ],
    "lag": [_LAG],
    "derivative": [_LAG, r"$\mathrm{derivative}(x, T)$ is $(L_k - L_{k-1})/h$."],
    "previous": [r"$\mathrm{previous}(x)$ is $x_{k-1}$, from $x_{-1} = 0$."],
    "notch": [
        r"$\mathrm{notch}(x, w, d)$ is $x$ through $(z^2 - 2z\cos wh + 1)/"
        r"((1 + b)z^2 - 2z\cos wh + 1 - b)$, with $b = \tan(dh/2)$, settled on $x_0$."
    ],
    "resonator": [
        r"$\mathrm{resonator}(x, w)$ is $x$ through $(z - 1)\sin(wh)/(w(z^2 - 2z\cos wh + 1))$, "
        "from rest."
    ],
}


def latex_document(law: Law, notes: Sequence[str] = ()) -> str:
    sides = list(zip(law.lines, law.program.lines, strict=True))
    sides += [(name, Const(value)) for name, value in law.parameters.items()]
    rows = [f"{name_to_latex(name)} &= {_in_cases(formula)}" for name, formula in sides]
    limits = [_limit(c) for c in law.controls if math.isfinite(c.low) or math.isfinite(c.high)]
    return render(
        "document.tex.j2", notes=notes, rows=rows, limits=limits + _switches(rows) + _memory(law)
    )


def _switches(rows: Sequence[str]) -> list[str]:
    sentence = r"$\mathrm{where}(c, a, b)$ is $a$ if $c$ holds, and otherwise $b$."
    return [sentence] * any(r"\mathrm{where}\left(" in row for row in rows)


def _memory(law: Law) -> list[str]:
    """Sentences that define what the law remembers."""
    if not law.memory:
        return []
    operators = list(map(unfolded, operators_in(law.formulas)))
    defined = [text for operator in operators for text in _DEFINITIONS[operator.op]]
    if any(operator.op == "integral" and operator.args[1:] for operator in operators):
        defined += [r"$\mathrm{integral}(x, a, b)$ is that, clipped to $[a, b]$ at every sample."]
    if law.program.has_loops:
        defined += ["An integral whose signal depends on its own value is never held."]
    return [
        f"The law is sampled every $h = {formula_to_latex(Const(law.period))}$.",
        *dict.fromkeys(defined),
        *[f"On the right, ${name_to_latex(name)}$ is its last value." for name in law.lasts],
    ]


def _in_cases(formula: Formula) -> str:
    """A line that is a switch has a row for each branch."""
    rows = []
    while isinstance(formula, Call) and formula.op == "where":
        condition, value = map(formula_to_latex, formula.args[:2])
        rows.append(rf"{value} & \text{{if }} {condition}")
        formula = formula.args[2]
    if not rows:
        return _in_lines(formula)
    rows.append(rf"{formula_to_latex(formula)} & \text{{otherwise}}")
    return "\\begin{cases}\n    " + " \\\\\n    ".join(rows) + "\n  \\end{cases}"


def _in_lines(formula: Formula) -> str:
    """Break a long sum between its terms."""
    terms: list[str] = []
    while isinstance(formula, Call) and formula.op in ("+", "-"):
        added = call(formula.op, Name("x"), formula.args[1])
        terms.insert(0, formula_to_latex(added).removeprefix("x"))
        formula = formula.args[0]
    lines = [formula_to_latex(formula)]
    for term in terms:
        if len(re.sub(r"\\[a-z,]+|[{} ]", "", lines[-1] + term)) > _LINE:
            lines.append(r"&\quad {}")
        lines[-1] += term
    return " \\\\\n    ".join(lines)


def _limit(control: Control) -> str:
    if control.levels:
        levels = ", ".join(map(_bound, control.levels))
        return rf"${name_to_latex(control.name)}$ is taken to the nearest of $\{{{levels}\}}$."
    low, high = map(_bound, (control.low, control.high))
    return f"${name_to_latex(control.name)}$ is {control.limiting} $[{low}, {high}]$."


def _bound(value: float) -> str:
    if math.isinf(value):
        return r"\infty" if value > 0 else r"-\infty"
    return r"2\pi" if value == math.tau else formula_to_latex(Const(value))
