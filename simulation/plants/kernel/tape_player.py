"""In place of a law: play logged commands to the plant, and note what its sensors read."""

from typing import Any

import numpy as np
from numba import njit

from psp_control.psp.formula.bytecode import LANES

_HEADER = 8


class Tape:
    """One array, which the flight loop takes for a law's code.

    After its header, each sample has a slot and the commands. The readings follow, by slot.
    """

    def __init__(
        self, commands: np.ndarray, kept: np.ndarray, command_row: int, sensor_rows: range
    ) -> None:
        """`commands` has a row for each sample. Readings are taken at the samples `kept`."""
        slots = np.full(len(commands), -1)
        slots[kept] = np.arange(len(kept))
        played = np.column_stack([slots, np.ascontiguousarray(commands, float).view(np.int64)])
        counts = [len(commands), commands.shape[1], len(sensor_rows)]
        header = [0, 0, *counts, command_row, sensor_rows.start, _HEADER + played.size]
        self._played, self._shape = np.append(header, played), (len(kept), len(sensor_rows))

    def loaded(self, flights: int) -> tuple[np.ndarray, np.ndarray]:
        """The code for one batch, and its readings to be, over (kept samples, sensors, flights)."""
        assert flights <= LANES
        start = len(self._played)
        code = np.empty(start + flights * self._shape[0] * self._shape[1], np.int64)
        code[:start], code[1] = self._played, flights
        return code[None], code[start:].view(float).reshape(*self._shape, flights)


@njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)
def play(w: Any, tape: Any, _: int, lanes: int) -> None:
    sample, flights, samples, controls, sensors = tape[0], tape[1], tape[2], tape[3], tape[4]
    command_row, sensor_row, readings = tape[5], tape[6], tape[7]
    if sample == samples:
        return
    tape[0], entry = sample + 1, _HEADER + sample * (1 + controls)
    for j in range(controls):
        command = np.int64(tape[entry + 1 + j]).view(np.float64)  # type: ignore[call-overload]
        for i in range(lanes):
            w[(command_row + j) * LANES + i] = command
    for j in range(sensors if tape[entry] >= 0 else 0):
        first = readings + (tape[entry] * sensors + j) * flights
        for i in range(flights):
            tape[first + i] = np.float64(w[(sensor_row + j) * LANES + i]).view(np.int64)
