"""A law as a JSON file that carries its problem along."""

import hashlib
import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from psp_control.experiments.storage.run_folder import NO_PLANT
from psp_control.experiments.storage.validation import validated
from psp_control.psp.errors import InputError
from psp_control.psp.formula.finiteness import Box
from psp_control.psp.law import Law
from psp_control.psp.storage import read_json, to_json
from psp_control.psp.version import VERSION
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import problem_from_text
from psp_control.simulation.problem.model import Problem

FORMAT = 1


class _Stored(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Success(_Stored):
    """A Monte Carlo measurement."""

    runs: int
    success_rate: float
    interval: tuple[float, float]


class Origin(_Stored):
    """What made a law. A typed law has no seed."""

    version: str = VERSION
    seed: int | None = None
    validation: Success | None = None


class _StoredProblem(_Stored):
    name: str
    text: str
    overrides: dict[str, str] = Field(default_factory=dict)


class _LawFile(_Stored):
    law: dict[str, str]
    program: dict[str, str] | None = None
    parameters: dict[str, float] = Field(default_factory=dict)
    problem: _StoredProblem
    origin: Origin = Origin()
    digest: str = ""
    envelope: Any = None


def law_to_json(problem: Problem, law: Law, origin: Origin, envelope: Box, finite: str) -> str:
    assumed = problem.assumed_inputs
    inputs = [
        {"name": name, "unit": unit} | ({"needs": assumed[name]} if name in assumed else {})
        for name, unit in law.inputs.items()
    ]
    controls = [
        {"name": c.name, "min": c.low, "max": c.high, "wrap": c.wrap, "unit": c.unit}
        | ({"levels": c.levels} if c.levels else {})
        for c in law.controls
    ]
    stored: dict[str, Any] = {
        "format": FORMAT,
        "law": law.text,
        "program": law.lines,
        "parameters": dict(law.parameters),
        # The next seven are for other programs. We take them from the problem, where it can fly.
        "inputs": inputs,
        "reads": law.inputs_read,
        "controls": controls,
        "period": law.period,
        "time_unit": problem.time_unit or None,
        "envelope": envelope,
        "finite": finite,
        "origin": origin.model_dump(),
        "digest": _digest(problem, law),
        "problem": {
            "name": problem.name,
            "sha256": problem_hash(problem),
            "overrides": dict(problem.overrides),
            "text": problem.text,
        },
    }
    return to_json(stored)


def problem_hash(problem: Problem) -> str:
    return hashlib.sha256(problem.text.encode()).hexdigest()


def is_law_file(path: str | Path) -> bool:
    """By its ending, or else by its first character, with which no TOML file can start."""
    if str(path).lower().endswith(".json"):
        return True
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return False
    with open(path, "rb") as file:
        return file.read(1) == b"{"


def read_law_file(path: str | Path) -> tuple[Problem, Law, Origin, Box | None]:
    data = read_json(Path(path), FORMAT)
    if "search" in data:
        raise InputError(f"{path}: {NO_PLANT}")
    file = validated(_LawFile, data, path, "a file that psp export --to json wrote")
    problem = problem_from_text(file.problem.text, str(path), file.problem.overrides)
    problem = replace(problem, name=file.problem.name)
    if set(file.parameters) != {parameter.name for parameter in problem.free}:
        free = ", ".join(parameter.name for parameter in problem.free) or "none"
        raise InputError(f"{path}: parameters: expected the problem's free ones ({free}).")
    law = _law_in(file, problem, str(path))
    # Once the file is edited, its seed and success rate belong to some other law.
    if file.digest != _digest(problem, law):
        return problem, law, Origin(), None
    return problem, law, file.origin, file.envelope


def _law_in(file: _LawFile, problem: Problem, source: str) -> Law:
    """The file holds its law twice. If they differ, the one that was edited counts."""
    if file.program in (None, file.law):
        return read_law(problem, file.law, file.parameters, source, printed=True)
    in_lines = read_law(problem, file.program, file.parameters, f"{source}: program", printed=True)
    if in_lines.program.has_loops and (
        file.law == in_lines.text or file.digest != _digest(problem, in_lines)
    ):
        return in_lines  # which cannot be written without its terms
    alone = read_law(problem, file.law, file.parameters, source, printed=True)
    if in_lines.formulas == alone.formulas or file.digest == _digest(problem, alone):
        return in_lines
    if file.digest == _digest(problem, in_lines) or not in_lines.program.terms:
        return alone
    raise InputError(
        f"{source}: law and program are different laws. Delete the key program, or make them agree."
    )


def _digest(problem: Problem, law: Law) -> str:
    content = [problem.text, dict(problem.overrides), law.text, dict(law.parameters)]
    content += [law.lines] * law.program.has_loops
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
