"""A problem as the search's objective: cases are flights."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from psp_control.psp.formula.bytecode import LANES
from psp_control.psp.formula.finiteness import Box
from psp_control.psp.formula.nodes import Const, Formula, Name
from psp_control.psp.formula.program import Program
from psp_control.psp.law import Law
from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.constraints import Constraints, is_linear
from psp_control.psp.search.objective import (
    COARSE_STEP,
    BaseSignal,
    Cases,
    Depth,
    Inspection,
    Mirror,
    Range,
    Samples,
    Signal,
    Variant,
)
from psp_control.psp.search.sketch import Sketch
from psp_control.simulation.analysis.envelope import envelope_of
from psp_control.simulation.baseline.tracker import TrackingBaseline
from psp_control.simulation.checks.estimate import MarginStandard
from psp_control.simulation.checks.evidence import Yardstick
from psp_control.simulation.plants.calibration import coarse_strides
from psp_control.simulation.plants.flight import lives_on_step_error, scorer_for
from psp_control.simulation.plants.kernel.layout import Variation
from psp_control.simulation.plants.scoring import Scorer
from psp_control.simulation.plants.simulator import Flights
from psp_control.simulation.problem.laws import make_law
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.search.flyer import Flyer, model_work
from psp_control.simulation.search.other_loads import load_trials, step_trials
from psp_control.simulation.search.scenarios import (
    Scenario,
    biased_flights,
    scenarios_for,
    wider,
    wider_flights,
    within_reach,
)
from psp_control.simulation.search.signals import base_signals, is_aimed
from psp_control.simulation.search.soundness import inspect, matching, recovery_in
from psp_control.simulation.search.textbook import for_regulation, for_tracking, without_designs
from psp_control.simulation.search.traces import probe_samples
from psp_control.simulation.search.unseen import tracking_scenarios
from psp_control.simulation.structure.course import course_of
from psp_control.simulation.structure.regulation import far_start, regulation_of
from psp_control.simulation.structure.structure import structure_of
from psp_control.simulation.structure.symmetry import mirrors_of
from psp_control.simulation.structure.tracking import ends_at_rest

# Shares of the cost that are not worth a longer law. Most of a guidance task's cost, such as the
# time to land, no law can save. All of a regulator's is the law's doing.
_IMMATERIAL_IN_GUIDANCE, IMMATERIAL_IN_REGULATION = 1e-3, 7e-3
_CHOOSING_FLIGHTS = (256, 4096)  # the least and the most
_CHOOSING_WORK = 0.3
_TRIAL_FLIGHTS = 64  # that size the penalty and the strides by the textbook's law
_NEARLY_ALWAYS = 0.9  # of those, in which a design succeeds that needs no wide law beside it
_COARSE_COST_ERROR = 0.01  # of that law, at the longest stride
# A good swing-up costs about a tenth of hanging still, so this is the usual hundred times its cost.
_FAILURE_IN_IDLE_COSTS = 10.0
_SINE_OF_PI = 1e-14  # what rounding leaves of an input that rests at 0
_ENVELOPE_WORK = 2e-3
_STEP_CHECK = Flights(seed=-1, many=64)  # Monte Carlo's seeds are never negative


class FlightObjective:
    """Unless it is `demanding`, every law is admissible and any gain is material."""

    dear, spare_rows = False, LANES

    def __init__(
        self, problem: Problem, inputs: Sequence[str], disturbed: bool, demanding: bool = True
    ) -> None:
        self.problem, self.disturbed, self.demanding = problem, disturbed, demanding
        self.random = (disturbed and problem.disturbances.random) or len(problem.cases) > 1
        self.halvings = 0  # of the calibrated step
        rests = list(inputs) != ["t"] and ends_at_rest(problem)
        regulation = regulation_of(problem) if rests else None
        self.regulates = regulation is not None
        self.course = course_of(problem) if list(inputs) != ["t"] else None  # None unless it tracks
        self.tracker: TrackingBaseline | None = None
        guides = not (self.regulates or self.course)
        at_rest = regulation.inputs if regulation else {}
        self.inputs: Sequence[Signal] = [_signal(problem, n, at_rest.get(n)) for n in inputs]
        scorer = scorer_for(problem)
        usual = (scorer.simulator.middles.tolist(), scorer.simulator.half_ranges.tolist())
        self.outputs: Sequence[Range] = [
            Range(middle, half, control.wrap)
            for control, middle, half in zip(problem.law_controls, *usual, strict=True)
        ]
        self.free: Sequence[Range] = [
            Range((p.low + p.high) / 2, (p.high - p.low) / 2) for p in problem.free
        ]
        immaterial = _IMMATERIAL_IN_GUIDANCE if guides else IMMATERIAL_IN_REGULATION
        immaterial *= bool(self.outputs)  # parameters alone have no length to save
        self.ranking = scorer.ranking._replace(immaterial=immaterial * demanding)
        self.strides: Sequence[int] = coarse_strides(scorer.simulator)
        self.model_work = model_work(problem)
        self.flight_work = flight_work = self.model_work * scorer.simulator.most_steps
        affordable = np.clip(_CHOOSING_WORK / flight_work, *_CHOOSING_FLIGHTS)
        disturbances = disturbed and problem.disturbances.random
        self.choosing_cases = int(affordable) if disturbances else max(1, len(problem.cases))
        self.penalty_factor = 1.0  # on the scorer's own, at a strictness of 1
        self.starts: Sequence[Candidate] = []
        self.sketches: Sequence[Sketch] = []
        self.offered: Sequence[Formula] = []
        self.signals: Sequence[BaseSignal] = []
        self.mirrors: Sequence[Mirror] = []
        self.variations: dict[Variant, Variation] = {}
        self.design_will_do = False  # whether the textbook's law nearly always succeeds
        self.runaway_cost = np.inf  # beyond it a flight's cost counts by its logarithm
        self.textbook_is_local = False  # as on a swing-up, where it can only balance
        self.scenarios: Sequence[Scenario] = []
        if demanding and self.random and guides and self.ranking.by_success:
            self.scenarios = biased_flights(problem)
        self.yardstick = Yardstick(MarginStandard(problem), self.regulates)
        self._first_envelope: Box | None = None

    @property
    def scorer(self) -> Scorer:
        scorer = scorer_for(self.problem)
        return scorer.refined(self.halvings) if self.halvings else scorer

    def refined(self, halvings: int) -> "FlightObjective":
        other = copy.copy(self)
        other.halvings = halvings
        return other

    def learn_from_the_textbook(self, memory: int, symmetric: bool = True) -> None:
        """Take up what theory gives. Laws are held to the plant's mirrors if `symmetric`."""
        problem, inputs = self.problem, [signal.name for signal in self.inputs]
        if self.course:
            book = for_tracking(self.course, inputs, memory)
        elif self.regulates:
            book = for_regulation(problem, inputs, memory, self.random)
        else:
            book = without_designs(problem, inputs)
        self.starts, (self.sketches, self.offered) = book.starts, book.suggestions
        self.textbook_is_local, self.tracker = book.is_local, book.tracker
        if not book.starts:
            for sketch in self.sketches[:1]:
                if self._mostly_succeeds(usual := Candidate(sketch.middle(), self._neutral().free)):
                    self._keep_strides_true_to(usual)
            return
        self.design_will_do = self._mostly_succeeds(book.starts[0], _NEARLY_ALWAYS)
        # A local design may run away, so doing nothing is the better yardstick.
        scale = abs(
            self._keep_strides_true_to(self._neutral() if book.is_local else book.starts[0])
        )
        if 0 < scale < np.inf:
            self._size_penalties_for(scale)
            if self.demanding:
                self._ask_as_much_as(book.designs, scale)
        mirrors = book.mirrors(problem) if symmetric and self.demanding else []
        self.yardstick = self.yardstick._replace(mirrors=mirrors, swings=book.is_local)
        # This works out the plant's responses, before they travel to the workers.
        self.yardstick.margins.shortfalls(self.starts[0].program)

    @property
    def may_be_overfitted(self) -> bool:
        """Whether a tracker has no other reference for a nonlinear law to prove itself on."""
        if (tracker := self.tracker) is None:
            return False
        alone = not (tracker.references or self.problem.varies)
        return (tracker.may_be_overfitted or alone) and self.design_will_do

    def find_base_signals(self, constraints: Constraints) -> None:
        """For a wide law, whose tuning does not see what the file requires of the loop."""
        problem = self.problem
        plain = len(problem.phases) == 1 and not problem.requirements.on_the_loop
        if not (plain and self.random and self.ranking.by_success):
            return
        self.signals = base_signals(problem, self.inputs, constraints, self.offered)
        self.mirrors = [Mirror(m.inputs, list(m.controls.values())) for m in mirrors_of(problem)]
        if self.disturbed and max((scattered := wider(problem)).spreads, default=1) > 1:
            self.variations[Variant.WIDER] = scattered
        if self.textbook_is_local:
            self.variations[Variant.AT_THE_GOAL] = far_start(problem, 0.0)
        if self.starts and not (self.design_will_do or self._mostly_succeeds(self.starts[0])):
            # What a design does beside a task that it cannot do is no yardstick.
            self.scenarios, self.yardstick = [], self.yardstick._replace(recoveries=())

    def guided_by(self, wide: Candidate) -> "FlightObjective":
        """Its edits may use the base signals too."""
        other = copy.copy(self)
        grouped = [signal.formula for signal in self.signals if signal.group]
        other.offered = list(dict.fromkeys([*self.offered, *grouped]))
        if Variant.WIDER in self.variations:
            further = wider_flights(self.problem, self.law(wide), abs(self._cost(wide, 1)))
            recoveries = [
                *self.yardstick.recoveries,
                *(recovery_in(self.problem, s)._replace(slack=0.0) for s in further),
            ]
            other.scenarios = [*self.scenarios, *further]
            other.yardstick = self.yardstick._replace(recoveries=recoveries)
        return other

    def _size_penalties_for(self, cost: float) -> None:
        self.runaway_cost = cost if self.textbook_is_local else np.inf
        if self.ranking.cost_scale:
            self.penalty_factor = scorer_for(self.problem).penalty_factor_for(cost)
            self.ranking = self.ranking._replace(cost_scale=cost)
            if self.textbook_is_local:
                self.ranking = self.ranking._replace(failure_charge=_FAILURE_IN_IDLE_COSTS * cost)

    def _ask_as_much_as(self, designs: Sequence[Law], cost: float) -> None:
        """Of other starts and references, and of margins."""
        if self.tracker:
            self.scenarios = tracking_scenarios(self.tracker, self.disturbed, cost)
            guided = MarginStandard(self.problem, guide=designs[0])
            self.yardstick = self.yardstick._replace(margins=guided)
        elif not self.textbook_is_local:
            self.scenarios = scenarios_for(self.problem, designs, self.disturbed, cost)
        self.yardstick = matching(self.yardstick, designs[0], self.scenarios)
        if (
            self.regulates
            and not (self.tracker or self.textbook_is_local)
            and is_linear(designs[0].formulas)
        ):
            flown = partial(
                within_reach,
                self.problem,
                designs=designs[:1],
                disturbed=self.disturbed,
                cost_scale=cost,
            )
            loads, steps = flown(load_trials(self.problem)), flown(step_trials(self.problem))
            trials = [
                recovery_in(self.problem, s)._replace(spares=_is_linear_law) for s in loads + steps
            ]
            self.scenarios = [*self.scenarios, *loads]
            self.yardstick = self.yardstick._replace(
                recoveries=[*self.yardstick.recoveries, *trials]
            )

    def _keep_strides_true_to(self, law: Candidate) -> float:
        """Constant controls do not show how often a feedback must act. This returns its cost."""
        *costs, exact = (self._cost(law, stride) for stride in [*self.strides, 1])
        errors = abs(np.array(costs) - exact) / (abs(exact) + 1e-300)
        pairs = zip(self.strides, errors, strict=True)
        self.strides = [stride for stride, error in pairs if error <= _COARSE_COST_ERROR] or [1]
        return exact

    def _mostly_succeeds(self, law: Candidate, share: float = 0.5) -> bool:
        cases = Cases(0, min(_TRIAL_FLIGHTS, self.choosing_cases))
        return bool(
            self.prepare(law.program).score(law.row()[None], cases).failed.mean() < 1 - share
        )

    def law(self, candidate: Candidate) -> Law:
        free = {p.name: value for p, value in zip(self.problem.free, candidate.free, strict=True)}
        return make_law(self.problem, candidate.program, free)

    def prepare(self, program: Program) -> Flyer:
        return Flyer(self, program)

    def inspect(self, candidate: Candidate, depth: Depth, stride: int) -> Inspection:
        law = self._reading_every_input(candidate)
        if self.demanding:
            found = inspect(law, self.yardstick, self.flight_work, depth, stride)
        else:
            found = Inspection(envelope_of(self.problem, law, stride).reached, work=_ENVELOPE_WORK)
        if depth < Depth.FRONT or found.fault:
            return found
        many = min(_STEP_CHECK.many, self.choosing_cases)
        flights = _STEP_CHECK._replace(many=many, disturbed=self.disturbed)
        fault = COARSE_STEP if lives_on_step_error(self.scorer, law, flights) else ""
        work = 3 * max(many, LANES // 4) * self.flight_work * 2**self.halvings
        return found._replace(fault=fault, work=found.work + work)

    def first_samples(self) -> list[Samples]:
        return probe_samples(self.problem, tuple(s.name for s in self.inputs))

    def first_envelope(self) -> Box:
        """That of a law which holds every control in mid-range, or wider if the samples are."""
        if not self.outputs:
            return {}
        if self._first_envelope is None:
            box = envelope_of(self.problem, self._reading_every_input(self._neutral())).box
            seen = {name: np.concatenate([s[name] for s in self.first_samples()]) for name in box}
            self._first_envelope = {
                name: (float(seen[name].min(initial=low)), float(seen[name].max(initial=high)))
                for name, (low, high) in box.items()
            }
        return self._first_envelope

    def _neutral(self) -> Candidate:
        """The law that holds every control in mid-range."""
        commands = [Const(usual.middle) for usual in self.outputs]
        return Candidate.of(commands, [bounds.middle for bounds in self.free])

    def _reading_every_input(self, candidate: Candidate) -> Law:
        """So that its envelope also covers the inputs that its offspring may read."""
        return replace(self.law(candidate), inputs={signal.name: "" for signal in self.inputs})

    def _cost(self, law: Candidate, stride: int) -> float:
        cases = Cases(0, _TRIAL_FLIGHTS if self.random else 1, stride)
        costs = self.prepare(law.program).costs(law.row(), cases)
        return float(np.median(costs)) - self.ranking.origin


def _is_linear_law(law: Law) -> bool:
    return is_linear(law.formulas)


def _signal(problem: Problem, name: str, at_rest: float | None) -> Signal:
    formula = problem.inputs.get(name, Name(name))
    wanted = [c.low for c in problem.phases[-1].targets if c.formula == formula and c.low == c.high]
    angle = structure_of(problem).radians_in(formula) == 1
    unit = problem.search.paper_units.get(name, 1.0)
    target = wanted[0] if wanted else at_rest or 0.0
    rests = at_rest is not None and is_aimed(problem, formula)
    return Signal(name, target * (abs(target) > _SINE_OF_PI), angle, unit, rests)
