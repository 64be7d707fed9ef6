"""Write vector machine code with Python's operators.

Arithmetic on `Lanes` computes nothing: it appends LLVM instructions that work on many flights at
once. So no compiler has to guess at vectors, and every lane gets the same roundings on every CPU
that has a fused multiply-add.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core.cgutils import for_range_slice

from psp_control.psp.formula.processor import has_fma

NARROW = 8  # lanes of one AVX-512 register; LLVM splits it on other CPUs
_WIDE = 16  # two, so that one is worked on while the other waits for its operands

_REAL, _INTEGER, _INDEX = ir.DoubleType(), ir.IntType(64), ir.IntType(32)


class _PlainStore(ir.StoreInstr):
    """Volatile, or LLVM would make a masked store of a select, which AMD does many times slower."""

    def descr(self, buf: list[str]) -> None:
        super().descr(buf)
        buf[-1] = buf[-1].replace("store", "store volatile", 1)


class Block:
    """`width` lanes of a workspace. Whatever is asked for twice is computed once."""

    def __init__(self, builder: ir.IRBuilder, first_lane: ir.Value, width: int) -> None:
        self.builder, self.first_lane, self.width = builder, first_lane, width
        self._computed: dict[Hashable, Lanes] = {}
        self._loaded: dict[Hashable, Lanes] = {}

    def emit(self, instruction: Callable[..., ir.Value], *args: Any) -> Lanes:
        """`instruction(builder, *args)`, with `Lanes` unwrapped."""
        key = (instruction, *[id(a) if isinstance(a, Lanes | ir.Constant) else a for a in args])
        if key not in self._computed:
            values = [arg.value if isinstance(arg, Lanes) else arg for arg in args]
            self._computed[key] = Lanes(self, instruction(self.builder, *values))
            self._computed[key].operands = args  # alive, so that their ids stay theirs
        return self._computed[key]

    def load(self, offset: int | ir.Value) -> Lanes:
        if offset not in self._loaded:
            self._loaded[offset] = Lanes(self, self.builder.load(self._address(offset), align=8))
        return self._loaded[offset]

    def store(self, offset: int | ir.Value, value: Lanes | float) -> None:
        lanes = self._loaded[offset] = self.lanes(value)
        store = self.builder.store(lanes.value, self._address(offset), align=8)
        if isinstance(lanes.value, ir.SelectInstr):
            store.__class__ = _PlainStore

    def gather(self, offsets: Lanes) -> Lanes:
        """Load each lane from a row of its own. The offsets are whole numbers, as reals."""
        own = ir.VectorType(_REAL, self.width)([float(lane) for lane in range(self.width)])
        places = self.builder.fadd(offsets.value, own)
        return Lanes(self, _gather(self.builder, self.first_lane, places))

    def store_at(self, offsets: Lanes, value: Lanes) -> None:
        """In a row that only `gather` reads. All lanes have the same offset."""
        offset = self.builder.extract_element(offsets.value, _INDEX(0))
        self.builder.store(value.value, self._address(self.builder.fptosi(offset, _INDEX)), align=8)

    def lanes(self, value: Lanes | ir.Value | float) -> Lanes:
        """A number, or a scalar of the running code, in every lane."""
        if isinstance(value, Lanes):
            return value
        if isinstance(value, ir.Value):
            return self.emit(_broadcast, value, self.width)
        return self.emit(_itself, _constant(repr(value), value, self.width))

    @contextmanager
    def if_any(self, condition: Lanes) -> Iterator[None]:
        """Code that runs only if some lane asks for it. It hands on its results by `store`."""
        computed = dict(self._computed)
        with self.builder.if_then(any_lane(self.builder, condition.value)):
            yield
        self._computed, self._loaded = computed, {}

    def while_any(self, condition: Callable[[], Lanes]) -> Iterator[None]:
        """A loop that runs while some lane asks for it. It hands on its results by `store`."""
        builder, computed = self.builder, dict(self._computed)
        test, body, done = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        self._loaded = {}
        builder.cbranch(any_lane(builder, condition().value), body, done)
        builder.position_at_end(body)
        yield
        builder.branch(test)
        builder.position_at_end(done)
        self._computed, self._loaded = computed, {}

    def forget_rows(self) -> None:
        """After a call that may have changed them."""
        self._loaded = {}

    def all_or_not(self, condition: Lanes) -> Iterator[bool]:
        """Code for when every lane meets the condition, and then code for when some does not."""
        computed = self._computed
        some_not = any_lane(self.builder, (~condition).value)
        with self.builder.if_else(some_not, likely=False) as branches:
            for every, branch in zip((False, True), branches, strict=True):
                self._computed, self._loaded = dict(computed), {}
                with branch:
                    # A barrier: or LLVM spills the rows that it loaded before, to use them here.
                    self.builder.asm(ir.FunctionType(ir.VoidType(), []), "", "~{memory}", [], True)
                    yield every
        self._computed, self._loaded = computed, {}

    def _address(self, offset: int | ir.Value) -> ir.Value:
        index = _INDEX(offset) if isinstance(offset, int) else offset
        vector = ir.VectorType(_REAL, self.width)
        return self.builder.bitcast(self.builder.gep(self.first_lane, [index]), vector.as_pointer())


def _operator(for_reals: str, for_integers: str, *symbol: str, swap: bool = False) -> Any:
    def apply(self: Lanes, other: Lanes | float) -> Lanes:
        real = self.value.type.element == _REAL
        operand = self.block.lanes(float(other) if real and isinstance(other, int) else other)
        instruction = getattr(ir.IRBuilder, for_reals if real else for_integers)
        return self.block.emit(instruction, *symbol, *(self, operand)[:: -1 if swap else 1])

    return apply


class Lanes:
    """A double, a 64-bit integer or a truth value for each lane. Integers wrap around."""

    def __init__(self, block: Block, value: ir.Value) -> None:
        self.block, self.value = block, value
        self.operands: tuple[Any, ...] = ()

    __add__ = __radd__ = _operator("fadd", "add")
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", swap=True)
    __mul__ = __rmul__ = _operator("fmul", "mul")
    __truediv__, __rtruediv__ = _operator("fdiv", "sdiv"), _operator("fdiv", "sdiv", swap=True)
    __and__, __or__, __xor__ = (_operator(name, name) for name in ("and_", "or_", "xor"))
    __lshift__, __rshift__ = _operator("shl", "shl"), _operator("lshr", "lshr")  # zeros come in
    __lt__, __le__, __gt__, __ge__, __eq__ = (
        _operator("fcmp_ordered", "icmp_signed", symbol) for symbol in ("<", "<=", ">", ">=", "==")
    )
    __ne__ = _operator("fcmp_unordered", "icmp_signed", "!=")

    def __neg__(self) -> Lanes:
        return self.block.emit(ir.IRBuilder.fneg, self)

    def __invert__(self) -> Lanes:
        return self ^ True

    def __abs__(self) -> Lanes:
        return llvm("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("Lanes have no single truth value. Use select.")


Operand = Lanes | float


def llvm(name: str, *args: Operand) -> Lanes:
    """One of LLVM's functions of doubles, such as sqrt."""
    block = next(arg.block for arg in args if isinstance(arg, Lanes))
    return block.emit(_call, name, *map(block.lanes, args))


