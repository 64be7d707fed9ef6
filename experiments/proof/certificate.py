"""Check a certificate. Each figure of the result is computed again, and none is copied."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from psp_control.experiments.proof.case_region import CaseRegion
from psp_control.experiments.proof.certificate_file import (
    NAME,
    CaseProof,
    Certificate,
    read_certificate,
)
from psp_control.experiments.proof.region import Region
from psp_control.psp.errors import InputError
from psp_control.psp.law import Law
from psp_control.simulation.checks.proof.basin import FEWEST_SAMPLES, Basin, simulated_basin
from psp_control.simulation.checks.proof.equilibrium import Design, NotProvedError
from psp_control.simulation.checks.proof.layout import DEEPEST
from psp_control.simulation.checks.proof.loop import closed_loop
from psp_control.simulation.checks.proof.machine import Machine
from psp_control.simulation.checks.proof.proof import BOX, Proof
from psp_control.simulation.checks.proof.verify import Steps, replay
from psp_control.simulation.problem import schema
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import each_case, problem_from_text
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.problem.toml_file import read_tables

_VOLUME_TOLERANCE = 0.02  # of its sampled part, since NumPy may change its random numbers
_ROUNDING = 1e-9  # of a volume
_EQUILIBRIUM_TOLERANCE = 1e-6  # of the box's half-width
_SAMPLING_DEVIATIONS = 5.0  # by which two estimates may differ, since SciPy may change its sample
_SAMPLING_WORK = 1.0  # seconds, where a certificate does not say how large its sample was
_MISFIT = "Its numbers do not fit its problem."

_Progress = Callable[[float], None]


def check_certificate(
    path: str | Path, *, jobs: int | None = None, progress: _Progress | None = None
) -> Region:
    """Verify every step and figure of a certificate again.

    Parameters
    ----------
    path
        A certificate that `prove` wrote.
    jobs
        The cores to use, or None for all.
    progress
        Called with the share that is done.

    Returns
    -------
    Region
        It is not `proved` if a step fails.

    Examples
    --------
    >>> cart = psp.new_problem("cart.toml")
    >>> box = {"x": (-0.1, 0.1), "v": (-0.1, 0.1)}
    >>> region = psp.prove(cart, "-6*x - 6*v", box=box, time_limit=2, jobs=1, out="proof.json")
    >>> psp.check_certificate("proof.json", jobs=1).proved
    True
    """
    import joblib

    path = Path(path)
    file, unaltered = read_certificate(path)
    problem, law = _subject(file, path)
    try:
        if not unaltered:
            raise NotProvedError("It was altered after it was written.")
        parts = _rebuilt(file, problem, law, True, jobs or joblib.cpu_count(), progress)
    except NotProvedError as error:
        reason = f"The certificate is not valid. {error}"
        parts = tuple(CaseRegion(case, law, {}, reason) for case in each_case(problem).values())
    return Region(problem, law, parts, path)


def stored_region(folder: Path, problem: Problem, law: Law) -> Region | None:
    """Of the unaltered certificates for this loop, that with most cases, and then the largest.

    Its steps are not verified.
    """
    found, wanted = [], each_case(problem)
    for path in sorted(folder.glob(f"{NAME}*.json")):
        try:
            file, unaltered = read_certificate(path)
            own_problem, own_law = _subject(file, path)
            shared = [
                name
                for name, case in each_case(own_problem).items()
                if name in wanted and _loop(case, own_law) == _loop(wanted[name], law)
            ]
            if unaltered and shared:
                parts = _rebuilt(file, own_problem, own_law, False, 1, None)
                parts = tuple(part for part in parts if part.problem.case in shared)
                found.append(Region(own_problem, own_law, parts, path))
        except (InputError, NotProvedError):
            continue
    return max(found, key=lambda region: (len(region.parts), region.volume), default=None)


def _loop(problem: Problem, law: Law) -> tuple[object, ...]:
    return problem.text, problem.parameters, law.text, law.parameters


def _subject(file: Certificate, path: Path) -> tuple[Problem, Law]:
    stored, source = file.problem, str(path)
    problem = problem_from_text(stored.text, source, stored.overrides, stored.case or None)
    # The stored name is that of the problem's file, and counts only if the text has none.
    own_name = read_tables(stored.text, source, schema.ProblemFile, schema.FORMAT).name
    problem = replace(problem, name=own_name or stored.name)
    return problem, read_law(problem, file.law, file.parameters, source, printed=True)


def _rebuilt(
    file: Certificate,
    problem: Problem,
    law: Law,
    verify: bool,
    jobs: int,
    progress: _Progress | None,
) -> tuple[CaseRegion, ...]:
    cases, stored = each_case(problem), [file, *file.other_cases]
    if sorted(cases) != sorted(entry.case for entry in stored):
        raise NotProvedError("It does not hold one proof for each case that it claims.")
    if set(file.parameters) != {parameter.name for parameter in problem.free}:
        raise NotProvedError(_MISFIT)
    by_case, parts = {entry.case: entry for entry in stored}, list[CaseRegion]()

    def watch(done: float) -> None:
        if progress:
            progress((len(parts) + done) / len(cases))

    for name, case in cases.items():
        try:
            parts.append(_case_region(by_case[name], case, law, verify, jobs, watch))
        except NotProvedError as error:
            raise NotProvedError(
                f"{error} That is in the case {name}." if name else error
            ) from None
    if file.covers_starts not in (None, all(part.covers_starts for part in parts)):
        raise NotProvedError("What it says of the problem's starts is not what its flights show.")
    return tuple(parts)


def _case_region(
    file: CaseProof, problem: Problem, law: Law, verify: bool, jobs: int, progress: _Progress
) -> CaseRegion:
    proof = _empty_proof(file, problem, law, jobs)
    cells = [(str(name), np.array(codes, np.int64)) for name, codes in file.cells]
    replay(proof, Steps(file.radii, file.opening, cells), verify, progress)
    if not (proof.radius or proof.rounds):
        raise NotProvedError("It proves no start.")
    _compare_equilibrium(proof)
    volume = proof.volume()
    slack = _VOLUME_TOLERANCE * (volume - proof.cell_volume) + _ROUNDING * volume
    if abs(file.volume - volume) > slack:
        raise NotProvedError(f"It claims a volume of {file.volume:g}, and proves {volume:g}.")
    if file.starts_inside != proof.holds_starts:
        raise NotProvedError("What it says of the problem's starts is not what it proves.")
    box = {name: file.box[name] for name in proof.machine.loop.states}
    return CaseRegion(problem, law, box, proof=proof, basin=_compared_basin(file, proof))


def _compare_equilibrium(proof: Proof) -> None:
    found, stated = proof.equilibrium, proof.design.equilibrium
    for k, name in enumerate(proof.machine.loop.states):
        if not abs(found[k] - stated[k]) <= _EQUILIBRIUM_TOLERANCE * proof.model.scale[k]:
            raise NotProvedError(
                f"It claims an equilibrium at {name} = {stated[k]:.6g}, which is off by "
                f"{abs(found[k] - stated[k]):.3g}."
            )


def _compared_basin(file: CaseProof, proof: Proof) -> Basin:
    if file.samples is None:
        basin = simulated_basin(proof, _SAMPLING_WORK)
    else:
        basin = simulated_basin(proof, samples=file.samples)
    if file.simulated_volume is None:
        return basin
    # Only the part beyond the proved region is sampled. Its hits are about a Poisson count.
    per_sample = proof.tilings[BOX].patch.volume / (file.samples or FEWEST_SAMPLES)
    found = basin.volume or file.volume
    deviation = math.sqrt(per_sample * (per_sample + 2 * abs(found - file.volume)))
    if abs(file.simulated_volume - found) > _SAMPLING_DEVIATIONS * deviation:
        raise NotProvedError(
            f"It claims a simulated volume of {file.simulated_volume:g}, and simulation finds "
            f"{found:g}."
        )
    return basin


def _empty_proof(file: CaseProof, problem: Problem, law: Law, jobs: int) -> Proof:
    """The compiled code trusts its arrays' sizes, so they are all compared here."""
    misfit = NotProvedError(_MISFIT)
    if not file.box or not set(file.box) <= set(problem.state_names):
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
