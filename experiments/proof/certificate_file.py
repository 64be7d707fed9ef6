"""The schema of a certificate: a JSON file with a problem, a law, and a proof for each case.

The top level has the proof of the case with the smallest region, as `psp prove --json` does.
"""

import hashlib
import json
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, PositiveFloat

from psp_control.experiments.proof.case_region import CaseRegion
from psp_control.experiments.proof.region import Region
from psp_control.experiments.storage.validation import validated
from psp_control.psp.storage import read_json, to_json
from psp_control.psp.version import VERSION
from psp_control.simulation.checks.proof.basin import MOST_SAMPLES
from psp_control.simulation.checks.proof.equilibrium import MOST_LEGS
from psp_control.simulation.checks.proof.layout import DEEPEST

FORMAT = 2
NAME = "certificate"

_Patch = Literal["box", "starts"]
_Code = Annotated[int, Field(ge=2, lt=2 ** (DEEPEST + 1))]


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, extra="forbid")


class _Subject(_Part):
    name: str
    overrides: dict[str, str]
    case: str  # the only one that is proved; empty for all
    text: str


class CaseProof(_Part):
    case: str
    box: dict[str, tuple[float, float]]
    volume: float
    starts_inside: bool
    simulated_volume: float | None
    samples: int | None = Field(ge=0, le=MOST_SAMPLES)  # behind that estimate; None in format 1
    rest: list[float]
    shape: list[list[float]]
    weights: list[list[float]]
    leg: PositiveFloat
    most_legs: int = Field(ge=1, le=MOST_LEGS)
    radii: list[PositiveFloat] = Field(min_length=1)
    opening: float = Field(ge=0)
    axes: dict[_Patch, list[Annotated[int, Field(ge=0, lt=64)]]] = Field(min_length=2)
    cells: list[tuple[_Patch, list[_Code]]]


class Certificate(CaseProof):
    format: int
    version: str
    problem: _Subject
    law: dict[str, str]  # its lines
    parameters: dict[str, float]
    covers_starts: bool | None  # in all cases; None in format 1
    other_cases: list[CaseProof]
    digest: str


def certificate_text(region: Region) -> str:
    """One key on each line, since the cells are many."""
    problem, smallest = region.problem, region.smallest
    content = {
        "format": FORMAT,
        "version": VERSION,
        "problem": {
            "name": problem.name,
            "overrides": region.overrides,
            "case": problem.case if len(region.parts) == 1 else "",
            "text": problem.text,
        },
        "law": region.law.lines,
        "parameters": dict(region.law.parameters),
        "covers_starts": region.covers_starts,
        **_case_content(smallest),
        "other_cases": [_case_content(part) for part in region.parts if part is not smallest],
    }
    plain = json.loads(to_json(content, None))
    plain["digest"] = digest(plain)
    lines = [f'  "{key}": {json.dumps(value)}' for key, value in plain.items()]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _case_content(part: CaseRegion) -> dict[str, Any]:
    proof = part.proof
    assert proof is not None
    return {
        "case": part.problem.case,
        "box": part.box,
        "volume": part.volume,
        "starts_inside": part.starts_inside,
        "simulated_volume": part.basin.volume,
        "samples": part.basin.samples,
        "rest": proof.design.equilibrium,
        **{key: getattr(proof.design, key) for key in ("shape", "weights", "leg", "most_legs")},
        "radii": proof.radii,
        "opening": proof.opening,
        "axes": {name: tiling.axes for name, tiling in proof.tilings.items()},
        "cells": proof.rounds,
    }


def digest(content: dict[str, Any]) -> str:
    """It shows any edit at once. The proof does not rest on it."""
    body = {key: value for key, value in content.items() if key != "digest"}
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()


def read_certificate(path: Path) -> tuple[Certificate, bool]:
    """In the newest format, and whether the file matches its digest."""
    content = read_json(path, FORMAT)
    newest = _from_format_1(content) if content["format"] == 1 else content
    file = validated(Certificate, newest, path, "a certificate as psp prove wrote it")
    return file, file.digest == digest(content)


def _from_format_1(content: dict[str, Any]) -> dict[str, Any]:
    """It holds one case, and its `covers_starts` says only that the starts lie inside."""
    problem = content.get("problem")
    return {key: value for key, value in content.items() if key != "near"} | {
        "case": problem.get("case", "") if isinstance(problem, dict) else "",
        "starts_inside": content.get("covers_starts"),
        "covers_starts": None,
        "samples": None,
        "other_cases": [],
    }
