"""The columns of a sheet, by heading or by number: for a log, and for a table that chooses some."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import chain, dropwhile, islice
from typing import NamedTuple

import numpy as np

from psp_control.psp.errors import InputError, suggest
from psp_control.psp.formula.tokens import plain
from psp_control.simulation.problem.csv_numbers import (
    Row,
    bare,
    column_of,
    decimal_mark,
    is_missing,
    is_numeral,
)
from psp_control.simulation.problem.csv_sheet import Sheet, is_datum, is_value
from psp_control.simulation.problem.csv_times import is_date, is_stamp, is_time_of_day, seconds_of
from psp_control.simulation.problem.timing import time_unit_of

_HEAD = 1000  # rows by which the layout is found
_RUN = 3  # rows of data in a row, which notes above the headings never make
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|!|%|//)+\s*")
_WITH_UNIT = re.compile(r"(.*?\S)(?:\s*[(\[{](.*)[)\]}]|\s+/\s+(.*))")
_UNIT_LIKE = re.compile(r"[(\[].*[)\]]|[-%]?|(°|deg|\ufffd)[CF]?|\w{1,3}/\w{1,3}")


class Heading(NamedTuple):
    text: str
    name: str  # without the unit
    unit: str


class Body(NamedTuple):
    lines: np.ndarray
    values: np.ndarray  # a column for each place, with NaN where one is missing


def heading_of(text: str, unit: str = "") -> Heading:
    found = _WITH_UNIT.fullmatch(text)
    name, unit = (found[1], found[2] or found[3] or "") if found else (text, unit.strip("()[]"))
    return Heading(text, name, "" if "\ufffd" in unit or unit == "-" else unit.strip())


def places_named(wanted: str, headings: Sequence[str]) -> list[int]:
    """Spelt exactly, or else without the unit, or else whatever the case and the spaces."""
    wanted = plain(wanted).strip()

    def loose(text: str) -> str:
        return re.sub(r"[^a-z\d]", "", text.lower()) or text

    spellings: list[Callable[[str], str]] = [str, lambda text: heading_of(text).name, loose]
    for spelt in [*spellings, lambda text: loose(heading_of(text).name)]:
        if places := [
            k for k, text in enumerate(headings) if text and spelt(text) == spelt(wanted)
        ]:
            return places
    return []


def place_of(wanted: str, headings: Sequence[str], width: int) -> int:
    """From 0, of a heading or of a number that counts from 1."""
    places = places_named(wanted, headings)
    if len(places) > 1:
        numbers = " and ".join(str(k + 1) for k in places)
        raise InputError(f"columns {numbers} are all headed {wanted!r}. Give a number.")
    if places:
        return places[0]
    if not re.fullmatch(r"-?\d{1,9}", wanted.strip()):
        known = list(filter(None, headings))
        mend = suggest(wanted, known) if known else "There are no headings, so give its number."
        raise InputError(f"no column is headed {wanted!r}. {mend}")
    if not 1 <= int(wanted) <= width:
        raise InputError(f"there is no column {wanted}. They count from 1 to {width}.")
    return int(wanted) - 1


class Columns:
    def __init__(self, sheet: Sheet) -> None:
        self._sheet = sheet
        filled = (row for row in sheet.rows() if any(map(str.strip, row.cells)))
        head = [Row(line, list(map(bare, cells))) for line, cells in islice(filled, _HEAD)]
        first, self._left = _start_of_data(head)
        self._first, self._sample = head[first], head[first:]
        for line, cells in head[first - 1 : first]:
            lead, *others = cells[self._left :] or [""]
            mistyped = re.search(r"\d", lead) and others and all(map(is_numeral, others))
            if mistyped and len(cells) == len(self._first.cells) and not _COMMENT.match(cells[0]):
                raise _stray(line, lead)
        widths = Counter(_width(row.cells) for row in self._sample)
        self._usual_width, self.width = widths.most_common(1)[0][0], max(widths)
        above = [cells for row in head[:first] if (cells := self._as_headings(row.cells))]
        self._rows_above = above[::-1]
        while len(above) > 1 and _are_units(above[-1]):
            above = above[:-1]
        self.headings = above[-1] if above else []

    def _as_headings(self, cells: list[str]) -> list[str]:
        """Empty for a title or a note."""
        cells = [
            _COMMENT.sub("", cells[0], 1) if _COMMENT.match(cells[0]) else cells[0],
            *cells[1:],
        ]
        if self._sheet.delimiter != " ":
            return cells if len(cells) > 1 and 2 * _width(cells) >= self._usual_width else []
        words = re.findall(r"\S+(?: [(\[][^)\]]*[)\]](?! [(\[].*[(\[]\Z))?", " ".join(cells))
        fitting = [
            own for own in (words, list(filter(None, cells))) if len(own) == self._usual_width
        ]
        return fitting[0] if fitting else []

    def place(self, wanted: str) -> int:
        if not places_named(wanted, self.headings):  # a logger may write several rows of headings
            named = (cells for cells in self._rows_above if places_named(wanted, cells))
            self.headings = self.headings if wanted.isdigit() else next(named, self.headings)
        place = place_of(wanted, self.headings, max(self.width, _width(self.headings)))
        if places_named(wanted, self.headings):
            self._require_aligned()
        return place

    def _require_aligned(self) -> None:
        for line, cells in self._sample:
            if is_value(cells[0]) and any(map(is_numeral, cells[len(self.headings) :])):
                raise InputError(
                    f"line {line} has {_width(cells)} cells under {len(self.headings)} headings. "
                    "If its commas are decimal ones, save it with semicolons between the cells. "
                    "Or give the columns by number."
                )

    def heading(self, place: int) -> Heading:
        below = self._rows_above[: self._rows_above.index(self.headings)] if self.headings else []
        units = below[-1] if below and _are_units(below[-1]) else []
        return heading_of(_cell(self.headings, place), _cell(units, place))

    def is_clock(self, place: int) -> bool:
        return is_stamp(_cell(self._first.cells, place))

    def read(self, places: Sequence[int], most_rows: int, timed: bool = False) -> Body:
        """If `timed`, the first column has dates or clock times, which become seconds."""
        parts = self._clock_places(places[0]) if timed else []
        lines, raw = self._raw([*parts, *places[timed:]], most_rows)
        numbers = raw[len(parts) :]
        own = chain.from_iterable(zip(lines, column, strict=True) for column in numbers)
        others = ((line, cell) for line, cells in self._sample for cell in cells)
        try:
            mark = decimal_mark(own, self._sheet.delimiter)
        except InputError:
            mark = decimal_mark(others, self._sheet.delimiter)
        values = [column_of(lines, column, mark) for column in numbers]
        if timed:
            stamps = [
                " ".join(cells).strip(" \"'=") for cells in zip(*raw[: len(parts)], strict=True)
            ]
            kept = [row for row, stamp in enumerate(stamps) if stamp]
            values.insert(0, np.full(len(lines), np.nan))
            values[0][kept] = seconds_of([lines[k] for k in kept], [stamps[k] for k in kept])
        return Body(np.array(lines), np.column_stack(values))

    def _clock_places(self, place: int) -> list[int]:
        """A date and a time of day may stand side by side."""
        for k in (place, place - 1):
            date, clock = (_cell(self._first.cells, j) for j in (max(k, 0), k + 1))
            if is_date(date) and is_time_of_day(clock):
                return [k, k + 1]
        return [place]

    def _raw(self, places: Sequence[int], most_rows: int) -> tuple[list[int], list[list[str]]]:
        """Without comments, headings that come again, and what stands below the data."""
        lines, left, stray, short = list[int](), self._left, None, False
        columns: list[list[str]] = [[] for _ in places]
        for line, cells in dropwhile(lambda row: row.line < self._first.line, self._sheet.rows()):
            lead = _cell(cells, left).strip()
            if not (lead[:1].isdigit() or is_value(bare(lead))):
                taken = [bare(_cell(cells, k)) for k in places]
                if not any(map(is_datum, taken)) or _COMMENT.match(cells[0]):
                    continue
                if not is_missing(bare(lead)):  # unless more rows follow, this is a summary
                    stray = stray or _stray(line, lead)
                    continue
            elif len(cells) <= left + 1 < self._usual_width and not is_value(bare(lead)):
                continue  # a note that starts with a digit
            if stray:
                raise stray
            if len(lines) == most_rows:
                raise InputError(f"more rows than the limit of {most_rows:,}. Give a part of them.")
            lines.append(line)
            short = len(cells) < self._usual_width
            for column, k in zip(columns, places, strict=True):
                column.append(cells[k] if k < len(cells) else "")
        if short:  # the logger was stopped in the middle of its last line
            return lines[:-1], [column[:-1] for column in columns]
        return lines, columns


def _stray(line: int, cell: str) -> InputError:
    return InputError(
        f"line {line}: {cell[:40]!r} stands among the rows of numbers. Correct it, or start the "
        "line with #."
    )


def _start_of_data(head: Sequence[Row]) -> tuple[int, int]:
    """The first row of data, and the first column that most such rows fill."""
    valued = [
        set() if _COMMENT.match(cells[0]) else {k for k, c in enumerate(cells) if is_value(c)}
        for _, cells in head
    ]
    data = [found for found in valued if len(found) > 1]
    counts = Counter(chain.from_iterable(data))
    left = min((k for k, count in counts.items() if 2 * count > len(data)), default=-1)
    plain_rows = [j for j, row in enumerate(head) if not _COMMENT.match(row.cells[0])]
    for number, j in enumerate(plain_rows[:-1]):
        following = plain_rows[number : number + _RUN]
        if all(left in valued[k] or is_missing(_cell(head[k].cells, left)) for k in following):
            words = [cell for cell in head[j].cells if not (is_value(cell) or is_missing(cell))]
            if left in valued[j] and (len(valued[j]) > 1 or not words):
                return j, left
    raise InputError("expected at least two rows of numbers, in two columns or more.")


def _are_units(cells: Sequence[str]) -> bool:
    signs = [_UNIT_LIKE.fullmatch(cell) for cell in cells[1 : _width(cells)]]
    return any(signs) or bool(time_unit_of(cells[0].strip("()[]")))


def _cell(cells: Sequence[str], place: int) -> str:
    return cells[place] if place < len(cells) else ""


def _width(cells: Sequence[str]) -> int:
    return max((k + 1 for k, cell in enumerate(cells) if cell), default=0)
