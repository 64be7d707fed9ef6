"""A log from a file, from arrays or from a data frame."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from psp_control.psp.errors import InputError
from psp_control.simulation.fitting.log import Log
from psp_control.simulation.problem.csv_columns import (
    Columns,
    Heading,
    heading_of,
    place_of,
    places_named,
)
from psp_control.simulation.problem.csv_sheet import MAX_LOG_BYTES, opened
from psp_control.simulation.problem.model import SECONDS_IN
from psp_control.simulation.problem.timing import time_unit_of

MAX_ROWS = 2_000_000
_FEWEST_ROWS = 20
_TIME_HEADING = re.compile(r"(?i)(t|(elapsed|date)?[ _]?time.*|seconds|t_m?s)")
_COARSE_CLOCK = (
    0.3  # of the rows; if more repeat a time, the clock ticks more slowly than they come
)
_SPIKE = 2.0  # times the range of nearly all the other values, from its neighbours
_LARGEST = 1e100


class Wanted(NamedTuple):
    """Columns, each as a heading or a number."""

    time: str | None
    period: float | None  # in place of a time
    inputs: Sequence[str]
    outputs: Sequence[str]
    time_unit: str = ""  # to convert to, if the log states its own


class Reading(NamedTuple):
    log: Log
    time_unit: str
    notes: list[str]


class _Arrays:
    """What `Columns` is for a file."""

    def __init__(self, data: Any) -> None:
        if isinstance(data, Mapping) or hasattr(data, "columns") or _fields(data):
            keys = list(_fields(data) or getattr(data, "columns", data))
            self._columns = [np.asarray(data[key]) for key in keys]
            self.headings = [key if isinstance(key, str) else "" for key in keys]
            index = getattr(data, "index", None)
            if index is not None and (index.name or np.asarray(index).dtype.kind != "i"):
                self._columns.append(np.asarray(index))
                self.headings.append(str(index.name or "time"))
        else:
            table = np.asarray(data, dtype=object if isinstance(data, list | tuple) else None)
            if table.ndim != 2:
                raise InputError("expected a file, a data frame, a dictionary or a 2-D array.")
            self._columns, self.headings = list(table.T), []

    def place(self, wanted: str) -> int:
        return place_of(wanted, self.headings, len(self._columns))

    def heading(self, place: int) -> Heading:
        return heading_of(self.headings[place] if self.headings else "")

    def is_clock(self, place: int) -> bool:
        column = self._columns[place]
        return column.dtype.kind in "mM" or any(hasattr(x, "timestamp") for x in column.flat[:1])

    def read(
        self, places: Sequence[int], most_rows: int, timed: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        columns = [self._columns[place] for place in places]
        if len({column.shape for column in columns}) > 1 or columns[0].ndim != 1:
            raise InputError("the columns must be one-dimensional, and of one length.")
        if len(columns[0]) > most_rows:
            raise InputError(f"more rows than the limit of {most_rows:,}. Give a part of them.")
        try:
            if timed:
                columns[0] = (columns[0] - columns[0][0]) / np.timedelta64(1, "s")
            values = np.column_stack([column.astype(float) for column in columns])
        except (ValueError, TypeError) as error:
            raise InputError(f"a column is not all numbers ({error}).") from None
        return 1 + np.arange(len(values)), np.where(np.isfinite(values), values, np.nan)


def _fields(data: Any) -> tuple[str, ...]:
    return (isinstance(data, np.ndarray) and data.dtype.names) or ()


def source_of(data: Any) -> str:
    return str(data) if isinstance(data, str | Path) else "the log"


@contextmanager
def _columns(data: Any) -> Iterator[Columns | _Arrays]:
    """Whatever is refused meanwhile gets the log's name."""
    if isinstance(data, str | Path):
        with opened(Path(data), MAX_LOG_BYTES) as sheet:
            yield Columns(sheet)
        return
    try:
        yield _Arrays(data)
    except InputError as error:
        raise InputError(f"{source_of(data)}: {error}") from None


def headings_of(data: Any) -> list[str]:
    with _columns(data) as columns:
        return columns.headings


def headings_for(data: Any, wanted: Sequence[str]) -> list[Heading]:
    with _columns(data) as columns:
        return list(map(columns.heading, list(map(columns.place, wanted))))


def read_log(data: Any, wanted: Wanted) -> Reading:
    with _columns(data) as columns:
        return _read(columns, wanted, source_of(data))


