"""What a law remembers: the operators with a state, and its controls' last values.

These read the formula tree. `recurrence.py` defines what the operators do.
"""

from collections.abc import Collection, Iterable, Sequence

from psp_control.psp.formula.nodes import (
    Call,
    Formula,
    Name,
    call,
    constants_of,
    names,
    parts,
    tunable_args,
)
from psp_control.psp.formula.printer import to_text

# Name: number of arguments. The second is a time constant, a positive number.
MEMORY_OPERATORS = {"integral": 1, "lag": 2, "derivative": 2}


def operators_in(formulas: Iterable[Formula]) -> list[Call]:
    """The distinct operators, each after those inside it."""
    return [part for part in parts(formulas) if part.op in MEMORY_OPERATORS]


def controls_read(formulas: Iterable[Formula], control_names: Collection[str]) -> list[str]:
    """The controls whose last values the formulas read."""
    read = {name for formula in formulas for name in names(formula)}
    return [name for name in control_names if name in read]


def holder(operator: Call) -> Call:
    """The operator whose state this one uses: a derivative uses its lag's."""
    return operator._replace(op="lag") if operator.op == "derivative" else operator


def state_count(formulas: Sequence[Formula], control_names: Collection[str] = ()) -> int:
    holders = set(map(holder, operators_in(formulas)))
    return len(holders) + len(controls_read(formulas, control_names))


def has_memory(formulas: Sequence[Formula], control_names: Collection[str] = ()) -> bool:
    pending = list(formulas)
    while pending:  # without `parts`, whose hashing would slow the compiling of every law
        node = pending.pop()
        if isinstance(node, Call):
            if node.op in MEMORY_OPERATORS:
                return True
            pending += node.args
        elif isinstance(node, Name) and node.name in control_names:
            return True
    return False


def opened(formulas: Sequence[Formula]) -> list[Formula]:
    """The formulas, then the operators' signals, with each operator as a name: its own text.

    The law is finite if these are, for all values that the inputs and the operators take.
    """
    signals = [operator.args[0] for operator in operators_in(formulas)]
    return [_named(formula) for formula in (*formulas, *signals)]


def _named(node: Formula) -> Formula:
    if not isinstance(node, Call):
        return node
    if node.op in MEMORY_OPERATORS:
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
