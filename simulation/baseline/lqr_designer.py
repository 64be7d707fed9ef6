"""Choose the weights of one LQR structure, by the flights of the laws that they give."""

import itertools
import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from psp_control.psp.errors import InputError
from psp_control.psp.formula.memory import operators_in
from psp_control.psp.law import Law
from psp_control.simulation.analysis.loop import is_stable
from psp_control.simulation.analysis.operating_points import OperatingPoints
from psp_control.simulation.analysis.signals import calm_flights
from psp_control.simulation.analysis.specification import CUSTOMARY
from psp_control.simulation.baseline.lqg_parts import Gains, lqg_feedbacks
from psp_control.simulation.baseline.lqr_formulas import Gain, Writer, significant
from psp_control.simulation.baseline.lqr_memory import Extension, Structure
from psp_control.simulation.baseline.lqr_model import LinearModel
from psp_control.simulation.baseline.lqr_schedule import Schedule, meeting
from psp_control.simulation.plants.flight import (
    outcomes_of,
    run_law,
    scorer_for,
)
from psp_control.simulation.plants.kernel.layout import Variation
from psp_control.simulation.plants.simulator import Flights
from psp_control.simulation.problem.laws import make_law
from psp_control.simulation.problem.loading import each_case
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.regulation import Regulation, regulation_of, why_not
from psp_control.simulation.structure.structure import structure_of

_FLIGHTS = Flights(seed=-3, many=256, disturbed=True)  # Monte Carlo's seeds are never negative
_SAFETY = 1.1  # on the disturbances, so that the cheapest design does not sit at a tolerance
_GOOD_ENOUGH = 0.99  # share of successes, at which the cost's own weights are kept
_MOST_DESIGNS = 24
# Weights are powers of ten, and these are the exponents.
_FREE_EFFORTS = (0.0, -2.0)  # for a control that costs nothing
_INTEGRALS = (-1.0, 1.0, 3.0)
_TARGET_WEIGHTS = (0.0, 2.0)
_STEPS = (1.0, 0.5, 0.25)  # of the search for better weights
_USUAL_FILTER, _FASTEST_FILTER = 2.0, 0.5  # periods; a faster one is a plain difference anyway
_NEGLIGIBLE_GAIN = 1e-6  # of a control's largest, with the inputs in their sizes
_NEXT_TO_NOTHING = 1e-3  # of a control's size: a resting command that is not worth writing
RANK = attrgetter("rank")


class Weights(NamedTuple):
    """The numbers are exponents of ten. `LinearModel.weights` says what they weigh."""

    effort: float = 0.0
    integral: float = 0.0
    targets: float = -math.inf
    missed: tuple[str, ...] = ()  # the names of those targets
    filter: float = 0.0  # no weight: the derivatives' time constant, over the usual one

    def raised(self, name: str, by: float) -> "Weights":
        return self._replace(**{name: getattr(self, name) + by})


class Flown(NamedTuple):
    weights: Weights
    law: Law
    success: float
    cost: float
    missed: tuple[str, ...]  # the targets that some flight misses
    shortfall: float = 0.0  # of the requirement that it misses most

    @property
    def rank(self) -> tuple[float, float, float]:
        return self.shortfall, -self.success, self.cost


class _Case(NamedTuple):
    problem: Problem
    regulation: Regulation
    extension: Extension
    stabilising: list[np.ndarray]  # the gains so far, as guesses for the next


