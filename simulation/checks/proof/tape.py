"""Turn formulas into a tape of a few operations, with derivatives where a proof needs them."""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import Call, Const, Formula, Name, names
from psp_control.psp.formula.recurrence import STARTED
from psp_control.simulation.checks.proof import layout as op
from psp_control.simulation.checks.proof.layout import Tape
from psp_control.simulation.checks.proof.loop import Loop
from psp_control.simulation.checks.proof.rewriting import QUARTER_TURN, in_simpler_terms

_DIRECT = {
    **{"abs": op.ABS, "exp": op.EXP, "log": op.LOG, "sin": op.SIN, "asin": op.ASIN},
    **{"atan": op.ATAN, "tanh": op.TANH, "floor": op.FLOOR},
}
# A switch can be bounded about a line that leans by up to 2 across the set, at no cost in error.
# The lean keeps a set together as a sampled law chatters. In a rate it would shorten the step.
_LEAN = 2.0


class _Node(NamedTuple):
    operation: int
    x: int
    y: int
    z: int
    number: float
    section: int


class Recorder:
    """Records sections of one tape. The first nodes are the variables."""

    def __init__(self, variables: Sequence[str], parameters: Mapping[str, float]) -> None:
        self.variables = {name: number for number, name in enumerate(variables)}
        self.parameters = parameters
        self.nodes: dict[int, _Node] = {}
        self.results: dict[int, list[int]] = {op.CONSTANTS: []}
        self._numbers: dict[_Node, int] = {}
        self._norms: dict[int, tuple[int, int]] = {}
        self._seamless: set[int] = set()
        self._section = op.CONSTANTS
        self._steps: Mapping[str, Formula] = {}
        self._known: dict[Formula, int] = {}
        self.zero, self.one = self.constant(0.0), self.constant(1.0)

    def record(
        self, section: int, formulas: Sequence[Formula], steps: Mapping[str, Formula]
    ) -> list[int]:
        self._section, self._steps, self._known = section, steps, {}
        self.results[section] = [self._value(formula) for formula in formulas]
        return self.results[section]

    def record_jacobian(
        self, section: int, formulas: Sequence[Formula], steps: Mapping[str, Formula]
    ) -> None:
        """The Jacobian by rows. At a kink it spans both sides, and at a jump it is unbounded."""
        outputs, columns = self.record(section, formulas, steps), []
        own = [number for number, node in self.nodes.items() if node.section == section]
        for variable in self.variables.values():
            gradients = {variable: self.one}
            for number in own:
                gradients[number] = self._slope(number, gradients)
            columns.append([gradients.get(output, self.zero) for output in outputs])
        self.results[section] = [slope for row in zip(*columns, strict=True) for slope in row]

    def is_linear(self, outputs: Sequence[int]) -> bool:
        linear = set(self.variables.values())
        for number, node in self.nodes.items():
            scaled = node.operation == op.PRODUCT and (self._fixed(node.x) or self._fixed(node.y))
            affine = (node.operation == op.SUM or scaled) and {node.x, node.y} <= linear
            if affine or self._fixed(number):
                linear.add(number)
        return set(outputs) <= linear

    def tape(self) -> Tape:
        ranged = {number for results in self.results.values() for number in results}
        for node in self.nodes.values():
            scaled = node.operation == op.PRODUCT and (self._fixed(node.x) or self._fixed(node.y))
            if node.operation != op.SUM and not scaled:
                ranged |= {node.x, node.y, node.z}
        rows = sorted(self.nodes.items(), key=lambda entry: entry[1].section)
        order = [node.section for _, node in rows]
        sections = np.zeros((max(self.results) + 1, 3), np.int64)
        results = np.zeros((len(sections), max(map(len, self.results.values())) + 1), np.int64)
        for section, nodes in self.results.items():
            sections[section] = *np.searchsorted(order, [section, section + 1]), len(nodes)
            results[section, : len(nodes)] = nodes
        operations = [(n.operation, k, n.x, n.y, n.z, k in ranged) for k, n in rows]
        numbers = np.array([node.number for _, node in rows])
        return Tape(np.array(operations, np.int64), numbers, sections, results)

    def constant(self, value: float) -> int:
        return self._numbered(_Node(op.CONSTANT, 0, 0, 0, float(value), op.CONSTANTS))

    def _numbered(self, node: _Node) -> int:
        if node not in self._numbers:
            self._numbers[node] = len(self.variables) + len(self.nodes)
            self.nodes[self._numbers[node]] = node
        return self._numbers[node]

    def _fixed(self, number: int) -> bool:
        return number in self.nodes and self.nodes[number].section == op.CONSTANTS

    def _apply(self, operation: int, *operands: int, number: float = 0.0) -> int:
        x, y, z = (*operands, self.zero, self.zero)[:3]
        section = op.CONSTANTS if all(map(self._fixed, operands)) else self._section
        return self._numbered(_Node(operation, x, y, z, number, section))

    def _sum(self, x: int, y: int, sign: float = 1.0) -> int:
        if y == self.zero or (x == self.zero and sign > 0):
            return x if y == self.zero else y
        return self._apply(op.SUM, x, y, number=sign)

    def _product(self, x: int, y: int) -> int:
        if self.one in (x, y):
            return y if x == self.one else x
        return self._power(x, 2.0) if x == y else self._apply(op.PRODUCT, x, y)

    def _power(self, x: int, exponent: float) -> int:
        return x if exponent == 1 else self._apply(op.POWER, x, number=exponent)

    def _value(self, formula: Formula) -> int:
        if isinstance(formula, Const):
            return self.constant(formula.value)
        if formula not in self._known:
            if isinstance(formula, Call):
                self._known[formula] = self._called(formula)
            elif formula.name in self.variables:
                return self.variables[formula.name]
            elif formula.name in self._steps:
                self._known[formula] = self._value(self._steps[formula.name])
            else:
                return self.constant(self.parameters[formula.name])
        return self._known[formula]

    def _called(self, formula: Call) -> int:
        """A condition becomes its margin: positive where it holds, and negative where it fails."""
        name = formula.op
        if (simpler := in_simpler_terms(formula)) is not None:
            return self._value(simpler)
        if name == "^" and set(names(formula.args[1])) <= set(self.parameters):
            exponent = float(evaluate(formula.args[1], self.parameters))
            if math.isfinite(exponent):
                return self._power(self._value(formula.args[0]), exponent)
        x, y, z = (*map(self._value, formula.args), self.zero, self.zero)[:3]
        if name in _DIRECT:
            return self._apply(_DIRECT[name], x)
        match name:
            case "+":
                return self._sum(x, y)
            case "-" | ">" | ">=":
                return self._sum(x, y, -1.0)
            case "<" | "<=":
                return self._sum(y, x, -1.0)
            case "neg" | "not":
                return self._sum(self.zero, x, -1.0)
            case "*":
                return self._product(x, y)
            case "/":
                return self._product(x, self._power(y, -1.0))
            case "^":
                return self._apply(op.EXP, self._product(y, self._apply(op.LOG, x)))
            case "max" | "or" | "min" | "and":
                return self._apply(op.EXTREME, x, y, number=1.0 if name in ("max", "or") else -1.0)
            case "where":
                sampled = self._section in (op.FIRST_SAMPLE, op.SAMPLE)
                return self._apply(op.WHERE, y, z, x, number=_LEAN * sampled)
            case "either":
                self._seamless.add(either := self._apply(op.WHERE, y, z, x))
                return either
            case "hypot":
                norm = self._power(self._sum(self._power(x, 2.0), self._power(y, 2.0)), 0.5)
                self._norms[norm] = x, y
                return norm
        raise KeyError(name)

    def _slope(self, number: int, gradients: Mapping[int, int]) -> int:
        operation, x, y, z, parameter, _ = self.nodes[number]
        dx, dy, dz = (gradients.get(operand, self.zero) for operand in (x, y, z))
        if dx == dy == dz == self.zero:
            return self.zero

        def times(factor: int, slope: int) -> int:
            return slope if slope == self.zero else self._apply(op.GATED, factor, slope)

        if number in self._norms:
            inverse = self._power(number, -1.0)
            along = [
                times(self._apply(op.UNIT, self._product(side, inverse)), gradients[side])
                for side in self._norms[number]
                if side in gradients
            ]
            return reduce(self._sum, along)
        match operation:
            case op.SUM:
                return self._sum(dx, dy, parameter)
            case op.PRODUCT:
                return self._sum(times(y, dx), times(x, dy))
            case op.EXTREME:
                ahead = self._sum(x, y, -1.0) if parameter > 0 else self._sum(y, x, -1.0)
                return self._apply(op.WHERE, dx, dy, ahead)
            case op.ABS:
                return self._apply(op.WHERE, dx, self._sum(self.zero, dx, -1.0), x)
            case op.FLOOR:
                return self._apply(op.JUMP, number)
            case op.WHERE:
                taken = self._apply(op.WHERE, dx, dy, z)
                if number in self._seamless:
                    return taken
                side = self._apply(op.WHERE, self.one, self.zero, z)
                return self._sum(taken, self._apply(op.JUMP, side))
        return times(self._derivative(number), dx)

    def _derivative(self, number: int) -> int:
        operation, x, _, _, exponent, _ = self.nodes[number]
        match operation:
            case op.POWER:
                return self._product(self.constant(exponent), self._power(x, exponent - 1))
            case op.EXP:
                return number
            case op.LOG:
                return self._power(x, -1.0)
            case op.SIN:
                return self._apply(op.SIN, self._sum(x, self._value(QUARTER_TURN)))
            case op.ASIN:
                return self._power(self._sum(self.one, self._power(x, 2.0), -1.0), -0.5)
            case op.ATAN:
                return self._power(self._sum(self.one, self._power(x, 2.0)), -1.0)
            case op.TANH:
                return self._sum(self.one, self._power(number, 2.0), -1.0)
        raise KeyError(operation)


def loop_tape(loop: Loop) -> tuple[Tape, bool]:
    """The tape, and whether the rates are linear."""
    recorder = Recorder(loop.variables, loop.parameters)
    sampled = [loop.sampled.get(name, Name(name)) for name in loop.variables]
    stepped = [loop.stepped.get(name, Name(name)) for name in loop.variables]
    running = loop.steps | {STARTED: Const(1.0)}
    recorder.record(op.FIRST_SAMPLE, sampled, loop.steps | {STARTED: Const(0.0)})
    recorder.record(op.SAMPLE, sampled, running)
    flow = recorder.record(op.FLOW, [*loop.rates, *(margin for _, margin in loop.limits)], running)
    recorder.record(op.STEP, stepped, running)
    recorder.record_jacobian(op.SAMPLE_JACOBIAN, sampled, running)
    recorder.record_jacobian(op.FLOW_JACOBIAN, loop.rates, running)
    recorder.record_jacobian(op.STEP_JACOBIAN, stepped, running)
    return recorder.tape(), recorder.is_linear(flow[: len(loop.rates)])
