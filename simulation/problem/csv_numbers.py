"""The cells of a CSV file as numbers, however a spreadsheet spelt them."""

import math
import re
from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from psp_control.psp.errors import InputError
from psp_control.psp.formula.tokens import plain

_DIGITS = r"[.,]?\d(?:[\d.,' ]*[\d.])?"
_NUMERAL = re.compile(rf"[-+]?{_DIGITS}([eE][-+]?\d+)?")
_NEGATIVE = re.compile(rf"\( ?({_DIGITS}) ?\)|({_DIGITS}) ?-|- ({_DIGITS})")  # as accountants write
_DASH = re.compile("[-\u2010-\u2015\u2212]")
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}([{group}' ]\d{{3}})+)([{mark}]\d*)?([eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_MISSING = re.compile(r"[-+]?(nan|inf\w*|∞)|#?n/?a|null|none|#.*|\?*|--+", re.IGNORECASE)
_SWITCHES = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}
_SWAPPED_MARKS = str.maketrans(".,", ",.")


class Row(NamedTuple):
    line: int
    cells: list[str]


def bare(cell: str) -> str:
    """Without the marks by which a spreadsheet keeps a number as text, and with its sign first."""
    text = plain(cell).replace("’", "'").strip().removeprefix("=").strip("\"'").strip()
    negative = _NEGATIVE.fullmatch(text)
    return f"-{''.join(negative.groups(''))}" if negative else text


def is_numeral(cell: str) -> bool:
    return _NUMERAL.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    """Whether it is a numeral that some decimal mark fits."""
    return is_numeral(cell) and any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())


def is_dash(cell: str) -> bool:
    return _DASH.fullmatch(cell) is not None


def dash_is_zero(column: Sequence[str]) -> bool:
    """Whether these raw cells have the accounting style. Elsewhere a dash may be a missing value.

    That style writes no zero, and leaves a space after a number where a bracket might stand.
    """
    numbers = [plain(cell) for cell in column if is_numeral(bare(cell))]
    return (
        bool(numbers)
        and all(re.search(r"(\d |[)-] ?)\Z", cell) for cell in numbers)
        and all(re.search("[1-9]", cell) for cell in numbers)
        and all(plain(cell).endswith(" ") for cell in column if is_dash(bare(cell)))
    )


def refuse_cell(line: int, cell: str) -> InputError:
    mend = "Write 0 if it is zero, or remove the line." if is_dash(cell) else "Fill every cell."
    mend = "Correct it." if cell and not is_dash(cell) else mend
    return InputError(f"line {line}: expected a number, not {cell[:40]!r}. {mend}")


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def decimal_mark(cells: Iterable[tuple[int, str]], delimiter: str) -> str:
    """That of the first cell which only one mark fits. Each cell comes with its line."""
    doubtful, undivided = None, False
    for line, raw in cells:
        if "." not in raw and "," not in raw:
            undivided = undivided or raw.strip().isdigit()
        elif is_numeral(cell := bare(raw)):
            marks = [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(cell)]
            if len(marks) == 1:
                return marks[0]
            if marks and (doubtful is None or ("," in cell and "," not in doubtful[1])):
                doubtful = line, cell
    # Nobody who groups thousands by points separates by commas, or prints a table with spaces.
    printed = delimiter == "," or (delimiter == " " and not undivided)
    if doubtful and ("," in doubtful[1] or not printed):
        raise InputError(
            f"line {doubtful[0]}: the mark in {doubtful[1]!r} may be a decimal one or group "
            "thousands. Save the numbers without grouping, and one of them with more or fewer "
            "decimals."
        )
    return "."


def number_in(line: int, cell: str, mark: str) -> float:
    """Of a bare cell."""
    if not is_numeral(cell):
        raise refuse_cell(line, cell)
    if not _NUMBERS[mark].fullmatch(cell):
        raise InputError(
            f"line {line}: {cell[:40]!r} is not written like the other numbers, whose decimal "
            f"mark is {mark!r}."
        )
    number = float(re.sub(rf"[^\d{mark}eE+-]", "", cell).replace(",", "."))
    if not math.isfinite(number):
        raise InputError(f"line {line}: a number is too large.")
    return number


def numbers_in(rows: Sequence[Row], delimiter: str) -> list[list[float]]:
    """One decimal mark has to fit them all, and the other must not give other numbers."""
    mark = decimal_mark(((line, cell) for line, cells in rows for cell in cells), delimiter)
    return [[number_in(line, cell, mark) for cell in cells] for line, cells in rows]


def column_of(lines: Sequence[int], raw: Sequence[str], mark: str) -> np.ndarray:
    """With NaN for a missing value. Plain numbers take a short cut, since logs are long."""
    found = np.empty(len(raw))
    dash = cache(lambda: 0.0 if dash_is_zero(raw) else math.nan)
    for row, text in enumerate(raw):
        try:
            number = float(text if mark == "." else text.translate(_SWAPPED_MARKS))
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            if is_dash(cell := bare(text)):
                number = dash()
            elif cell.lower() in _SWITCHES:
                number = _SWITCHES[cell.lower()]
            else:
                number = math.nan if is_missing(cell) else number_in(lines[row], cell, mark)
        found[row] = number
    return found
