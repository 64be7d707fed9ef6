"""One CSV row for each flight of a Monte Carlo, written as the flights come in."""

import csv
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import repeat
from pathlib import Path
from typing import TextIO

from psp_control.experiments.montecarlo.tally import Batch
from psp_control.psp.errors import InputError
from psp_control.psp.storage import rename_durably, require_new


class FlightTable:
    def __init__(self, file: TextIO) -> None:
        self._writer = csv.writer(file)
        self._has_header = False

    def add(self, batch: Batch, swept: Mapping[str, float]) -> None:
        """`swept` holds the parameter of a sweep, which gets a column of its own."""
        own = {
            "flight": range(batch.first, batch.first + len(batch.cost)),
            "success": (batch.failure == "").astype(int).tolist(),
            "failure": batch.failure.tolist(),
            "cost": batch.cost.tolist(),
        }
        if batch.cases:
            own["case"] = [_as_text(batch.case_of(i)) for i in range(len(batch.cost))]
        if not self._has_header:
            theirs = [f"{n} (problem)" if n in own else n for n in (*batch.end, *swept)]
            self._writer.writerow([*own, *theirs])
            self._has_header = True
        ends = [values.tolist() for values in batch.end.values()]
        self._writer.writerows(
            zip(*own.values(), *ends, *map(repeat, swept.values()), strict=False)
        )


def _as_text(name: str) -> str:
    """A spreadsheet would take a cell that starts with one of these signs for a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


@contextmanager
def flight_table(path: Path) -> Iterator[FlightTable]:
    """A new file, which gets its name only when it is whole: a part would mislead."""
    require_new(path)
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = partial.open("x", encoding="utf-8", newline="")
    except OSError as error:
        raise InputError(
            f"--csv {path}: cannot write ({error.strerror}). Choose another."
        ) from None
    try:
        with file:
            yield FlightTable(file)
            file.flush()
            os.fsync(file.fileno())
        require_new(path)  # it may have appeared meanwhile
        rename_durably(partial, path)
    finally:
        partial.unlink(missing_ok=True)
