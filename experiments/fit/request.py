"""What both forms of a fit share: the logs that were given, and what is found of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from psp_control.experiments.fit.result import Fit
from psp_control.psp.errors import InputError, suggest
from psp_control.simulation.fitting.assessment import Assessment
from psp_control.simulation.fitting.log import Log, split_at_gaps
from psp_control.simulation.fitting.reading import (
    Wanted,
    headings_of,
    read_log,
)

_MOST_LOGS = 32
_TOGETHER = 0.98  # correlation of two inputs whose effects cannot be told apart


class Request(NamedTuple):
    logs: Sequence[Any]
    tests: Sequence[Any]
    time: str | None
    period: float | None
    test_columns: Mapping[str, str]


@dataclass
class Found:
    inputs: Sequence[str]
    outputs: Sequence[str]
    logs: Sequence[Log]  # in pieces, between their gaps
    tests: Sequence[Log]
    units: dict[str, str]
    notes: list[str]
    faults: list[str] = field(default_factory=list)
    assessment: Assessment | None = None
    parameters: dict[str, float] = field(default_factory=dict)
    models: dict[str, dict[str, str]] = field(default_factory=dict)
    text: str = ""

    def result(self, out: Path | None, figure: Path | None) -> Fit:
        def by_output(key: str) -> dict[str, float]:
            figures = getattr(self.assessment, key, None)
            return {} if figures is None else dict(zip(self.outputs, figures.tolist(), strict=True))

        spreads = self.assessment.spreads if self.assessment else {}
        return Fit(
            parameters=self.parameters,
            dispersions={name: spreads[name] for name in self.parameters if name in spreads},
            **{key: by_output(key) for key in ("rmse", "held_out_rmse", "test_rmse", "noise")},
            models=self.models,
            faults=self.faults,
            notes=self.notes,
            text="" if self.faults else self.text,
            out=None if self.faults else out,
            figure=figure if self.assessment else None,
        )


def read_logs(
    request: Request,
    inputs: Mapping[str, str],
    outputs: Mapping[str, str],
    units: Mapping[str, str],
) -> Found:
    """`inputs` and `outputs` have the column of each name. Times convert to any unit of t."""
    if len(request.logs) + len(request.tests) > _MOST_LOGS:
        raise InputError(f"More logs than the limit of {_MOST_LOGS}. Give fewer.")
    for name in set(request.test_columns) - {*inputs, *outputs, "t"}:
        mend = suggest(name, [*inputs, *outputs])
        raise InputError(f"--test-column {name}: that is not in the fit. {mend}")
    time_unit, notes = units.get("t", ""), []

    def pieces(sources: Sequence[Any], changed: Mapping[str, str]) -> list[Log]:
        nonlocal time_unit
        found = []
        ins, outs = ([changed.get(*pair) for pair in own.items()] for own in (inputs, outputs))
        for number, source in enumerate(sources, 1):
            wanted = Wanted(changed.get("t", request.time), request.period, ins, outs, time_unit)
            log, stated, remarks = read_log(source, wanted)
            if len(sources) > 1 and not isinstance(source, str | Path):
                log = replace(log, source=f"log {number}")
            time_unit = time_unit or stated
            found += split_at_gaps(log)
            notes.extend(remarks)
        return found

    logs, tests = pieces(request.logs, {}), pieces(request.tests, request.test_columns)
    return Found(list(inputs), list(outputs), logs, tests, {**units, "t": time_unit}, notes)


def listed_headings(log: Any) -> str:
    known = ", ".join(filter(None, headings_of(log)))[:300]
    return f"Its headings are: {known}." if known else "It has no headings, so count from 1."


def idle_inputs(logs: Sequence[Log], inputs: Sequence[str]) -> list[str]:
    moves = np.vstack([log.inputs for log in logs]).T
    faults = [
        f"The input {name} does not move: it is {own[0]:g} throughout. Log a step of it, from "
        "some time before that step."
        for name, own in zip(inputs, moves, strict=True)
        if not np.ptp(own)
    ]
    return faults or [
        f"The inputs {a} and {b} move together, so the log cannot tell their effects apart. "
        "Step them one at a time."
        for (a, first), (b, second) in combinations(zip(inputs, moves, strict=True), 2)
        if abs(np.corrcoef(first, second)[0, 1]) > _TOGETHER
    ]