def fma(a: Operand, b: Operand, c: Operand) -> Lanes:
    """a*b + c, rounded once if the CPU can, and twice if not."""
    if has_fma():
        return llvm("fma", a, b, c)
    block = next(arg.block for arg in (a, b, c) if isinstance(arg, Lanes))
    return block.lanes(a) * b + c


def cancelling_fma(a: Lanes, b: float, c: Lanes) -> Lanes:
    """a*b + c, where the two nearly cancel, so that the product's own rounding would show."""
    if has_fma():
        return llvm("fma", a, b, c)
    # Dekker's product: halves of 26 bits multiply exactly, which gives the rounding error.
    (a_high, a_low), (b_high, b_low) = _halves(a), _halves(b)
    product = a * b
    error = a_high * b_high - product + a_high * b_low + a_low * b_high + a_low * b_low
    return (product + c) + error


def _halves(x: Any) -> tuple[Any, Any]:
    spread = x * (2.0**27 + 1)
    high = spread - (spread - x)
    return high, x - high


def select(condition: Lanes, yes: Operand, no: Operand) -> Lanes:
    block = condition.block
    return block.emit(ir.IRBuilder.select, condition, block.lanes(yes), block.lanes(no))


def to_bits(x: Lanes) -> Lanes:
    return x.block.emit(_cast, "bitcast", x, _INTEGER)


def from_bits(bits: Lanes) -> Lanes:
    return bits.block.emit(_cast, "bitcast", bits, _REAL)


