"""What stands in for a flight, when a law of `search` or of a stepped plant is exported."""

from dataclasses import replace

import numpy as np

from psp_control.experiments.export.notes import describe_control, describe_sampling
from psp_control.experiments.own_simulator.result import SearchResult
from psp_control.experiments.storage.subject import Subject
from psp_control.psp.errors import InputError
from psp_control.psp.formula.finiteness import Box, Finiteness
from psp_control.psp.formula.memory_bounds import MOST_SAMPLES, prove_finite_in_any_order
from psp_control.psp.formula.tokens import is_name
from psp_control.psp.law import Law
from psp_control.psp.version import VERSION
from psp_control.simulation.analysis.envelope import envelope_of
from psp_control.simulation.plants.opening import with_plant

_SWEEP_POINTS = 65


def chosen_from(found: SearchResult, size: int | None) -> SearchResult:
    """With the best law of at most `size` nodes as its law."""
    for name in found.task.outputs:
        if not is_name(name) or name in found.task.inputs:
            raise InputError(
                f"The output {name!r} cannot be named in code. Search with a name of its own, of "
                "letters, digits and _."
            )
    if size is None:
        return found
    law = found.law_of_size(size)
    return replace(found, law=law, score=next(score for own, score in found.front if own is law))


def describe_found(found: SearchResult) -> list[str]:
    return [
        "A control law that was found with a simulator of the user's own.",
        *describe_within(found.law, found.task.inputs),
        f"The search scored its law at {found.score:.9g}, with seed {found.task.seed}. "
        f"Exported by psp-control {VERSION}.",
    ]


def ranges_of(subject: Subject) -> Box:
    """Of the inputs of a law for a stepped plant: as stored, or else as its flights show."""
    law = subject.law
    try:
        stored = subject.envelope or {}
        ranges = {name: (float(stored[name][0]), float(stored[name][1])) for name in law.inputs}
    except (LookupError, TypeError, ValueError):
        ranges = {}
    if ranges and not subject.problem.wiring:
        return ranges
    box = envelope_of(with_plant(subject.problem), law).box
    return {name: box[name] for name in law.inputs}


def proof_within(law: Law, ranges: Box) -> Finiteness:
    bounds = {control.name: (control.low, control.high) for control in law.controls}
    return prove_finite_in_any_order(law.formulas, {**bounds, **ranges}, law.period)


def describe_within(law: Law, ranges: Box) -> list[str]:
    proof = proof_within(law, ranges)  # again, since a stored law may have been edited
    span = f", in any sequence of up to {MOST_SAMPLES:g} samples" if law.memory else ""
    return [
        "",
        "Inputs, in order, with the ranges outside which the law is not checked:",
        *[f"  {name}: {low:.9g} to {high:.9g}" for name, (low, high) in ranges.items()],
        f"The law is proved finite there{span}."
        if proof.status == "proved"
        else f"The law is NOT proved finite there: {proof.cause}.",
        "Controls (NaN if the formula is not finite):",
        *[f"  {describe_control(control)}" for control in law.controls],
        *(describe_sampling(law) if law.period else ["Sample period: not given."]),
        "",
    ]


def sweep_of(ranges: Box) -> dict[str, np.ndarray]:
    """Each input from the middle of its range to both ends, and back."""
    shares = (1 + np.sin(np.linspace(0, 2 * np.pi, _SWEEP_POINTS))) / 2
    return {name: low + (high - low) * shares for name, (low, high) in ranges.items()}
