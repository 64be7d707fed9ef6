"""Turn a problem and the user's settings into what the search takes."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from psp_control.experiments.evolution.bounds import (
    constraints_for,
    fitted_to,
    form_of,
    guess_of,
    inputs_for,
)
from psp_control.experiments.evolution.time_limit import spare_seconds
from psp_control.experiments.storage.settings import Settings, read_settings
from psp_control.experiments.storage.subject import load_subject
from psp_control.psp.errors import InputError, PspError
from psp_control.psp.formula.form import Form
from psp_control.psp.law import Law
from psp_control.psp.search.candidate import Candidate, Entry
from psp_control.psp.search.constraints import is_linear
from psp_control.psp.search.loop.front import chosen
from psp_control.psp.search.loop.rounds import search_rounds
from psp_control.psp.search.loop.state import Map, SearchState
from psp_control.psp.search.objective import Objective, Reference
from psp_control.psp.search.plan import Budget, Plan
from psp_control.psp.search.starts.designs import DESIGN
from psp_control.psp.search.starts.fits import FIT
from psp_control.psp.search.starts.random_laws import IMITATION
from psp_control.psp.search.tasks.form import FormObjective
from psp_control.simulation.plants.flight import fly
from psp_control.simulation.problem.laws import LawText, law_lines
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.search.imitation import reference_from
from psp_control.simulation.search.objective import FlightObjective
from psp_control.simulation.search.stepped import SteppedObjective
from psp_control.simulation.search.textbook import candidate_of

# Budgets are counted work. Two cores do a unit in about a second.
_MOST_WORK = {"open": 15.0, "closed": 100.0}
# The usual work, and the gain that is worth more of it. LQR leaves too little to wait for.
_USUAL_IN_GUIDANCE, _USUAL_AFTER_LQR = (30.0, 0.005), (13.0, math.inf)
_USUAL_IN_A_SWING_UP = (35.0, 0.03)  # chaotic flights go on giving small gains for ever
_TRACKING_WORK = 60.0  # at most, from a baseline that already does the task
_LINEAR_SHARE = 0.4  # of the work, for linear laws alone
_PATIENCE_AFTER_LQR = 6.0
_DEAR_WORK = 400.0  # at most, for a stepped plant
_DEAR_PACE = {
    **{"work_before_widening": 0.0, "work_until_widening_again": 1.4},
    **{"work_before_reference": math.inf, "least_task_work": 4.0, "rivals": False},
}
_TUNING_WORK, _TUNING_PATIENCE = 9.0, 3.0  # where only constants are sought


class SearchSetup(NamedTuple):
    flights: FlightObjective
    form: FormObjective | None  # which then stands between the search and the flights
    plan: Plan
    budget: Budget

    @property
    def objective(self) -> Objective:
        return self.form or self.flights

    @property
    def problem(self) -> Problem:
        return self.flights.problem

    def law(self, entry: Entry) -> Law:
        candidate = entry.candidate()
        return self.flights.law(self.form.whole(candidate) if self.form else candidate)

    def candidate(self, law: Law) -> Candidate:
        whole = candidate_of(self.problem, law)
        return self.form.nearest_to(whole) if self.form else whole

    def chosen(self, state: SearchState) -> Entry | None:
        return chosen(state, self.objective.ranking)

    def rounds(
        self, state: SearchState, spread: Map, folder: Path | None = None
    ) -> Iterator[SearchState]:
        """`folder` is the run's, which keeps the optimum."""
        solve = partial(self._reference, folder)
        return search_rounds(self.objective, self.plan, state, self.budget, spread, solve)

    @property
    def spare_seconds(self) -> float:
        return spare_seconds(self.budget.seconds)

    def _reference(self, folder: Path | None, state: SearchState) -> Reference:
        """The optimum's flight, for a task that the textbook has no start for."""
        from psp_control.experiments.optimum.run import optimum_of

        problem = self.problem
        if self.flights.design_will_do and self.flights.signals:
            return Reference(room=self._room(folder, state))
        if self.flights.starts or not {FIT, IMITATION} & set(self.plan.starts):
            return Reference()
        inputs = [signal.name for signal in self.flights.inputs]
        try:
            best = optimum_of(problem, folder=folder, seconds=self.spare_seconds)
            found = reference_from(problem, best, inputs)
        except (PspError, ValueError):  # the search does without
            return Reference()
        score = problem.scoring.cost_weight * best.cost
        return Reference(found.run, [] if self.form else found.demonstrations, score)

    def _room(self, folder: Path | None, state: SearchState) -> float:
        """How far the best law is above the optimum, which the run needs at its end anyway."""
        from psp_control.experiments.optimum.run import optimum_of

        laws = [self.law(entry) for entry in state.front[-1:]]
        with suppress(PspError):
            for law in laws:
                best = optimum_of(
                    self.problem, laws=laws, folder=folder, seconds=self.spare_seconds
                )
                return best.gap(fly(self.problem, law).cost) or 0.0
        return 0.0


def settings_for(
    problem: Problem,
    guess: Law | LawText | None,
    islands: int | None,
    form: LawText | None = None,
    **chosen: Any,
) -> Settings:
    """From the options of `evolve`."""
    if guess:
        law = load_subject(problem, guess, source="--guess").law
        chosen |= {"guess": law.lines, "guess_parameters": dict(law.parameters) or None}
    if form:
        chosen["form"] = law_lines(problem, form, "--form")
    if islands is not None:
        chosen["islands"] = islands
    return read_settings(chosen, "evolve")


