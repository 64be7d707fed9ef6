"""Reproduce the papers into a new folder."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from psp_control.experiments.montecarlo.run import check_sampling
from psp_control.experiments.reproduce import optima
from psp_control.experiments.reproduce.page import PAGE, write_page
from psp_control.experiments.reproduce.results import Parts, Sheet, papers
from psp_control.experiments.reproduce.swarm import swarm_programming
from psp_control.psp.errors import InputError, suggest
from psp_control.psp.storage import new_folder


@dataclass(frozen=True)
class Reproduction:
    folder: Path
    page: Path
    tables: dict[str, list[Sheet]] = field(repr=False)  # by paper

    def summary(self) -> dict[str, Any]:
        by_paper = {
            paper: {
                sheet.name: {
                    "title": sheet.title,
                    "rows": [dict(zip(sheet.header, row, strict=True)) for row in sheet.rows],
                    "notes": list(sheet.notes),
                }
                for sheet in sheets
            }
            for paper, sheets in self.tables.items()
        }
        return {"folder": str(self.folder), "page": str(self.page), "papers": by_paper}


def reproduce(
    out: str | Path | None = None,
    only: Sequence[str] = (),
    *,
    search_seconds: float = 30,
    seed: int = 0,
    jobs: int | None = None,
    say: Callable[[str], None] = lambda _: None,
) -> Reproduction:
    """Compute the five papers' tables and figures again.

    Parameters
    ----------
    out
        A new or empty folder. By default, one is made in `runs/`.
    only
        Some of the papers, by their first authors.
    search_seconds
        The budget of each search for the main paper.
    seed
        The same seed gives the same result.
    jobs
        The cores to use, or None for all.
    say
        Called with each line of progress.

    Returns
    -------
    Reproduction
        The `page` that was written, and `summary()`.

    Examples
    --------
    >>> psp.reproduce("papers", only=["mosashvili"]).page.exists()
    True
    """
    for paper in only:
        if paper not in papers():
            raise InputError(f"--only {paper}: unknown paper. {suggest(paper, papers())}")
    if not 0 < search_seconds < math.inf:
        raise InputError(f"--search-seconds {search_seconds:g}: expected a number above 0.")
    check_sampling(1, seed, jobs)
    folder = new_folder(None if out is None else Path(out), Path("runs") / "papers")
    makers: dict[str, Callable[[], Parts]] = {
        "pourbaghi": partial(swarm_programming, folder / "runs", search_seconds, seed, jobs, say),
        "jamilnia": optima.flatness_landing,
        "mosashvili": optima.vertical_landing,
        "shan": optima.pinpoint_landing,
        "naghash": optima.orbit_transfer,
    }
    chapters = {}
    for paper, make in makers.items():
        if not only or paper in only:
            say(f"{paper}: {papers()[paper]['title']}")
            chapters[paper] = make()
    write_page(folder, chapters, {"seed": seed, "search_seconds": search_seconds})
    tables = {
        paper: [part for part in parts if isinstance(part, Sheet)]
        for paper, parts in chapters.items()
    }
    return Reproduction(folder, folder / PAGE, tables)
