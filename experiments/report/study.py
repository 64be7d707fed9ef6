"""Measure laws on one problem: against the optimum, by SciPy, Monte Carlo and analysis."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Protocol

from psp_control.experiments.analysis.run import Analysis, analysis_of
from psp_control.experiments.montecarlo.run import MonteCarlo, monte_carlo
from psp_control.experiments.optimum.run import optimum_of
from psp_control.experiments.optimum.store import fingerprint
from psp_control.experiments.report.on_the_way import Band, Room, band_of, room_to_limits
from psp_control.experiments.report.references import (
    LQR,
    TRACKER,
    Sweep,
    lqr_or_none,
    references,
    tracker_or_none,
)
from psp_control.experiments.report.unseen import Unseen, unseen_of
from psp_control.experiments.storage.run_folder import Run
from psp_control.experiments.storage.subject import Subject
from psp_control.psp.errors import PspError
from psp_control.psp.formula.nodes import names
from psp_control.psp.law import Law
from psp_control.psp.search.constraints import is_linear
from psp_control.simulation.analysis.equilibrium import Equilibrium, equilibrium_of
from psp_control.simulation.analysis.loop import Loop, loop_of
from psp_control.simulation.optimum.solution import Optimum
from psp_control.simulation.plants.flight import Flight, fly
from psp_control.simulation.plants.reflight.flight import Reflight, refly
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.search.other_loads import load_trials, step_trials
from psp_control.simulation.search.scenarios import Scenario, mostly_arrives, within_reach
from psp_control.simulation.search.unseen import tracking_scenarios
from psp_control.simulation.structure.course import course_of

_MASS_UNITS = ("kg", "g", "t", "lb", "lbm")


class Sampling(NamedTuple):
    runs: int
    seed: int
    jobs: int | None


class Flown(Protocol):
    """The flights of one law, on any plant."""

    @property
    def flight(self) -> Flight: ...
    @property
    def other_cases(self) -> Sequence[Flight]: ...
    @property
    def monte_carlo(self) -> MonteCarlo | None: ...


@dataclass(frozen=True)
class Trial:
    """One law, and all that was measured of it."""

    name: str
    law: Law
    run: Run | None
    flight: Flight
    reflight: Reflight
    monte_carlo: MonteCarlo | None  # None if the problem has neither disturbances nor cases
    analysis: Analysis
    other_cases: Sequence[Flight] = ()  # undisturbed; `flight` is that of the first
    band: Band | None = None
    rooms: Sequence[Room] = ()
    unseen: list[Unseen] | None = None  # None unless the task follows a reference
    loads: Sequence[Unseen] = ()  # of a nonlinear regulator

    @property
    def loop(self) -> str:
        if not self.law.controls:
            return "no control"
        return "open loop" if is_open_loop(self.law) else "closed loop"


@dataclass(frozen=True)
class Study:
    problem: Problem
    optimum: Optimum | None  # meets the targets exactly
    bound: Optimum | None  # uses up their tolerances
    unsolved: list[str]  # why either is missing
    trials: list[Trial]
    sweep: Sweep | None
    seed: int
    lqr: Law | None  # with feed-forward if the task follows a reference; None if no design fits
    lqr_equilibrium: Equilibrium | None
    lqr_along: Loop | None = None
    varied: bool = False  # whether a parameter shapes the reference
    # By law or reference, a result for each level of the sweep.
    comparison: dict[str, list[MonteCarlo]] = field(default_factory=dict)

    @property
    def fuel_state(self) -> str | None:
        """The vehicle's mass, if exactly one state has a unit of mass."""
        masses = [state.name for state in self.problem.states if state.unit in _MASS_UNITS]
        return masses[0] if len(masses) == 1 else None

    def fuel(
        self, end: Mapping[str, float], free: Mapping[str, float] | None = None
    ) -> float | None:
        mass = self.fuel_state
        return self.problem.start(free)[mass] - end[mass] if mass else None


def is_open_loop(law: Law) -> bool:
    return all(name in ("t", *law.lasts) for formula in law.formulas for name in names(formula))


