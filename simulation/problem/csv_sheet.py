"""A text file of cells, as a logger or a spreadsheet saved it. Tables and logs both start here."""

import csv
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from psp_control.psp.errors import InputError
from psp_control.simulation.problem.csv_numbers import Row, bare, is_dash, is_number, is_numeral
from psp_control.simulation.problem.csv_times import is_stamp
from psp_control.simulation.problem.toml_file import read_any_text

MAX_LOG_BYTES = 400_000_000
_DELIMITERS = "\t;|, "  # in a tie the first wins, since a comma may be a decimal one
_SAMPLE = 30_000  # characters from each end of a file, by which its delimiter is chosen
# What stands where a number was meant: one with a unit or a sign beside it.
_NEAR_NUMERAL = re.compile(r"(?!1/\D)\W{0,3}\d[\d.,' eE+/-]*\S{0,6}")


class Sheet(NamedTuple):
    text: str
    delimiter: str

    def rows(self) -> Iterator[Row]:
        """With their cells as they stand in the file."""
        lines: Iterator[str] = (line[0] for line in re.finditer(r".*\n|.+", self.text))
        if self.delimiter == " ":
            lines = (line.replace("\t", " ") for line in lines)
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        return (Row(reader.line_num, cells) for cells in reader)


@contextmanager
def opened(path: Path, most_bytes: int) -> Iterator[Sheet]:
    """Whatever is refused meanwhile gets the file's name."""
    text = read_any_text(path, "Save the sheet as CSV, in UTF-8.", most_bytes)
    sample = text
    if len(text) > 2 * _SAMPLE:
        sample = text[:_SAMPLE].rpartition("\n")[0] + "\n" + text[-_SAMPLE:].partition("\n")[2]
    try:
        yield Sheet(text, max(_DELIMITERS, key=lambda mark: _data_likeness(Sheet(sample, mark))))
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def is_value(cell: str) -> bool:
    return is_numeral(cell) or is_stamp(cell)


def is_datum(cell: str) -> bool:
    """Whether it was meant as a number, even if it is none."""
    return is_numeral(cell) or is_dash(cell) or _NEAR_NUMERAL.fullmatch(cell) is not None


def _data_likeness(sheet: Sheet) -> tuple[float, int]:
    """A row of two values or more counts by their share of its cells. Near misses break a tie."""
    rows = [list(map(bare, cells)) for _, cells in sheet.rows()]
    rows = [cells for cells in rows if cells and not cells[0].startswith("#")]
    counts = [
        (sum(is_number(c) or is_stamp(c) or is_dash(c) for c in row), sum(map(bool, row)))
        for row in rows
    ]
    shares = sum(values / filled for values, filled in counts if values > 1)
    return shares, 0 if shares else sum(sum(map(is_datum, cells)) > 1 for cells in rows)
