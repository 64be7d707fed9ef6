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
from psp_control.experiments.proof.case_region import CaseRegion
from psp_control.experiments.proof.certificate_file import NAME, certificate_text
from psp_control.experiments.proof.equilibrium import loop_and_guess
from psp_control.experiments.proof.region import Region
from psp_control.experiments.storage.subject import Target, load_subject
from psp_control.psp.errors import InputError
from psp_control.psp.interrupts import interrupts_deferred
from psp_control.psp.law import Law
from psp_control.psp.storage import require_new, write_new
from psp_control.simulation.checks.proof import search
from psp_control.simulation.checks.proof.basin import UNMEASURED, Basin, simulated_basin
from psp_control.simulation.checks.proof.equilibrium import (
    NotProvedError,
    design,
    stable_equilibrium,
)
from psp_control.simulation.checks.proof.machine import Machine
from psp_control.simulation.checks.proof.proof import STARTS, Proof
from psp_control.simulation.problem.laws import LawText
from psp_control.simulation.problem.loading import Overrides, each_case
from psp_control.simulation.problem.model import Problem

TIME_LIMIT = 60.0  # seconds
_MEASURING, _LONGEST_MEASURING = 0.1, 3.0  # of the time limit, and seconds: for the share
_HASTY_MEASURING = 0.1  # seconds, after Ctrl-C
_OVERRUN = 3.0  # the sample's last doubling, and a slow computer
_ENDINGS = ("finished", "time limit", "interrupted")  # of several cases, the last of these counts


class ProofProgress(NamedTuple):
    seconds: float
    volume: float  # of the proved cells
    starts_share: float
    case: str = ""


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
    """Prove a region of starts from which the law brings the plant to rest.

    Parameters
    ----------
    target
        A `Run`, the path of a run folder or of an exported JSON law, or a problem with `law`.
    law
        A `Law`, a formula, a line for each term and control, or a system of python-control.
    box
        The range of each state in which to look. By default it is derived from flights.
    time_limit
        Seconds, which the cases share.
    overrides
        Values of parameters, requirements or the period, by name.
    size
        Take the run's best law of at most this many nodes.
    case
        Take only this one of the problem's cases.
    jobs
        The cores to use, or None for all.
    out
        A folder or a new JSON file, for the certificate and the figure. By default that is the
        run's folder, and without one nothing is written.
    progress
        Called as the proof advances.

    Returns
    -------
    Region
        Whether it is `proved`, and what it `contains`. Ctrl-C returns what is proved so far.

    Examples
    --------
    >>> cart = psp.new_problem("cart.toml")
    >>> box = {"x": (-0.1, 0.1), "v": (-0.1, 0.1)}
    >>> region = psp.prove(cart, "-6*x - 6*v", box=box, time_limit=2, jobs=1, out="proof.json")
    >>> region.proved
    True
    """
    limit = TIME_LIMIT if time_limit is None else time_limit
    if not (isinstance(limit, int | float) and 0 < limit < math.inf):
        raise InputError(f"time limit: expected a number of seconds above 0, not {limit!r}.")
    if not (jobs is None or (isinstance(jobs, int) and jobs > 0)):
        raise InputError(f"jobs: expected a whole number above 0, not {jobs!r}.")
    subject = load_subject(target, law, overrides, size, case=case, flies=False)
    subject.problem.require_equations("the proof of a region")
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
    # All cores come first, so that a refusal comes at once and Ctrl-C leaves no case without one.
    parts = [_core(case, law, box, jobs) for case in each_case(problem).values()]
    growing = [(number, part.proof) for number, part in enumerate(parts) if part.proof]
    if not growing:
        return Region(problem, law, tuple(parts))
    first = growing[0][1]
    first.machine.compile(first.model, first.goal())  # or the first proof would spend its time so
    begun, ended = time.monotonic(), "finished"
    measuring = min(_MEASURING * limit, _LONGEST_MEASURING) / len(growing)
    for done, (number, proof) in enumerate(growing):
        part = parts[number]

        def watch(proof: Proof = proof, case: str = part.problem.case) -> None:
            if progress:
                seconds, share = time.monotonic() - begun, proof.tilings[STARTS].share
                progress(ProofProgress(seconds, proof.cell_volume, share, case))

        if ended == "interrupted":
            basin, ending = _grown(proof, 0.0, min(measuring, _HASTY_MEASURING), watch)
        else:
            seconds = (begun + limit - time.monotonic()) / (len(growing) - done)
            basin, ending = _grown(proof, seconds, measuring, watch)
        ended = max(ended, ending, key=_ENDINGS.index)
        if proof.radius or proof.rounds:
            parts[number] = replace(part, basin=basin)
        else:
            reason = "The loop is stable, but no start was shown to converge with a fresh memory."
            parts[number] = replace(part, proof=None, reason=reason)
    return Region(problem, law, tuple(parts), ended=ended)


def _core(problem: Problem, law: Law, box: Box, jobs: int) -> CaseRegion:
    try:
        loop, guess = loop_and_guess(problem, law)
        machine = Machine(loop, jobs)
        point, leg = stable_equilibrium(machine, guess, problem.max_time)
        box = whole_box(problem, law, loop, point, box)
        ends = np.array(list(box.values())).T
        scale = (ends[1] - ends[0]) / 2
        proof = Proof(problem, machine, ends, design(machine, point, leg, scale, problem.max_time))
        search.find_core(proof)
    except NotProvedError as error:
        return CaseRegion(problem, law, box, reason=str(error))
    return CaseRegion(problem, law, box, proof=proof)


def _grown(
    proof: Proof, seconds: float, measuring: float, watch: Callable[[], None]
) -> tuple[Basin, str]:
    """Grow the proof, and then measure it, within `seconds`. Also returns how that ended."""
    try:
        finished = search.grow(proof, time.monotonic() + seconds - measuring, watch)
        ended = "finished" if finished else "time limit"
    except KeyboardInterrupt:
        ended, measuring = "interrupted", min(measuring, _HASTY_MEASURING)
    try:
        return simulated_basin(proof, measuring / _OVERRUN), ended
    except KeyboardInterrupt:
        return UNMEASURED, "interrupted"
