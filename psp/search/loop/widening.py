"""The rounds in which the islands tune wide laws and thin them, before the edits take over."""

import math
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.parser import parse
from psp_control.psp.formula.printer import to_text
from psp_control.psp.search.candidate import Candidate, Entry
from psp_control.psp.search.evaluator import JUDGING_SEED, Evaluator
from psp_control.psp.search.finishing.certify import score_exactly
from psp_control.psp.search.loop.front import front_of, offered, with_entries
from psp_control.psp.search.loop.population import Breeding
from psp_control.psp.search.loop.state import Map, Population, SearchState, Widening, WideSum
from psp_control.psp.search.objective import Cases, Objective, Variant
from psp_control.psp.search.plan import Plan
from psp_control.psp.search.terms import with_repeats_named
from psp_control.psp.search.wide.first import first_row, first_terms
from psp_control.psp.search.wide.growing import grown
from psp_control.psp.search.wide.polynomial import factored, with_used_signals
from psp_control.psp.search.wide.thinning import thinned, within_memory
from psp_control.psp.search.wide.tuning import WideLaw, affordable

WIDE = "wide"  # the name of this start
_JUDGING_CASES = 256
_HANDED_ON = 4  # laws of different sizes, beside the best
_JUDGED_AGAIN = 3  # of the best laws from before
_LATE = 2.5  # times the limit on size, below which laws fly at the shortest step
_MOST_STAGES = 26
_CLOSE, _RARELY, _ROOM_FOR_EDITS = 4, 0.01, 1.2  # immaterial shares; of the cases; of the nodes
_MOST_ROOM = 3  # times a default limit on size
# In the loss, which is a logarithm. Thinning ends at about twice the wide law's cost, and once a
# law fits the limit on size, at so many immaterial shares more than the best that does.
_COLLAPSE, _BEARABLE, _LEAST_STEP = 0.7, 20, 1e-3
_NODE_LOSS = 0.0005  # so that of two lines of thinning, the further one may be a little worse


class _Stage(NamedTuple):
    step: float  # the first of CMA-ES, in units
    cases: int
    work: float
    sparse: float  # a factor on the charge for gains
    strictness: float  # a mild one leaves the basins open, and a wide law can meet a firm one
    variant: Variant


_WIDE = (
    _Stage(0.15, 4, 0.9, 1.0, 0.3, Variant.AT_THE_GOAL),
    _Stage(0.06, 8, 1.2, 1.0, 1.0, Variant.AT_THE_GOAL),
)
_THIN = _Stage(0.04, 16, 0.6, 0.3, 3.0, Variant.WIDER)


class _Task(NamedTuple):
    objective: Objective
    plan: Plan
    round: int
    number: int
    widening: Widening
    cases: float


