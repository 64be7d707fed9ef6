"""Start and step the instances of an FMU from compiled code, one for each lane of the kernel."""

from functools import cache, partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import cfunc, njit, types
from numba.extending import intrinsic

from psp_control.psp.formula.bytecode import LANES
from psp_control.simulation.plants.kernel.cache import compiled
from psp_control.simulation.plants.kernel.layout import (
    ENDED,
    FLYING,
    PLANT_ENDED,
    PLANT_FAILED,
    Clock,
    Routine,
)
from psp_control.simulation.plants.stepped.protocol import CALLS, FLIGHT

# The context is an array of integers. These are its places: first the FMU's functions,
RESET, SET_UP, ENTER, EXIT, DO_STEP = range(5)  # where SET_UP is 0 for FMI 3
INSTANCES, FRESH, LOST, BUFFER, VITALS, STEP = range(5, 11)  # addresses of arrays,
STATUS, TIME, FIRST = range(11, 14)  # the kernel's rows, and the batch's first flight,
SETTINGS, INPUTS, OUTPUTS, END = range(14, 18)  # and where each kind's transfers start.
HEAD = 18
# A transfer moves the variables of one type: its function, references, type, count and rows.
TRANSFER = 5
FLOAT64, FLOAT32, INT64, INT32, INT8 = range(5)
_DISCARD = 2  # the first status that is neither OK nor a warning
_CONTEXT = Clock._fields.index("plant_context")
_SIGNATURE = "i8(i8, CPointer(f8), CPointer(f8), CPointer(i8), i8, i8)"

_internal = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy", _nrt=False)


@cache
def stepper() -> Any:
    """It has the `address` for the driver to call."""
    jit = partial(cfunc, error_model="numpy")
    with open(__file__, encoding="utf-8") as source:
        return compiled(_called, jit, _SIGNATURE, source.read())


@intrinsic
def _call(typing: Any, address: Any, arguments: Any) -> Any:
    """A C function that returns an FMI status. Its pointers, sizes and flags are integers."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = [builder.extract_value(args[1], j) for j in range(len(arguments))]
        kind = ir.FunctionType(ir.IntType(32), [value.type for value in values])
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), values)

    return types.int32(types.int64, arguments), build


@intrinsic
def _at(typing: Any, address: Any, kind: Any) -> Any:
    """An address as a pointer to numbers of this kind."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(signature.return_type))

    return types.CPointer(kind.instance_type)(types.int64, kind), build


@_internal
def _moved(c: Any, place: int, instance: int) -> bool:
    """Between the buffer and the FMU. FMI 3 counts the values too."""
    count = c[place + 3]
    if c[SET_UP]:
        return _call(c[place], (instance, c[place + 1], count, c[BUFFER])) < _DISCARD
    return _call(c[place], (instance, c[place + 1], count, c[BUFFER], count)) < _DISCARD


@_internal
def _set(c: Any, which: int, w: Any, lane: int, instance: int) -> bool:
    for place in range(c[which], c[which + 1], TRANSFER):
        kind, rows, buffer = c[place + 2], _at(c[place + 4], np.int64), c[BUFFER]
        for j in range(c[place + 3]):
            value = w[rows[j] * LANES + lane]
            if value - value != 0.0:
                return True  # the kernel fails a flight whose command is not finite
            if kind == FLOAT64:
                _at(buffer, np.float64)[j] = value
            elif kind == FLOAT32:
                _at(buffer, np.float32)[j] = value
            elif kind == INT64:
                _at(buffer, np.int64)[j] = round(value)
            elif kind == INT32:
                _at(buffer, np.int32)[j] = round(value)
            else:
                _at(buffer, np.int8)[j] = round(value)
        if not _moved(c, place, instance):
            return False
    return True


@_internal
def _get(c: Any, w: Any, lane: int, instance: int) -> bool:
    for place in range(c[OUTPUTS], c[END], TRANSFER):
        if not _moved(c, place, instance):
            return False
        kind, rows, buffer = c[place + 2], _at(c[place + 4], np.int64), c[BUFFER]
        for j in range(c[place + 3]):
            if kind == FLOAT64:
                value = _at(buffer, np.float64)[j]
            elif kind == FLOAT32:
                value = _at(buffer, np.float32)[j]
            elif kind == INT64:
                value = _at(buffer, np.int64)[j]
            elif kind == INT32:
                value = _at(buffer, np.int32)[j]
            else:
                value = _at(buffer, np.int8)[j]
            w[rows[j] * LANES + lane] = value
    return True


@_internal
def _start(c: Any, w: Any, lane: int, instance: int) -> bool:
    fresh, time = _at(c[FRESH], np.int64), w[c[TIME] * LANES + lane]
    if not fresh[lane] and _call(c[RESET], (instance,)) >= _DISCARD:
        return False
    fresh[lane] = 0
    if c[SET_UP] and _call(c[SET_UP], (instance, 0, 0.0, time, 0, 0.0)) >= _DISCARD:
        return False
    if not _set(c, SETTINGS, w, lane, instance):
        return False
    if c[SET_UP]:
        status = _call(c[ENTER], (instance,))
    else:
        status = _call(c[ENTER], (instance, 0, 0.0, time, 0, 0.0))
    if status >= _DISCARD or not _set(c, INPUTS, w, lane, instance):
        return False
    return _call(c[EXIT], (instance,)) < _DISCARD and _get(c, w, lane, instance)


@_internal
def _stepped(c: Any, w: Any, lane: int, instance: int, step: float) -> float:
    """The lane's status afterwards."""
    time, flags = w[c[TIME] * LANES + lane], c[BUFFER]
    if not _set(c, INPUTS, w, lane, instance):
        return PLANT_FAILED
    if c[SET_UP]:
        status = _call(c[DO_STEP], (instance, time, step, 1))
    else:
        _at(flags, np.int64)[0] = 0
        status = _call(
            c[DO_STEP], (instance, time, step, 1, flags, flags + 1, flags + 2, flags + 8)
        )
        if _at(flags, np.int8)[1]:
            return PLANT_ENDED
    return FLYING if status < _DISCARD and _get(c, w, lane, instance) else PLANT_FAILED


def _called(task: int, w: Any, settings: Any, clock: Any, count: int, counter: int) -> int:
    c = _at(clock[_CONTEXT], np.int64)
    instances, vitals = _at(c[INSTANCES], np.int64), _at(c[VITALS], np.int64)
    statuses, step = c[STATUS] * LANES, _at(c[STEP], np.float64)[0]
    if task == Routine.START:
        c[FIRST] = counter
        for lane in range(LANES):
            w[statuses + lane] = _at(c[LOST], np.float64)[lane] if lane < count else ENDED
    for lane in range(count):
        if w[statuses + lane] == FLYING:
            vitals[CALLS] += 1
            vitals[FLIGHT] = c[FIRST] + lane
            if task != Routine.START:
                w[statuses + lane] = _stepped(c, w, lane, instances[lane], step)
            elif not _start(c, w, lane, instances[lane]):
                w[statuses + lane] = PLANT_FAILED
    return 0
