"""What theory has for a problem: designs for a regulator or a tracker, and else sketches."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from psp_control.psp.errors import InputError
from psp_control.psp.formula.memory import operators_in
from psp_control.psp.law import Law
from psp_control.psp.search.candidate import Candidate
from psp_control.simulation.baseline.lqr import local_lqr_laws, lqr_family, lqr_law
from psp_control.simulation.baseline.tracker import TrackingBaseline, tracking_baseline
from psp_control.simulation.plants.flight import scorer_for
from psp_control.simulation.problem.laws import flyable_program
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.search.scenarios import mostly_arrives
from psp_control.simulation.search.sketches.suggestions import (
    Suggestions,
    for_a_far_equilibrium,
    for_guidance,
)
from psp_control.simulation.search.traces import probe_samples
from psp_control.simulation.search.windup import with_clipped_integrals
from psp_control.simulation.structure.course import Course
from psp_control.simulation.structure.regulation import regulation_of
from psp_control.simulation.structure.symmetry import Mirror, mirrors_of


class Textbook(NamedTuple):
    designs: Sequence[Law] = ()  # the baseline first
    starts: Sequence[Candidate] = ()  # those, and variants of them
    is_local: bool = False  # as on a swing-up, where the designs can only balance
    tracker: TrackingBaseline | None = None  # of a task that follows a reference
    suggestions: Suggestions = Suggestions()

    def mirrors(self, problem: Problem) -> list[Mirror]:
        """The plant's symmetries that the baseline shares, and so any law can."""
        # A start that is its own mirror image needs a first push to one side.
        usable = [m for m in mirrors_of(problem) if not (self.is_local and m.balanced_start)]
        return [mirror for mirror in usable if mirror.is_shared_by(self.designs[0])]


def for_tracking(course: Course, inputs: Sequence[str], memory: int) -> Textbook:
    try:
        tracker = tracking_baseline(course, memory)
    except InputError:
        return without_designs(course.problem, inputs)
    return Textbook(tracker.designs, _starts(course.problem, tracker.designs), False, tracker)


def for_regulation(problem: Problem, inputs: Sequence[str], memory: int, random: bool) -> Textbook:
    designs: list[Law] = []
    with suppress(InputError):
        designs = [lqr_law(problem, memory), *lqr_family(problem, memory)]
    if not designs:
        return without_designs(problem, inputs)
    starts = _starts(problem, designs)
    if memory and problem.phases[-1].constraints:  # such as on overshoot
        samples = probe_samples(problem, tuple(inputs))[0]
        summing = [s for s in starts if any(o.op == "integral" for o in operators_in(s.lines))]
        starts += [with_clipped_integrals(start, samples) for start in summing]
    starts = list(dict.fromkeys(starts))
    if mostly_arrives(problem, designs[0], random):
        return Textbook(designs, starts)
    return Textbook(designs, starts, True, suggestions=_for_reaching(problem, inputs))


def without_designs(problem: Problem, inputs: Sequence[str]) -> Textbook:
    simulator = scorer_for(problem).simulator
    return Textbook(suggestions=for_guidance(simulator, inputs, taken_names(problem)))


def _for_reaching(problem: Problem, inputs: Sequence[str]) -> Suggestions:
    equilibrium, simulator = regulation_of(problem), scorer_for(problem).simulator
    holding = [candidate_of(problem, law).lines for law in local_lqr_laws(problem)]
    if not (equilibrium and holding):
        return Suggestions()
    taken = taken_names(problem)
    return for_a_far_equilibrium(
        simulator, inputs, taken, equilibrium.state, equilibrium.controls, holding
    )


def _starts(problem: Problem, designs: Sequence[Law]) -> list[Candidate]:
    return list(dict.fromkeys(candidate_of(problem, design).simplified() for design in designs))


def candidate_of(problem: Problem, law: Law) -> Candidate:
    return Candidate.of(flyable_program(problem, law.program), law.parameters.values())


def taken_names(problem: Problem) -> set[str]:
    """Those that the search gives to no term, since they mean something in the problem file."""
    controls = [*problem.control_names, *(control.name for control in problem.law_controls)]
    return {"t", *problem.state_names, *problem.definitions, *problem.parameters, *controls}
