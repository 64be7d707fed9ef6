"""Print a formula so that the parser gives the very same tree back."""

import math

from psp_control.psp.formula.nodes import COMPARISONS, Call, Const, Formula, Name, Recurring

_OR, _AND, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(7)
_BINDING = {"+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT, "neg": _SIGN, "^": _POWER}
_BINDING |= {"and": _AND, "or": _OR}


def to_text(formula: Formula) -> str:
    if isinstance(formula, Const):
        return number_text(formula.value)
    if isinstance(formula, Name):
        return formula.name
    op, args = formula.op, formula.args
    if isinstance(op, Recurring):
        return str(op)
    if op == "neg":
        return "-" + _operand(args[0], _POWER)
    if op == "^":
        return f"{_operand(args[0], _ATOM)}^{_operand(args[1], _ATOM)}"
    if op in COMPARISONS:
        return f"{to_text(args[0])} {op} {to_text(args[1])}"
    if op == "not":
        return f"not ({to_text(args[0])})"
    if op in ("and", "or"):  # these group from the right
        return f"{_operand(args[0], _BINDING[op] + 1)} {op} {_operand(args[1], _BINDING[op])}"
    if op not in _BINDING:
        return f"{op}({', '.join([to_text(arg) for arg in args])})"
    # Floating-point sums and products do not associate, so brackets on the right stay.
    right = _operand(args[1], _BINDING[op] + 1)
    if right.startswith("-"):
        right = f"({right})"
    return _operand(args[0], _BINDING[op]) + (f" {op} " if op in "+-" else op) + right


def number_text(value: float) -> str:
    """The shortest text that reads back as the same double."""
    if abs(value) == math.pi:
        return "pi" if value > 0 else "-pi"
    return repr(float(value)).removesuffix(".0").replace("e-0", "e-").replace("e+", "e")


def _operand(formula: Formula, weakest: int) -> str:
    text = to_text(formula)
    if isinstance(formula, Call):
        binding = _BINDING.get(formula.op, _ATOM)
    else:
        binding = _SIGN if text.startswith("-") else _ATOM
    return text if binding >= weakest else f"({text})"
