"""The checks of `psp analyze` that are cheap enough to admit laws to the search by."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from psp_control.psp.formula.finiteness import Box, prove_finite
from psp_control.psp.formula.memory import opened
from psp_control.psp.formula.nodes import substitute
from psp_control.psp.law import Law
from psp_control.psp.search.objective import Depth, Inspection
from psp_control.simulation.analysis.actuators import FLIGHTS, demands_of, is_strained
from psp_control.simulation.analysis.chatter import chatters
from psp_control.simulation.analysis.envelope import envelope_of
from psp_control.simulation.analysis.holding import hold_of
from psp_control.simulation.analysis.loop import is_stable, rest_of, switches_beside_rest
from psp_control.simulation.analysis.margins import Margins
from psp_control.simulation.analysis.plant import plant_of
from psp_control.simulation.analysis.regulation import regulation_of
from psp_control.simulation.flying.flight import run_law, scorer_for
from psp_control.simulation.flying.simulator import Flights
from psp_control.simulation.problem.loading import each_case
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.tracking.symmetry import Mirror
from psp_control.simulation.training.requirements import MarginStandard
from psp_control.simulation.training.scenarios import Scenario, recovers
from psp_control.simulation.training.sharpness import is_sharp_at_rest

GAIN_MARGIN = 2.0
_SPARE_MARGIN = 1.01  # so that a margin on the limit survives rounding and another's arithmetic
_PROOF_EFFORT = 400  # boxes; a law that needs more is too close to a pole to be wanted
_UNSTABLE = 0.5  # handicap; not infinite, since a swing-up is found before its balance
# Handicaps: what a calm command may cost. For a regulator it must be worth a longer law.
_STRAINED, _STRAINED_REGULATOR = 0.004, 0.01
_CHATTERING = 0.02  # and what it may cost not to chatter across a switch
_STUCK, _SHARP = 0.2, 0.3  # and to leave the undisturbed start, and to have true margins
_STILL = 1e-5  # of the usual rates
_LOPSIDED = 0.5  # so high that in effect it is a rule, since the baseline is symmetric
_THOROUGH = 4  # times the flights of the analysis, on which a command is judged for the front
_FEWER_RECOVERIES = 0.02  # than the textbook's, that sampling may explain
_SWEEP_SEED = -1  # Monte Carlo's seeds are never negative
# Counted work: of the Python around a check, and the flights that it takes.
_CHECK_WORK, _ENVELOPE_FLIGHTS, _SWEEP_FLIGHTS, _HOLD_FLIGHTS = 1.5e-3, 100, 100, 3000
_CORNERS_WORK = 0.1
_SHARE_WITHOUT_NOISE = 0.15


@dataclass(frozen=True)
class Standard:
    """What a sound law for one problem has to meet."""

    problem: Problem
    at_rest: Mapping[str, float] | None  # a regulator's inputs there
    flight_work: float
    gains: dict[str, tuple[float, float]] = field(default_factory=dict)  # to stay stable under
    scenarios: Sequence[Scenario] = ()
    mirrors: Sequence[Mirror] = ()  # that a law should share with its plant
    swings: bool = False  # whether the start is too far from rest for a linear law
    guide: Law | None = None  # the baseline, along whose flights a tracking task has its margins
    margins: MarginStandard = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "margins", MarginStandard(self.problem, self.guide))

    @property
    def regulates(self) -> bool:
        return self.at_rest is not None

    def inspect(self, law: Law, depth: Depth, stride: int) -> Inspection:
        """The handicap also tells laws that cost alike apart, by their margins and commands."""
        found = self._analysed(law, depth, stride)
        if found.handicap == math.inf:
            return found
        stuck = self.swings and (
            self._hangs_still(law) or (depth > Depth.YOUNG and self._fails_undisturbed(law))
        )
        lopsided = not all(mirror.is_shared_by(law) for mirror in self.mirrors)
        more = _STUCK * stuck + _LOPSIDED * lopsided + _SHARP * self._is_sharp(law, found.envelope)
        return found._replace(handicap=found.handicap + more)

    def _hangs_still(self, law: Law) -> bool:
        """Only rounding would move it from its undisturbed start. No scattered start shows that."""
        problem, plant = self.problem, plant_of(self.problem)
        if law.memory or (regulation := regulation_of(problem)) is None:
            return False
        formulas = [substitute(formula, problem.definitions) for formula in law.formulas]
        commands = plant.function(formulas)(plant.start, 0.0)
        rates = plant.rates(np.append(plant.start[: plant.order], commands), 0.0)
        return bool((abs(rates) < _STILL * regulation.trim.usual_rates).all())

    def _fails_undisturbed(self, law: Law) -> bool:
        scorer = scorer_for(self.problem)
        flown = run_law(scorer, law, Flights())
        return bool(scorer.scores(flown).failed[0])

    def _is_sharp(self, law: Law, box: Box) -> bool:
        if self.at_rest is None or plant_of(self.problem).has_levels:  # there are no margins
            return False
        return is_sharp_at_rest(law, self.at_rest, box)

    def _analysed(self, law: Law, depth: Depth, stride: int) -> Inspection:
        problem, envelope = self.problem, envelope_of(self.problem, law, stride)
        box, work = _hull(envelope.box, envelope.reached), self._work(_ENVELOPE_FLIGHTS / stride)
        proof = prove_finite(opened(law.formulas), box, _PROOF_EFFORT)
        if proof.status != "proved":
            return Inspection(box, f"it is not proved finite: {proof.cause}", math.inf, work)
        fault, handicap = "", 0.0
        if self.regulates and not plant_of(problem).has_levels:
            work += _CHECK_WORK * max(1, len(problem.cases))
            if fault := self._instability(law, depth):
                return Inspection(box, fault, _UNSTABLE, work)
        if self.margins.asked or (depth > Depth.YOUNG and self.regulates):
            (fault, handicap), work = self.margins.estimate(law), work + _CHECK_WORK
        if depth > Depth.YOUNG:
            times = _THOROUGH if depth == Depth.FRONT else 1
            demands = demands_of(problem, law, _SWEEP_SEED, times * FLIGHTS)
            if any(map(is_strained, demands.values())):
                handicap += _STRAINED_REGULATOR if self.regulates else _STRAINED
            work += self._work(times * _SWEEP_FLIGHTS)
        if depth == Depth.FRONT and chatters(problem, law, box, _SWEEP_SEED):
            handicap += _CHATTERING
        cases = max(1, len(problem.cases))
        if depth == Depth.FRONT and self.regulates and not fault:
            fault, work = self._long_run_fault(law), work + cases * self._work(_HOLD_FLIGHTS)
        if depth == Depth.FRONT and self.margins.asked and not fault:
            fault, work = self.margins.fault(law), work + cases * _CORNERS_WORK
        return Inspection(box, fault, handicap, work)

    def _instability(self, law: Law, depth: Depth) -> str:
        for name, case in each_case(self.problem).items():
            if not is_stable(case, law, self.gains):
                weak = depth == Depth.FRONT and is_stable(case, law)
                fault = "its gain margin is under 2" if weak else "it is not stable at rest"
                return f"{fault} in the case {name}" if name else fault
        if switches_beside_rest(self.problem, law):  # where its quick margins would mislead
            return "it changes its branch right beside its rest point"
        return ""

    def _work(self, flights: float) -> float:
        share = 1 if self.problem.disturbances.random else _SHARE_WITHOUT_NOISE
        return _CHECK_WORK + share * flights * self.flight_work

    def _long_run_fault(self, law: Law) -> str:
        if not hold_of(self.problem, law).holds:
            return "it does not hold its targets after the end"
        for scenario in [s for s in self.scenarios if s.kind.demanded]:
            rate = recovers(self.problem, law, scenario.pool).mean()
            if rate < scenario.success_rate - _FEWER_RECOVERIES:
                return f"from {scenario.kind.title} it recovers less often than LQR"
        return ""


def margins_kept_by(problem: Problem, baseline: Law | None) -> dict[str, tuple[float, float]]:
    """The gain margins of 2 that the baseline has, or else those that it does have.

    There are none if the file asks for a gain margin of its own.
    """
    if baseline is None or problem.requirements.gain_margin:
        return {}
    rests = [rest_of(case, baseline) for case in each_case(problem).values()]
    found = [rest.margins for rest in rests if rest and rest.margins]
    up = GAIN_MARGIN * _SPARE_MARGIN
    # Halfway, by ratio, to a margin that is smaller, so that the baseline itself passes.
    return {
        name: (1 / up if low < 1 / up else math.sqrt(low), up if high > up else math.sqrt(high))
        for name, (low, high) in (Margins.least(found).gain_margin if found else {}).items()
    }


def _hull(first: Box, second: Box) -> Box:
    return {
        n: (min(low, second[n][0]), max(high, second[n][1])) for n, (low, high) in first.items()
    }
