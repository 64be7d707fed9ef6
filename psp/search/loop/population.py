"""The work that improves one population: select a parent, mutate, tune, judge, keep the best."""

import math
from collections.abc import Iterable, Sequence
from contextlib import nullcontext

import numpy as np

from psp_control.psp.formula.finiteness import Box
from psp_control.psp.search.candidate import Candidate, Member
from psp_control.psp.search.constraints import well_scaled
from psp_control.psp.search.context import Context
from psp_control.psp.search.evaluator import FIRST_TRAINING_SEED, JUDGING_SEED
from psp_control.psp.search.loop.front import front_of, score_to_beat
from psp_control.psp.search.loop.state import Population
from psp_control.psp.search.objective import Cases, Depth, Measurement, Reference
from psp_control.psp.search.plan import Plan
from psp_control.psp.search.sampling import samples_by_line
from psp_control.psp.search.starts.random_laws import RANDOM
from psp_control.psp.search.starts.start import Start
from psp_control.psp.search.terms import with_repeats_named
from psp_control.psp.search.tuning.effort import FIRST_DAMPING, Effort
from psp_control.psp.search.variation.mutation import Mutation
from psp_control.psp.search.variation.parent import Parent
from psp_control.psp.search.variation.pruning import drop_inputs
from psp_control.psp.search.variation.sharing import share
from psp_control.psp.search.wide.tuning import affordable

MATURE_LEVEL = 2  # from here a population borrows parts, and is inspected more deeply
_TRAINING_CASES = (16, 24, 32, 48, 64, 96)  # by level
_JUDGING_RATIO = 12  # judging cases for each training case
_PARENTS = (("oversize", 0.2), ("best", 0.3), ("any", 0.5))
_FAR_BETTER, _CUTTING_SHARE = 0.05, 0.6  # of the merit; and of the parents, while one must be cut
_BROOD = 3  # offspring of one parent, which share its linear model
_ITERATIONS, _FIRST_ITERATIONS = 8, 12  # of an offspring, and of a law that is new here
_DAMPING_MEMORY = 0.7  # from one tuned law to the next
_RETREATS = (0.6, 0.3)  # shares of a tuning, if the whole is unsound
_FIRST_CREDIT = (0.01, 0.02)  # a mutation's gain and work
_CREDIT_MEMORY = 0.99  # from one offspring to the next
_CREDIT_BEHIND_THE_BEST = 0.1  # for improving a law that is not the best
_DESIGN_WORK, _THINNING_ITERATIONS = 2.0, 4  # for tuning and thinning the designs of theory
_THINNING_LOSS = 0.2  # of the merit, at which a design has become too thin


def start_of(plan: Plan, population: Population) -> Start:
    return next((start for start in plan.starts if start.name == population.start), RANDOM)


