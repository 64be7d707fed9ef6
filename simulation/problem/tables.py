"""The [tables] of a problem file: check them, and write those from CSV files into its text."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from psp_control.psp.errors import InputError
from psp_control.psp.formula.tables import Table
from psp_control.simulation.problem import schema
from psp_control.simulation.problem.csv_table import CsvTable, read_csv_table
from psp_control.simulation.problem.toml_file import MAX_BYTES, read_tables, replace_strings

MAX_VALUES = 20_000  # of all the tables in a file


def with_files_written_in(text: str, path: Path) -> str:
    """Each `file = "name"` becomes the file's data, so that the text alone makes the problem."""
    if "tables" not in text:
        return text
    entries = _entries(text, path)
    files = {name: e.file for name, e in entries.items() if isinstance(e.file, str)}
    if not files:
        return text
    # Several tables may take their columns from one file, so each is known by its place.
    places = _entries(replace_strings(text, "file", lambda place: f'"{place}"'), path)
    written, room = {}, MAX_VALUES
    for name, file in files.items():
        try:
            axes, values, *_ = read_csv_table(path.parent / file, room, entries[name].columns)
        except InputError as error:
            raise InputError(f"{path}: tables.{name}.file: {error}") from None
        room -= values.size
        rows = ",\n  ".join(map(repr, values.tolist()))
        written[str(places[name].file)] = (
            f"{{ name = {json.dumps(file, ensure_ascii=False)}, "
            f"axes = {[axis.tolist() for axis in axes]}, values = [\n  {rows},\n] }}"
        )
    text = replace_strings(text, "file", lambda place: written.get(str(place)))
    if len(text.encode()) > MAX_BYTES:
        raise InputError(f"{path}: with its tables, larger than the limit of {MAX_BYTES:,} bytes.")
    return text


def files_as_read(text: str, path: Path) -> dict[str, tuple[str, CsvTable]]:
    """For each table that came from a file which is still beside `path`: its name, and reading."""
    found = {}
    for name, entry in _entries(text, path).items():
        if isinstance(data := entry.file, schema.LookupData):
            with suppress(InputError):
                table = read_csv_table(path.parent / data.name, MAX_VALUES, entry.columns)
                if table.values.tolist() == data.values:
                    found[name] = data.name, table
    return found


def _entries(text: str, path: Path) -> dict[str, schema.Lookup]:
    return read_tables(text, str(path), schema.ProblemFile, schema.FORMAT).tables


def build_tables(entries: dict[str, schema.Lookup], source: str) -> dict[str, Table]:
    tables, room = {}, MAX_VALUES
    for name, entry in entries.items():
        try:
            tables[name] = _table(name, entry, room)
        except InputError as error:
            raise InputError(f"{source}: tables.{name}{error}") from None
        room -= tables[name].values.size
    return tables


def _table(name: str, entry: schema.Lookup, room: int) -> Table:
    if isinstance(entry.file, str):
        raise InputError(
            ".file: only a problem file itself can name a file. Give axes and values instead."
        )
    if entry.file is not None and (entry.axes or entry.values):
        raise InputError(": give either a file, or axes and values.")
    if entry.columns and entry.file is None:
        raise InputError('.columns: these are chosen from a file. Give file = "name.csv".')
    data = entry.file or entry
    if not data.axes or not data.values:
        raise InputError(': give axes and values, or file = "name.csv".')
    listed = data.axes if isinstance(data.axes[0], list) else [data.axes]
    if len(listed) > 3:
        raise InputError(f".axes: {len(listed)} axes, and a table has one to three.")
    axes = [_numbers(".axes", axis) for axis in listed]
    for number, axis in enumerate(axes, 1):
        if axis.ndim != 1 or len(axis) < 2 or not (np.diff(axis) > 0).all():
            raise InputError(
                f".axes: axis {number} needs two numbers or more, each above the last."
            )
    values, shape = _numbers(".values", data.values), tuple(map(len, axes))
    if values.size > room:
        raise InputError(f": the tables pass the limit of {MAX_VALUES:,} values. Thin them out.")
    if values.shape != shape:
        raise InputError(
            f".values: expected {' by '.join(map(str, shape))} numbers, one row for each entry of "
            f"the first axis, not {' by '.join(map(str, values.shape))}."
        )
    return Table(name, axes, values, entry.method)


def _numbers(key: str, nested: Any) -> np.ndarray:
    cells = np.array(nested, dtype=object)
    for cell in cells.ravel():
        if isinstance(cell, list):
            raise InputError(f"{key}: the rows differ in length. Give each as many numbers.")
        if type(cell) not in (int, float) or not abs(cell) < 1e300:
            raise InputError(f"{key}: expected finite numbers without quotes, not {cell!r:.40}.")
    return cells.astype(float)