def _read(columns: Columns | _Arrays, wanted: Wanted, source: str) -> Reading:
    row = "line" if isinstance(columns, Columns) else "row"
    clock = [] if wanted.period else [_time_place(columns, wanted.time)]
    places = [*clock, *map(columns.place, [*wanted.inputs, *wanted.outputs])]
    if len(set(places)) < len(places):
        twice = next(place for place in places if places.count(place) > 1)
        raise InputError(f"column {twice + 1} is given twice. Give each one role.")
    timed = any(map(columns.is_clock, clock))
    lines, values = columns.read(places, MAX_ROWS, timed)
    times = values[:, 0] if clock else (wanted.period or 0.0) * np.arange(len(values))
    if np.isfinite(times).sum() == 1 and times[0] > 0:  # a column that only states the period
        times = times[0] * np.arange(len(times))
    unit = "s" if timed else "".join(_time_unit(columns.heading(place)) for place in clock)
    if unit and wanted.time_unit:
        times, unit = times * (SECONDS_IN[unit] / SECONDS_IN[wanted.time_unit]), wanted.time_unit
    known = np.isfinite(times)
    if known.sum() < _FEWEST_ROWS:
        raise InputError(
            f"{known.sum()} rows have a time, and a fit needs at least {_FEWEST_ROWS}."
        )
    order = slice(None, None, -1 if np.median(np.diff(times[known])) < 0 else 1)
    times, lines, values = (x[known][order] for x in (times, lines, values[:, len(clock) :]))
    if (backwards := np.diff(times) < 0).any():
        raise InputError(
            f"{row} {lines[backwards.argmax() + 1]}: the time runs backwards. If a new test starts "
            "there, give each as a log of its own."
        )
    if not 0 < times[-1] - times[0] < _LARGEST:
        raise InputError("the time does not advance. Check --time, or give --period.")
    notes = []
    for k, (name, own) in enumerate(zip([*wanted.inputs, *wanted.outputs], values.T, strict=True)):
        if np.isfinite(own).sum() < (1 if k < len(wanted.inputs) else _FEWEST_ROWS / 2):
            raise InputError(f"column {name!r} has too few numbers. Choose another.")
        if k < len(wanted.inputs):
            own[:] = _held(own)
        elif len(spikes := _spikes(own)):
            own[spikes] = np.nan
            notes.append(
                f"{source}: column {name!r}: {len(spikes)} lone value(s) far from all others are "
                f"left out, the first in {row} {lines[spikes[0]]}."
            )
        if np.nanmax(abs(own)) > _LARGEST:
            raise InputError(f"column {name!r} has numbers beyond {_LARGEST:g}. Correct them.")
    inputs, outputs = np.split(values, [len(wanted.inputs)], axis=1)
    return Reading(Log(source, _spread(times - times[0]), inputs, outputs), unit, notes)


def _time_place(columns: Columns | _Arrays, wanted: str | None) -> int:
    if wanted is not None:
        return columns.place(wanted)
    named = [
        k
        for k, text in enumerate(columns.headings)
        if _TIME_HEADING.fullmatch(heading_of(text).name)
    ]
    named = [k for k in named if columns.headings[k] != "T"]  # a temperature
    if len(named) == 1 or columns.is_clock(0):
        return named[0] if len(named) == 1 else 0
    raise InputError("which column is the time? Give --time COLUMN, or --period if there is none.")


def _time_unit(heading: Heading) -> str:
    last_word = re.split(r"[ _]", heading.name)[-1]
    return time_unit_of(heading.unit) or time_unit_of(last_word)


def matching(name: str, headings: Sequence[str]) -> str | None:
    """The heading of a problem's name, if there is one. A short name has to match in its case."""
    found = [headings[k] for k in places_named(name, headings)]
    return next((h for h in found if len(name) > 1 or heading_of(h).name == name), None)


def _held(column: np.ndarray) -> np.ndarray:
    """A missing input is the last one that was logged."""
    known = np.isfinite(column)
    return column[np.maximum.accumulate(np.where(known, np.arange(len(column)), known.argmax()))]


def _spikes(column: np.ndarray) -> np.ndarray:
    """Such as a logger's -999 for a sensor that did not answer."""
    known = np.flatnonzero(np.isfinite(column))
    usual = median_filter(column[known], 7, mode="mirror")
    distances = abs(column[known] - usual)
    reach = np.ptp(usual) + 4 * np.quantile(distances, 0.9)
    return known[distances > _SPIKE * (reach or math.inf)]


def _spread(times: np.ndarray) -> np.ndarray:
    """Rows that share a tick of a coarse clock are spaced evenly."""
    ticks = np.flatnonzero(np.diff(times, prepend=-1.0))
    if len(ticks) > (1 - _COARSE_CLOCK) * len(times) or len(ticks) < 4:
        return times
    # The log began somewhere within its first tick, and ended within its last.
    rows, ticks = np.arange(len(times)), ticks[1:]
    usual = np.median(np.diff(times[ticks]) / np.diff(ticks))
    inner = np.clip(rows, ticks[0], ticks[-1])
    spaced = np.interp(inner, ticks, times[ticks]) + usual * (rows - inner)
    return spaced - spaced[0]