def run_study(
    subjects: Mapping[str, Subject],
    sweep: Sweep | None,
    sampling: Sampling,
    say: Callable[[str], None],
) -> Study:
    """`subjects`, by name, share one problem. `say` is told of each long step."""
    problem = next(iter(subjects.values())).problem
    course, trials = course_of(problem), []
    tracker = tracker_or_none(course) if course else None
    lqr = tracker.law if tracker else lqr_or_none(problem)
    say(f"Solving for the optimum of {problem.name}")
    optimum, bound, unsolved = _optima(list(subjects.values()), lqr)
    scenarios = tracking_scenarios(tracker, True, 1.0) if tracker else []
    for name, subject in subjects.items():
        say(f"Flying {name}")
        trial = _trial(name, subject, sampling, lambda: optimum, say)
        if course:
            unseen = (
                unseen_of(problem, tracker.law, scenarios, subject.law, sampling.seed)
                if tracker
                else []
            )
            trial = replace(trial, unseen=unseen)
        elif lqr and not is_linear(subject.law.formulas):
            loads = unseen_of(problem, lqr, _other_loads(problem, lqr), subject.law, sampling.seed)
            trial = replace(trial, loads=loads)
        trials.append(trial)
    return Study(
        problem, optimum, bound, unsolved, trials, sweep, sampling.seed, lqr,
        lqr_equilibrium=equilibrium_of(problem, lqr) if lqr else None,
        lqr_along=loop_of(problem, tracker.law) if tracker else None,
        varied=bool(tracker and tracker.references),
    )  # fmt: skip


def with_comparison(study: Study, sampling: Sampling) -> Study:
    """A Monte Carlo of every law and reference, at each level of the sweep."""
    problem, sweep, trials = study.problem, study.sweep, study.trials
    if not (sweep or problem.varies or study.lqr):
        return study
    # Without disturbances, further flights of a case are the same.
    runs = sampling.runs if sweep or problem.disturbances.random else max(1, len(problem.cases))
    sample = partial(monte_carlo, runs=runs, seed=sampling.seed, jobs=sampling.jobs)
    levels, comparison = sweep.problems if sweep else [problem], dict[str, list[MonteCarlo]]()
    for level in levels:
        for trial in trials:
            known = trial.monte_carlo if level.parameters == problem.parameters else None
            result = known or sample(level, trial.law)
            comparison.setdefault(f"{trial.name} ({trial.loop})", []).append(result)
    replayed = None if any(is_open_loop(trial.law) for trial in trials) else study.optimum
    designs = {TRACKER if study.lqr_along else LQR: study.lqr} if study.lqr else {}
    for name, pilots in references(problem, levels, replayed, designs).items():
        comparison[name] = list(map(sample, levels, pilots))
    return replace(study, comparison=comparison)


def _other_loads(problem: Problem, design: Law) -> list[Scenario]:
    """Empty unless the design is linear, and does the task."""
    if not (is_linear(design.formulas) and mostly_arrives(problem, design, problem.varies)):
        return []
    return within_reach(
        problem, [*load_trials(problem), *step_trials(problem)], [design], True, 1.0
    )


def _trial(
    name: str,
    subject: Subject,
    sampling: Sampling,
    optimum: Callable[[], Optimum | None],
    say: Callable[[str], None],
) -> Trial:
    problem, law, (runs, seed, jobs) = subject.problem, subject.law, sampling
    flight, *others = (fly(problem, law, None, n) for n in range(max(1, len(problem.cases))))
    runs = runs if problem.disturbances.random else max(1, len(problem.cases))
    return Trial(
        name,
        law,
        subject.run,
        flight,
        refly(problem, law, flight),
        monte_carlo(problem, law, runs, seed, jobs) if problem.varies else None,
        analysis_of(problem, law, seed, optimum, jobs, say),
        others,
        band_of(problem, law, seed, runs) if problem.varies else None,
        room_to_limits(problem, law, seed, runs),
    )


def _optima(
    subjects: list[Subject], classical: Law | None
) -> tuple[Optimum | None, Optimum | None, list[str]]:
    """A report is still of use without them, so a failure is noted and not raised."""
    problem, laws, unsolved = subjects[0].problem, [subject.law for subject in subjects], []
    laws += [classical] if classical else []  # as first guesses, so that none beats the optimum
    runs = [subject.run for subject in subjects if subject.run]
    folder = next((r.folder for r in runs if fingerprint(r.problem) == fingerprint(problem)), None)

    def solved(title: str, use_tolerances: bool) -> Optimum | None:
        try:
            return optimum_of(problem, use_tolerances=use_tolerances, laws=laws, folder=folder)
        except PspError as error:
            unsolved.append(f"{title}: {error}")
            return None

    optimum = solved("No optimum with exact targets", False)
    tolerant = any(c.tolerance for p in problem.phases for c in (*p.targets, *p.constraints))
    return optimum, solved("No bound over the tolerances", True) if tolerant else None, unsolved
