"""Where in its envelope a law is not finite, and where its command jumps."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.finiteness import (
    Box,
    Finiteness,
    Jump,
    faults_in,
    find_jumps,
    prove_finite,
)
from psp_control.psp.formula.memory import opened
from psp_control.psp.formula.nodes import Call, Formula, names, walk
from psp_control.psp.formula.printer import to_text
from psp_control.psp.formula.tape import narrow
from psp_control.psp.law import Law
from psp_control.simulation.analysis.chatter import Chatter
from psp_control.simulation.analysis.envelope import Envelope
from psp_control.simulation.checks.check import Check, listed, point_text
from psp_control.simulation.problem.model import Problem

_MOST_LISTED = 4  # singularities or jumps that are spelt out
_LISTING_EFFORT = 30  # boxes, for each further singularity; the list is no part of the proof
_ROUNDING = 1e-12  # of an input's range; nearer to 0 than this is shown as 0


@dataclass(frozen=True)
class Proof:
    """Of finiteness, over the envelope and over the range that flights or tolerances reach."""

    envelope: Envelope
    in_envelope: Finiteness
    in_reach: Finiteness
    singularities: list[Finiteness]  # one for each faulty part that was found, the gravest first


def proof_of(problem: Problem, law: Law, envelope: Envelope) -> Proof:
    in_envelope = in_reach = prove_finite(opened(law.formulas), envelope.box)
    if in_envelope.status != "proved" or _left_by_flights(envelope):
        in_reach = prove_finite(opened(law.formulas), envelope.reached)
    found: list[Finiteness] = []
    if in_reach.status == "refuted":
        found += _faults(law, _within_tolerances(problem, envelope.reached))
        found += [in_reach, *_faults(law, envelope.reached)]
    if in_envelope.status == "refuted":
        found += [in_envelope, *_faults(law, envelope.box)]
    inside = (fault for fault in found if _contains(envelope.box, fault.witness or {}))
    by_part: dict[Formula | None, Finiteness] = {}
    for fault in found:
        by_part.setdefault(fault.part, fault)
    return Proof(envelope, next(inside, in_envelope), in_reach, list(by_part.values()))


def _faults(law: Law, box: Box) -> list[Finiteness]:
    """A proof stops at the first fault, so each part that may have one is tried by itself."""
    return faults_in(opened(law.formulas), box, _LISTING_EFFORT)


def _within_tolerances(problem: Problem, reached: Box) -> Box:
    """Where every successful flight ends."""
    box = dict(reached)
    for target in problem.phases[-1].targets:
        if target.name in box:
            edges = (target.low - target.tolerance, target.high + target.tolerance)
            low, high = (min(max(x, box[target.name][0]), box[target.name][1]) for x in edges)
            box[target.name] = low, high
    return box


def finiteness_check(proof: Proof) -> Check:
    title = "Finite"
    if proof.singularities:
        return _singular(title, proof)
    if doubt := next(
        (f for f in (proof.in_envelope, proof.in_reach) if f.status != "proved"), None
    ):
        text = f"Not proved finite: {doubt.cause}."
        if proof.in_reach.status == "proved":
            text += " It is proved over the range that flights and tolerances reach."
        return Check(title, "caution", text, "it could not be proved finite")
    text = "Proved finite over the whole envelope, by interval arithmetic."
    if left := _left_by_flights(proof.envelope):
        text += f" The flights leave it in {listed(left)}, and the proof covers them too."
    return Check(title, "pass", text)


def _singular(title: str, proof: Proof) -> Check:
    where, *others = dict.fromkeys(place_of(f.part, f.witness) for f in proof.singularities)
    reached = proof.in_reach.status == "refuted"
    side = "inside" if reached else "in the envelope, beyond"
    text = f"Not finite {where}: {proof.singularities[0].cause}. "
    onset = _onset(proof.singularities[0], proof.envelope.reached)
    if onset != where:
        text += f"Towards there, it stops being finite {onset}. "
    text += f"That is {side} the range that flights or tolerances reach."
    if others:
        text += f" It is also singular {_first_few(others)}."
    return Check(title, "fail" if reached else "caution", text, f"it is singular {onset}")


def _onset(fault: Finiteness, reached: Box) -> str:
    """Where it begins, seen from the flights. A witness may lie deep in a region of faults."""
    part, witness = fault.part, fault.witness
    assert part is not None and witness is not None

    def is_finite(point: Sequence[float]) -> bool:
        return math.isfinite(evaluate(part, dict(zip(witness, point, strict=True))))

    middle, faulty = [sum(reached[name]) / 2 for name in witness], list(witness.values())
    is_pole = isinstance(part, Call) and part.op in ("/", "tan")
    if is_pole or fault.guards or is_finite(faulty) or not is_finite(middle):
        return place_of(part, witness)
    edge = dict(zip(witness, narrow(middle, faulty, is_finite)[1], strict=True))
    return place_of(part, _rounded(edge, reached))


def _first_few(texts: list[str]) -> str:
    more = [f"and {len(texts) - _MOST_LISTED} more"] if len(texts) > _MOST_LISTED else []
    return "; ".join(texts[:_MOST_LISTED] + more)


def place_of(part: Formula | None, point: Mapping[str, float] | None) -> str:
    deciding = deciding_point(part, point)
    return f"at {point_text(deciding)}" if deciding else "everywhere"


def deciding_point(part: Formula | None, point: Mapping[str, float] | None) -> dict[str, float]:
    """Only those inputs of `point` on which the fault of `part` depends."""
    if part is None or point is None:
        return {}
    divisor = names(part.args[1]) if isinstance(part, Call) and part.op == "/" else []
    return {name: value for name, value in point.items() if name in (divisor or names(part))}


def jumps_of(law: Law, envelope: Envelope) -> list[Jump]:
    """Without the branch cuts of atan2 that only turn a wrapped angle by a whole turn."""
    jumps: dict[tuple[Formula, str], Jump] = {}
    turns = [c.wrap and math.isclose(c.high - c.low, math.tau) for c in law.controls]
    for formula, whole_turn in zip_longest(opened(law.formulas), turns):
        reached = [jump for jump in find_jumps([formula], envelope.reached) if jump.where]
        for jump in reached + find_jumps([formula], envelope.box):
            if not (jump.kind == "cut" and whole_turn and _only_added(formula, jump.part)):
                tidy = jump._replace(where=jump.where and _rounded(jump.where, envelope.box))
                jumps.setdefault((jump.part, jump.kind), tidy)
    return list(jumps.values())


def _rounded(point: Mapping[str, float], box: Box) -> dict[str, float]:
    widths = {name: high - low for name, (low, high) in box.items()}
    return {name: x if abs(x) > _ROUNDING * widths[name] else 0.0 for name, x in point.items()}


def jumps_check(jumps: list[Jump], chatters: Sequence[Chatter] = ()) -> Check:
    if not jumps:
        return Check(
            "Jumps", "pass", "No switch, sign, floor or atan2 makes it jump in the envelope."
        )
    text = f"In the envelope, {_first_few(list(map(_jump_text, jumps)))}."
    if not chatters:
        return Check("Jumps", "measured", text)
    for part, time, crossings, disturbed in chatters:
        flight = "A disturbed flight" if disturbed else "The undisturbed flight"
        text += f" {flight} chatters across {_border(part)} from t = {time:.4g}: {crossings} times."
    text += " Give the switch hysteresis, or blend its two sides."
    return Check("Jumps", "caution", text, f"it chatters across {_border(chatters[0].part)}")


def _jump_text(jump: Jump) -> str:
    size = f" by as much as {jump.size:.3g}" if jump.size and jump.kind != "switch" else ""
    text = jump.cause.replace("jumps", f"jumps{size}", 1)
    return f"{text} (such as {place_of(jump.part, jump.where)})" if jump.where else text


def _border(part: Formula) -> str:
    if isinstance(part, Call) and part.op == "where":
        return f"the switch on {to_text(part.args[0])}"
    return to_text(part)


def _only_added(formula: Formula, part: Formula) -> bool:
    """Whether `part` reaches the result through sums and signs alone."""
    if formula == part or not isinstance(formula, Call):
        return True
    if formula.op in ("+", "-", "neg"):
        return all(_only_added(arg, part) for arg in formula.args)
    return all(node != part for _, node in walk(formula))


def _contains(box: Box, point: Mapping[str, float]) -> bool:
    return all(box[name][0] <= value <= box[name][1] for name, value in point.items())


def _left_by_flights(envelope: Envelope) -> list[str]:
    """The inputs whose range the problem file has narrowed that far."""
    return [
        name
        for name, (low, high) in envelope.reached.items()
        if low < envelope.box[name][0] or high > envelope.box[name][1]
    ]
