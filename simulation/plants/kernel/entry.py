"""Compile a model's tasks into one C function, which the driver calls by its address."""

from collections.abc import Iterator, Sequence

from llvmlite import ir
from numba.core import cgutils

from psp_control.psp.formula.lanes import NARROW
from psp_control.psp.formula.processor import has_avx512
from psp_control.simulation.plants.kernel import ending, locating, motion, substeps
from psp_control.simulation.plants.kernel.cache import assembled, is_kept
from psp_control.simulation.plants.kernel.layout import Routine
from psp_control.simulation.plants.kernel.model import Model
from psp_control.simulation.plants.kernel.workspace import Writer, block_function

_INTEGER, _REALS = ir.IntType(64), ir.DoubleType().as_pointer()
# task, workspace, settings, clock, lanes, counter -> whether the task's answer holds in any lane
SIGNATURE = ir.FunctionType(
    _INTEGER, [_INTEGER, _REALS, _REALS, _INTEGER.as_pointer(), _INTEGER, _INTEGER]
)

# On a wide block, one register is worked on while the others wait for their operands.
_LIGHT_TASKS = (Routine.DRAW, Routine.ACTUATE)  # need few registers, so they can be widest
_WIDE_TASKS = (
    Routine.SENSE,
    Routine.SEND,
    Routine.RECEIVE,
    Routine.STEP,
    Routine.TRACK,
    Routine.COMMIT,
)


def tasks_address(model: Model, wide: bool) -> int:
    """The code stays loaded, so its address stays valid.

    `wide` code gives the same bits faster, and takes several times as long to compile.
    """

    def write(module: ir.Module, name: str) -> None:
        function = ir.Function(module, SIGNATURE, name)
        builder = ir.IRBuilder(function.append_basic_block())
        builder.ret(_dispatch(model, wide and not model.bulky, builder, *function.args))

    return assembled(write, repr((model, wide)), optimised=wide)


def has_wide_code(model: Model) -> bool:
    return is_kept(repr((model, True)))


def light_widths() -> tuple[int, ...]:
    return (4 * NARROW, 2 * NARROW, NARROW) if has_avx512() else (2 * NARROW, NARROW)


def for_widths(
    builder: ir.IRBuilder, lanes: ir.Value, widths: Sequence[int]
) -> Iterator[tuple[ir.Value, int]]:
    """A loop over blocks of each width in turn. Its body gets the first lane and the width."""
    start = _INTEGER(0)
    for width in widths:
        stop = builder.and_(lanes, _INTEGER(-width))
        with cgutils.for_range_slice(builder, start, stop, _INTEGER(width)) as (first, _):
            yield first, width
        start = stop


def _widths(task: Routine) -> tuple[int, ...]:
    if task in _LIGHT_TASKS:
        return light_widths()
    # RK4 has registers to spare only with AVX-512.
    gains = task in _WIDE_TASKS and (task != Routine.STEP or has_avx512())
    return (2 * NARROW, NARROW) if gains else (NARROW,)


def _tasks(model: Model) -> dict[Routine, Writer]:
    staged = {Routine.REWIND: motion.rewind, Routine.STAGE: motion.stage}
    bracket = locating.bracket_event if model.event else locating.bracket_nearest
    located = {Routine.BRACKET: bracket, Routine.REFINE: locating.refine}
    step = substeps.substep if model.in_parts else motion.step
    return {
        Routine.START: motion.start,
        Routine.DRAW: motion.draw,
        Routine.SENSE: motion.sense,
        Routine.ACTUATE: motion.actuate,
        Routine.BEGIN: ending.begin,
        **(staged if model.staged else {Routine.STEP: step}),
        Routine.TRACK: ending.track,
        Routine.COMMIT: ending.commit,
        **(located if model.event or model.ends_nearest else {}),
        Routine.REPORT: ending.report,
        **({Routine.SEND: motion.send, Routine.RECEIVE: motion.receive} if model.slopes else {}),
    }


def _dispatch(model: Model, wide: bool, builder: ir.IRBuilder, *args: ir.Value) -> ir.Value:
    """A task that the model does not have does nothing, and answers 0."""
    task, workspace, settings, clock, lanes, counter = args
    answer, done = cgutils.alloca_once_value(builder, task.type(0)), builder.append_basic_block()

    def call(write: Writer, first: ir.Value, width: int) -> None:
        passed = [builder.gep(workspace, [first]), settings, clock, counter]
        found = builder.call(block_function(model, write, width, builder.module, passed), passed)
        builder.store(builder.or_(builder.load(answer), builder.zext(found, task.type)), answer)

    switch = builder.switch(task, done)
    for number, write in _tasks(model).items():
        case = builder.append_basic_block()
        switch.add_case(task.type(int(number)), case)
        builder.position_at_end(case)
        for first, width in for_widths(builder, lanes, _widths(number) if wide else (NARROW,)):
            call(write, first, width)
        builder.branch(done)
    builder.position_at_end(done)
    return builder.load(answer)
