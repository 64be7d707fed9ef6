"""A problem with a stepped plant as the search's objective. Every flight is dear."""

import math
from collections.abc import Sequence

import numpy as np

from psp_control.psp.formula.memory_bounds import prove_finite_in_any_order
from psp_control.psp.formula.program import Program
from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.constraints import Constraints
from psp_control.psp.search.objective import (
    COARSE_STEP,
    Cases,
    Depth,
    Inspection,
    Measurement,
    least_squares,
)
from psp_control.simulation.analysis import injection
from psp_control.simulation.analysis.shortfalls import SPARE, shortfalls_of
from psp_control.simulation.analysis.specification import CUSTOMARY
from psp_control.simulation.checks.singularities import finiteness_check
from psp_control.simulation.checks.stepped import SteppedEvidence
from psp_control.simulation.plants.flight import lives_on_step_error
from psp_control.simulation.plants.simulator import Flights, PhaseResult, Recording
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.search.flyer import Flyer
from psp_control.simulation.search.objective import IMMATERIAL_IN_REGULATION, FlightObjective
from psp_control.simulation.search.signals import base_signals

_CHOOSING_FLIGHTS, _CHOOSING_WORK = (64, 1024), 2.0
_FAR = 1e6  # widths of the first envelope; a law that is finite so far out needs no flights
_PROOF_WORK, _PROOF_EFFORT = 1e-3, 30
_ENVELOPE_FLIGHTS, _STEP_CHECK = 16, Flights(seed=-1, many=16, disturbed=True)
_CUSTOMARY_PRICE = 0.15  # of the cost, for a loop that has none of the customary margins
_RINGING = 8.0  # e-folds by which a pulse lingers too long, at which its margins say nothing


class SteppedObjective(FlightObjective):
    dear, spare_rows = True, 1

    def __init__(
        self, problem: Problem, inputs: Sequence[str], disturbed: bool, demanding: bool = True
    ) -> None:
        super().__init__(problem, inputs, disturbed, demanding)
        assert problem.wiring is not None
        scatters = problem.wiring.plant.random or any(
            s.active for _, s in problem.disturbances.spreads
        )
        self.choosing_cases = max(1, len(problem.cases))
        self.random = (disturbed and scatters) or self.choosing_cases > 1
        if disturbed and scatters:
            self.choosing_cases = int(
                np.clip(_CHOOSING_WORK / self.flight_work, *_CHOOSING_FLIGHTS)
            )
        self.ranking = self.ranking._replace(immaterial=IMMATERIAL_IN_REGULATION * demanding)
        self.scenarios = []
        # A reward states the whole task, so nothing is asked beside it that the file does not ask.
        self.judges_loops = demanding and (
            not problem.wiring.episodic or problem.requirements.on_the_loop
        )

    def learn_from_the_textbook(self, memory: int, symmetric: bool = True) -> None:
        """Without equations there is nothing to derive a design from."""

    def find_base_signals(self, constraints: Constraints) -> None:
        self.signals = base_signals(self.problem, self.inputs, constraints)

    def prepare(self, program: Program) -> Flyer:
        return _Measuring(self, program) if self.judges_loops else Flyer(self, program)

    def inspect(self, candidate: Candidate, depth: Depth, stride: int) -> Inspection:
        problem, law, box = self.problem, self.law(candidate), self.first_envelope()
        far = {n: (a - _FAR * (b - a), b + _FAR * (b - a)) for n, (a, b) in box.items()}
        far |= {control.name: (control.low, control.high) for control in law.controls}
        found, checks, work = SteppedEvidence(problem, law, _STEP_CHECK.seed), [], _PROOF_WORK
        proof = prove_finite_in_any_order(law.formulas, far, law.period, _PROOF_EFFORT)
        if proof.status != "proved" and self.demanding:
            work += _ENVELOPE_FLIGHTS * self.flight_work
            if (finite := finiteness_check(found.proof)).status != "pass":
                return Inspection(box, finite.fault, math.inf, work)
            box = {**box, **found.envelope.box}
        if depth == Depth.FRONT and self.judges_loops:
            checks = found.judged()
        fault = next((check.fault for check in checks if check.bars), "")
        if depth == Depth.FRONT and not fault and self.scorer.simulator.has_a_free_step:
            work += 3 * _STEP_CHECK.many * self.flight_work * 2**self.halvings
            fault = COARSE_STEP * lives_on_step_error(self.scorer, law, _STEP_CHECK)
        price = sum(check.price for check in checks)
        return Inspection(box, fault, price, work + found.steps * self.model_work)


class _Measuring(Flyer):
    """Tuning sees the margins by measuring them, for each row of constants."""

    def further_cases(
        self, found: Measurement, rows: np.ndarray, cases: Cases
    ) -> list[Measurement]:
        further, problem = super().further_cases(found, rows, cases), self.objective.problem
        if injection.why_no_margins(problem):
            return further
        works, asked, shorts = [], problem.requirements.margins, []

        def fly(flights: Flights, recording: Recording) -> list[PhaseResult]:
            results = self._run(rows, flights, recording)
            works.append(self._work(results))
            return results

        for point in injection.points_of(problem, corners=bool(asked)):
            loop = injection.measured(self.scorer.simulator, fly, point, brief=True)
            with np.errstate(all="ignore"):
                short = shortfalls_of(loop.figures(), asked or CUSTOMARY, 2 * SPARE).max(
                    axis=(0, 2)
                )
                ringing = np.clip(np.log(loop.lingering) / _RINGING, 0, 1)
            shorts.append(np.where(ringing < 1, np.clip(np.nan_to_num(short), 0, 1), 1) + ringing)
        short = np.column_stack(shorts)
        if asked:
            return [
                *further,
                self._as_cases(short, cases, max(found.residuals.shape[2], 1), sum(works)),
            ]
        costs = abs(np.nan_to_num(found.base).mean(axis=1) - self.objective.ranking.origin)
        price = (_CUSTOMARY_PRICE * costs * short.max(axis=1))[:, None]
        return [*further, least_squares(price, np.zeros((len(rows), 1, 0)), None, sum(works))]
