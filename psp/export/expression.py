"""Write a formula in a language's infix notation, with its operations in the very same order."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from psp_control.psp.formula.nodes import Call, Const, Formula, Name, names

_SUM, _PRODUCT, _SIGN, _ATOM = range(4)
_BINDING = {"+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT, "neg": _SIGN}
# No language's own comparisons pass a NaN on, so each template defines these.
SWITCHES = {
    **{word: f"psp_{word}" for word in ("where", "and", "or", "not")},
    **{"<": "psp_lt", "<=": "psp_le", ">": "psp_gt", ">=": "psp_ge"},
}


@dataclass(frozen=True)
class Dialect:
    """How a language spells numbers and operations. A power is always a function.

    If `functions` has "/", it divides one number by another, for a language where 1.0/0.0 raises.
    """

    number: Callable[[float], str]
    functions: Mapping[str, str]
    operators: Mapping[str, str] = field(default_factory=dict)  # those that differ from + - * /
    state_prefix: str = ""  # what reaches a member of the state; empty to keep the operators
    largest: float = sys.float_info.max  # number

    def write(self, formula: Formula, identifiers: Mapping[str, str]) -> str:
        if isinstance(formula, Const):
            return self.number(formula.value)
        if isinstance(formula, Name):
            return identifiers[formula.name]
        op, args = formula.op, formula.args
        if op not in _BINDING or (op in self.functions and not names(formula)):
            return f"{self.functions[op]}({', '.join([self.write(a, identifiers) for a in args])})"
        if op == "neg":
            return "-" + self._operand(args[0], _ATOM, identifiers)
        left = self._operand(args[0], _BINDING[op], identifiers)
        right = self._operand(args[1], _BINDING[op] + 1, identifiers)
        return f"{left} {self.operators.get(op, op)} {f'({right})' if right[0] == '-' else right}"

    def _operand(self, formula: Formula, weakest: int, identifiers: Mapping[str, str]) -> str:
        text = self.write(formula, identifiers)
        binding = _BINDING.get(formula.op, _ATOM) if isinstance(formula, Call) else _ATOM
        return text if binding >= weakest else f"({text})"
