"""Run formulas through the kernel's interpreter alone, on arrays."""

import numpy as np
from numba import njit

from psp_control.psp.formula.bytecode import LANES, compile_formulas
from psp_control.psp.formula.interpreter import run_program
from psp_control.psp.formula.lanes import NARROW
from psp_control.simulation.plants.kernel.driver import pointer


@njit
def _run(workspace, code, lanes):
    run_program(pointer(workspace), pointer(code), len(code), lanes)


def on_lanes(formulas, values, batch=LANES):
    """A row for each formula. `values` maps names to arrays of one length."""
    inputs = np.array(list(values.values()), dtype=float)
    outputs = range(len(inputs), len(inputs) + len(formulas))
    rows = {name: row for row, name in enumerate(values)}
    program = compile_formulas(formulas, rows, outputs, outputs.stop)
    workspace, parts = np.zeros((program.rows, LANES)), []
    workspace[program.first_constant :][: len(program.constants)] = program.constants[:, None]
    for first in range(0, inputs.shape[1], batch):
        part = inputs[:, first : first + batch]
        count = part.shape[1]
        workspace[: len(inputs), :count] = part
        _run(workspace, program.code, -(-count // NARROW) * NARROW)
        parts.append(workspace[outputs, :count])
    return np.hstack(parts)
