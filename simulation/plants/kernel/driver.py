"""The flight loop, compiled by numba once for all models. It calls the model's tasks in turn."""

import inspect
import sys
from functools import cache, partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

from psp_control.psp.formula.bytecode import LANES
from psp_control.psp.formula.interpreter import run_program
from psp_control.psp.formula.lanes import NARROW
from psp_control.simulation.plants.kernel.cache import compiled
from psp_control.simulation.plants.kernel.layout import FLYING, Routine
from psp_control.simulation.plants.kernel.model import Model

_SIGNATURE = (
    "void(i8[::1], f8[::1], f8[::1], i8[::1], i8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1],"
    " f8[:, ::1], f8[:, ::1], f8[:, :, :, ::1], f8[:, ::1], i8[::1])"
)
_TRACED = 10  # where the plan's list of traced rows starts

# Python keeps every array alive during the call, so numba need not count references.
_OPTIONS = {"error_model": "numpy", "_nrt": False}
_internal = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)


@cache
def compiled_driver(steer: Any = run_program) -> Any:
    """`steer` gives the commands. It is a numba function with the arguments of `run_program`."""
    source = inspect.getsource(sys.modules[steer.__module__])
    jit = partial(njit, nogil=True, **_OPTIONS)
    return compiled(_fly, jit, _SIGNATURE, steer.__name__ + source, {"run_program": steer})


def plan_for(model: Model, address: int) -> np.ndarray:
    """All that the driver has to know of a model whose tasks are at `address`."""
    rows = model.rows
    groups = ("flight", "parameter", "previous", "result", "status", "command")
    firsts = [*[rows[group].start for group in groups], model.row_count]
    traced = [*rows["now"][: len(model.signals)], *rows["command"], *rows["control"]]
    return np.array([address, model.staged, model.continuous, *firsts, *traced], dtype=np.int64)


@intrinsic
def pointer(typing: Any, array: Any) -> Any:
    """An array's address. Indexing it tests nothing; the caller has to keep the array alive."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), build


@intrinsic
def _do(typing: Any, task: Any, batch: Any, counter: Any) -> Any:
    """Run a task on a batch: (address of the tasks, workspace, settings, clock, lanes)."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, *shared = (builder.extract_value(args[1], j) for j in range(len(batch)))
        arguments = [args[0], *shared, args[2]]
        kind = ir.FunctionType(address.type, [argument.type for argument in arguments])
        return builder.call(builder.inttoptr(address, kind.as_pointer()), arguments)

    return types.int64(task, batch, types.int64), build


@_internal
def _put(w: Any, row: int, lane: int, table: np.ndarray, line: int) -> None:
    for j in range(table.shape[1]):
        w[(row + j) * LANES + lane] = table[line, j]


@_internal
def _remember(w: Any, first_row: int, states: int, status_row: int, lanes: int) -> None:
    """Accept the law's next states. A lane that has stopped keeps its own, for the next phase."""
    for j in range(first_row * LANES, (first_row + states) * LANES, LANES):
        for i in range(lanes):
            old, new = w[j + i], w[j + states * LANES + i]
            w[j + i] = new if w[status_row * LANES + i] == FLYING else old


@_internal
def _amplify(w: Any, command_row: int, changes: np.ndarray, lanes: int) -> None:
    for j in range(len(changes)):
        gain, centre = changes[j, 0], changes[j, 1]
        for i in range((command_row + j) * LANES, (command_row + j) * LANES + lanes):
            w[i] = centre + gain * (w[i] - centre)


@_internal
def _record(
    w: Any, plan: np.ndarray, trace: np.ndarray, lanes: range, flights: int, slot: int
) -> None:
    """`lanes` numbers the batch's flights. The trace holds the first ones of each law."""
    law, flight = divmod(lanes.start, flights)
    for i in range(len(lanes)):
        for j in range(trace.shape[3] if flight < trace.shape[1] else 0):
            trace[law, flight, slot, j] = w[plan[_TRACED + j] * LANES + i]
        law, flight = (law + 1, 0) if flight + 1 == flights else (law, flight + 1)