class Designer:
    def __init__(self, problem: Problem, structure: Structure | None = None) -> None:
        self.problem, regulation = problem, regulation_of(problem)
        if regulation is None:
            raise self.refusal(f"the task does not regulate, since {why_not(problem)}")
        if len(problem.phases) > 1:
            raise self.refusal("the task has several phases")
        self.regulation: Regulation = regulation
        try:
            with np.errstate(all="ignore"):
                self.model = LinearModel(problem, regulation)
        except (np.linalg.LinAlgError, ValueError):
            raise self.refusal("the plant has no linear model at its equilibrium") from None
        if not self.model.inputs:
            raise self.refusal("no input of the law changes with the state at the equilibrium")
        self.extension = Extension(self.model, structure or Structure(), problem.period)
        self.integrates = self.model.has_integrators or bool(self.extension.structure.integrals)
        self._others = {self.extension.structure: self}
        self._candidates: dict[Weights, Flown | None] = {}
        self._best: Flown | None = None
        self._observers: dict[int, list[Flown]] = {}
        self._cases = [_Case(problem, regulation, self.extension, [])]
        self._cases += filter(
            None, map(self._like_the_first, list(each_case(problem).values())[1:])
        )
        self._schedule = Schedule(problem, [case.regulation for case in self._cases])
        self._points = OperatingPoints(problem)

    def _like_the_first(self, case: Problem) -> _Case | None:
        """None for a case that has no linear model with the same inputs."""
        if (regulation := regulation_of(case)) is None:
            return None
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError, ValueError):
            model = LinearModel(case, regulation)
            if model.inputs == self.model.inputs:
                extension = Extension(model, self.extension.structure, case.period)
                return _Case(case, regulation, extension, [])
        return None

    def by_weights(self, choices: list[Weights]) -> list[Law]:
        """Those that stabilise the linear model. None is flown."""
        designs = [(weights, self.gains(weights)) for weights in choices]
        laws = [self.law(w, gains, self.regulation.controls) for w, gains in designs if gains]
        return list(filter(self.stabilises, laws))

    def with_structure(self, structure: Structure) -> "Designer":
        if structure not in self._others:
            self._others[structure] = Designer(self.problem, structure)
        return self._others[structure]

    def refusal(self, reason: str) -> InputError:
        return InputError(f"{self.problem.source}: LQR does not apply: {reason}.")

    def best(self) -> Flown:
        self._best = self._best or self._choose()
        return self._best

    def _choose(self) -> Flown:
        model = self.model
        efforts = _FREE_EFFORTS if model.has_free_controls else (0.0,)
        integrals = _INTEGRALS if self.integrates else (0.0,)
        found = self.tried([Weights(*pair) for pair in itertools.product(efforts, integrals)])
        if not found:
            inputs = ", ".join(model.inputs)
            raise self.refusal(f"no linear feedback of {inputs} was found that stabilises it")
        open_weights = ["effort"] * model.has_free_controls + ["integral"] * self.integrates
        open_weights += ["filter"] * bool(self.extension.structure.derivatives)
        best = self._refined(min(found, key=RANK), open_weights, _MOST_DESIGNS)
        if best.success >= _GOOD_ENOUGH:
            return best
        own = best.weights._replace(missed=best.missed)
        others = self.tried([own._replace(targets=weight) for weight in _TARGET_WEIGHTS])
        open_weights = list(dict.fromkeys(["targets", "effort", *open_weights]))
        other = self._refined(min([best, *others], key=RANK), open_weights, _MOST_DESIGNS // 2)
        return other if other.success > best.success else best

    def _refined(self, best: Flown, open_weights: list[str], designs: int) -> Flown:
        """A compass search, which makes at most about so many more designs."""
        last = len(self._candidates) + designs
        for step in _STEPS:
            centre = None
            while best is not centre and len(self._candidates) < last:
                centre = best
                for name in open_weights:
                    beside = [best.weights.raised(name, by) for by in (step, -step)]
                    best = min([best, *self.tried(beside)], key=RANK)
        return best

    def tried(self, choices: list[Weights]) -> list[Flown]:
        """Those that give a stable loop."""
        for weights in choices:
            if weights not in self._candidates:
                self._candidates[weights] = self._candidate(weights)
        return list(filter(None, map(self._candidates.get, choices)))

    def _candidate(self, weights: Weights) -> Flown | None:
        if (gains := self.gains(weights)) is None:
            return None
        best = self._judged(weights, partial(self.law, weights, gains), self.integrates)
        for case, found in zip(self._cases, gains, strict=True) if best else ():
            case.stabilising.append(found)
        return best

    def _judged(
        self, weights: Weights, law_for: Callable[[np.ndarray], Law], integrates: bool
    ) -> Flown | None:
        """`law_for` takes the resting commands."""
        controls = self.regulation.controls
        laws = [law_for(controls)]
        if integrates and controls.any():
            # An integrator finds the resting command itself, and may overshoot if it is given.
            # A constant that is there only for a later load would have overfitted the file.
            unloaded = abs(controls + self.model.relief) / self.model.control_sizes
            laws = [*laws * bool(unloaded.max() > _NEXT_TO_NOTHING), law_for(0 * controls)]
        flown = []
        for law in laws:
            shortfall = 0.0
            if asked := self.problem.requirements.margins:
                law, shortfall = meeting(self._points, law, asked)
            elif len(self._cases) > 1 and not self.stabilises(law):
                law = meeting(self._points, law, CUSTOMARY)[0]
            if self.stabilises(law):
                flown.append(self.flown(weights, law)._replace(shortfall=shortfall))
        return min(flown, key=RANK, default=None)

    def observers(self, memory: int) -> list[Flown]:
        """LQG designs for the first case, the best first."""
        if memory not in self._observers:
            problem, model, writer = self.problem, self.model, Writer(self.problem, self.regulation)
            errors = list(map(writer.error, model.inputs, model.input_sizes))

            def law_for(gains: Gains, controls: np.ndarray) -> Law:
                rows = [[(Gain(gain), term) for term, gain in row.items()] for row in gains]
                lines = map(writer.command, itertools.count(), controls, model.control_sizes, rows)
                return make_law(problem, list(lines))

            found, corners = [], self._points.responses(model.inputs) if memory > 1 else None
            design = memory, problem.period, problem.requirements.margins, corners
            for feedbacks in lqg_feedbacks(model, errors, *design):
                for gains in feedbacks:
                    sums = any(o.op == "integral" for row in gains for o in operators_in(row))
                    found.append(self._judged(Weights(), partial(law_for, gains), sums))
                if any(one and not one.shortfall and one.success >= _GOOD_ENOUGH for one in found):
                    break
            self._observers[memory] = sorted(filter(None, found), key=RANK)
        return self._observers[memory]

    def stabilises(self, law: Law) -> bool:
        return all(is_stable(case.problem, law) for case in self._cases)

    def flown(self, weights: Weights, law: Law) -> Flown:
        problem, scorer = self.problem, scorer_for(self.problem)
        spreads = Variation((_SAFETY,) * len(problem.disturbances.spreads))
        harder = _FLIGHTS._replace(variation=spreads)
        flights = harder if problem.disturbances.random else calm_flights(problem)
        results = run_law(scorer, law, flights)
        flown = outcomes_of(scorer, results)
        # A relay's cost hardly depends on its band, so the charge for its switches has to count.
        costs = scorer.assess(results).base if structure_of(problem).has_levels else flown.cost
        cost = np.where(np.isfinite(costs), costs, np.inf).mean()
        missed = tuple(
            target.name
            for target in problem.phases[-1].targets
            if (abs(target.band().miss(flown.targets[target.name])) > 1).any()
        )
        return Flown(weights, law, float(flown.success.mean()), float(cost), missed)

    def gains(self, weights: Weights) -> list[np.ndarray] | None:
        """For each case, in units of its sizes."""
        found = []
        for case in self._cases:
            exponents = 10**weights.effort, 10**weights.integral, 10**weights.targets
            time_constant, guesses = self._time_constant(weights), case.stabilising[-2:]
            try:
                with np.errstate(all="ignore"), warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # a badly conditioned design is checked later
                    matrix = case.extension.model.weights(*exponents, weights.missed)
                    gains = case.extension.gains(matrix, exponents[1], time_constant, guesses)
            except (np.linalg.LinAlgError, ValueError):  # SciPy's word for no stabilising solution
                return None
            if gains is None:
                return None
            found.append(gains)
        return found

    def _time_constant(self, weights: Weights) -> float:
        periods = max(_USUAL_FILTER * 10**weights.filter, _FASTEST_FILTER)
        return significant(periods * self.problem.period, 2)

    def law(self, weights: Weights, gains: list[np.ndarray], controls: np.ndarray) -> Law:
        model, writer = self.model, Writer(self.problem, self.regulation)
        errors = list(map(writer.error, model.inputs, model.input_sizes))
        terms = self.extension.terms(errors, self._time_constant(weights))
        in_units = np.array(
            [
                scaled * case.extension.model.control_sizes[:, None] / case.extension.sizes
                for case, scaled in zip(self._cases, gains, strict=True)
            ]
        )
        formulas = []
        for j, strengths in enumerate(abs(np.array(gains)).max(axis=0)):
            felt = np.flatnonzero(strengths > _NEGLIGIBLE_GAIN * strengths.max())
            products = [(self._schedule.fitted(in_units[:, j, k]), terms[k]) for k in felt]
            formulas.append(writer.command(j, controls[j], model.control_sizes[j], products))
        return make_law(self.problem, formulas)
