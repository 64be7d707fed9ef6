"""Write the page, which embeds all it shows, and a file for each table and figure."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from psp_control.experiments.figures.plots import png_bytes
from psp_control.experiments.report.cells import Table, number
from psp_control.experiments.report.templates import render_html
from psp_control.experiments.reproduce.results import Parts, Sheet, papers
from psp_control.psp.storage import to_csv, write_atomically
from psp_control.psp.version import VERSION

PAGE = "index.html"


def write_page(folder: Path, chapters: Mapping[str, Parts], settings: Mapping[str, Any]) -> None:
    images = {}
    for paper, parts in chapters.items():
        for part in parts:
            if isinstance(part, Sheet):
                write_atomically(folder / f"{paper}-{part.name}.csv", _csv(part))
            else:
                name = f"{paper}-{part.name}.png"
                images[name] = png_bytes(part.figure)
                write_atomically(folder / name, images[name])
    page = render_html(
        Path(__file__).with_name("page.html.j2"),
        chapters=chapters,
        papers=papers(),
        images=images,
        as_text=as_text,
        settings=settings,
        version=VERSION,
    )
    write_atomically(folder / PAGE, page)


def as_text(sheet: Sheet) -> Table:
    """A case is named on its first row alone."""
    styles = ["+.3g" if title == "difference" else ".7g" for title in sheet.header]
    rows, previous = [], None
    for row in sheet.rows:
        cells = [
            c if isinstance(c, str) else number(c, s) for c, s in zip(row, styles, strict=True)
        ]
        rows.append(["" if row[0] == previous else cells[0], *cells[1:]])
        previous = row[0]
    return Table(sheet.header, rows, sum(isinstance(cell, str) for cell in sheet.rows[0]))


def _csv(sheet: Sheet) -> str:
    rows = [["" if isinstance(c, float) and math.isnan(c) else c for c in r] for r in sheet.rows]
    return to_csv([sheet.header, *rows])
