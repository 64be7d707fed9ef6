"""Turn formulas into straight-line Python for one lane, computing each part only once.

No text from the user reaches the source: names become row numbers, and numbers go through repr.
"""

from collections.abc import Callable, Collection, Mapping

from psp.formula.nodes import Call, Const, Formula, Name, call, names, whole_exponent

_SPELLINGS = {"abs": "abs", "min": "vm.minimum", "max": "vm.maximum", "^": "math.pow"}


class Emitter:
    def __init__(
        self, fixed: Collection[str] = (), hoist: Callable[[Formula], str] | None = None
    ) -> None:
        """Parts that read only the `fixed` names go to `hoist`, which says where to read them."""
        self.lines: list[str] = []
        self._variables: dict[str, str] = {}
        self._fixed = set(fixed)
        self._hoist = hoist

    def let(self, expression: str) -> str:
        if expression not in self._variables:
            self._variables[expression] = f"e{len(self._variables)}"
            self.lines.append(f"{self._variables[expression]} = {expression}")
        return self._variables[expression]

    def value(self, formula: Formula, scope: Mapping[str, str]) -> str:
        if isinstance(formula, Const):
            return f"({formula.value!r})"
        if isinstance(formula, Name):
            return self.let(scope[formula.name])
        if self._hoist and self._is_fixed(formula):
            return self.let(self._hoist(formula))
        op, args = formula.op, formula.args
        if op == "/":
            return self.let(f"{self.value(args[0], scope)} * {self._reciprocal(args[1], scope)}")
        if exponent := whole_exponent(formula):
            base = (self.value if exponent > 0 else self._reciprocal)(args[0], scope)
            return self.let(" * ".join([base] * abs(exponent)))
        if op == "^" and isinstance(args[1], Const) and args[1].value in (0.5, 1.5, -0.5, -1.5):
            return self.value(call("^", call("sqrt", args[0]), 2 * args[1].value), scope)
        values = [self.value(arg, scope) for arg in args]
        if op == "neg":
            return self.let(f"-{values[0]}")
        if op in "+-*":
            return self.let(f" {op} ".join(values))
        return self.let(f"{_SPELLINGS.get(op, f'vm.{op}')}({', '.join(values)})")

    def _is_fixed(self, formula: Formula) -> bool:
        return self._fixed.issuperset(names(formula))

    def _reciprocal(self, formula: Formula, scope: Mapping[str, str]) -> str:
        """Division is the slowest instruction, so a/r and b/r^2 share one 1/r."""
        if self._hoist and self._is_fixed(formula):
            return self.let(self._hoist(call("/", 1, formula)))
        if isinstance(formula, Call) and (exponent := whole_exponent(formula)):
            return self.value(call("^", formula.args[0], -exponent), scope)
        return self.let(f"1.0 / {self.value(formula, scope)}")