def to_real(integer: Lanes) -> Lanes:
    """The low 32 bits, with their sign. Only AVX-512 could convert all 64 in one instruction."""
    low = integer.block.emit(_cast, "trunc", integer, _INDEX)
    return integer.block.emit(_cast, "sitofp", low, _REAL)


def from_array(name: str, array: np.ndarray, places: Lanes) -> Lanes:
    """Each lane's own element of a constant array. `name` identifies its content."""
    builder = places.block.builder
    symbol = "array_" + hashlib.sha256(name.encode()).hexdigest()[:24]
    if symbol not in builder.module.globals:
        content = bytearray(array.astype(float).tobytes())
        kind = ir.ArrayType(ir.IntType(8), len(content))
        data = ir.GlobalVariable(builder.module, kind, symbol)
        data.initializer, data.global_constant = kind(content), True
        data.linkage, data.align = "internal", 8
    first = builder.bitcast(builder.module.globals[symbol], _REAL.as_pointer())
    return Lanes(places.block, _gather(builder, first, places.value))


def from_library(name: str, needed: Lanes, usual: Lanes, *args: Lanes) -> Lanes:
    """`usual`, but the C library's slow function `name` in the rare lanes where it is `needed`."""
    return needed.block.emit(_rare_call, name, needed, usual, *args)


def for_blocks(
    builder: ir.IRBuilder, lanes: ir.Value, write: Callable[[ir.Value, int], None], wide: bool
) -> None:
    """Loop over a multiple of NARROW lanes. `write(first lane, width)` writes the loop's body."""
    start = _INTEGER(0)
    for width in (_WIDE, NARROW) if wide else (NARROW,):
        stop = builder.and_(lanes, _INTEGER(-width))
        with for_range_slice(builder, start, stop, _INTEGER(width)) as (first, _):
            write(first, width)
        start = stop


def align_stack(function: ir.Function) -> None:
    """Registers that spill across two cache lines cost a fifth of a step's time."""
    function.attributes.alignstack = 64


def any_lane(builder: ir.IRBuilder, condition: ir.Value) -> ir.Value:
    bits = builder.bitcast(condition, ir.IntType(condition.type.count))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


@cache
def _constant(text: str, value: float, width: int) -> ir.Constant:
    """The `text` keeps 0, 0.0 and -0.0 apart in the cache."""
    kinds = {bool: ir.IntType(1), int: _INTEGER}
    element = kinds.get(type(value), _REAL)
    return ir.Constant(ir.VectorType(element, width), [element(value)] * width)


def _itself(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    return value


def _cast(builder: ir.IRBuilder, kind: str, value: ir.Value, to: ir.Type) -> ir.Value:
    return getattr(builder, kind)(value, ir.VectorType(to, value.type.count))


def _broadcast(builder: ir.IRBuilder, scalar: ir.Value, width: int) -> ir.Value:
    empty = ir.Constant(ir.VectorType(scalar.type, width), ir.Undefined)
    first = builder.insert_element(empty, scalar, _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_INDEX, width)([0] * width))


def _gather(builder: ir.IRBuilder, first: ir.Value, places: ir.Value) -> ir.Value:
    """Lane by lane, which many CPUs do faster than their own instruction for it."""
    indices = builder.fptosi(places, ir.VectorType(_INDEX, places.type.count))
    found = ir.Constant(places.type, ir.Undefined)
    for lane in map(_INDEX, range(places.type.count)):
        element = builder.load(builder.gep(first, [builder.extract_element(indices, lane)]))
        found = builder.insert_element(found, element, lane)
    return found


def _call(builder: ir.IRBuilder, name: str, *args: ir.Value) -> ir.Value:
    vector = args[0].type
    module, name = builder.module, f"llvm.{name}.v{vector.count}f64"
    if name not in module.globals:
        ir.Function(module, ir.FunctionType(vector, [vector] * len(args)), name)
    return builder.call(module.globals[name], args)


def _rare_call(
    builder: ir.IRBuilder, name: str, needed: ir.Value, usual: ir.Value, *args: ir.Value
) -> ir.Value:
    before = builder.block
    with builder.if_then(any_lane(builder, needed), likely=False):
        mended, inside = builder.select(needed, _call(builder, name, *args), usual), builder.block
    result = builder.phi(usual.type)
    result.add_incoming(usual, before)
    result.add_incoming(mended, inside)
    return result
