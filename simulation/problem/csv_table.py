"""Read a look-up table from a CSV file, however a spreadsheet saved it.

A grid has the second axis above it, an empty or labelled corner, and the first axis on its left.
A list has a column for each axis, and then one of values.
"""

import math
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from psp_control.psp.errors import InputError
from psp_control.simulation.problem.csv_columns import Columns
from psp_control.simulation.problem.csv_numbers import (
    Row,
    bare,
    dash_is_zero,
    is_dash,
    is_missing,
    is_numeral,
    numbers_in,
    refuse_cell,
)
from psp_control.simulation.problem.csv_sheet import MAX_LOG_BYTES, Sheet, is_datum, opened
from psp_control.simulation.problem.toml_file import MAX_BYTES

_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]$|N/A$|#+$)")  # but not a spreadsheet's mark of an error
_ZERO = re.compile(r"[-+]?0[.,]?0*")
_PROSE = re.compile(r"[^\W\d].*[ :=]")  # the start of a title or a note, and of no mistyped number
_LAYOUTS = (
    "Give a grid with the second axis above it and an empty corner, or a column for each axis and "
    'one of values. To choose among more columns, give columns = ["heading", 3].'
)


class CsvTable(NamedTuple):
    """The table, and how the file was understood. Lines and columns count from 1."""

    axes: list[np.ndarray]  # rising
    values: np.ndarray
    is_grid: bool
    lines: tuple[int, int]  # the first and the last with numbers
    columns: dict[int, str]  # those that were taken, each with its heading if it has one
    skipped: dict[int, str]  # the other lines that are not empty, with their text
    zeros: list[int]  # the lines on which a dash was read as 0


def read_csv_table(path: Path, most_values: int, columns: Sequence[str] = ()) -> CsvTable:
    """`columns` are headings or numbers: those of the axes, and then that of the values."""
    if not path.is_file():
        raise InputError(f"no file {path}. Its path counts from the problem file's folder.")
    with opened(path, MAX_LOG_BYTES if columns else MAX_BYTES) as sheet:
        return _chosen(sheet, columns, most_values) if columns else _table(sheet, most_values)


def _chosen(sheet: Sheet, wanted: Sequence[str], most_values: int) -> CsvTable:
    if len(wanted) < 2:
        raise InputError("columns needs one for each axis, and then one for the values.")
    columns = Columns(sheet)
    places = [columns.place(name) for name in wanted]
    body = columns.read(places, most_values, timed=columns.is_clock(places[0]))
    filled = np.isfinite(body.values).all(axis=1)
    if filled.sum() < 2:
        raise InputError("expected at least two rows with a number in each of the columns.")
    axes, values = _on_grid(body.values[filled, :-1], body.values[filled, -1])
    used = body.lines[filled].tolist()
    named = {place + 1: columns.heading(place).text for place in places}
    return CsvTable(axes, values, False, (used[0], used[-1]), named, _skipped(sheet, set(used)), [])


def _skipped(sheet: Sheet, used: set[int]) -> dict[int, str]:
    return {
        number: line.strip()
        for number, line in enumerate(sheet.text.split("\n"), 1)
        if number not in used and line.strip(f'{sheet.delimiter} "')
    }


def _table(sheet: Sheet, most_values: int) -> CsvTable:
    (rows, zeros), delimiter = _rows(sheet), sheet.delimiter
    first, stop, columns, is_grid = _layout(rows)
    if (stop - first - is_grid) * (len(columns) - 1 if is_grid else 1) > most_values:
        raise InputError(f"more than the {most_values:,} values that the limit leaves.")
    if len(columns) > 4 and not is_grid:
        raise InputError(f"{len(columns)} columns of numbers, but no axis above them. {_LAYOUTS}")
    above = rows[:first][::-1]
    if any(_ZERO.fullmatch(_cells(row, columns)[0]) for row in rows[first:stop]):
        # The axis has its zero, so a row of dashes gives the units of pure numbers.
        above = [row for row in above if not all(map(is_dash, _cells(row, columns)))]
    _refuse_lost_data(above, rows[first], columns, above=True)
    _refuse_lost_data(rows[stop:], rows[stop - 1], columns, above=False)
    taken = [Row(row.line, _cells(row, columns)) for row in rows[first:stop]]
    axes, values = _on_grid(*(_grid if is_grid else _list)(taken, delimiter))
    headings = _cells(rows[first - 1] if first and not is_grid else Row(0, []), columns)
    lines = taken[0].line, taken[-1].line
    used = {row.line for row in taken}
    named = {k + 1: heading for k, heading in zip(columns, headings, strict=True)}
    return CsvTable(
        axes, values, is_grid, lines, named, _skipped(sheet, used), sorted(zeros & used)
    )


