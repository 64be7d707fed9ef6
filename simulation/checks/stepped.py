"""What can be known of a law on a stepped plant: all that flights show, and its finiteness."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from psp_control.psp.law import Law
from psp_control.simulation.analysis import injection
from psp_control.simulation.analysis.envelope import Envelope, envelope_of
from psp_control.simulation.analysis.margins import Margins
from psp_control.simulation.analysis.specification import CUSTOMARY, Finding, side_of
from psp_control.simulation.checks import margins as wording
from psp_control.simulation.checks.check import Check, does_not_apply, listed, percent
from psp_control.simulation.checks.response import Response, response_check, response_of
from psp_control.simulation.checks.singularities import Proof, finiteness_check, proof_of
from psp_control.simulation.checks.windup import windup_check
from psp_control.simulation.plants.flight import outcomes_of, run_law, scorer_for_law
from psp_control.simulation.plants.kernel.layout import PLANT_ENDED, Variation
from psp_control.simulation.plants.simulator import Flights, PhaseResult, Recording
from psp_control.simulation.problem.model import Problem

MARGINS, HOLDS = "Margins (measured)", "Holds"
_LINEAR = 0.15  # the most that S may differ between a pulse and its opposite, over its peak
_UNSETTLED = "does not settle within its controls' bounds"
_NONLINEAR = "answers a small pulse and its opposite differently"
_HOLDING_FLIGHTS, _LENGTHS, _HOLDING = 32, (1.0, 2.3, 4.0), 0.9  # the last of those that succeed
_CAUTIONED, _UNMEASURED = 0.03, 0.1  # prices, as shares of the cost


class Loop(NamedTuple):
    """As measured in one case, at one corner."""

    case: str
    corner: dict[str, float]
    response: injection.Measured
    trouble: str = ""  # why it has no margins, as words that can follow "the loop"


class SteppedEvidence:
    """It finds each thing on demand."""

    def __init__(self, problem: Problem, law: Law, seed: int = 0) -> None:
        assert problem.wiring is not None
        self.problem, self.law, self.seed, self.wiring = problem, law, seed, problem.wiring
        self.steps = 0.0  # of the flights that it made itself

    def _fly(self, flights: Flights, recording: Recording | None = None) -> list[PhaseResult]:
        results = run_law(
            scorer_for_law(self.problem, self.law), self.law, flights, True, recording
        )
        self.steps += float(results[0].steps.sum())
        return results

    @cached_property
    def envelope(self) -> Envelope:
        return envelope_of(self.problem, self.law)

    @cached_property
    def proof(self) -> Proof:
        return proof_of(self.problem, self.law, self.envelope)

    @cached_property
    def response(self) -> Response:
        return response_of(self.problem, self.law)

    @cached_property
    def loops(self) -> list[Loop]:
        """The first is the first case's nominal one. They end with any that has no margins."""
        found: list[Loop] = []
        points = (
            []
            if injection.why_no_margins(self.problem)
            else injection.points_of(self.problem, True)
        )
        for point in points:
            found.append(self._loop_at(point))
            if found[-1].trouble:
                break
        return found

    def _loop_at(self, point: injection.Point) -> Loop:
        simulator, case = (
            scorer_for_law(self.problem, self.law).simulator,
            self.problem.case_of(point.case),
        )
        for size in injection.PULSES:
            up, down = (injection.measured(simulator, self._fly, point, x) for x in (size, -size))
            trouble = "" if up.settles[0] and down.settles[0] else _UNSETTLED
            gap = abs(up.sensitivity - down.sensitivity).max() / abs(up.sensitivity).max()
            if not (trouble := trouble or _NONLINEAR * (not gap < _LINEAR)):
                break
        mean = up._replace(sensitivity=(up.sensitivity + down.sensitivity) / 2)
        return Loop(case, point.corner, mean, trouble)

    def margins(self, loop: Loop) -> Margins:
        rows = [figure[0].tolist() for figure in loop.response.figures()]
        low, high, *others = (dict(zip(self.problem.control_names, r, strict=True)) for r in rows)
        phase, crossover, delay, disk, peak, bandwidth = others
        gains = {name: (low[name], high[name]) for name in low}
        return Margins(gains, phase, crossover, delay, disk, peak, math.nan, bandwidth)

    def _finding(self, figure: str, asked: float) -> Finding:
        sign = 1 if side_of(figure) == "at least" else -1
        if (last := self.loops[-1]).trouble:
            return Finding(figure, asked, 0.0, False, last.case, "", last.corner, last.trouble)
        table = [injection.achieved(loop.response.figures())[figure][0] for loop in self.loops]
        row, column = np.unravel_index(np.argmin(sign * np.array(table)), np.shape(table))
        loop, value = self.loops[row], float(table[row][column])
        place = loop.case, self.problem.control_names[column], loop.corner
        return Finding(figure, asked, value, sign * value >= sign * asked, *place)

    @cached_property
    def requirements(self) -> list[Finding]:
        asked = self.problem.requirements
        found = [self._finding(*pair) for pair in asked.margins.items()]
        return found + (self.response.findings(self.problem) if asked.response else [])

    def margins_check(self) -> Check:
        if reason := injection.why_no_margins(self.problem):
            return does_not_apply(MARGINS, reason)
        findings = [self._finding(*pair) for pair in CUSTOMARY.items()]
        if trouble := findings[0].trouble:
            text = f"None could be measured, since the loop {trouble}{wording.place(findings[0])}."
            if self.wiring.episodic:  # whose task may well be to keep moving
                return Check(MARGINS, "not tested", text)
            return Check(MARGINS, "caution", text, "its margins could not be measured", _UNMEASURED)
        least = Margins.least([self.margins(loop) for loop in self.loops if not loop.corner])
        text = " ".join(wording.sentence(least, name) for name in least.gain_margin)
        if any(loop.corner for loop in self.loops):
            worst = listed([f"a {own.title} of {wording.achieved(own)}" for own in findings])
            text += f" At the worst of the corners that were tried it has {worst}."
        text = f"Measured on the plant, by injecting a small pulse. {text}"
        asked = self.problem.requirements.margins
        faults = [own.fault for own in findings if not own.met and own.requirement not in asked]
        return Check(
            MARGINS, "caution" if faults else "pass", text, listed(faults), _CAUTIONED * len(faults)
        )

    @cached_property
    def holding(self) -> list[float] | None:
        """The share of flights that are on their targets at the end, and at two later times."""
        problem, phase = self.problem, self.problem.phases[0]
        stays = phase.end_time is not None and phase.hold is not False and not self.wiring.episodic
        if not (stays and (phase.targets or phase.constraints)):
            return None
        many = _HOLDING_FLIGHTS if problem.disturbances.random else max(1, len(problem.cases))
        scorer, shares = scorer_for_law(problem, self.law), []
        for length in _LENGTHS:
            results = self._fly(
                Flights(self.seed, 0, many, True, variation=Variation(length=length))
            )
            if (results[0].status == PLANT_ENDED).all():
                return None
            shares.append(float(outcomes_of(scorer, results).success.mean()))
        return shares

    def holds_check(self) -> Check:
        if self.holding is None or not self.holding[0]:
            return does_not_apply(HOLDS, "there is nothing that the plant could go on holding")
        at_the_end, later = self.holding[0], min(self.holding[1:])
        text = (
            f"{percent(at_the_end)} % of its flights succeed, and {percent(later)} % still do at "
            f"up to {_LENGTHS[-1]:g} times their length."
        )
        if later >= _HOLDING * at_the_end:
            return Check(HOLDS, "pass", text)
        text += " If the plant need not stay there, set hold = false in [end]."
        return Check(HOLDS, "fail", text, "it does not hold its targets")

    def judged(self) -> list[Check]:
        """The checks of the loop that decide whether a search admits it."""
        required = [wording.requirements_check(self.requirements, {}, flown=False)] * bool(
            self.requirements
        )
        return [self.margins_check(), self.holds_check(), *required]

    def checks(self) -> list[Check]:
        nominal = [self.margins(loop) for loop in self.loops[:1] if not loop.trouble]
        response = response_check(self.response, nominal[0].bandwidth if nominal else {})
        notes = [
            Check("The plant", "caution", note, "not all of the file was flown")
            for note in self.wiring.notes
        ]
        others = filter(None, [windup_check(self.problem, self.law), response])
        return [finiteness_check(self.proof), *self.judged(), *others, *notes]

    def summary(self) -> dict[str, Any]:
        """With the keys of an analysis by formulas, so that a script reads both alike."""
        known = [] if not self.loops or self.loops[0].trouble else self.loops
        every = [self.margins(loop) for loop in known if not loop.trouble]

        def described(margins: Margins, stable: bool | None) -> dict[str, Any]:
            return {"stable": stable, "measured": True, **wording.margins_summary(margins)}

        holds = self.holds_check().status
        return {
            "envelope": {name: list(ends) for name, ends in self.envelope.box.items()},
            "finite": self.proof.in_envelope.status,
            "witness": self.proof.in_envelope.witness,
            "rest": described(every[0], True) if every else None,
            "worst": described(Margins.least(every), len(every) == len(known) or None)
            if every
            else None,
            "along": None,
            "judged_by": "measurement" if every else None,
            "holds": None if holds == "not tested" else holds == "pass",
            "response": self.response.summary(),
            "requirements": [finding._asdict() for finding in self.requirements],
        }
