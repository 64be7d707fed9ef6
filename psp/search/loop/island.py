"""One task of the tuned method's round: work on a population, and offer its laws to the front."""

import math
from collections import Counter
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.program import Program
from psp_control.psp.search.candidate import Candidate, Entry, Member
from psp_control.psp.search.context import Context
from psp_control.psp.search.evaluator import Evaluator, OverBudgetError
from psp_control.psp.search.finishing.certify import certify, score_exactly
from psp_control.psp.search.finishing.presentation import tolerable_loss
from psp_control.psp.search.loop.front import score_to_beat, with_entries
from psp_control.psp.search.loop.hard_cases import hard_cases
from psp_control.psp.search.loop.population import MATURE_LEVEL, Breeding, start_of
from psp_control.psp.search.loop.state import Population, SearchState
from psp_control.psp.search.loop.widening import WIDE
from psp_control.psp.search.objective import Cases, Objective
from psp_control.psp.search.plan import Plan
from psp_control.psp.search.starts.designs import DESIGN
from psp_control.psp.search.starts.start import Start
from psp_control.psp.search.tuning.effort import FIRST_DAMPING, Effort

# A population that is among the best of its age goes on to the next level, which takes longer.
_FIRST_LEVEL_WORK, _LEVEL_WORK_RATIO = 0.45, 3.0
_CERTIFYING_SHARE = 0.2  # of a task's work and cases
_PENALTY_IN_REACH = 0.2  # of the merit; a law with more misses its targets by far
_EXACT_ITERATIONS = 5
_MANY_CASES = 256  # for which a search for hard cases pays
_FAR_BEHIND, _SECOND_CHANCE = 0.25, 0.08  # a share of the best merit, and of a start's own chance


class IslandRound(NamedTuple):
    objective: Objective
    plan: Plan
    state: SearchState  # without its populations and its history
    number: int
    population: Population
    leads: bool  # the leader is never given up
    work: float
    cases: float


class Record(NamedTuple):
    """Of a population that has come to the end of a level."""

    level: int
    merit: float
    start: str


class Report(NamedTuple):
    population: Population
    entries: list[Entry]
    textbook: Entry | None
    records: list[Record]
    starts: list[str]  # of the populations that it began
    work: float
    cases: int


def certified_design(context: Context, design: Candidate) -> Entry:
    return certify(context, design)._replace(start=DESIGN.name)


def run_island(task: IslandRound) -> Report | None:
    """None if the round turns out too long for the budget."""
    with np.errstate(all="ignore"), suppress(OverBudgetError):
        return _Island(task).run()
    return None


