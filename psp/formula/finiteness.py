"""Prove that formulas are finite everywhere in a box, or find a point where they are not.

One pass of interval arithmetic settles most formulas. An operation that it leaves in doubt gets a
branch and bound of its own, over the inputs that it reads. Only enclosures prove, and points only
refute. Every part must be finite: tanh(1/x) is refuted at 0, though doubles give 1 there. But a
part in a branch of `where` counts only at the points that take that branch.
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Literal, NamedTuple

import numpy as np

from psp_control.psp.formula.doubt import Doubt, Fault
from psp_control.psp.formula.guards import Step, Unreachable, narrow_to
from psp_control.psp.formula.interval_math import MayNotBeFinite, hull
from psp_control.psp.formula.jumps import Jump, find_jumps
from psp_control.psp.formula.nodes import Formula
from psp_control.psp.formula.tape import Box, Tape

__all__ = ["DEFAULT_EFFORT", "Box", "Finiteness", "Jump", "faults_in", "find_jumps", "prove_finite"]

DEFAULT_EFFORT = 1000  # boxes: under a second, even if each needs all of a 60-node formula


class Finiteness(NamedTuple):
    status: Literal["proved", "refuted", "unknown"]
    witness: dict[str, float] | None  # if refuted, a point that is at the fault, to rounding
    part: Formula | None  # the operation at fault, or in doubt
    cause: str
    guards: tuple[Formula, ...] = ()  # the conditions that lead into the branch of `part`


def prove_finite(formulas: Sequence[Formula], box: Box, effort: int = DEFAULT_EFFORT) -> Finiteness:
    """`box` has a range for every name. `effort` counts boxes, so the answer is reproducible."""
    verdict = Finiteness("proved", None, None, "every part of it is finite over the whole range")
    for finding in _Proof(effort, shared=True).findings(formulas, box):
        if finding.status == "refuted":
            return finding
        verdict = finding if verdict.status == "proved" else verdict
    return verdict


def faults_in(formulas: Sequence[Formula], box: Box, effort: int) -> list[Finiteness]:
    """Each part that is refuted though its operands are finite, with this `effort` for each."""
    findings = _Proof(effort, shared=False).findings(formulas, box)
    return [finding for finding in findings if finding.status == "refuted"]


class _Proof:
    """Bound each step in turn. One that stays without bounds gives a finding."""

    def __init__(self, effort: int, shared: bool) -> None:
        self.effort, self.shared = effort, shared

    def findings(self, formulas: Sequence[Formula], box: Box) -> Iterator[Finiteness]:
        tape = Tape(box)
        slots = [tape.record(formula) for formula in formulas]
        for slot, (number, _) in tape.bounds.items():
            if not math.isfinite(number):
                yield Finiteness(
                    "refuted", tape.centre(), tape.formulas[slot], f"it holds {number}"
                )
                return
        yield from self._bound(tape, slots)

    def _bound(self, tape: Tape, slots: Sequence[int]) -> Iterator[Finiteness]:
        for slot, step in tape.steps.trunk(slots):
            if step.op == "where":
                yield from self._switch(tape, slot, step)
            elif all(arg in tape.bounds for arg in step.args):
                try:
                    tape.steps.enclose([(slot, step)], tape.bounds)
                except MayNotBeFinite:
                    yield from self._settle(Doubt(tape, slot))

    def _switch(self, tape: Tape, slot: int, step: Step) -> Iterator[Finiteness]:
        if step.args[0] not in tape.bounds:
            return
        values, all_bounded = [], True
        for inside, branch in tape.branches(step):
            try:
                yield from self._bound(inside, [branch])
            except Unreachable:
                continue
            all_bounded &= branch in inside.bounds
            values.append(inside.bounds.get(branch, (0.0, 0.0)))
        if not values:
            raise Unreachable
        if all_bounded:
            narrow_to(tape.bounds, slot, reduce(hull, values))

    def _settle(self, doubt: Doubt) -> Iterator[Finiteness]:
        tape, part = doubt.tape, doubt.tape.formulas[doubt.slot]
        try:
            with np.errstate(all="ignore"):
                enclosure = doubt.settle(self.effort)
        except Fault as fault:
            witness = doubt.part.named(fault.point)
            yield Finiteness("refuted", witness, part, fault.cause, tape.guard_formulas())
            return
        finally:
            self.effort -= doubt.boxes * self.shared
        if enclosure is None:
            yield Finiteness("unknown", None, part, doubt.worry(), tape.guard_formulas())
        else:
            tape.bounds[doubt.slot] = enclosure
