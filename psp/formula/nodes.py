"""The formula tree. Nodes are immutable, so formulas share their parts freely."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from psp_control.psp.formula.functions import DEFINITIONS

# Name: number of arguments.
FUNCTIONS = {name: function.arity for name, function in DEFINITIONS.items()}
OPERATORS = {"+": 2, "-": 2, "*": 2, "/": 2, "^": 2, "neg": 1}
COMPARISONS = ("<", "<=", ">", ">=")
OPPOSITES = {"<": ">=", "<=": ">", ">": "<=", ">=": "<"}
# A condition is 1 or 0, or NaN if a side that counts is NaN. It stands only first in `where`, or in
# another condition. The second part of `and` and `or` counts only if the first leaves it open.
CONDITIONS = {**dict.fromkeys(COMPARISONS, 2), "and": 2, "or": 2, "not": 1}
SWITCHING = {"where": 3, **CONDITIONS}
# A plant may also call this, and its tables (`tables.Table`). A law may call neither.
DELAY = "delay"


class Recurring(str):
    """The `op` of an operator in a loop of terms: its own text. See `loops.py`."""

    place: int  # among the arguments

    def __new__(cls, text: str, place: int = 0) -> Recurring:
        op = super().__new__(cls, text)
        op.place = place
        return op


class Const(NamedTuple):
    value: float


class Name(NamedTuple):
    name: str


class Call(NamedTuple):
    """An operator or a function, applied. Build it with `call`, which fills in the measures."""

    op: str
    args: tuple[Formula, ...]
    size: int
    depth: int


Formula: TypeAlias = Const | Name | Call
Path: TypeAlias = tuple[int, ...]  # argument numbers, from the root down to a node


def call(op: str, *args: Formula | float) -> Formula:
    nodes, total, deepest = [], 1, 1
    for arg in args:
        if isinstance(arg, Call):
            total += arg.size
            deepest = arg.depth if arg.depth > deepest else deepest
        else:
            total += 1
        nodes.append(arg if isinstance(arg, tuple) else Const(float(arg)))
    if op == "neg" and isinstance(nodes[0], Const):
        return Const(-nodes[0].value)
    return Call(op, tuple(nodes), total, deepest + 1)


def is_condition(formula: Formula) -> bool:
    return isinstance(formula, Call) and formula.op in CONDITIONS


def size(formula: Formula) -> int:
    """The number of nodes: every number, name, operator and function counts one."""
    return formula.size if isinstance(formula, Call) else 1


def depth(formula: Formula) -> int:
    return formula.depth if isinstance(formula, Call) else 1


def walk(formula: Formula) -> Iterator[tuple[Path, Formula]]:
    """Every node with its path, parents first and from left to right."""
    pending: list[tuple[Path, Formula]] = [((), formula)]
    while pending:
        path, node = pending.pop()
        yield path, node
        if isinstance(node, Call):
            pending += [((*path, i), node.args[i]) for i in reversed(range(len(node.args)))]


def closed(formula: Formula, operators: Sequence[Formula]) -> Formula:
    """With all the operators in each stand-in."""
    if not isinstance(formula, Call):
        return formula
    if isinstance(formula.op, Recurring):
        return call(formula.op, *operators)
    return call(formula.op, *[closed(arg, operators) for arg in formula.args])


def unfolded(operator: Call) -> Call:
    """Any operator as a plain call of its signal."""
    if not isinstance(operator.op, Recurring):
        return operator
    plain = closed(operator.args[operator.op.place], operator.args)
    assert isinstance(plain, Call)
    return plain


def parts(formulas: Iterable[Formula]) -> list[Call]:
    """The distinct calls, each after those inside it, as far as a loop of terms allows."""
    found: list[Call] = []
    seen: set[Call] = set()

    def visit(node: Formula) -> None:
        if isinstance(node, Call) and node not in seen:
            seen.add(node)
            for arg in unfolded(node).args:
                visit(arg)
            found.append(node)

    for formula in formulas:
        visit(formula)
    return found


def names(formula: Formula) -> list[str]:
    """The names that a formula reads, in order of first use."""
    return list(dict.fromkeys(node.name for _, node in walk(formula) if isinstance(node, Name)))


def unused_name(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name


def replace_at(formula: Formula, path: Path, new: Formula) -> Formula:
    if not path:
        return new
    assert isinstance(formula, Call)
    args = list(formula.args)
    args[path[0]] = replace_at(args[path[0]], path[1:], new)
    return call(formula.op, *args)


def substitute(formula: Formula, replacements: Mapping[str, Formula]) -> Formula:
    if isinstance(formula, Call):
        return call(formula.op, *[substitute(arg, replacements) for arg in formula.args])
    return replacements.get(formula.name, formula) if isinstance(formula, Name) else formula


def replaced(formula: Formula, part: Formula, new: Formula) -> Formula:
    """Wherever the part stands."""
    if formula == part or not isinstance(formula, Call):
        return new if formula == part else formula
    return call(formula.op, *[replaced(arg, part, new) for arg in formula.args])


def without_clip(formula: Formula) -> Formula:
    """Each clip(x, low, high) as what it means: min(max(x, low), high)."""
    if not isinstance(formula, Call):
        return formula
    args = [without_clip(arg) for arg in formula.args]
    if formula.op == "clip":
        return call("min", call("max", *args[:2]), args[2])
    return call(formula.op, *args)


def without_wrap(formula: Formula) -> Formula:
    """Each wrap(x) as what it means: x less its whole turns."""
    if not isinstance(formula, Call):
        return formula
    args = [without_wrap(arg) for arg in formula.args]
    if formula.op != "wrap":
        return call(formula.op, *args)
    turns = call("floor", call("+", call("/", args[0], math.tau), 0.5))
    return call("-", args[0], call("*", math.tau, turns))


def whole_exponent(node: Call) -> int | None:
    """The n of x^n, if n is a small whole number. It is structure, not a constant to tune."""
    if node.op == "^" and isinstance(node.args[1], Const):
        exponent = node.args[1].value
        if 1 <= abs(exponent) <= 8 and exponent == int(exponent):
            return int(exponent)
    return None


def tunable_args(node: Call) -> tuple[Formula, ...]:
    """Its arguments, without a whole exponent."""
    return node.args[:1] if node.op == "^" and whole_exponent(node) else node.args


def constants_of(formula: Formula) -> list[float]:
    """The tunable constants, from left to right."""
    found, pending = [], [formula]
    while pending:
        node = pending.pop()
        if isinstance(node, Call):
            pending += tunable_args(node)
        elif isinstance(node, Const):
            found.append(node.value)
    return found[::-1]


def with_named_constants(formula: Formula, each: Iterator[Formula]) -> Formula:
    """With the next of `each` in place of every tunable constant, from left to right."""
    if not isinstance(formula, Call):
        return next(each) if isinstance(formula, Const) else formula
    tuned = [with_named_constants(arg, each) for arg in tunable_args(formula)]
    return call(formula.op, *tuned, *formula.args[len(tuned) :])


def map_constants(formula: Formula, change: Callable[[float], float]) -> Formula:
    """Apply `change` to each tunable constant, from left to right."""
    if not isinstance(formula, Call):
        return Const(change(formula.value)) if isinstance(formula, Const) else formula
    op, args, nodes, levels = formula
    if not args:  # a stand-in of a loop
        return formula
    first = map_constants(args[0], change)
    if len(args) == 1 or (op == "^" and whole_exponent(formula)):
        return Call(op, (first, *args[1:]), nodes, levels)
    return Call(op, (first, *[map_constants(arg, change) for arg in args[1:]]), nodes, levels)
