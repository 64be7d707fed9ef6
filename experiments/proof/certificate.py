"""A proof as a JSON file that carries its problem and law along, and its check."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, PositiveFloat

from psp_control.experiments.proof.region import Region
from psp_control.experiments.storage.validation import validated
from psp_control.psp.errors import InputError
from psp_control.psp.law import Law
from psp_control.psp.storage import read_json, to_json
from psp_control.psp.version import VERSION
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import problem_from_text
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.proof.layout import DEEPEST
from psp_control.simulation.proof.loop import closed_loop
from psp_control.simulation.proof.machine import Machine
from psp_control.simulation.proof.proof import Proof
from psp_control.simulation.proof.rest import MOST_LEGS, Design, NotProvedError
from psp_control.simulation.proof.verify import Steps, replay

FORMAT = 1
NAME = "certificate"
_VOLUME_TOLERANCE = 0.02  # of its sampled part, since NumPy may change its random numbers

_Patch = Literal["box", "starts"]
_Code = Annotated[int, Field(ge=2, lt=2 ** (DEEPEST + 1))]


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, extra="forbid")


class _Subject(_Part):
    name: str
    text: str
    overrides: dict[str, str]
    case: str


class _Certificate(_Part):
    format: int
    version: str
    problem: _Subject
    law: dict[str, str]  # its lines
    parameters: dict[str, float]
    box: dict[str, tuple[float, float]]
    volume: float
    covers_starts: bool
    simulated_volume: float | None  # this and the next are for the reader, and are not proved
    near: bool
    rest: list[float]
    shape: list[list[float]]
    weights: list[list[float]]
    leg: PositiveFloat
    most_legs: int = Field(ge=1, le=MOST_LEGS)
    radii: list[PositiveFloat] = Field(min_length=1)
    opening: float = Field(ge=0)
    axes: dict[_Patch, list[Annotated[int, Field(ge=0, lt=64)]]] = Field(min_length=2)
    cells: list[tuple[_Patch, list[_Code]]]
    digest: str


def certificate_text(region: Region) -> str:
    """One key on each line, since the cells are many."""
    problem, proof = region.problem, region.proof
    assert proof is not None
    content = {
        "format": FORMAT,
        "version": VERSION,
        "problem": {
            "name": problem.name,
            "text": problem.text,
            "overrides": dict(problem.overrides),
            "case": problem.case,
        },
        "law": region.law.lines,
        "parameters": dict(region.law.parameters),
        "box": region.box,
        "volume": region.volume,
        "covers_starts": region.covers_starts,
        "simulated_volume": region.simulated_volume,
        "near": region.near,
        **proof.design._asdict(),
        "radii": proof.radii,
        "opening": proof.opening,
        "axes": {name: tiling.axes for name, tiling in proof.tilings.items()},
        "cells": proof.rounds,
    }
    plain = json.loads(to_json(content, None))
    plain["digest"] = digest(plain)
    lines = [f'  "{key}": {json.dumps(value)}' for key, value in plain.items()]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def digest(content: dict[str, Any]) -> str:
    """It shows any edit at once. The proof does not rest on it."""
    body = {key: value for key, value in content.items() if key != "digest"}
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()


def check_certificate(
    path: str | Path,
    *,
    jobs: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Region:
    """Verify every step of a certificate again. If one fails, the region is not `proved`.

    `progress` is called with the share that is done.
    """
    import joblib

    return _opened(Path(path), True, jobs or joblib.cpu_count(), progress)


def stored_region(folder: Path, problem: Problem, law: Law) -> Region | None:
    """The largest of the unaltered certificates for this loop. Its steps are not verified."""
    found = []
    for path in sorted(folder.glob(f"{NAME}*.json")):
        try:
            region = _opened(path, False, 1, None)
        except InputError:
            continue
        loops = [
            (p.text, p.parameters, u.text, u.parameters)
            for p, u in ((problem, law), (region.problem, region.law))
        ]
        if region.proved and loops[0] == loops[1]:
            found.append(region)
    return max(found, key=lambda region: region.volume, default=None)


def _opened(
    path: Path, verify: bool, jobs: int, progress: Callable[[float], None] | None
) -> Region:
    content = read_json(path, FORMAT)
    file = validated(_Certificate, content, path, "a certificate as psp prove wrote it")
    stored = file.problem
    problem = problem_from_text(stored.text, str(path), stored.overrides, stored.case or None)
    problem = replace(problem, name=stored.name)
    law = read_law(problem, file.law, file.parameters, str(path), printed=True)
    region = Region(problem, law, file.box, certificate=path, near=file.near)
    try:
        if file.digest != digest(content):
            raise NotProvedError("It was altered after it was written.")
        proof = _empty_proof(file, problem, law, jobs)
        cells = [(str(name), np.array(codes, np.int64)) for name, codes in file.cells]
        replay(proof, Steps(file.radii, file.opening, cells), verify, progress)
        volume = proof.volume()
        if (
            abs(file.volume - volume)
            > _VOLUME_TOLERANCE * (volume - proof.cell_volume) + 1e-9 * volume
        ):
            raise NotProvedError(f"It claims a volume of {file.volume:g}, and proves {volume:g}.")
        if file.covers_starts != proof.covers_starts:
            raise NotProvedError("What it says of the problem's starts is not what it proves.")
    except NotProvedError as error:
        return replace(region, reason=f"The certificate is not valid. {error}")
    box = {name: file.box[name] for name in proof.machine.loop.states}
    return replace(
        region, box=box, volume=volume, simulated_volume=file.simulated_volume, proof=proof
    )


def _empty_proof(file: _Certificate, problem: Problem, law: Law, jobs: int) -> Proof:
    """The compiled code trusts its arrays' sizes, so they are all compared here."""
    misfit = NotProvedError("Its numbers do not fit its problem.")
    if not file.box or not set(file.box) <= set(problem.state_names):
        raise misfit
    if set(file.parameters) != {parameter.name for parameter in problem.free}:
        raise misfit
    machine = Machine(closed_loop(problem, law, file.box), jobs)
    own, size = machine.remembered, machine.size
    sizes = [[len(row) for row in rows] for rows in ([file.rest], file.shape, file.weights)]
    if (
        set(file.box) != set(machine.loop.states)
        or sizes != [[own], [own] * own, [size] * size]
        or law.period not in (0, file.leg)
        or not all(low < high for low, high in file.box.values())
        or {len(axes) for axes in file.axes.values()} != {DEEPEST}
    ):
        raise misfit
    rest, shape, weights = map(np.array, (file.rest, file.shape, file.weights))
    box = np.array([file.box[name] for name in machine.loop.states]).T
    axes = {str(name): np.array(order) for name, order in file.axes.items()}
    proof = Proof(
        problem, machine, box, Design(rest, shape, weights, file.leg, file.most_legs), axes
    )
    halvable = all(t.axes.max() < len(t.patch.directions) for t in proof.tilings.values())
    if not halvable or np.tril(shape, -1).any() or (np.diag(weights) <= 0).any():
        raise misfit
    return proof