class _Island:
    def __init__(self, task: IslandRound) -> None:
        self.task, self.plan = task, task.plan
        self.population, self.state = task.population, task.state
        breeding_cases = (1 - _CERTIFYING_SHARE) * task.cases
        self.evaluator = Evaluator(task.objective, task.work, breeding_cases)
        self.evaluator.void_after = task.plan.void_after
        self.context = task.plan.context(self.evaluator, task.state.round, task.number)
        self.records: list[Record] = []
        self.starts: list[str] = []
        self.textbook: Entry | None = None

    def run(self) -> Report:
        evaluator, share = self.evaluator, _CERTIFYING_SHARE
        if self.task.number == 0 and (self.state.round == 0 or self.state.inherited):
            self._take_up_given_laws()
        if not self.population.work or (self._outrun() and not self.task.leads):
            self.population = self._newcomer()
        self._renew_hard_cases()
        while not evaluator.spent:
            if self.population.work >= self._age_to_move_on() and self.population.members:
                self._move_on()
            breeding = self._breeding()
            breeding.work_until(self._age_to_move_on())
            self.population = breeding.population()
        evaluator.most_cases = self.task.cases
        due = share * self.population.work - self.population.certifying_work
        if due > 0 or not self.state.front or self.task.cases < math.inf:
            self._offer(min(due, share * evaluator.work))
        entries = [*self.state.front, *self.state.unsound]
        return Report(
            self.population,
            entries,
            self.textbook,
            self.records,
            self.starts,
            evaluator.work,
            evaluator.cases,
        )

    def _take_up_given_laws(self) -> None:
        """The user's guess, an earlier release's laws, and the designs that theory gives."""
        starts, context = self.task.objective.starts, self.context
        if self.state.textbook and any(entry.start == WIDE for entry in self.state.inherited):
            starts = []  # which have their own population by now
        guesses = [self.plan.guess] if self.plan.guess else []
        entries = [score_exactly(context, guess)._replace(start="guess") for guess in guesses]
        self.textbook = self.state.textbook
        if starts and self.state.round:  # as the cases or the step have changed since
            self.textbook = certified_design(context, starts[0])
            entries += [self.textbook] * (self.textbook.size <= context.constraints.max_size)
        if starts and self.textbook and self.textbook.fault:  # a dearer design may be sound
            others = [
                certified_design(context, start)
                for start in starts[1:]
                if not context.constraints.forbidden_in(start.lines)
            ]
            sound = [e for e in others if not e.fault and e.size <= context.constraints.max_size]
            entries, starts = entries + sound, [entry.candidate() for entry in sound] or starts
        self.state = with_entries(self.state, entries)
        guesses += [entry.candidate() for entry in self.state.inherited]
        if not (starts or guesses):
            return
        # They are good already, so they skip the fidelity of random laws.
        inherited = [entry.start for entry in self.state.inherited[:1]]
        origin = next(iter(inherited), "guess" if guesses else DESIGN.name)
        self.population = Population(level=1, work=_FIRST_LEVEL_WORK, origin=origin)
        breeding = self._breeding()
        with self.evaluator.unhurried():
            breeding.adopt_designs(starts)
            for guess in guesses:
                breeding.admit(guess)
                breeding.adopt(guess)
        self.population = breeding.population()

    def _renew_hard_cases(self) -> None:
        """By the population and the round alone, so that its copies stay comparable."""
        population, objective = self.population, self.task.objective
        long_enough = self.task.work >= self.plan.pace.work_for_hard_cases
        worth_it = long_enough and objective.choosing_cases >= _MANY_CASES
        if not (worth_it and population.level and (fitting := self._fitting())):
            return
        best, stride = fitting[-1].candidate(), self._breeding().judging.stride
        hard = hard_cases(self.evaluator, best, population.hard, stride, self.state.round)
        thorough = population.thorough or bool(population.failing and population.failing < 1)
        if (hard, thorough) != (population.hard, population.thorough):
            self.population = population.model_copy(update={"hard": hard, "thorough": thorough})
            breeding = self._breeding()
            breeding.score_again()
            self.population = breeding.population()

    def _age_to_move_on(self) -> float:
        if self.population.imitating:
            return start_of(self.plan, self.population).imitation_work
        return _FIRST_LEVEL_WORK * _LEVEL_WORK_RATIO**self.population.level

    def _breeding(self) -> Breeding:
        # A young population goes its own way. An older one borrows parts from the best law of all.
        best = self.state.front[-1:] if self.population.level >= MATURE_LEVEL else []
        programs = [entry.candidate().program for entry in best]
        self.context.donors = [Program.of(p.written_out()) for p in programs if not p.has_loops]
        return Breeding(self.context, self.plan, self.population, self.state.reference)

    def _move_on(self) -> None:
        """Go up a level, or make room for a new population: successive halving, without waiting."""
        level = self.population.level
        if self.population.imitating:
            age = start_of(self.plan, self.population).work
            changes = {"imitating": False, "work": age, "credit": {}}
        elif self._among_the_best(level, merit := self._record()) or self.task.leads:
            changes = {"level": level + 1, "promoted_with": merit}
        else:
            self.population = self._newcomer()
            return
        self.population = self.population.model_copy(update=changes)
        breeding = self._breeding()
        breeding.judge_again()
        self.population = breeding.population().model_copy(update={"work": self.population.work})

    def _newcomer(self) -> Population:
        """By the start that is furthest behind its share. A lottery could leave out the best."""
        starts, begun = self.plan.starts, Counter(self.state.start_counts) + Counter(self.starts)
        shares = np.array([self._share(start) for start in starts])
        # Islands that begin together cannot see each other, so each skips the turns before its own.
        for _ in range(max(self.task.number, 1) if not self.population.work else 1):
            start = starts[np.argmax(shares / [begun[own.name] + 0.5 for own in starts])]
            begun[start.name] += 1
        self.starts.append(start.name)
        return Population(start=start.name, imitating=start.imitation_work > 0)

    def _share(self, start: Start) -> float:
        """Less, if all its populations have ended far behind those of another start."""
        objective, merits = self.task.objective, self.state.start_merits
        best = min(merits.values(), default=0.0)
        behind = merits.get(start.name, best) - best > _FAR_BEHIND * abs(
            best - objective.ranking.origin
        )
        return start.chance(objective, self.state.reference) * (_SECOND_CHANCE if behind else 1.0)

    def _record(self) -> float:
        """Note the merit with which the population leaves its level, as all others measure it."""
        best = (self._fitting() or self.population.members[:1])[-1]
        plain = self._breeding().judging._replace(strictness=1.0, hard=())
        merit = float(self.evaluator.measure(best.candidate(), plain).means[0]) + best.handicap
        self.records.append(Record(self.population.level, merit, self.population.start))
        return merit

    def _among_the_best(self, level: int, merit: float) -> bool:
        """Of the populations that have left this level."""
        records = self.state.records
        merits = [other for left, other, _ in self.records if left == level]
        merits += records[level] if level < len(records) else []
        ahead = sum(other < merit for other in merits)
        return ahead < self.plan.pace.surviving_share * max(len(merits), 1)

    def _outrun(self) -> bool:
        """Whether it went up for want of rivals, and better ones have come since."""
        level, merit = self.population.level, self.population.promoted_with
        if merit is None or self._among_the_best(level - 1, merit):
            return False
        best = self.population.members[-1:]
        return all(m.penalty > _PENALTY_IN_REACH * self._cost_of(m) for m in best)

    def _cost_of(self, member: Member) -> float:
        return abs(member.score - member.penalty - self.task.objective.ranking.origin)

    def _fitting(self) -> list[Member]:
        return [m for m in self.population.members if m.size <= self.context.constraints.max_size]

    def _offer(self, work: float) -> None:
        """Certify the new members, the best first, for about this much work."""
        fitting, evaluator = self._fitting(), self.evaluator
        if self.population.imitating:
            return
        score, failing, done = self.population.score, None, []
        before, by_success = evaluator.work, evaluator.objective.ranking.by_success
        for member in [member for member in reversed(fitting) if not member.certified]:
            entry = self._certify(member)._replace(
                start=self.population.origin or self.population.start
            )
            done.append(member)
            if member is fitting[-1]:
                failing = 1.0 if entry.fault else entry.failing
            if entry.size <= self.context.constraints.max_size and math.isfinite(entry.score):
                self.state = with_entries(self.state, [entry])
                if not entry.fault and (entry.failing < 1 or not by_success):
                    score = entry.rank if score is None else min(score, entry.rank)
            if evaluator.work >= before + work or evaluator.cases >= evaluator.most_cases:
                break
        members = [m._replace(certified=True) if m in done else m for m in self.population.members]
        spent = self.population.certifying_work + evaluator.work - before
        changes = {"members": members, "certifying_work": spent, "score": score, "failing": failing}
        self.population = self.population.model_copy(update=changes)

    def _certify(self, member: Member) -> Entry:
        law = member.candidate()
        if not self.task.objective.random:
            law = self._tuned_to_the_exact_step(member)
        return certify(self.context, law, self.state.front, self._breeding().judging)

    def _tuned_to_the_exact_step(self, member: Member) -> Candidate:
        """Without noise, constants fit their stride. Only a law that could gain is tuned again."""
        law, evaluator = member.candidate(), self.evaluator
        exact, ranking = (
            Cases(0, 1, strictness=self.population.strictness),
            evaluator.objective.ranking,
        )
        coarse = member.score - member.handicap
        loss = evaluator.measure(law, exact).means[0] - coarse
        in_reach = coarse - member.penalty < score_to_beat(self.state.front, member.size)
        near_its_targets = member.penalty < _PENALTY_IN_REACH * abs(coarse - ranking.origin)
        if abs(loss) <= tolerable_loss(self.context, coarse) or not in_reach:
            return law
        if ranking.by_success and not near_its_targets:
            return law
        with evaluator.unhurried():
            effort = Effort(exact, FIRST_DAMPING, _EXACT_ITERATIONS)
            tuned = self.plan.tuner(self.context, law, effort).candidate.simplified()
        return law if evaluator.inspect(tuned).fault else tuned
