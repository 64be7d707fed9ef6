"""The functions that the tape lacks, written exactly in terms of those that it has."""

from functools import reduce
from typing import Any

from psp_control.psp.formula.evaluate import PYTHON_OPERATORS
from psp_control.psp.formula.nodes import COMPARISONS, Call, Const, Formula, call, without_wrap
from psp_control.psp.formula.tables import Table

QUARTER_TURN = call("asin", 1.0)  # bounded like any other value, which math.pi/2 would not be
_ZERO_AT_ZERO = ("abs", "sqrt", "sin", "tan", "asin", "atan", "sinh", "tanh")


def in_simpler_terms(formula: Call) -> Formula | None:
    """None if the tape has this operation. `either` is a `where` whose branches agree."""
    x = formula.args[0]
    if isinstance(formula.op, Table):
        return _ramps(formula.op, x)
    match formula.op:
        case "cos":
            return call("sin", call("+", x, QUARTER_TURN))
        case "tan":
            return call("/", call("sin", x), call("cos", x))
        case "acos":
            return call("-", QUARTER_TURN, call("asin", x))
        case "sqrt":
            return call("^", x, 0.5)
        case "sinh" | "cosh":
            sign = "-" if formula.op == "sinh" else "+"
            return call("*", 0.5, call(sign, call("exp", x), call("exp", call("neg", x))))
        case "clip":
            return call("min", call("max", x, formula.args[1]), formula.args[2])
        case "wrap":
            return without_wrap(formula)
        case "sign":
            return _side_of_bounds(x) or call("where", x, 1.0, -1.0)
        case "where" if _agree_on_switch(*formula.args):
            return call("either", *formula.args)
        case "*":
            return _signed(formula)
        case "atan2":
            return _angle(*formula.args)
    return None


def _signed(product: Call) -> Formula | None:
    """sign(x) g, as in a drag, where g is 0 at the switch and so there is no jump."""
    factors = _factors(product)
    for k, factor in enumerate(factors):
        if isinstance(factor, Call) and factor.op == "sign":
            others = reduce(lambda a, b: call("*", a, b), factors[:k] + factors[k + 1 :])
            branches = call(">", factor.args[0], 0.0), others, call("neg", others)
            if _agree_on_switch(*branches):
                return call("either", *branches)
    return None


def _factors(formula: Formula) -> list[Formula]:
    if isinstance(formula, Call) and formula.op == "*":
        return [factor for arg in formula.args for factor in _factors(arg)]
    return [formula]


def _agree_on_switch(condition: Formula, first: Formula, second: Formula) -> bool:
    """Whether the branches are plainly equal, in exact arithmetic, where the two sides are."""
    if not (isinstance(condition, Call) and condition.op in COMPARISONS):
        return False
    if isinstance(first, Const) and isinstance(second, Const):
        return False
    import sympy

    side, other = sorted(condition.args, key=lambda arg: isinstance(arg, Const))

    def exact(node: Formula, switched: bool = True) -> Any:
        if switched and node == side:
            return exact(other, False)
        if not isinstance(node, Call):
            return sympy.Rational(node.value) if isinstance(node, Const) else sympy.Symbol(*node)
        args = [exact(arg, switched) for arg in node.args]
        if node.op in ("+", "-", "*", "/", "neg"):
            return PYTHON_OPERATORS[node.op](*args)
        vanishes = node.op in _ZERO_AT_ZERO or (node.op == "^" and args[1].is_positive)
        return args[0] if vanishes and args[0] == 0 else sympy.Function(repr(node.op))(*args)

    return bool(exact(first) - exact(second) == 0)


def _angle(y: Formula, x: Formula) -> Formula:
    """Not finite on the negative x axis, where it jumps."""
    pole = call("where", y, QUARTER_TURN, call("neg", QUARTER_TURN))
    steep = call("-", pole, call("atan", call("/", x, y)))
    return call("either", call("-", x, call("abs", y)), call("atan", call("/", y, x)), steep)


def _side_of_bounds(excess: Formula) -> Formula | None:
    """sign(x - clip(x)), which holds an integral. Rounding would hide that it is exactly 0."""
    if not (isinstance(excess, Call) and excess.op == "-"):
        return None
    x, clipped = excess.args
    found: Formula = Const(0.0)
    bounds = []
    for name, beyond, sign in (("min", ">", 1.0), ("max", "<", -1.0)):
        if isinstance(clipped, Call) and clipped.op == name and isinstance(clipped.args[1], Const):
            bounds.append(clipped.args[1].value)
            found = call("where", call(beyond, x, bounds[-1]), sign, found)
            clipped = clipped.args[0]
    return found if bounds and clipped == x and bounds[0] >= bounds[-1] else None


def _ramps(table: Table, x: Formula) -> Formula:
    knots, values = table.axes[0].tolist(), table.values.tolist()
    terms: list[Formula] = [Const(values[0])]
    for left, right, first, last in zip(knots, knots[1:], values, values[1:], strict=False):
        slope = call("/", call("-", last, first), call("-", right, left))
        terms.append(call("*", slope, call("-", call("clip", x, left, right), left)))
    while len(terms) > 1:  # in pairs, to keep the tree shallow
        pairs = [call("+", a, b) for a, b in zip(terms[::2], terms[1::2], strict=False)]
        terms = pairs + terms[2 * len(pairs) :]
    return terms[0]
