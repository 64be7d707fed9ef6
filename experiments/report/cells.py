"""A table of text, and the way in which its numbers are written."""

import math
from typing import NamedTuple


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    words: int = 1  # so many columns from the left hold words, and the others numbers


def number(value: float | None, style: str = ".6g") -> str:
    return "–" if value is None or math.isnan(value) else format(value, style).replace("-", "−")
