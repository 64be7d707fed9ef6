"""Terms that read themselves or later terms, as formulas that stand alone.

Such a term is read inside an `integral` or a `previous`, whose value is known before its signal is.
Written out, that operator is a `Recurring` call. Its arguments are all the program's operators of
this kind, and within those, a `Recurring` call without arguments stands for one of them again.
"""

from collections.abc import Collection, Sequence

from psp_control.psp.formula.nodes import Call, Formula, Name, Recurring, call
from psp_control.psp.formula.printer import to_text

DELAYING = ("integral", "previous")


def read_at_once(formula: Formula, terms: Collection[str]) -> list[str]:
    """Those of the terms that it reads with no sample's delay."""
    if not isinstance(formula, Call):
        return [formula.name] if isinstance(formula, Name) and formula.name in terms else []
    args = formula.args[formula.op in DELAYING :]
    return [name for arg in args for name in read_at_once(arg, terms)]


def cut(terms: Sequence[str], lines: Sequence[Formula]) -> tuple[list[Formula], list[Formula]]:
    """The terms' lines with a stand-in for each operator that reads ahead, and those operators."""
    operators: dict[Call, Formula] = {}

    def visit(node: Formula, ahead: Collection[str]) -> Formula:
        if not isinstance(node, Call):
            return node
        inner = call(node.op, *[visit(arg, ahead) for arg in node.args])
        if not (node in operators or (node.op in DELAYING and read_at_once(node.args[0], ahead))):
            return inner
        operators.setdefault(node, inner)
        return call(Recurring(to_text(node), list(operators).index(node)))

    ahead = [set(terms[place:]) for place in range(len(lines))]
    for line, later in zip(
        lines, ahead, strict=True
    ):  # an operator may stand in an earlier line too
        visit(line, later)
    return [visit(*pair) for pair in zip(lines, ahead, strict=True)], [*operators.values()]


def kind_of(node: Call) -> str:
    """The operator's name, also where it is in a loop."""
    return node.op.partition("(")[0] if isinstance(node.op, Recurring) else node.op
