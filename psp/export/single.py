"""Rewrite bytecode to round as C's float does, so that the kernel can fly a float law."""

import numpy as np

from psp_control.psp.formula.bytecode import LANES, OPCODES, Bytecode

_NUMBERS = (
    2.0**29 + 1,  # Veltkamp's factor, which splits off the leading 24 of a double's 53 bits
    2.0**200,  # bounds that keep infinity out of the splitting
    -(2.0**200),
    2.0**896,  # times this, a double overflows where a float does
    2.0**-925,  # and times this, it underflows where a float does
)
_UNFUSED = {OPCODES["a*b+c"]: "+", OPCODES["a*b-c"]: "-", OPCODES["c-a*b"]: "-"}
_SCRATCH_ROWS = 6


def in_single_precision(program: Bytecode) -> Bytecode:
    """The same program, with every input, constant and result rounded to the nearest float."""
    memory = program.memory
    given = memory.tunable + 1 + len(memory.numbers) if memory else len(program.constants)
    first_new = program.first_constant + given
    splitter, top, bottom, overflow, underflow = (
        (first_new + i) * LANES for i in range(len(_NUMBERS))
    )
    rows = program.rows + len(_NUMBERS)
    a, b, c, x, y, z = ((rows + i) * LANES for i in range(_SCRATCH_ROWS))
    code: list[list[int]] = []

    def emit(op: str, out: int, left: int, right: int) -> None:
        code.append([OPCODES[op], out, left, right, right])

    def round_into(out: int, value: int) -> None:
        emit("min", y, value, top)
        emit("max", x, y, bottom)
        emit("*", y, x, splitter)
        emit("-", z, y, x)
        emit("-", y, y, z)
        emit("-", z, x, y)  # the bits that a float drops
        emit("-", x, value, z)
        emit("*", y, x, overflow)
        emit("/", x, y, overflow)
        emit("*", y, x, underflow)
        emit("/", out, y, underflow)

    for op, *offsets in program.code.tolist():
        out, *operands = (o + len(_NUMBERS) * LANES * (o >= first_new * LANES) for o in offsets)
        for copy, operand in zip((a, b, c), operands, strict=True):
            round_into(copy, operand)
        if op in _UNFUSED:
            emit("*", out, a, b)
            round_into(a, out)
            emit(_UNFUSED[op], out, *((c, a) if op == OPCODES["c-a*b"] else (a, c)))
        else:
            code.append([op, out, a, b, c])
        round_into(out, out)
    program = program._replace(code=np.array(code, dtype=np.int64), rows=rows + _SCRATCH_ROWS)
    if memory:
        return program._replace(memory=memory._replace(numbers=np.append(memory.numbers, _NUMBERS)))
    return program._replace(constants=np.append(program.constants, _NUMBERS))