def _fly(
    plan: np.ndarray,
    memory: np.ndarray,
    settings: np.ndarray,
    clock: np.ndarray,
    code: np.ndarray,
    constants: np.ndarray,
    parameters: np.ndarray,
    previous: np.ndarray,
    remembered: np.ndarray,
    results: np.ndarray,
    trace: np.ndarray,
    changes: np.ndarray,
    chosen: np.ndarray,
) -> None:
    """`parameters` has a row for each case of each row of `constants`.

    `changes` is empty, or has for each command a gain and its centre.
    `chosen` is empty, or has the flights' numbers, counted from the first flight.
    """
    address, staged, continuous = plan[:3]
    flight_row, parameter_row, previous_row, result_row, status_row = plan[3:8]
    command_row, memory_row = plan[8:_TRACED]
    _, first_flight, flights, sample_every, noise_every = clock[:5]
    sensing, tracking, record_every, constant_row, _, law_address = clock[6:12]
    plant_address, _, first_result, last_result = clock[12:16]
    last_result = last_result or results.shape[1]
    cases = len(parameters) // max(1, len(constants))
    w = pointer(memory[8 - np.int64(memory.ctypes.data) % 64 // 8 :])  # starts on a cache line

    def command(batch: Any, rewind: bool) -> None:
        if rewind:
            _do(Routine.REWIND, batch, 0)
        if sensing:
            _do(Routine.SENSE, batch, 0)
        if law_address:
            _do(0, (law_address, w, batch[2], batch[3], batch[4]), 0)
        else:
            run_program(w, pointer(code), len(code), batch[-1])
        if len(changes):
            _amplify(w, command_row, changes, batch[-1])

    def advance(batch: Any) -> None:
        if not staged:
            part = 0
            while _do(Routine.STEP, batch, part):
                part += 1
            return
        _do(Routine.REWIND, batch, 0)
        for stage in range(4):
            if continuous and stage > 0:
                command(batch, False)
            _do(Routine.STAGE, batch, stage)

    def move_plant(task: Routine, batch: Any, count: int, counter: int) -> None:
        if plant_address:
            _do(Routine.SEND, batch, 0)
            _do(task, (plant_address, w, batch[2], batch[3], count), counter)
            _do(Routine.RECEIVE, batch, int(task != Routine.START))

    for first in range(first_result, last_result, LANES):
        count = min(LANES, last_result - first)
        lanes = (count + NARROW - 1) // NARROW * NARROW
        batch = (address, w, pointer(settings), pointer(clock), lanes)
        for j in range(constant_row * LANES):
            w[j] = 0.0
        for i in range(lanes):
            number = first + min(i, count - 1)  # spare lanes repeat the last flight
            law, flight = divmod(number, flights)
            flight = chosen[flight] if len(chosen) else flight
            w[flight_row * LANES + i] = flight
            _put(w, parameter_row, i, parameters, law * cases + (first_flight + flight) % cases)
            _put(w, constant_row, i, constants, law)
            _put(w, previous_row, i, previous, number)
            _put(w, memory_row, i, remembered, number)
        _do(Routine.START, batch, 0)
        move_plant(Routine.START, batch, count, first)
        recorded = trace.shape[1] > (0 if first % flights + count > flights else first % flights)
        slots = trace.shape[2] if recorded else 0
        steps = tick = slot = next_sample = 0
        flying = 1
        while flying:
            if noise_every and steps == tick * noise_every:
                _do(Routine.DRAW, batch, tick)
                tick += 1
            if steps == next_sample:
                command(batch, continuous)
                _remember(w, memory_row, remembered.shape[1], status_row, lanes)
                _do(Routine.ACTUATE, batch, steps)
                next_sample += sample_every
            if steps == 0:
                _do(Routine.BEGIN, batch, 0)
            if slot < slots and steps == slot * record_every:
                _record(w, plan, trace, range(first, first + count), flights, slot)
                slot += 1
            move_plant(Routine.STEP, batch, count, steps)
            advance(batch)
            if tracking:
                _do(Routine.TRACK, batch, 0)
            steps += 1
            flying = _do(Routine.COMMIT, batch, steps)
        if slot < slots:
            command(batch, continuous)
        for unused in range(slot, slots):
            _record(w, plan, trace, range(first, first + count), flights, unused)
        attempts, crossing = 0, _do(Routine.BRACKET, batch, 0)
        while crossing:
            advance(batch)
            attempts += 1
            crossing = _do(Routine.REFINE, batch, attempts)
        _do(Routine.REPORT, batch, 0)
        for j in range(len(results)):
            for i in range(count):
                results[j, first + i] = w[(result_row + j) * LANES + i]
        for j in range(remembered.shape[1]):
            for i in range(count):
                remembered[first + i, j] = w[(memory_row + j) * LANES + i]
