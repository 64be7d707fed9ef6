"""Prepare a model's formulas: count their operations, find divisors, and make them cheaper."""

from collections.abc import Iterable, Iterator

from psp_control.psp.formula.nodes import Call, Const, Formula, Name, call, names, whole_exponent


def operation_count(formulas: Iterable[Formula]) -> int:
    seen, pending = set(), list(formulas)
    while pending:
        node = pending.pop()
        if isinstance(node, Call) and node not in seen:
            seen.add(node)
            pending += node.args
    return len(seen)


def divisors_in(formulas: Iterable[Formula]) -> Iterator[Formula]:
    """Not those inside a function that may tame the pole, as atan(y/x) or min(1/x, 9) does."""
    seen, pending = set(), list(formulas)
    while pending:
        node = pending.pop()
        if not isinstance(node, Call) or node in seen:
            continue
        seen.add(node)
        if node.op == "/":
            yield from _factors(node.args[1])
        elif node.op == "tan":
            yield call("cos", node.args[0])
        elif node.op in ("+", "-", "*", "^", "neg", "abs", "sqrt"):
            pending += node.args


def _factors(formula: Formula) -> Iterator[Formula]:
    """x^2 keeps its sign across its zero, but x does not."""
    if isinstance(formula, Call) and (formula.op in ("*", "neg") or whole_exponent(formula)):
        for part in formula.args:
            yield from _factors(part)
    else:
        yield formula


def with_linear_parts_named(
    formula: Formula, moving: set[str], named: dict[Formula, Name]
) -> Formula:
    """Each largest part that is linear in the `moving` names gets a name, and joins `named`."""

    def is_linear(node: Formula) -> bool:
        if not isinstance(node, Call) or moving.isdisjoint(names(node)):
            return True
        scaled = node.op == "*" and any(moving.isdisjoint(names(arg)) for arg in node.args)
        return (scaled or node.op in ("+", "-", "neg")) and all(map(is_linear, node.args))

    if moving.isdisjoint(names(formula)):
        return formula
    if isinstance(formula, Call) and not is_linear(formula):
        return call(formula.op, *[with_linear_parts_named(x, moving, named) for x in formula.args])
    return named.setdefault(formula, Name(f"~{len(named)}"))


class Cheapener:
    """Takes the parts that read only `fixed` names out of the step, and shares divisions."""

    def __init__(self, fixed: set[str], hoisted: dict[Formula, Name]) -> None:
        self.fixed, self.hoisted = fixed, hoisted
        self.rewritten: dict[Formula, Formula] = {}

    def rewrite(self, formula: Formula) -> Formula:
        if not isinstance(formula, Call):
            return formula
        if formula not in self.rewritten:
            self.rewritten[formula] = self._hoist(formula) or self._rewrite(formula)
        return self.rewritten[formula]

    def _hoist(self, formula: Formula) -> Name | None:
        if not self.fixed.issuperset(names(formula)):
            return None
        return self.hoisted.setdefault(formula, Name(f"#{len(self.hoisted)}"))

    def _rewrite(self, node: Call) -> Formula:
        first, last = node.args[0], node.args[-1]
        if node.op == "/":
            return call("*", self.rewrite(first), self._reciprocal(last))
        if (exponent := whole_exponent(node)) and exponent < 0:
            return call("^", self._reciprocal(first), -exponent)
        if node.op == "^" and isinstance(last, Const) and abs(last.value) in (0.5, 1.5):
            return self.rewrite(call("^", call("sqrt", first), 2 * last.value))
        return call(node.op, *map(self.rewrite, node.args))

    def _reciprocal(self, formula: Formula) -> Formula:
        """Division is the slowest instruction, so a/r and b/r^2 share one 1/r."""
        if name := self._hoist(call("/", 1, formula)):
            return name
        if isinstance(formula, Call) and (exponent := whole_exponent(formula)):
            return self.rewrite(call("^", formula.args[0], -exponent))
        return call("/", 1, self.rewrite(formula))
