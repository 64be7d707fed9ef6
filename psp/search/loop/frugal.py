"""Wide, then thin, where every case is dear. A round is one stage of one line, on all the cores.

A few lines start, and the best goes on. It is tuned for as long as it gains, and grown when it does
not. A copy is thinned beside it, so that there is a short law whenever the search is stopped.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.nodes import Const
from psp_control.psp.formula.parser import parse
from psp_control.psp.formula.printer import to_text
from psp_control.psp.formula.program import Program
from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.context import Context
from psp_control.psp.search.evaluator import JUDGING_SEED, Evaluator, Prepared
from psp_control.psp.search.finishing.certify import certify, score_exactly
from psp_control.psp.search.loop.front import chosen, front_of, with_entries
from psp_control.psp.search.loop.state import Map, Population, SearchState, Widening, WideSum
from psp_control.psp.search.loop.widening import WIDE, summed
from psp_control.psp.search.objective import Cases, Measurement, Objective, Samples, Scores
from psp_control.psp.search.plan import Plan
from psp_control.psp.search.wide.first import first_row, frugal_terms
from psp_control.psp.search.wide.growing import grown
from psp_control.psp.search.wide.racing import Race, basis_of, raced
from psp_control.psp.search.wide.thinning import thinned, within_memory
from psp_control.psp.search.wide.tuning import WideLaw

_FIRST_STEPS = (0.03, 0.3, 0.07, 0.15)  # of each line that starts, in half ranges of a command
_RUNNERS_UP = 2  # lines that get a second stage
_FIRST_GENERATIONS, _GENERATIONS = 14, 20
_LEAP = 0.25  # a step that may get a line out of its basin
# Every stage may try steps of so many half ranges, of all gains at once, and of each gain alone.
_LEAST_STEP, _SCALING, _RELATIVE = 0.05, 0.2, 0.05
_FIRST_SHARE = 0.4  # of the cases; first candidates differ far more than by luck
_STRICTNESS = 3.0
_NODE_LOSS = 0.0006  # what a node has to be worth
_GAIN = 0.015  # in the loss, which is a logarithm; a stage that gains less is idle
_SETBACK = 0.1  # a stage that loses more is undone
_BEHIND = 0.05  # a thin law that is further behind the wide one is thinned from that anew
# Idle stages after which the wide line is grown, and it and the thin line are given up.
_UNTIL_GROWTH, _WIDE_PATIENCE, _THIN_PATIENCE = 2, 5, 2
_THIN_EVERY = 3  # stages, while the wide line still gains
_CASES_FOR_EDITS = 128  # choosing cases; with fewer, the edits' gradients would be mere noise


class _Shared(NamedTuple):
    """A `Structure` that shares its rows out among the workers. It measures merits alone."""

    objective: Objective
    program: Program
    spread: Map
    parts: int

    def measure(self, rows: np.ndarray, cases: Cases, watch: bool) -> Measurement:
        parts = np.array_split(rows, 1 if watch else min(self.parts, len(rows)))
        tasks = [(self.objective, self.program, part, cases, watch) for part in parts]
        found: Sequence[Measurement] = list(self.spread(_measured, tasks))
        merits = np.concatenate([own.merit for own in found])
        return found[0]._replace(merit=merits, work=sum(own.work for own in found))

    def score(self, rows: np.ndarray, cases: Cases) -> Scores:
        return self.objective.prepare(self.program).score(rows, cases)


def _measured(task: tuple[Objective, Program, np.ndarray, Cases, bool]) -> Measurement:
    objective, program, *arguments = task
    with np.errstate(all="ignore"):
        return objective.prepare(program).measure(*arguments)  # type: ignore[arg-type]


class _Sharing(Evaluator):
    def __init__(self, objective: Objective, cases: float, spread: Map, parts: int) -> None:
        super().__init__(objective, cases=cases)
        self.spread, self.parts = spread, parts

    def prepare(self, program: Program) -> Prepared:
        if self.parts == 1:
            return super().prepare(program)
        return Prepared(self, _Shared(self.objective, program, self.spread, self.parts))


def advance(
    objective: Objective, plan: Plan, state: SearchState, spread: Map, cases: float
) -> SearchState:
    evaluator = _Sharing(objective, cases, spread, plan.islands)
    context, before = plan.context(evaluator, state.round, 0), state.widening
    widening = before
    if widening is None or widening.done:  # a new beginning may find another basin
        signals = [to_text(signal.formula) for signal in objective.signals]
        widening = Widening(signals=signals, wide=before.wide if before else None)
    with np.errstate(all="ignore"):
        if not (state.front or state.unsound):
            if _gives_residuals(context):
                return state.model_copy(
                    update={"widening": Widening(signals=[], done=True), "cases": state.cases + 1}
                )
            state = with_entries(state, [score_exactly(context, _neutral(objective))])
        sums, found = _next_stage(context, widening)
        law, entry = found.entry.candidate(), found.entry
        # A first stage may have too much memory.
        allowed = [found] * (not plan.constraints.forbidden_in(law.lines))
        ladder = front_of([*widening.ladder, *(own.entry for own in allowed)])
        if entry in ladder and entry.size <= plan.constraints.max_size:
            alone = plan.context(Evaluator(objective), state.round, 0)
            state = with_entries(state, [certify(alone, law, state.front)._replace(start=WIDE)])
            evaluator.work += alone.evaluator.work
            evaluator.cases += alone.evaluator.cases
    work, stage = state.work + evaluator.work, widening.stage + 1
    done = _has_started(stage) and _turn(sums, stage, context) is None
    widening = widening.model_copy(
        update={
            "stage": stage,
            "sums": sums,
            "ladder": ladder,
            "wide": min(
                filter(None, [widening.wide, *allowed]), key=lambda own: own.loss, default=None
            ),
            "done": done,
        }
    )
    changes = {"widening": widening, "work": work, "cases": state.cases + evaluator.cases}
    state = state.model_copy(update=changes)
    return _handed_on(objective, plan, state) if done else state


def _gives_residuals(context: Context) -> bool:
    """Without noise, Gauss-Newton tunes a sum of squares far sooner, so the edits begin at once."""
    objective = context.objective
    if objective.random or objective.ranking.by_success:
        return False
    return bool(
        context.evaluator.measure(_neutral(objective), Cases(JUDGING_SEED, 1)).residuals.size
    )


def _neutral(objective: Objective) -> Candidate:
    commands = [Const(usual.middle) for usual in objective.outputs]
    return Candidate.of(commands, [bounds.middle for bounds in objective.free])


def _handed_on(objective: Objective, plan: Plan, state: SearchState) -> SearchState:
    assert state.widening is not None
    edits = objective.choosing_cases >= _CASES_FOR_EDITS or not objective.random
    again = state.work * (plan.pace.work_until_widening_again if edits else 1.0)
    changes: dict[str, object] = {"widening": state.widening.model_copy(update={"again": again})}
    if edits and (law := chosen(state, objective.ranking)):
        changes |= {"inherited": [law], "populations": [Population(), *state.populations[1:]]}
    return state.model_copy(update=changes)


def _has_started(stage: int) -> bool:
    return stage >= len(_FIRST_STEPS) + _RUNNERS_UP


def _worth(own: WideSum) -> float:
    return own.loss + _NODE_LOSS * own.entry.size


def _turn(sums: Sequence[WideSum], stage: int, context: Context) -> int | None:
    """0 for the wide line, 1 for the thin one, and None once neither gains."""
    wide, thin = sums[0], sums[-1]
    behind = len(sums) == 1 or thin.loss > wide.loss + _BEHIND
    too_long = thin.entry.size > context.constraints.max_size
    may_thin = len(thin.terms) > 1 and (thin.idle < _THIN_PATIENCE or too_long)
    may_thin = len(wide.terms) > 1 and (may_thin or (behind and not wide.idle))
    if may_thin and too_long:
        return 1
    if may_thin and (wide.idle or stage % _THIN_EVERY == _THIN_EVERY - 1):
        return 1 if stage % 2 or wide.idle != 1 else 0
    return 0 if wide.idle < _WIDE_PATIENCE else None


def _next_stage(context: Context, widening: Widening) -> tuple[list[WideSum], WideSum]:
    """The lines afterwards, and the law that this stage found."""
    stage, sums, line = widening.stage, list(widening.sums), _Line(context, widening)
    if stage < len(_FIRST_STEPS):
        found = line.started(stage)
        return sorted([*sums, found], key=lambda own: own.loss), found
    if not _has_started(stage):
        place = stage - len(_FIRST_STEPS)
        found = sums[place] = line.continued(sums[place])
        return [min(sums, key=_worth)] if _has_started(stage + 1) else sums, found
    wide, thin = sums[0], sums[-1]
    if _turn(sums, stage, context) != 1:
        found = line.continued(wide)
        best = min((entry.score for entry in widening.ladder), default=wide.loss)
        gained, kept = found.loss < best - _GAIN, found if found.loss < best + _SETBACK else wide
        return [kept.model_copy(update={"idle": 0 if gained else wide.idle + 1}), *sums[1:]], found
    anew = len(sums) == 1 or thin.loss > wide.loss + _BEHIND
    parent = wide if anew and thin.entry.size <= context.constraints.max_size else thin
    found = line.thinned(parent)
    if not (_worth(found) < _worth(parent) or parent.entry.size > context.constraints.max_size):
        return [wide, parent.model_copy(update={"idle": (len(sums) > 1) * thin.idle + 1})], found
    # The wide line takes over better gains, and keeps its other terms to grow from.
    if found.loss < wide.loss and found.parts == wide.parts and set(found.terms) <= set(wide.terms):
        gains = dict(zip(found.terms, found.row, strict=False))
        row = [gains.get(term, 0.0) for term in wide.terms] + found.row[len(gains) :]
        idle = 0 if found.loss < wide.loss - _GAIN else wide.idle
        wide = wide.model_copy(update={"row": row, "loss": found.loss, "idle": idle})
    return [wide, found], found


def _tame_basis(law: WideLaw, row: np.ndarray, samples: Samples, step: float) -> np.ndarray:
    basis = basis_of(law, samples)
    units = abs(np.diag(basis))
    return (law.tamed(row, units, step) / units)[:, None] * basis


class _Line:
    """The stages that a line can go through."""

    def __init__(self, context: Context, widening: Widening) -> None:
        self.context, self.signals = context, list(map(parse, widening.signals))
        many = max(1, context.objective.choosing_cases // 2)
        self.judging = Cases(JUDGING_SEED, many, strictness=_STRICTNESS)

    def started(self, number: int) -> WideSum:
        law = WideLaw(self.context, self.signals, frugal_terms(self.context, number), self.judging)
        row, step = first_row(law, 0), _FIRST_STEPS[number]
        basis = _tame_basis(law, row, self.context.objective.first_samples()[0], step)
        race = Race(row, step**2 * basis @ basis.T)
        return self._summed(law, raced(law, race, basis, _FIRST_GENERATIONS, _FIRST_SHARE))

    def continued(self, parent: WideSum) -> WideSum:
        law, row = within_memory(*self._restored(parent))
        stuck = parent.idle >= _UNTIL_GROWTH
        if stuck and parent.idle % 2 == 0:
            law, row = grown(law, row, law.samples(row))
        return self._tuned(parent, law, row, _LEAP * (stuck and parent.idle % 2))

    def thinned(self, parent: WideSum) -> WideSum:
        law, row = self._restored(parent)
        return self._tuned(parent, *thinned(law, row, law.samples(row)))

    def _restored(self, own: WideSum) -> tuple[WideLaw, np.ndarray]:
        signals = [*self.signals, *map(parse, own.parts)]
        return WideLaw(self.context, signals, own.terms, self.judging), np.array(own.row)

    def _tuned(self, parent: WideSum, law: WideLaw, row: np.ndarray, leap: float = 0.0) -> WideSum:
        """The terms that stay keep what was learnt of their steps."""
        basis = _tame_basis(law, row, law.samples(row), _LEAST_STEP)
        free = len(row) - len(law.terms)
        old = [parent.terms.index(term) for term in law.terms if term in parent.terms]
        new = [place for place, term in enumerate(law.terms) if term in parent.terms]
        old += range(len(parent.terms), len(parent.terms) + free)
        new += range(len(law.terms), len(row))
        covariance = max(leap, _LEAST_STEP) ** 2 * basis @ basis.T
        covariance[np.ix_(new, new)] += np.array(parent.covariance)[np.ix_(old, old)]
        gains = np.append(row[: len(law.terms)], np.zeros(free))
        covariance += _SCALING**2 * np.outer(gains, gains) + np.diag(_RELATIVE * gains) ** 2
        generations = _GENERATIONS * (2 if leap else 1)
        return self._summed(law, raced(law, Race(row, covariance), basis, generations))

    def _summed(self, law: WideLaw, race: Race) -> WideSum:
        loss = float(law.losses(race.row[None], self.judging)[0])
        changes = {"covariance": race.covariance.tolist()}
        return summed(law, race.row, loss, len(self.signals)).model_copy(update=changes)