class Breeding:
    """A population at one fidelity, while an island works on it."""

    def __init__(
        self, context: Context, plan: Plan, population: Population, reference: Reference | None
    ) -> None:
        self.context, self.plan, self._start = context, plan, start_of(plan, population)
        self.evaluator, self._before = context.evaluator, population
        self.members, self.damping = list(population.members), population.damping
        self.credit = {m.name: _FIRST_CREDIT for m in plan.mutations}
        self.credit |= population.credit
        self._born = self.evaluator.work - population.work
        objective, pace, level = context.objective, plan.pace, population.level
        halvings = pace.stride_halvings if objective.random else pace.nominal_halvings
        many = _at(_TRAINING_CASES, level)
        self._fidelity = Cases(
            JUDGING_SEED,
            affordable(objective, many) if objective.dear else many,
            _at(objective.strides, _at(halvings, level)),
            strictness=population.strictness,
            hard=tuple(population.hard),
            reference=reference.run if reference and population.imitating else None,
        )
        self._reference = reference or Reference()
        self._depth = Depth.MATURE if level >= MATURE_LEVEL else Depth.YOUNG
        self._random = objective.random and not population.imitating
        self.judging = self._cases(JUDGING_SEED, _JUDGING_RATIO)
        if population.thorough:
            many = max(self.judging.many, objective.choosing_cases // 2)
            self.judging = self.judging._replace(many=many)

    def population(self) -> Population:
        changes = {"members": self.members, "damping": self.damping, "credit": self.credit}
        return self._before.model_copy(update=changes | {"work": self.evaluator.work - self._born})

    def work_until(self, age: float) -> None:
        """At least one step, so that a population that has lost all its members gets new ones."""
        while True:
            own_age = self.evaluator.work - self._born
            if own_age <= self._start.work or not self.members:
                start = self._start if own_age <= self._start.work else RANDOM
                proposal = start.propose(self.context, self._training_cases(), self._reference)
                with self.evaluator.unhurried() if start.work == 0 else nullcontext():
                    self.adopt(*proposal)
            else:
                self._breed()
            if self.evaluator.spent or self.evaluator.work - self._born >= age:
                return

    def adopt(self, law: Candidate, envelope: Box | None = None) -> Candidate:
        """Tune a law from outside, and offer it a place."""
        effort = Effort(self._training_cases(), FIRST_DAMPING, _FIRST_ITERATIONS)
        effort = effort._replace(envelope=envelope or self.context.objective.first_envelope())
        tuned = self.plan.tuner(self.context, law, effort).candidate
        self._admit_or_retreat(tuned, law)
        return tuned

    def adopt_designs(self, designs: Iterable[Candidate]) -> None:
        """Take up the laws that theory gives. Tune the best, and thin it step by step."""
        until = self.evaluator.work + _DESIGN_WORK
        for design in designs:
            self.admit(design)
        if not self.members:
            return
        best = self.members[-1]
        law, origin = best.candidate(), self.context.objective.ranking.origin
        # Before any tuning, since a design's symmetry is then still exact.
        while shorter := share(
            Parent(self.context, law, best.envelope, self.judging, self.damping)
        ):
            self.admit(law := shorter)
        law = self.adopt(law)
        while self.context.evolving and self.evaluator.work < until and not self.evaluator.overdue:
            parent = Parent(self.context, law, best.envelope, self._training_cases(), self.damping)
            if (thinner := drop_inputs(parent)) is None:
                return
            effort = Effort(parent.cases, self.damping, _THINNING_ITERATIONS)
            law, merit, _ = self.plan.tuner(self.context, thinner, effort)
            self._admit_or_retreat(law, thinner)
            if merit - best.score > _THINNING_LOSS * abs(best.score - origin):
                return

    def judge_again(self) -> None:
        """After a change of fidelity. Without noise, constants fit their stride, so they move."""
        members, self.members = self.members, []
        for member in members:
            self.admit(member.candidate())
            if not self._random:
                with self.evaluator.unhurried():
                    self.adopt(member.candidate(), member.envelope)

    def score_again(self) -> None:
        """After a change of the cases, which leaves the laws as sound as they were."""
        members = []
        for member in self.members:
            found = self.evaluator.measure(member.candidate(), self.judging)
            merit = float(found.means[0])
            members.append(member._replace(score=merit + member.handicap, penalty=_penalty(found)))
        self.members = front_of(members)

    def admit(self, law: Candidate) -> bool:
        """Judge a law, and keep it if it is the best of its size. False if it is not sound."""
        context, law = self.context, law.simplified()
        law = law._replace(program=with_repeats_named(law.program, context.constraints.term_names))
        too_large = law.size > context.constraints.largest and bool(self.members)
        if too_large or context.constraints.forbidden_in(law.lines):
            return True
        found = self.evaluator.measure(law, self.judging)
        merit, bar = float(found.means[0]), score_to_beat(self.members, law.size)
        if not merit < bar or (texts := law.texts()) is None:
            return True
        if not (law.program.has_loops or self._well_scaled(law)):  # samples tell nothing of a loop
            return False
        envelope, fault, handicap, _ = self.evaluator.inspect(law, self._depth, self.judging.stride)
        if not context.evolving:  # a given form is tuned even if it cannot be made sound
            handicap = min(handicap, 1.0)
        handicap *= abs(merit - context.objective.ranking.origin) if handicap < math.inf else 1
        judged = (merit + handicap, _penalty(found), handicap, dict(envelope))
        member = Member(texts, law.free, law.size, *judged, terms=law.terms)
        self.members = front_of([*self.members, member])
        return not fault

    def _admit_or_retreat(self, tuned: Candidate, start: Candidate) -> None:
        """Tuning knows nothing of soundness, so if it went too far, a part of its way is kept."""
        first, last = start.row(), tuned.row()
        if self.admit(tuned) or len(first) != len(last) or (first == last).all():
            return
        for way in _RETREATS:
            if self.admit(start.with_row(first + way * (last - first))):
                return

    def _well_scaled(self, law: Candidate) -> bool:
        seen = self.evaluator.measure(
            law, self.judging._replace(many=1, hard=()), watch=True
        ).behaviour
        assert seen is not None
        ranges = [None] * len(law.terms) + list(self.context.objective.outputs)
        lines = zip(law.lines, samples_by_line(law.program, seen.samples()), ranges, strict=True)
        return all(well_scaled(*line, self.context.constraints.time_constants[0]) for line in lines)

    def _cases(self, seed: int, times: int) -> Cases:
        many = self._fidelity.many * times if self._random else 1
        return self._fidelity._replace(seed=seed, many=many)

    def _training_cases(self, times: int = 1) -> Cases:
        return self._cases(int(self.context.rng.integers(FIRST_TRAINING_SEED, 2**62)), times)

    def _select(self) -> Member:
        """Often the best law, sometimes one that is too large, and else any, favouring the good."""
        fitting = max(1, sum(m.size <= self.context.constraints.max_size for m in self.members))
        if self._best_is_too_large() and self.context.rng.random() < _CUTTING_SHARE:
            return self.context.one_of(self.members[fitting - 1 :][1:3] or self.members)
        kind = self.context.draw(_PARENTS)
        if kind == "oversize" and fitting < len(self.members):
            return self.context.one_of(self.members[fitting:])
        if kind == "any":
            return self.members[int(fitting * math.sqrt(self.context.rng.random()))]
        return self.members[fitting - 1]

    def _best_is_too_large(self) -> bool:
        """Whether it is far better than any law within the limit."""
        best, origin = self.members[-1].score, self.context.objective.ranking.origin
        within = score_to_beat(self.members, self.context.constraints.max_size)
        return within - best > _FAR_BETTER * abs(best - origin)

    def _some_mutation(self, parent: Candidate) -> Mutation:
        # An edit could take the delay out of a loop of terms, so those are only tuned.
        edits = self.context.evolving and not parent.program.has_loops
        listed = {"", *(self.context.constraints.functions or ())}
        mutations = [m for m in self.plan.mutations if edits or m.keeps_form]
        mutations = [m for m in mutations if m.on_request in listed]
        if parent.size > self.context.constraints.max_size:
            mutations = [m for m in mutations if m.shrinks] or mutations
        if self.context.rng.random() < self._start.blind_share:
            return self.context.one_of([m for m in mutations if m.blind] or mutations)
        least = np.array([mutation.least_chance for mutation in mutations])
        rates = np.array([np.divide(*self.credit[m.name]) for m in mutations]) + 1e-300
        chances = least + (1 - least.sum()) * rates / rates.sum()
        return mutations[self.context.rng.choice(len(mutations), p=chances)]

    def _breed(self) -> None:
        member, cases = self._select(), self._training_cases()
        parent = Parent(self.context, member.candidate(), member.envelope, cases, self.damping)
        if not math.isfinite(parent.model.merit):
            return
        # The parent's merit on these cases tells how hard they are.
        hardness = parent.model.merit - (member.score - member.handicap)
        for _ in range(_BROOD):
            if self.evaluator.spent:
                return
            mutation, members, work = (
                self._some_mutation(parent.law),
                self.members,
                self.evaluator.work,
            )
            if offspring := mutation.propose(parent):
                self._raise(offspring.simplified(), mutation, parent, hardness)
            self._give_credit(mutation, self._gain_over(members), self.evaluator.work - work)

    def _raise(self, law: Candidate, mutation: Mutation, parent: Parent, hardness: float) -> None:
        cases, bar = parent.cases, score_to_beat(self.members, law.size) + hardness
        if mutation.more_cases > 1:
            cases, bar = self._training_cases(mutation.more_cases), math.inf
        effort = Effort(cases, self.damping, _ITERATIONS, bar, parent.envelope)
        tuned, members = mutation.tuner(self.context, law, effort), self.members
        if tuned.merit < bar:
            self._admit_or_retreat(tuned.candidate, law)
        if self.members != members:
            self.damping *= (tuned.damping / self.damping) ** (1 - _DAMPING_MEMORY)

    def _gain_over(self, before: list[Member]) -> float:
        """From 0 to 1. The root keeps the small gains of an old population in sight."""
        origin, gain = self.context.objective.ranking.origin, 0.0
        best = score_to_beat(before, self.context.constraints.max_size)
        for member in self.members:
            if member.score < (bar := score_to_beat(before, member.size)) < math.inf:
                won = (bar - member.score) / (abs(bar - origin) + bar - member.score)
                weight = 1 if member.score < best else _CREDIT_BEHIND_THE_BEST
                gain += weight * math.sqrt(won)
        return gain

    def _give_credit(self, mutation: Mutation, gain: float, work: float) -> None:
        kept = _CREDIT_MEMORY
        self.credit = {name: (g * kept, w * kept + 1e-9) for name, (g, w) in self.credit.items()}
        old_gain, old_work = self.credit[mutation.name]
        self.credit[mutation.name] = (old_gain + gain, old_work + work)


def with_strictness(population: Population, strictness: float) -> Population:
    """The merit is linear in the strictness, so no law has to be run again."""
    ratio = strictness / population.strictness
    members = front_of(
        m._replace(score=m.score + (ratio - 1) * m.penalty, penalty=ratio * m.penalty)
        for m in population.members
    )
    return population.model_copy(update={"members": members, "strictness": strictness})


def _penalty(found: Measurement) -> float:
    return float(np.nan_to_num(found.means[0] - found.base.mean(), posinf=0.0))


def _at(schedule: Sequence[int], place: int) -> int:
    return schedule[min(place, len(schedule) - 1)]