def _rows(sheet: Sheet) -> tuple[list[Row], set[int]]:
    """Those that hold anything but a comment, and the lines on which a dash stood for 0."""
    raw = list(sheet.rows())
    rows = [Row(line, list(map(bare, cells))) for line, cells in raw]
    dashes = [(row, k) for row in rows for k, cell in enumerate(row.cells) if is_dash(cell)]
    styled, zeros = {k for _, k in dashes}, set()
    columns: dict[int, list[str]] = {k: [] for k in styled}
    for row in raw:
        for k in styled.intersection(range(len(row.cells))):
            columns[k].append(row.cells[k])
    styled = {k for k in styled if dash_is_zero(columns[k])}
    for row, k in dashes:
        if k in styled:
            row.cells[k] = "0"
            zeros.add(row.line)
    return [row for row in rows if any(row.cells) and not _COMMENT.match(row.cells[0])], zeros


def _cells(row: Row, columns: list[int]) -> list[str]:
    return [row.cells[k] if k < len(row.cells) else "" for k in columns]


def _layout(rows: list[Row]) -> tuple[int, int, list[int], bool]:
    """Where the numbers start and stop among the rows, their columns, and whether in a grid."""
    numerals = [{k for k, cell in enumerate(row.cells) if is_numeral(cell)} for row in rows]
    data = [found for found in numerals if len(found) > 1]
    counts = Counter(k for found in data for k in found)
    left = min((k for k, count in counts.items() if 2 * count > len(data)), default=-1)
    body = [j for j, found in enumerate(numerals) if len(found) > 1 and left in found]
    if len(body) < 2:
        for row, found in zip(rows, numerals, strict=True):
            odd = [cell for cell in row.cells if is_datum(cell) and not is_numeral(cell)]
            if odd and len(found) + len(odd) > 1:
                raise refuse_cell(row.line, odd[0])
        raise InputError("expected at least two rows of numbers, in two columns or more.")
    first, stop = body[0], body[-1] + 1
    columns = set().union(*numerals[first:stop])
    is_grid = first > 0 and len(columns) > 2 and len(numerals[first - 1] & columns) > 1
    if is_grid:
        first -= 1
        columns |= {k for k in numerals[first] if k > left}
    return first, stop, sorted(columns), is_grid


def _refuse_lost_data(others: list[Row], edge: Row, columns: list[int], above: bool) -> None:
    """Titles and notes may hold numbers, but no row that looks like data is left out.

    `others` go outwards from `edge`, the first or the last row of numbers.
    """
    for row in others:
        cells = _cells(row, columns)
        near = row is others[0] and abs(row.line - edge.line) == 1
        given = [cell for cell in cells if not is_missing(cell)]
        title = above and not near and sum(map(bool, row.cells)) == 1  # such as a year
        like_data = given and all(map(is_datum, given)) and not title
        start = next(filter(None, row.cells))
        if _PROSE.match(start) or not (like_data or (near and any(map(is_numeral, cells)))):
            continue
        raise refuse_cell(row.line, next((c for c in cells if not is_numeral(c)), start))


def _grid(rows: list[Row], delimiter: str) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates of each value, one a row, and the values."""
    across, *numbers = numbers_in([Row(rows[0].line, rows[0].cells[1:]), *rows[1:]], delimiter)
    table = np.array(numbers)
    if len(set(table[:, 0])) < len(table):
        raise InputError(
            f"line {rows[0].line} starts with no number, so it is taken for a grid's second "
            "axis. But then there are several values for one entry of the first. Fill that "
            "cell, or keep one row for each entry."
        )
    points = np.stack(np.meshgrid(table[:, 0], across, indexing="ij"), axis=-1)
    return points.reshape(-1, 2), table[:, 1:].ravel()


def _list(rows: list[Row], delimiter: str) -> tuple[np.ndarray, np.ndarray]:
    numbers = np.array(numbers_in(rows, delimiter))
    return numbers[:, :-1], numbers[:, -1]


def _on_grid(points: np.ndarray, values: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    axes = [np.unique(column) for column in points.T]
    distinct, counts = np.unique(points, axis=0, return_counts=True)
    if counts.max() > 1:
        place = ", ".join(f"{x:g}" for x in distinct[counts.argmax()])
        raise InputError(f"there are several values at ({place}). Keep one. {_LAYOUTS}")
    if math.prod(map(len, axes)) != len(values):
        shape = " by ".join(str(len(axis)) for axis in axes)
        raise InputError(f"{len(values)} values do not fill axes of {shape} entries. {_LAYOUTS}")
    return axes, values[np.lexsort(points.T[::-1])].reshape([len(axis) for axis in axes])
