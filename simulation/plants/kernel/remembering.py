"""A law with memory as bytecode: its recurrence, step by step, with a row for each value.

The rows follow the model's own: the states, their next values, the steps, then the constants. The
program only proposes the next values. The driver accepts them, in the lanes that still fly.
"""

from collections.abc import Collection, Sequence
from itertools import count
from typing import TYPE_CHECKING

import numpy as np

from psp_control.psp.formula.bytecode import Bytecode, Memory, compile_formulas
from psp_control.psp.formula.memory import tied_constants
from psp_control.psp.formula.nodes import Name, call, with_named_constants
from psp_control.psp.formula.program import Program
from psp_control.psp.formula.recurrence import STATE, STEP, lower
from psp_control.psp.law import Control

if TYPE_CHECKING:
    from psp_control.simulation.plants.kernel.phase_kernel import PhaseKernel

# A coarse flight samples its law less often, and unevenly, so the period is no constant here.
_PACE, _STEPS_PER_SAMPLE = f"{STEP}pace", f"{STEP}steps per sample"
_AHEAD, _BEHIND, _LAST_AHEAD = f"{STEP}ahead", f"{STEP}behind", f"{STATE}ahead"
_INSTANT = 1e-30  # stands for the time before the first sample, so that nothing divides by 0


def compile_with_memory(
    law: Program,
    controls: Sequence[Control],
    inputs: Collection[str],
    kernels: Sequence["PhaseKernel"],
) -> list[Bytecode]:
    """Every phase runs the whole recurrence, and the first program holds all the constants."""
    constants = np.array(law.constants)
    slots = (Name(_slot(leader)) for leader in tied_constants(law.lines))  # each lane has its own
    slotted = law.mapped(lambda line: with_named_constants(line, slots))
    terms = {f"term {name}": formula for name, formula in slotted.term_formulas().items()}
    recurrence = lower(
        slotted.written_out(), controls, Name(_AHEAD), inputs, Name(_BEHIND), terms=terms
    )
    steps = {
        _AHEAD: call("*", Name(_PACE), Name(_STEPS_PER_SAMPLE)),
        _BEHIND: call("max", Name(_LAST_AHEAD), _INSTANT),
        **recurrence.steps,
    }
    updates = {**recurrence.updates, _LAST_AHEAD: Name(_AHEAD)}
    programs, each = [], len(controls) // len(kernels)
    for number, kernel in enumerate(kernels):
        free = count(kernel.first_free_row)
        rows = {**kernel.input_rows, _PACE: kernel.pace_row}
        rows |= {name: next(free) for name in updates}
        next_rows = [next(free) for _ in updates]
        rows |= {name: next(free) for name in steps}
        first_constant = next(free)
        given = [*map(_slot, range(len(constants))), _STEPS_PER_SAMPLE]
        rows |= {name: first_constant + j for j, name in enumerate(given)}
        commands = map(Name, recurrence.commands[number * each : (number + 1) * each])
        program = compile_formulas(
            [*steps.values(), *updates.values(), *commands],
            rows,
            [*map(rows.__getitem__, steps), *next_rows, *kernel.command_rows],
            first_constant + len(given),
        )
        watched = tuple(rows[name] for name in recurrence.outputs.values())
        memory = Memory(len(updates), len(constants), program.constants, watched)
        own = constants[: 0 if number else None]
        programs.append(Bytecode(program.code, own, first_constant, program.rows, memory))
    return programs


def _slot(number: int) -> str:
    return f"{STEP}{number}"
