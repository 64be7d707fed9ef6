"""Prove a region for a law, and store its certificate and its figure."""

import itertools
import math
import os
import re
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import joblib
import numpy as np

from psp_control.experiments.proof.box import Box, checked_box, whole_box
from psp_control.experiments.proof.certificate import NAME, certificate_text
from psp_control.experiments.proof.region import Region
from psp_control.experiments.storage.subject import Target, load_subject
from psp_control.psp.errors import InputError
from psp_control.psp.interrupts import interrupts_deferred
from psp_control.psp.law import Law
from psp_control.psp.storage import require_new, write_new
from psp_control.simulation.analysis.loop import Rest, rest_of
from psp_control.simulation.analysis.regulation import regulates, rest_not_found, why_not
from psp_control.simulation.problem.laws import LawText
from psp_control.simulation.problem.loading import Overrides
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.proof import search
from psp_control.simulation.proof.loop import Loop, applied_name, closed_loop, refuse_uncovered
from psp_control.simulation.proof.machine import Machine
from psp_control.simulation.proof.proof import STARTS, Proof
from psp_control.simulation.proof.rest import NotProvedError, design, stable_rest

TIME_LIMIT = 60.0  # seconds
_MEASURING, _LONGEST_MEASURING = 0.1, 3.0  # of the time limit, and seconds: for the share
_HASTY_MEASURING = 0.1  # seconds, after Ctrl-C
_OVERRUN = 3.0  # the sample's last doubling, and a slow computer


class ProofProgress(NamedTuple):
    seconds: float
    volume: float  # of the proved cells
    starts_share: float


def prove(
    target: Target,
    law: Law | LawText | None = None,
    *,
    box: Mapping[str, tuple[float, float] | str] | None = None,
    time_limit: float | None = None,
    overrides: Overrides | None = None,
    size: int | None = None,
    case: str | None = None,
    jobs: int | None = None,
    out: str | Path | None = None,
    progress: Callable[[ProofProgress], None] | None = None,
) -> Region:
    """Prove a region of starts from which the law brings the plant to rest, as `psp prove` does.

    The certificate and the figure go to `out`, a folder or a new JSON file, or else to the run's
    folder. With neither, nothing is written. Ctrl-C returns what is proved so far.
    """
    limit = TIME_LIMIT if time_limit is None else time_limit
    if not (isinstance(limit, int | float) and 0 < limit < math.inf):
        raise InputError(f"time limit: expected a number of seconds above 0, not {limit!r}.")
    if not (jobs is None or (isinstance(jobs, int) and jobs > 0)):
        raise InputError(f"jobs: expected a whole number above 0, not {jobs!r}.")
    subject = load_subject(target, law, overrides, size, case=case)
    place = Path(out) if out is not None else subject.run.folder if subject.run else None
    if place is not None and (_is_file_name(place) or place.is_file()):
        require_new(place)
    given = checked_box(subject.problem, box)
    region = _proved(
        subject.problem, subject.law, given, limit, jobs or joblib.cpu_count(), progress
    )
    return store(region, place) if place is not None else region


def store(region: Region, place: Path) -> Region:
    """Write the certificate and the figure of a proved region, and never over earlier ones."""
    if not region.proved:
        return region
    from psp_control.experiments.figures.plots import png_bytes
    from psp_control.experiments.proof.figure import region_figure

    path = place if _is_file_name(place) else _unused(place / NAME, ".json")
    with interrupts_deferred():
        write_new(path, certificate_text(region))
    picture = _unused(path.with_suffix(""), ".png")
    write_new(picture, png_bytes(region_figure(region)))
    return replace(region, certificate=path, figure=picture)


def default_folder(problem: Problem) -> Path:
    name = re.sub(r"[^\w-]+", "-", problem.name)[:60]
    return _unused(Path("runs") / f"{name}-proof", "")


def _is_file_name(place: Path) -> bool:
    return place.suffix.lower() == ".json"


def _unused(stem: Path, ending: str) -> Path:
    marks = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
    paths = (stem.with_name(f"{stem.name}{mark}{ending}") for mark in marks)
    return next(path for path in paths if not os.path.lexists(path))


def _proved(
    problem: Problem,
    law: Law,
    box: Box,
    limit: float,
    jobs: int,
    progress: Callable[[ProofProgress], None] | None,
) -> Region:
    try:
        rest = _rest(problem, law)
        loop = closed_loop(problem, law, set(problem.state_names) - set(rest.drifting))
        machine = Machine(loop, jobs)
        point, leg = stable_rest(machine, _guess(problem, loop, rest), problem.max_time)
        box = whole_box(problem, law, loop, point, box)
        ends = np.array(list(box.values())).T
        scale = (ends[1] - ends[0]) / 2
        proof = Proof(problem, machine, ends, design(machine, point, leg, scale, problem.max_time))
        search.find_core(proof)
    except NotProvedError as error:
        return Region(problem, law, box, reason=str(error))

    machine.compile(proof.model, proof.goal())  # or the first proof would spend its time on that
    begun, measuring = time.monotonic(), min(_MEASURING * limit, _LONGEST_MEASURING)

    def watch() -> None:
        if progress:
            seconds = time.monotonic() - begun
            progress(ProofProgress(seconds, proof.cell_volume, proof.tilings[STARTS].share))

    try:
        ended = "finished" if search.grow(proof, begun + limit - measuring, watch) else "time limit"
    except KeyboardInterrupt:
        ended, measuring = "interrupted", min(measuring, _HASTY_MEASURING)
    try:
        simulated = search.simulated_volume(proof, measuring / _OVERRUN)
    except KeyboardInterrupt:
        simulated, ended = None, "interrupted"
    if not (proof.radius or proof.rounds):
        reason = "The loop is stable, but no start was shown to come to rest with a fresh memory."
        return Region(problem, law, box, reason=reason, ended=ended)
    return Region(
        problem, law, box, "", proof.volume(), simulated, ended=ended, near=rest.near, proof=proof
    )


def _rest(problem: Problem, law: Law) -> Rest:
    refuse_uncovered(problem, law)
    if not regulates(problem, law):
        closed_loop(problem, law, problem.state_names)  # which may refuse in plainer words
        if not rest_not_found(problem):
            raise InputError(
                f"{problem.source}: a proof is about coming to rest, and this task does not "
                f"regulate: {why_not(problem)}. Use psp montecarlo."
            )
    if (rest := rest_of(problem, law)) is None:
        raise NotProvedError("No rest point of the closed loop was found.")
    return rest


def _guess(problem: Problem, loop: Loop, rest: Rest) -> np.ndarray:
    states = dict(zip(problem.state_names, rest.state, strict=True))
    applied = dict(zip(map(applied_name, problem.control_names), rest.controls, strict=True))
    memory = [(rest.memory | applied).get(meaning, 0.0) for meaning in loop.memory.values()]
    return np.array([*(states[name] for name in loop.states), *memory], float)
