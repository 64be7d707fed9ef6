"""Take out what does nothing, such as the `abs` of a positive value or a term that never shows."""

from collections.abc import Iterator

import numpy as np

from psp_control.psp.formula.nodes import Call, Const, Formula, call, constants_of, replace_at
from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.context import Context
from psp_control.psp.search.evaluator import EDIT_WORK
from psp_control.psp.search.objective import Cases, Samples
from psp_control.psp.search.sampling import sampled, samples_by_line
from psp_control.psp.search.variation.sites import sites_of

_CLOSE = 1e-3  # of a part's size: a simpler one that stays this near is worth flying
_STEADY = 0.03  # the same for a number in its place, whose error the feedback takes up
_KEEP_AN_OPERAND = ("+", "-", "min", "max", "hypot", "abs", "clip")
_SOFT_LIMITS = ("sin", "tanh", "atan")  # a small argument passes through them
_MOST_TRIED = 8
_GRAVE = 0.1  # of the cost


def without_idle_parts(context: Context, law: Candidate, cases: Cases, loss: float) -> Candidate:
    """It may cost `loss` of the merit on these cases, and none of the law's soundness."""
    evaluator, tried = context.evaluator, set[Candidate]()
    found = evaluator.measure(law, cases, watch=True)
    assert found.behaviour is not None
    bar, seen = found.means[0] + loss, found.behaviour.samples()
    while len(tried) < _MOST_TRIED:
        evaluator.work += EDIT_WORK * len(law.lines)
        options = _simpler(context, law, samples_by_line(law.program, seen))
        if (simpler := next((o for o in options if o not in tried), None)) is None:
            break
        tried.add(simpler)
        harmless = evaluator.measure(simpler, cases).means[0] <= bar
        if harmless and _is_as_sound(context, simpler, law, cases.stride):
            law = simpler
    return law


def _is_as_sound(context: Context, simpler: Candidate, law: Candidate, stride: int) -> bool:
    """A part may be idle in every case, and yet be what keeps a grave handicap away."""
    found = context.evaluator.inspect(simpler, stride=stride)
    if found.fault or found.handicap < _GRAVE:
        return not found.fault
    return found.handicap < context.evaluator.inspect(law, stride=stride).handicap + _GRAVE


def _simpler(context: Context, law: Candidate, samples: list[Samples]) -> Iterator[Candidate]:
    first = len(law.terms)
    for line in [*range(first), *(first + output for output in context.evolving)]:
        for _, path, node in sites_of(law, line):
            for stand_in in _stand_ins(node, samples[line]):
                simpler = law.with_line(line, replace_at(law.lines[line], path, stand_in))
                if (simpler := simpler.simplified()).size < law.size:
                    yield simpler


def _stand_ins(node: Formula, samples: Samples) -> Iterator[Formula]:
    if not isinstance(node, Call):
        return
    values = sampled(node, samples)
    reach, usual = np.max(abs(values)), Const(float(np.median(values)))
    if np.ptp(values) <= _STEADY * reach and np.isfinite(constants_of(usual)).all():
        yield usual
    if (
        node.op in _SOFT_LIMITS
        and np.max(abs(sampled(node.args[0], samples) - values)) <= _STEADY * reach
    ):
        yield node.args[0]
    kept = list(node.args[1:] if node.op == "where" else node.args * (node.op in _KEEP_AN_OPERAND))
    kept += [call("neg", node.args[-1])] * (node.op in ("-", "abs"))
    kept += [node.args[0]] * (node.op in ("lag", "notch"))
    kept += [call("abs", side) for side in node.args] * (node.op == "hypot")
    yield from (k for k in kept if np.max(abs(sampled(k, samples) - values)) <= _CLOSE * reach)
