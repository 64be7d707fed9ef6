"""A look-up table on lanes. Its numbers are constants of the machine code."""

from collections.abc import Sequence

from psp_control.psp.formula import vector_math as vm
from psp_control.psp.formula.lanes import Lanes, from_array, select
from psp_control.psp.formula.tables import Table


def look_up(table: Table, arguments: Sequence[Lanes]) -> Lanes:
    cell, offsets = arguments[0].block.lanes(0.0), []
    for number, (argument, corners) in enumerate(zip(arguments, table.corners, strict=True)):
        place, offset = find_cell(table, number, argument)
        cell = cell * len(corners) + place
        offsets.append(offset)
    first = cell * table.coefficients.shape[-1]
    return table.in_cell(offsets, lambda n: from_array(repr(table), table.coefficients, first + n))


def find_cell(table: Table, number: int, argument: Lanes) -> tuple[Lanes, Lanes]:
    """Along one axis: the cell's number, and the offset from its corner."""
    name, axis, corners = f"{table!r} axis {number}", table.axes[number], table.corners[number]
    inside = vm.clip(argument, float(axis[0]), float(axis[-1]))
    # Bisection. NaN fails every comparison, and so stays in the first cell.
    place, corner = inside.block.lanes(0.0), inside.block.lanes(float(axis[0]))
    for bit in reversed(range((len(corners) - 1).bit_length())):
        trial = vm.clip(place + 2.0**bit, 0.0, len(corners) - 1.0)
        knot = from_array(name, corners, trial)
        place, corner = (select(knot <= inside, *p) for p in ((trial, place), (knot, corner)))
    return place, inside - corner
