"""The classical law for a task that follows a reference: feed-forward, with LQR feedback.

The feedback is designed on the model frozen at a typical instant of the reference. A few weights
on the controls are tried, and flights choose among the designs that are stable all along.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from psp_control.psp.errors import InputError
from psp_control.psp.formula.nodes import Const, Formula, Name, call, constants_of, map_constants
from psp_control.psp.law import Law
from psp_control.simulation.analysis.loop import Effort, Loop
from psp_control.simulation.analysis.operating_points import OperatingPoints
from psp_control.simulation.analysis.specification import CUSTOMARY
from psp_control.simulation.baseline.first_errors import FirstErrors
from psp_control.simulation.baseline.lqg_parts import Gains
from psp_control.simulation.baseline.lqr_schedule import meeting
from psp_control.simulation.baseline.references import Reference, other_references
from psp_control.simulation.baseline.tracker_feedback import feedbacks_for, frozen_models
from psp_control.simulation.baseline.tracker_feedforward import ONE, Feedforward
from psp_control.simulation.plants.flight import (
    outcomes_of,
    run_law,
    scorer_for,
)
from psp_control.simulation.plants.simulator import Flights
from psp_control.simulation.problem.laws import make_law
from psp_control.simulation.structure.course import Course
from psp_control.simulation.structure.reference_motion import Motion
from psp_control.simulation.structure.symmetry import Mirror, mirrors_of

NAME = "feed-forward with LQR"
_FLIGHTS = Flights(seed=-3, many=256, disturbed=True)  # Monte Carlo's seeds are never negative
_AS_OFTEN = 0.01  # success rates that differ by less count as one
_MOSTLY = 0.5
_WORTH_A_STATE = 0.01  # of the cost
# A design may cost this share more, if it recovers from first errors that are so much larger.
_WORTH_THE_REACH, _FURTHER = 0.1, 1.3
_FAMILY = 4
_CANNOT_FOLLOW = 0.05  # of the errors' sizes, at half of the times
_DIGITS = 4


@dataclass(frozen=True)
class TrackingBaseline:
    course: Course = field(repr=False)
    designs: list[Law]  # the baseline, and then other stable ones
    mirrors: list[Mirror]  # those of the task that the baseline has too
    motion: Motion = field(repr=False)  # on the problem's own reference
    references: list[Reference] = field(repr=False)  # beside the problem's own
    first_errors: FirstErrors = field(repr=False)

    @property
    def law(self) -> Law:
        return self.designs[0]

    @property
    def may_be_overfitted(self) -> bool:
        """Whether a law is told of its reference, and has no other one to be tried on."""
        tracking, alone = self.course.tracking, len(self.course.problem.cases) < 2
        return bool(tracking and tracking.references and alone and not self.references)


class _Flown(NamedTuple):
    law: Law
    success: float
    cost: float
    has_margin: bool
    shortfall: float = 0.0  # against the file's required margins


def tracking_baseline(course: Course, memory: int | None = None) -> TrackingBaseline:
    """With at most `memory` states. Raises `InputError`, with the reason, if no design fits."""
    problem, tracking = course.problem, course.tracking
    assert tracking is not None

    def refusal(reason: str) -> InputError:
        return InputError(f"{problem.source}: {NAME} does not apply: {reason}.")

    own = course.motion
    if own is None or own.miss > _CANNOT_FOLLOW:
        raise refusal("no motion of the plant was found that stays on the reference")
    if not (models := frozen_models(course, own)):
        raise refusal("no input of the law changes with the state")
    others = other_references(problem, tracking, own, course.sizes)
    others = [reference for reference in others if reference.motion.miss <= _CANNOT_FOLLOW]
    allowed = (problem.memory if memory is None else memory) if problem.period else 0
    motions, mirrors = [own, *(reference.motion for reference in others)], mirrors_of(problem)
    for model in models:
        feedbacks = feedbacks_for(
            model, allowed, problem.period, mirrors, problem.requirements.margins
        )
        flown = _flown(course, feedbacks, Feedforward(problem, motions, model.inputs, mirrors))
        if others and max((one.success for one in flown), default=0.0) < _MOSTLY:
            # The inputs may not tell the references apart, so that only its own can be known.
            flown += _flown(course, feedbacks, Feedforward(problem, [own], model.inputs, []))
        if flown and (asked := problem.requirements.margins):
            points = OperatingPoints(problem, flown[0].law)
            nearest = [_meeting(points, feedback, asked) for feedback in feedbacks]
            flown += _flown(course, nearest, Feedforward(problem, motions, model.inputs, mirrors))
            flown = [one._replace(shortfall=_shortfall(points, one.law, asked)) for one in flown]
        if flown:
            break
    else:
        inputs = ", ".join(models[0].inputs)
        raise refusal(f"no linear feedback of {inputs} was found that stabilises it")
    ranked, first_errors = _ranked(course, flown)
    best, designs = ranked[0], [one.law for one in ranked[:_FAMILY]]
    kept = [m for m in mirrors if all(map(m.allows, best.law.formulas, m.controls.values()))]
    return TrackingBaseline(course, designs, kept, own, others, first_errors)


def _ranked(course: Course, flown: list[_Flown]) -> tuple[list[_Flown], FirstErrors]:
    """By the requirements, success, margin and cost. A little cost buys a much wider recovery."""
    enough = max(one.success for one in flown) - _AS_OFTEN

    def rank(one: _Flown) -> tuple[float, float, bool, float]:
        cost = one.cost + _WORTH_A_STATE * abs(one.cost) * one.law.memory
        return one.shortfall, max(enough - one.success, 0.0), not one.has_margin, cost

    ranked = sorted(flown, key=rank)
    best, errors = ranked[0], FirstErrors(course, ranked[0].law)
    dearest, read = best.cost + _WORTH_THE_REACH * abs(best.cost), errors.largest.any(axis=0)

    def reach(one: _Flown) -> float:
        return float(errors.reach(one.law)[read].prod() ** (1 / max(1, int(read.sum()))))

    widest = reach(best)
    for other in ranked[1:]:
        if rank(other)[:-1] != rank(best)[:-1] or other.cost > dearest or widest * _FURTHER > 1:
            break
        if (wider := reach(other)) > _FURTHER * widest:
            best, widest = other, wider
    return [best, *(one for one in ranked if one is not best)], errors


def _flown(course: Course, feedbacks: list[Gains], feedforward: Feedforward) -> list[_Flown]:
    """The designs that are stable along their flights."""
    problem, scorer, found = course.problem, scorer_for(course.problem), []
    flights = _FLIGHTS if problem.varies else Flights()
    names, factor = problem.control_names, CUSTOMARY["gain_margin"]
    margins = dict.fromkeys(names, (1 / factor, factor))
    for feedback in feedbacks:
        formulas = []
        for control, gains in enumerate(feedback):
            wanted = feedforward.controls[control].copy()
            for name, values in feedforward.inputs.items():
                wanted -= gains.get(Name(name), 0.0) * values
            formulas.append(_sum([*feedforward.fitted(wanted, control).items(), *gains.items()]))
        law = make_law(problem, formulas)
        loop = Loop(course, law, Effort.LOCAL)
        if all(point.stable for point in loop.points) and loop.points:
            least = loop.stable_with(margins) and loop.margins
            has_margin = bool(
                least and min(least.phase_margin.values()) >= CUSTOMARY["phase_margin"]
            )
            ends = outcomes_of(scorer, run_law(scorer, law, flights))
            cost = np.where(np.isfinite(ends.cost), ends.cost, np.inf).mean()
            found.append(_Flown(law, float(ends.success.mean()), float(cost), has_margin))
    return found


def _meeting(points: OperatingPoints, feedback: Gains, asked: Mapping[str, float]) -> Gains:
    """The nearest gains that have these margins. Their feed-forward is yet to be fitted."""
    products = [[call("*", gain, term) for term, gain in row.items()] for row in feedback]
    sums = [reduce(partial(call, "+"), [Const(0.0), *row]) for row in products]
    law, _ = meeting(points, make_law(points.problem, sums), asked)
    constants = iter([value for formula in law.formulas for value in constants_of(formula)])
    found: Gains = []
    for row in feedback:
        next(constants)  # the 0 with which its sum starts
        found.append({})
        for term in row:
            gain = next(constants)
            found[-1][map_constants(term, lambda _: next(constants))] = gain
    return found


def _shortfall(points: OperatingPoints, law: Law, asked: Mapping[str, float]) -> float:
    """The largest share of a required margin that is missed, in any case and corner."""
    shortfalls = points.shortfalls(law.program, asked)
    return float(shortfalls(np.array([law.program.constants]), 0.0).max()) if shortfalls else np.inf


def _sum(terms: list[tuple[Formula, float]]) -> Formula:
    total: Formula | None = None
    for term, exact in terms:
        if factor := float(f"{exact:.{_DIGITS}g}"):
            shown = factor if total is None else abs(factor)
            product = (
                Const(shown) if term == ONE else term if shown == 1 else call("*", shown, term)
            )
            total = product if total is None else call("+" if factor > 0 else "-", total, product)
    return total or Const(0.0)
