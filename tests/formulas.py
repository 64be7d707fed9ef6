"""A Hypothesis strategy for random formulas. Import it as `from tests.formulas import formulas`."""

import math

from hypothesis import strategies as st

from psp_control.psp.formula.nodes import COMPARISONS, FUNCTIONS, OPERATORS, Const, Name, call

OPERATIONS = OPERATORS | FUNCTIONS  # name: number of arguments
WITH_WHERE = (*OPERATIONS, "where", "where")

_NUMBERS = st.one_of(
    st.sampled_from([0.0, 1.0, -1.0, 2.0, 0.5, math.pi, -math.pi, 1.5e-7, -2.5e6]),
    st.integers(-10_000, 10_000).map(lambda n: n / 1000),
    st.floats(1e-3, 10),
)
_EXPONENTS = st.sampled_from([1, 2, 3, 5, 8, -1, -2, -3, 0.5, 1.5, -0.5])


def _conditions(sides):
    def calls(ops, *args):
        return st.tuples(st.sampled_from(ops), *args).map(lambda drawn: call(*drawn))

    plain = calls(COMPARISONS, sides, sides)
    joined = plain | calls(["and", "or"], plain, plain)
    return joined | calls(["not"], joined) | calls(["and", "or"], joined, joined)


def formulas(names, operations=tuple(OPERATIONS), max_leaves=12):
    """Trees over the given names and operations. Their values may be NaN or infinite."""

    def grow(children):
        def applied(op):
            if op == "where":
                parts = st.tuples(_conditions(children), children, children)
                return parts.map(lambda drawn: call(op, *drawn))
            seconds = _EXPONENTS | children if op == "^" else children
            args = (children, seconds, children)[: OPERATIONS[op]]
            return st.tuples(*args).map(lambda drawn: call(op, *drawn))

        # Real laws are mostly arithmetic, so the operators come up three times as often.
        weighted = [op for op in operations for _ in range(3 if op in OPERATORS else 1)]
        return st.sampled_from(weighted).flatmap({op: applied(op) for op in operations}.get)

    leaves = st.sampled_from([Name(name) for name in names]) | _NUMBERS.map(Const)
    return st.recursive(leaves, grow, max_leaves=max_leaves)
