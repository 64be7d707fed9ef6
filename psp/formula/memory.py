"""What a law remembers: the operators with a state, and its controls' last values.

These read the formula tree. `recurrence.py` defines what the operators do.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from psp_control.psp.formula.loops import kind_of
from psp_control.psp.formula.nodes import (
    Call,
    Const,
    Formula,
    Name,
    Recurring,
    call,
    constants_of,
    names,
    parts,
    tunable_args,
    unfolded,
)
from psp_control.psp.formula.printer import to_text


class Operator(NamedTuple):
    """Its first argument is a signal, and the others are numbers."""

    numbers: tuple[str, ...] = ()  # their names
    optional: bool = False  # whether they may all be left out
    states: int = 1


MEMORY_OPERATORS = {
    "integral": Operator(("low", "high"), optional=True),
    "lag": Operator(("T",)),
    "derivative": Operator(("T",)),
    "previous": Operator(),
    "notch": Operator(("frequency", "width"), states=2),
    "resonator": Operator(("frequency",), states=2),
}


def is_operator(node: Formula) -> bool:
    return isinstance(node, Call) and (
        node.op in MEMORY_OPERATORS or isinstance(node.op, Recurring)
    )


def signal_of(operator: Call) -> Formula:
    return unfolded(operator).args[0]


def operators_in(formulas: Iterable[Formula]) -> list[Call]:
    """The distinct operators, each after those inside it."""
    return list(filter(is_operator, parts(formulas)))


def is_in_a_loop(operator: Call) -> bool:
    """Whether its signal depends on its own value."""
    return operator in operators_in([signal_of(operator)])


def wrong_number(operator: Call, period: float = 0.0) -> str:
    """What one of its numbers has to be and is not, or "". Those that are formulas pass."""
    roles = MEMORY_OPERATORS[operator.op].numbers
    given = zip(roles, operator.args[1:], strict=False)
    values = {role: number.value for role, number in given if isinstance(number, Const)}
    if operator.op == "integral":
        ordered = values.get("low", -math.inf) < values.get("high", math.inf)
        return "" if ordered else "its low limit has to be below its high one"
    for role, value in values.items():
        if not value > 0:
            return f"its {'time constant' if role == 'T' else role} has to be positive"
        if role != "T" and value * period >= math.pi:
            return (
                f"its {role} has to be below {math.pi / period:.6g}, which is half the sample "
                "rate in radians for each unit of time"
            )
    return ""


def controls_read(formulas: Iterable[Formula], control_names: Collection[str]) -> list[str]:
    """The controls whose last values the formulas read."""
    read = {name for formula in formulas for name in names(formula)}
    return [name for name in control_names if name in read]


def holder(operator: Call) -> Call:
    """The operator whose state this one uses: a derivative uses its lag's."""
    return operator._replace(op="lag") if operator.op == "derivative" else operator


def state_count(formulas: Sequence[Formula], control_names: Collection[str] = ()) -> int:
    if not has_memory(formulas, control_names):  # as most laws of a search, and far quicker to tell
        return 0
    holders = set(map(holder, operators_in(formulas)))
    states = sum(MEMORY_OPERATORS[kind_of(operator)].states for operator in holders)
    return states + len(controls_read(formulas, control_names))


def has_memory(formulas: Sequence[Formula], control_names: Collection[str] = ()) -> bool:
    pending = list(formulas)
    while pending:  # without `parts`, whose hashing would slow the compiling of every law
        node = pending.pop()
        if isinstance(node, Call):
            if is_operator(node):
                return True
            pending += node.args
        elif isinstance(node, Name) and node.name in control_names:
            return True
    return False


def opened(formulas: Sequence[Formula]) -> list[Formula]:
    """The formulas, then the operators' signals, with each operator as a name: its own text.

    The law is finite if these are, for all values that the inputs and the operators take.
    """
    signals = list(map(signal_of, operators_in(formulas)))
    return [_named(formula) for formula in (*formulas, *signals)]


def _named(node: Formula) -> Formula:
    if not isinstance(node, Call):
        return node
    if is_operator(node):
        return Name(to_text(node))
    return call(node.op, *map(_named, node.args))


def tied_constants(formulas: Sequence[Formula]) -> list[int]:
    """For each tunable constant, in the order of `map_constants`, the number of the one it follows.

    That is its own, unless it is in an operator that shares its state with an earlier one.
    """
    leaders: list[int] = []
    first_seen: dict[Call, int] = {}

    def visit(node: Formula) -> None:
        if not isinstance(node, Call):
            leaders.extend([] if isinstance(node, Name) else [len(leaders)])
            return
        if node.op in MEMORY_OPERATORS:
            if (first := first_seen.get(holder(node))) is not None:
                leaders.extend(leaders[first : first + len(constants_of(node))])
                return
            first_seen[holder(node)] = len(leaders)
        for arg in tunable_args(node):
            visit(arg)

    for formula in formulas:
        visit(formula)
    return leaders
