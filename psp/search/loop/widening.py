"""The rounds in which the islands tune wide laws and thin them, before the edits take over."""

from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.parser import parse
from psp_control.psp.formula.printer import to_text
from psp_control.psp.search.candidate import Candidate, Entry
from psp_control.psp.search.evaluator import JUDGING_SEED, Evaluator
from psp_control.psp.search.loop.front import front_of
from psp_control.psp.search.loop.state import Map, Population, State, Widening, WideSum
from psp_control.psp.search.objective import Cases, Objective
from psp_control.psp.search.plan import Plan
from psp_control.psp.search.terms import with_repeats_named
from psp_control.psp.search.wide.first import first_row, first_terms
from psp_control.psp.search.wide.polynomial import factored
from psp_control.psp.search.wide.thinning import thinned
from psp_control.psp.search.wide.tuning import WideLaw

WIDE = "wide"  # the name of this start
_JUDGING_CASES = 256
_STRICTNESS = 3.0  # a wide law has gains to spare, so it is asked to succeed from the start
_HANDED_ON = 4  # laws of different sizes, beside the best
_LATE = 2.5  # times the limit on size, below which laws fly at the shortest step
_MOST_STAGES = 24
# In the loss, which is a logarithm. Thinning ends at about twice the wide law's cost, and once a
# law fits the limit on size, at a seventh more than the best that does.
_COLLAPSE, _BEARABLE = 0.7, 0.13
_NODE_LOSS = 0.0005  # so that of two lines of thinning, the further one may be a little worse


class _Stage(NamedTuple):
    step: float  # the first of CMA-ES, in units
    cases: int
    work: float
    sparse: float = 1.0  # a factor on the charge for gains


_WIDE = (_Stage(0.1, 4, 1.5), _Stage(0.05, 8, 1.5))
_THIN = _Stage(0.04, 16, 0.6, 0.3)


class _Task(NamedTuple):
    objective: Objective
    plan: Plan
    round: int
    number: int
    widening: Widening
    cases: float


def advance(objective: Objective, plan: Plan, state: State, spread: Map, cases: float) -> State:
    widening = state.widening or Widening(signals=[to_text(s.formula) for s in objective.signals])
    lines = max(2, plan.islands // 2) if widening.stage else max(2, plan.islands)
    tasks = [
        _Task(objective, plan, state.round, number, widening, cases / lines)
        for number in range(lines)
    ]
    sums, works, counts = zip(*spread(_run, tasks), strict=True)
    ranked = sorted(
        sums, key=lambda own: own.loss + _NODE_LOSS * own.entry.size * (widening.stage > 1)
    )
    kept = ranked[: len(ranked) // 2]  # the worse half makes room for copies of the better
    wide = min(filter(None, [widening.wide, *sums]), key=lambda own: own.loss)
    ladder = front_of([*widening.ladder, *(own.entry for own in sums)])
    best, stage = kept[0], widening.stage + 1
    fitting = [entry for entry in ladder if entry.size <= plan.constraints.max_size]
    bar = fitting[-1].score + _BEARABLE if fitting else wide.loss + _COLLAPSE
    done = stage > len(_WIDE) and (best.loss > bar or len(best.terms) < 3 or stage >= _MOST_STAGES)
    changes = {"stage": stage, "sums": kept, "wide": wide, "ladder": ladder, "done": done}
    state = state.model_copy(
        update={
            "widening": widening.model_copy(update=changes),
            "work": state.work + sum(works),
            "cases": state.cases + sum(counts),
        }
    )
    if not (done and fitting):
        return state
    # A new leader takes up the best and the shortest, and the old one becomes its first rival.
    shortest = [entry for entry in fitting[:-1] if entry.score <= bar][:_HANDED_ON]
    populations = [Population(), *state.populations]
    return state.model_copy(
        update={"inherited": [fitting[-1], *shortest[::-1]], "populations": populations}
    )


def _run(task: _Task) -> tuple[WideSum, float, int]:
    objective, widening = task.objective, task.widening
    evaluator = Evaluator(objective, cases=task.cases)
    context = task.plan.context(evaluator, task.round, task.number)
    signals = list(map(parse, widening.signals))
    # Constants overfit a long step, so the last stages fly at the shortest.
    late = widening.sums and widening.sums[0].entry.size < _LATE * task.plan.constraints.max_size
    stride = objective.strides[-1 if late and widening.stage >= len(_WIDE) else 0]
    fidelity = Cases(JUDGING_SEED, _JUDGING_CASES, stride, strictness=_STRICTNESS)
    with np.errstate(all="ignore"):
        if widening.stage == 0:
            law = WideLaw(context, signals, first_terms(context, task.number), fidelity)
            samples = objective.first_samples()[0]
            row = first_row(law, task.number)
        else:
            parent = widening.sums[task.number % len(widening.sums)]
            law, row = WideLaw(context, signals, parent.terms, fidelity), np.array(parent.row)
            samples = law.samples(row)
        if widening.stage >= len(_WIDE):
            terms, row = thinned(law, row, samples)
            law = WideLaw(context, signals, terms, fidelity)
        stage = (*_WIDE, _THIN)[min(widening.stage, len(_WIDE))]
        tuned = law.tuned(row, law.units(samples), *stage)
        before, after = law.losses(np.array([row, tuned]), law.fidelity)
        row, loss = (tuned, after) if after <= before else (row, before)
    found = WideSum(terms=law.terms, row=row.tolist(), loss=loss, entry=_entry(law, row, loss))
    return found, evaluator.work, evaluator.cases


def _entry(law: WideLaw, row: np.ndarray, loss: float) -> Entry:
    """Its score is the loss."""
    count, limits = len(law.terms), law.context.constraints
    lines = factored(
        law.signals, law.terms, row[:count].tolist(), len(law.context.objective.outputs)
    )
    written = Candidate.of(lines, row[count:].tolist()).simplified()
    written = written._replace(program=with_repeats_named(written.program, limits.term_names))
    texts = tuple(map(to_text, written.lines))
    return Entry(
        texts,
        written.free,
        written.size,
        loss,
        terms=written.terms,
        start=WIDE,
    )