def advance(
    objective: Objective, plan: Plan, state: SearchState, spread: Map, cases: float
) -> SearchState:
    widening = state.widening or Widening(signals=[to_text(s.formula) for s in objective.signals])
    # Twice as many lines as islands, and half of them go on, until half as many are left.
    lines = max(2, 2 * plan.islands >> min(widening.stage, len(_WIDE)))
    tasks = [
        _Task(objective, plan, state.round, number, widening, cases / lines)
        for number in range(lines)
    ]
    sums, works, counts = zip(*spread(_run, tasks), strict=True)
    node_loss = _NODE_LOSS * (widening.stage >= len(_WIDE))
    ranked = sorted(sums, key=lambda own: own.loss + node_loss * own.entry.size)
    kept = ranked[: len(ranked) // 2]  # the worse half makes room for copies of the better
    allowed = sums if widening.stage else []  # the first may have too much memory
    wide = min(filter(None, [widening.wide, *allowed]), key=lambda own: own.loss, default=None)
    ladder = front_of([*widening.ladder, *(own.entry for own in allowed)])
    best, stage = kept[0], widening.stage + 1
    fitting = [entry.score for entry in ladder if entry.size <= plan.constraints.max_size]
    bar = min(
        [(wide or best).loss + _COLLAPSE, *(x + _bearable(objective, _BEARABLE) for x in fitting)]
    )
    done = stage > len(_WIDE) and (best.loss > bar or len(best.terms) < 3 or stage >= _MOST_STAGES)
    changes = {"stage": stage, "sums": kept, "wide": wide, "ladder": ladder, "done": done}
    state = state.model_copy(
        update={
            "widening": widening.model_copy(update=changes),
            "work": state.work + sum(works),
            "cases": state.cases + sum(counts),
        }
    )
    return _handed_on(objective, plan, state) if done else state


def _bearable(objective: Objective, shares: float) -> float:
    return shares * max(objective.ranking.immaterial, _LEAST_STEP)


def _handed_on(objective: Objective, plan: Plan, state: SearchState) -> SearchState:
    """A new leader takes up the best and the shortest, and the old one becomes its first rival."""
    widening = state.widening
    assert widening and widening.wide
    limits, ladder, wide = plan.constraints, widening.ladder, widening.wide

    def shortest_within(shares: float) -> Entry:
        return next(
            (e for e in ladder if e.score <= wide.loss + _bearable(objective, shares)), wide.entry
        )

    state, shown = _judged_again(
        objective.guided_by(wide.entry.candidate()), plan, state, shortest_within(_CLOSE)
    )
    most = limits.max_size
    if limits.may_grow:  # success ranks above size
        most = min(max(most, shortest_within(_BEARABLE).size), _MOST_ROOM * most)
    if limits.is_default and shown.failing < _RARELY:  # then it shows how much a law needs
        most = min(most, math.ceil(_ROOM_FOR_EDITS * shown.size))
    fitting = [entry for entry in ladder if entry.size <= most]
    near = [
        e for e in fitting[:-1] if e.score <= fitting[-1].score + _bearable(objective, _BEARABLE)
    ]
    changes = {
        "widening": widening.model_copy(update={"max_size": most}),
        "inherited": [*fitting[-1:], *near[:_HANDED_ON][::-1]],
        "populations": [Population()] * bool(fitting) + state.populations,
    }
    return state.model_copy(update=changes)


def _judged_again(
    objective: Objective, plan: Plan, state: SearchState, thin: Entry
) -> tuple[SearchState, Entry]:
    """The leader and the best laws from before, on the wider cases that now count. And `thin`."""
    evaluator = Evaluator(objective)
    context = plan.context(evaluator, state.round, 0)
    with np.errstate(all="ignore"):
        laws = offered(state)[-_JUDGED_AGAIN:]
        entries = [score_exactly(context, e.candidate())._replace(start=e.start) for e in laws]
        thin = score_exactly(context, thin.candidate())
        leaders = [Breeding(context, plan, own, state.reference) for own in state.populations[:1]]
        for leader in leaders:
            leader.score_again()
    changes = {
        "front": [],
        "unsound": [],
        "records": [],
        "populations": [own.population().model_copy(update={"score": None}) for own in leaders],
        "work": state.work + evaluator.work,
        "cases": state.cases + evaluator.cases,
    }
    return with_entries(state.model_copy(update=changes), entries), thin


def _run(task: _Task) -> tuple[WideSum, float, int]:
    objective, widening = task.objective, task.widening
    evaluator = Evaluator(objective, cases=task.cases)
    context = task.plan.context(evaluator, task.round, task.number)
    signals = list(map(parse, widening.signals))
    limits, exact = task.plan.constraints, objective.strides[-1]
    late = widening.stage >= len(_WIDE) and widening.sums[0].entry.size < _LATE * limits.max_size
    # Constants overfit a long step. A filter or an oscillation even means something else there.
    timed = limits.memory or any(signal.name == "t" for signal in objective.inputs)
    stride = exact if late or timed else objective.strides[0]
    stage = (*_WIDE, _THIN)[min(widening.stage, len(_WIDE))]
    many = affordable(objective, _JUDGING_CASES)
    fidelity = Cases(JUDGING_SEED, many, stride, strictness=stage.strictness, variant=stage.variant)
    with np.errstate(all="ignore"):
        if widening.stage == 0:
            law = WideLaw(context, signals, first_terms(context, task.number), fidelity)
            samples = objective.first_samples()[0]
            row = first_row(law, task.number)
        else:
            parent = widening.sums[task.number % len(widening.sums)]
            law = WideLaw(context, [*signals, *map(parse, parent.parts)], parent.terms, fidelity)
            law, row = within_memory(law, np.array(parent.row))
            samples = law.samples(row)
        if widening.stage >= len(_WIDE):
            law, row = thinned(law, row, samples)
            # One line in two grows: at every other stage, or for as long as laws get better.
            gaining = widening.wide == widening.sums[0]
            if task.number % 2 and (gaining or widening.stage % 2) and law.terms:
                law, row = grown(law, row, samples)
        units = law.tamed(row, law.units(samples), stage.step)
        tuned = law.tuned(row, units, *stage[:4])
        # After the first stage all losses are alike, so that those of any two can be compared.
        judged = _THIN if widening.stage else stage
        common = law.fidelity._replace(
            stride=exact, strictness=judged.strictness, variant=judged.variant
        )
        before, after = law.losses(np.array([row, tuned]), common)
        row, loss = (tuned, after) if after <= before else (row, before)
    return summed(law, row, loss, len(signals)), evaluator.work, evaluator.cases


def summed(law: WideLaw, row: np.ndarray, loss: float, base_signals: int) -> WideSum:
    terms, parts = with_used_signals(law.signals, law.terms, base_signals)
    entry = _entry(law, row, loss)
    return WideSum(
        terms=terms, row=row.tolist(), loss=loss, entry=entry, parts=[*map(to_text, parts)]
    )


def _entry(law: WideLaw, row: np.ndarray, loss: float) -> Entry:
    """Its score is the loss."""
    count, limits = len(law.terms), law.context.constraints
    lines = factored(law.signals, law.terms, row[:count].tolist(), law.context.objective.outputs)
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
