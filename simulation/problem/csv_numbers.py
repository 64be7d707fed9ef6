"""The cells of a CSV file as numbers, however a spreadsheet spelt them."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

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
    return InputError(f"line {line}: expected a number, not {cell[:40]!r}. {mend}")


def numbers_in(rows: Sequence[Row], delimiter: str) -> list[list[float]]:
    """One decimal mark has to fit the whole file, and the other must not give other numbers."""
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    for line, cell in cells:
        if not is_numeral(cell):
            raise refuse_cell(line, cell)
    misfits = {m: [c for c in cells if not _NUMBERS[m].fullmatch(c[1])] for m in _NUMBERS}
    marks = [mark for mark in _NUMBERS if not misfits[mark]]
    if not marks:
        line, cell = min(misfits.values(), key=len)[0]
        raise InputError(f"line {line}: {cell[:40]!r} is not written like the other numbers.")
    doubtful = [c for c in cells if len({_number(c[1], mark) for mark in marks}) > 1]
    # Nobody who groups thousands by points separates by commas, or prints a table with spaces.
    printed = delimiter == " " and len(doubtful) == len(cells)
    if doubtful and (any("," in c for _, c in doubtful) or not (delimiter == "," or printed)):
        line, cell = doubtful[0]
        raise InputError(
            f"line {line}: the mark in {cell!r} may be a decimal one or group thousands. "
            "Save the numbers without grouping, and one of them with more or fewer decimals."
        )
    found = [[_number(cell, marks[0]) for cell in row.cells] for row in rows]
    for row, numbers in zip(rows, found, strict=True):
        if not all(map(math.isfinite, numbers)):
            raise InputError(f"line {row.line}: a number is too large.")
    return found


def _number(cell: str, mark: str) -> float:
    return float(re.sub(rf"[^\d{mark}eE+-]", "", cell).replace(",", "."))
