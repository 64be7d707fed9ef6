"""Compile formulas to register bytecode. A law is data, so trying one compiles nothing."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.nodes import (
    FUNCTIONS,
    OPERATORS,
    SWITCHING,
    Call,
    Const,
    Formula,
    Name,
    constants_of,
    whole_exponent,
)
from psp_control.psp.formula.program import Program

LANES = 64  # a register is a row of this many doubles, one for each flight

ARITIES = OPERATORS | FUNCTIONS | SWITCHING
# The last three save a pass over the lanes. They round twice, like the formula as printed.
ARITIES |= {"copy": 1, "reciprocal": 1, "a*b+c": 3, "a*b-c": 3, "c-a*b": 3}
OPCODES = {name: number for number, name in enumerate(ARITIES)}


class Memory(NamedTuple):
    """What a program needs if its law has memory."""

    states: int  # rows from the first free one, which as many next values follow
    tunable: int  # constants of the whole law. The steps per sample follow them, then `numbers`
    numbers: np.ndarray  # of the recurrence itself, such as the controls' bounds
    watched: tuple[int, ...]  # the rows of the operators' values, then of the last controls


class Bytecode(NamedTuple):
    code: np.ndarray  # rows of opcode, result, a, b, c; registers are offsets into the workspace
    constants: np.ndarray  # in the order of `map_constants`
    first_constant: int  # their rows follow each other from here
    rows: int  # that the workspace needs
    memory: Memory | None = None


def compile_formulas(
    formulas: Sequence[Formula],
    input_rows: Mapping[str, int],
    output_rows: Sequence[int],
    first_free_row: int,
) -> Bytecode:
    return compile_program(Program.of(formulas), input_rows, output_rows, first_free_row)


def compile_program(
    program: Program,
    input_rows: Mapping[str, int],
    output_rows: Sequence[int | None],
    first_free_row: int,
) -> Bytecode:
    """Each term is computed once. A command without a row is left out, but keeps its constants."""
    compiler = _Compiler(input_rows)
    for name, line in zip(program.terms, program.lines, strict=False):
        compiler.terms[name] = compiler.kept(compiler.visit(line))
    for formula, row in zip(program.commands, output_rows, strict=True):
        if row is None:
            compiler.constants += constants_of(formula)
            continue
        result = compiler.visit(formula)
        if isinstance(formula, Call) and result[0] == "temporary":
            compiler.code[-1][1] = ("fixed", row)
            compiler.spare.append(result)
        else:
            compiler.code.append([OPCODES["copy"], ("fixed", row), result, result, result])
    first_temporary = first_free_row + len(compiler.constants)
    base = {"fixed": 0, "constant": first_free_row, "temporary": first_temporary}
    base["term"] = first_temporary
    code = [[op, *[(base[kind] + n) * LANES for kind, n in rest]] for op, *rest in compiler.code]
    return Bytecode(
        np.array(code, dtype=np.int64).reshape(-1, 5),
        np.array(compiler.constants, dtype=float),
        first_free_row,
        first_temporary + compiler.temporaries,
    )


_Register = tuple[str, int]


class _Compiler:
    def __init__(self, input_rows: Mapping[str, int]) -> None:
        self.input_rows = input_rows
        self.code: list[list] = []
        self.constants: list[float] = []
        self.temporaries = 0
        self.spare: list[_Register] = []
        self.terms: dict[str, _Register] = {}

    def kept(self, register: _Register) -> _Register:
        """The same row, as one that is never reused."""
        return ("term", register[1]) if register[0] == "temporary" else register

    def visit(self, node: Formula) -> _Register:
        if isinstance(node, Name):
            return self.terms.get(node.name) or ("fixed", self.input_rows[node.name])
        if isinstance(node, Const):
            self.constants.append(node.value)
            return "constant", len(self.constants) - 1
        if exponent := whole_exponent(node):
            return self.power(self.visit(node.args[0]), exponent)
        if node.op in "+-":
            left, right = node.args
            if isinstance(right, Call) and right.op == "*":
                c, a, b = self.visit(left), self.visit(right.args[0]), self.visit(right.args[1])
                return self.emit("a*b+c" if node.op == "+" else "c-a*b", a, b, c)
            if isinstance(left, Call) and left.op == "*":
                return self.emit(f"a*b{node.op}c", *map(self.visit, (*left.args, right)))
        return self.emit(node.op, *map(self.visit, node.args))

    def power(self, base: _Register, exponent: int) -> _Register:
        if exponent < 0:
            return self.power(self.emit("reciprocal", base), -exponent)
        result = base
        for remaining in range(exponent - 1, 0, -1):
            result = self.emit("*", result, base, keep=base if remaining > 1 else None)
        return result

    def emit(self, op: str, *args: _Register, keep: _Register | None = None) -> _Register:
        self.spare += [a for a in dict.fromkeys(args) if a[0] == "temporary" and a != keep]
        if not self.spare:
            self.spare.append(("temporary", self.temporaries))
            self.temporaries += 1
        result = self.spare.pop()
        self.code.append([OPCODES[op], result, *(args * 3)[:3]])
        return result
