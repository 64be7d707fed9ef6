"""Formulas as a flat list of NumPy operations: ten times faster than walking their trees."""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from psp_control.psp.formula.evaluate import NUMPY_OPERATIONS, interpret
from psp_control.psp.formula.nodes import Formula
from psp_control.psp.formula.tables import Table, lookups_in

# On NumPy's scalars these give what its functions give, without their cost for each call.
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **NUMPY_OPERATIONS,
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "neg": operator.neg,
}


class Formulas:
    """Call it with the `variables`, as scalars or arrays. Shared parts are evaluated once."""

    def __init__(
        self, formulas: Sequence[Formula], variables: Sequence[str], parameters: Mapping[str, float]
    ) -> None:
        self._slots: list[Any] = [None] * len(variables)  # None stands for what varies
        self._steps: list[tuple[int, Callable[..., Any], tuple[int, ...]]] = []
        self._known: dict[object, int] = {}
        places = {name: self._constant(value) for name, value in parameters.items()}
        places |= {name: slot for slot, name in enumerate(variables)}
        tables = [lookup.op for lookup in lookups_in(formulas)]
        operations = {op: partial(self._step, op) for op in (*_OPERATIONS, *tables)}
        self._results = [interpret(f, places, operations, self._constant) for f in formulas]

    def __call__(self, *variables: Any) -> list[Any]:
        slots = self._slots.copy()
        slots[: len(variables)] = map(np.float64, variables)
        for result, operation, args in self._steps:
            if len(args) == 2:  # most are, and unpacking a list would double their time
                slots[result] = operation(slots[args[0]], slots[args[1]])
            else:
                slots[result] = operation(*[slots[arg] for arg in args])
        return [slots[result] for result in self._results]

    def _constant(self, value: float) -> int:
        if repr(value) not in self._known:  # by text, since 0.0 == -0.0
            self._known[repr(value)] = len(self._slots)
            self._slots.append(np.float64(value))
        return self._known[repr(value)]

    def _step(self, op: str, *args: int) -> int:
        if (op, args) not in self._known:
            self._known[op, args] = len(self._slots)
            operation = op if isinstance(op, Table) else _OPERATIONS[op]
            self._steps.append((len(self._slots), operation, args))
            self._slots.append(None)
        return self._known[op, args]
