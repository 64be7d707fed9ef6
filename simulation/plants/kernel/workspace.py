"""A model's view of one block of lanes while its code is written: rows by name, and formulas."""

from collections.abc import Callable, Iterable, Mapping, Sequence

from llvmlite import ir

from psp_control.psp.formula.bytecode import LANES
from psp_control.psp.formula.lanes import (
    NARROW,
    Block,
    Lanes,
    Operand,
    align_stack,
    any_lane,
    fma,
    select,
    to_real,
)
from psp_control.psp.formula.nodes import Call, Const, Formula, Name, whole_exponent
from psp_control.psp.formula.tables import Table
from psp_control.psp.formula.vector_math import LANE_OPERATIONS, whole_power
from psp_control.simulation.plants.kernel.layout import FLYING, PIECE, Clock
from psp_control.simulation.plants.kernel.lookup import look_up
from psp_control.simulation.plants.kernel.model import Model

Row = str | tuple[str, int]  # a group of `Model.rows`, and a place in it
Writer = Callable[["Workspace"], Lanes | None]  # of a task, which may answer for each lane


class Workspace:
    def __init__(
        self, model: Model, block: Block, settings: ir.Value, clock: ir.Value, counter: ir.Value
    ) -> None:
        self.model, self.block = model, block
        self._settings, self._clock, self._counter = settings, clock, counter
        self.counter = block.lanes(counter)  # the driver's argument: a tick, a step or a stage

    def __getitem__(self, row: Row) -> Lanes:
        return self.block.load(self._offset(row))

    def __setitem__(self, row: Row, value: Operand) -> None:
        self.block.store(self._offset(row), value)

    def update(self, row: Row, condition: Lanes | None, value: Operand) -> None:
        """Change a row only in the lanes where `condition` holds, or in all if there is none."""
        self[row] = value if condition is None else select(condition, value, self[row])

    def group(self, name: str) -> list[Lanes]:
        return [self[name, j] for j in range(len(self.model.rows[name]))]

    def fill(self, name: str, values: Iterable[Operand]) -> None:
        for j, value in enumerate(values):
            self[name, j] = value

    def setting(self, name: str) -> Lanes:
        return self._element(self._settings, self.model.settings.index(name))

    def option(self, name: str) -> Lanes:
        """A field of the `Clock`, as an integer."""
        return self._element(self._clock, Clock._fields.index(name))

    @property
    def flying(self) -> Lanes:
        return self["status"] == FLYING

    @property
    def longest_step(self) -> Lanes:
        return self.setting("step") * to_real(self.option("stride"))

    def values(self, point: str) -> dict[str, Lanes]:
        """All that a formula can read, with t and the states from the group `point`."""
        model = self.model
        values = {
            **dict(zip(model.parameters, self.group("parameter"), strict=True)),
            **dict(zip(model.hoisted, self.group("hoisted"), strict=True)),
            **dict(zip(model.slopes, self.group("slope"), strict=True)),
            **dict(zip(model.controls, self.group("control"), strict=True)),
            **dict(zip(model.signals, self.group(point), strict=False)),
        }
        if point == "nearest":
            return values | dict(zip(model.noted, self.group("noted"), strict=True))
        t = values["t"]
        return values | self.delayed(t, [t < moment for moment in self.group("break")])

    def delayed(self, t: Lanes, before_break: Sequence[Lanes]) -> dict[str, Lanes]:
        """What comes out of each delay at a time within this step. `history.py` says how."""
        found = {}
        for k, (name, older) in enumerate(zip(self.model.delays, before_break, strict=True)):
            first, last, bulge = (
                select(older, self["older", j], self["newer", j])
                for j in range(PIECE * k, PIECE * (k + 1))
            )
            share = fma(t - self["break", k], 1.0 / self.longest_step, select(older, 1.0, 0.0))
            found[name] = fma(share, fma(1.0 - share, bulge, last - first), first)
        return found

    def disturbed(self, kind: str, name: str, value: Lanes) -> Lanes:
        for j, random in enumerate(self.model.randoms):
            if (random.kind, random.name) == (kind, name):
                size = fma(value, self.setting(f"relative{j}"), self.setting(f"absolute{j}"))
                return fma(size, self["draw", j], value)
        return value

    def felt(self, values: Mapping[str, Lanes]) -> dict[str, Lanes]:
        """With the noise that the dynamics feel."""
        return {name: self.disturbed("noise", name, value) for name, value in values.items()}

    def evaluator(self, values: Mapping[str, Lanes]) -> Callable[[Formula], Lanes]:
        known: dict[Formula, Lanes] = {}

        def evaluate(node: Formula) -> Lanes:
            if isinstance(node, Const):
                return self.block.lanes(node.value)
            if isinstance(node, Name):
                return values[node.name]
            if node not in known:
                known[node] = _apply(node, evaluate)
            return known[node]

        return evaluate

    def call(self, write: Writer) -> None:
        """Long and rare code, compiled once and out of line. It is handed its inputs in rows."""
        builder = self.block.builder
        for first in range(0, self.block.width, NARROW):
            lane = builder.gep(self.block.first_lane, [ir.IntType(32)(first)])
            passed = [lane, self._settings, self._clock, self._counter]
            builder.call(block_function(self.model, write, NARROW, builder.module, passed), passed)
        self.block.forget_rows()

    def _element(self, array: ir.Value, index: int) -> Lanes:
        return self.block.lanes(self.block.emit(_load, array, index).value)

    def _offset(self, row: Row) -> int:
        group, j = (row, 0) if isinstance(row, str) else row
        return self.model.rows[group][j] * LANES


def block_function(
    model: Model, write: Writer, width: int, module: ir.Module, passed: list[ir.Value]
) -> ir.Function:
    """It takes the block's first lane, the settings, the clock and the counter."""
    if (name := f"task_{write.__name__}_{width}") in module.globals:
        return module.globals[name]
    kind = ir.FunctionType(ir.IntType(1), [value.type for value in passed])
    function = ir.Function(module, kind, name)
    function.linkage = "internal"
    # Inside the loop, LLVM would hoist more constants than there are registers.
    function.attributes.add("noinline")
    align_stack(function)
    builder = ir.IRBuilder(function.append_basic_block())
    first_lane, *others = function.args
    found = write(Workspace(model, Block(builder, first_lane, width), *others))
    builder.ret(kind.return_type(0) if found is None else any_lane(builder, found.value))
    return function


def _apply(node: Call, evaluate: Callable[[Formula], Lanes]) -> Lanes:
    if isinstance(node.op, Table):
        return look_up(node.op, [evaluate(arg) for arg in node.args])
    left, right = node.args[0], node.args[-1]
    if (exponent := whole_exponent(node)) and exponent > 0:
        return whole_power(evaluate(left), exponent)
    # Products are fused here, not by LLVM, whose choice would depend on the CPU.
    if node.op in "+-" and isinstance(right, Call) and right.op == "*":
        a, b = map(evaluate, right.args)
        return fma(a if node.op == "+" else -a, b, evaluate(left))
    if node.op in "+-" and isinstance(left, Call) and left.op == "*":
        a, b = map(evaluate, left.args)
        return fma(a, b, evaluate(right) if node.op == "+" else -evaluate(right))
    return LANE_OPERATIONS[node.op](*map(evaluate, node.args))


def _load(builder: ir.IRBuilder, array: ir.Value, index: int) -> ir.Value:
    return builder.load(builder.gep(array, [ir.IntType(32)(index)]))