def set_up_search(problem: Problem, settings: Settings) -> SearchSetup:
    if problem.wiring and settings.method == "paper":
        raise InputError("--method paper needs millions of flights, and so a plant of formulas.")
    if not problem.law_controls and not problem.free:
        raise InputError("--set fixes all that there is to search for. Leave one parameter free.")
    tuned = settings.method == "tuned"
    for option in ("functions", "form", "memory"):
        if getattr(settings, option) and not tuned:
            raise InputError(f"--{option}: --method paper stays as published. Leave one out.")
        if getattr(settings, option) and not problem.law_controls:
            raise InputError(f"--{option}: this problem has no control. Leave the option out.")
    guess, form = guess_of(problem, settings), form_of(problem, settings) if tuned else None
    given = {name: own.program for name, own in (("--guess", guess), ("--form", form)) if own}
    inputs = inputs_for(problem, settings, given)
    constraints = constraints_for(problem, settings, len(inputs), given)
    nominal = settings.loop == "open" if settings.nominal is None else settings.nominal
    kind = SteppedObjective if problem.wiring else FlightObjective
    flights = kind(problem, inputs, not nominal, tuned and not settings.least_cost)
    if tuned and problem.law_controls:  # what the user wrote may be lopsided on purpose
        flights.learn_from_the_textbook(constraints.memory, symmetric=not given)
    if (
        flights.may_be_overfitted
        and constraints.functions is None
        and not (given or settings.least_cost)
    ):
        constraints = constraints.as_plain_as([f for law in flights.starts for f in law.lines])
    flights.sketches = [
        s for s in flights.sketches if not constraints.forbidden_in(s.runnable()[0].lines)
    ]
    if tuned and not (settings.max_size or problem.search.max_size):
        plain = not (given or settings.least_cost or constraints.memory)
        constraints = fitted_to(flights, constraints, may_shrink=plain)
    flights.sketches = [s for s in flights.sketches if s.size_with() <= constraints.largest]
    if (
        tuned
        and not given
        and settings.loop == "closed"
        and (constraints.allows("*") or flights.dear)
    ):
        flights.find_base_signals(constraints)
    plan = Plan(settings.method, settings.seed, constraints, settings.islands, guess)
    plan, budget = _suited_to(flights, plan, _MOST_WORK[settings.loop])
    if _starts_linear(flights) and not given:
        share = _LINEAR_SHARE
        linear = budget._replace(work=share * budget.work, usual_work=share * budget.usual_work)
        if constraints.keeps_linear:
            budget = linear
        else:
            plan = plan._replace(linear_first=linear)
    if problem.search.time_limit:
        budget = Budget(seconds=problem.search.time_limit, stop_when_stalled=True)
    elif settings.least_cost:
        budget = Budget(work=_MOST_WORK[settings.loop], stop_when_stalled=True)
    if not problem.law_controls:  # only numbers are sought, as in a form of constants
        plan = plan.paced(least_patience=_TUNING_PATIENCE, work_before_reference=math.inf)
    if form is None:
        return SearchSetup(flights, None, plan, _budget(settings, budget))
    within, plan = within_form(flights, form, plan)
    if not any(slot.evolves for slot in within.outputs):
        budget = budget._replace(
            work=min(budget.work, budget.usual_work if flights.dear else _TUNING_WORK)
        )
    return SearchSetup(flights, within, plan, _budget(settings, budget))


def _needs_more(flights: FlightObjective) -> bool:
    """Whether its design fails so often that it will get a wide law."""
    return bool(flights.signals) and not flights.design_will_do


def _starts_linear(flights: FlightObjective) -> bool:
    """Whether a linear design does the task."""
    holds = flights.demanding and flights.starts and not flights.textbook_is_local
    return bool(holds) and is_linear(flights.starts[0].lines) and not _needs_more(flights)


def _suited_to(flights: FlightObjective, plan: Plan, work: float) -> tuple[Plan, Budget]:
    """The more the textbook has done already, the sooner a search ends."""
    usual = _USUAL_IN_GUIDANCE
    if flights.dear:  # its flights take all the cores, so there is one island
        return plan._replace(islands=1).paced(**_DEAR_PACE), Budget(
            math.inf, math.inf, True, _DEAR_WORK, _DEAR_WORK / 4
        )
    if flights.textbook_is_local and flights.sketches:
        plan, usual = plan.without_start(DESIGN.name), _USUAL_IN_A_SWING_UP
    elif flights.tracker and not _needs_more(flights):
        work = min(work, _TRACKING_WORK)
    elif flights.starts and flights.demanding and not flights.problem.requirements.on_the_loop:
        plan, usual = plan.paced(least_patience=_PATIENCE_AFTER_LQR), _USUAL_AFTER_LQR
    return plan, Budget(math.inf, math.inf, True, work, *usual)


def within_form(task: Objective, form: Form, plan: Plan) -> tuple[FormObjective, Plan]:
    """The objective and the plan of a search for what fills the form's slots."""
    within = FormObjective(task, form, plan.constraints)
    guess = plan.guess and within.nearest_to(plan.guess)
    plan = plan._replace(constraints=within.constraints, guess=guess)
    if not any(slot.evolves for slot in within.outputs):
        plan = plan.paced(least_patience=_TUNING_PATIENCE, work_before_reference=math.inf)
        if guess:
            within.start_from(guess)
    return within, plan


def _budget(settings: Settings, default: Budget) -> Budget:
    if settings.flights or settings.time_limit:
        return Budget(settings.flights or math.inf, settings.time_limit or math.inf)
    if settings.method == "paper":  # it has its own rule for stopping
        return Budget()
    return default
