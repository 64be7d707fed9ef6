"""The linear-quadratic regulator of a task that regulates, as a law.

The weights are the cost's own curvature. Where the cost leaves a control or an integrator out, or
its design misses the targets, a few weights are tried and disturbed flights choose among them.
A law that may have memory also feeds back integrals and filtered derivatives of its inputs.
"""

import itertools
import math
import warnings
from contextlib import suppress
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from psp_control.psp.errors import InputError
from psp_control.psp.formula.nodes import Const, Formula, Name, call
from psp_control.psp.law import Law
from psp_control.simulation.analysis.loop import is_stable
from psp_control.simulation.analysis.regulation import Regulation, regulation_of, why_not
from psp_control.simulation.baseline.feedforward import following
from psp_control.simulation.baseline.lqr_memory import Extension, Structure, structures_for
from psp_control.simulation.baseline.lqr_model import LinearModel
from psp_control.simulation.flying.flight import compile_law, outcomes_of, run_programs, scorer_for
from psp_control.simulation.flying.simulator import Flights
from psp_control.simulation.kernel.layout import Variation
from psp_control.simulation.problem.derived import per_problem
from psp_control.simulation.problem.laws import make_law
from psp_control.simulation.problem.model import Problem

_FLIGHTS = Flights(seed=-3, many=256, disturbed=True)  # Monte Carlo's seeds are never negative
_SAFETY = 1.1  # on the disturbances, so that the cheapest design does not sit at a tolerance
_GOOD_ENOUGH = 0.99  # share of successes, at which the cost's own weights are kept
_MOST_DESIGNS = 24
# Weights are powers of ten, and these are the exponents.
_FREE_EFFORTS = (0.0, -2.0)  # for a control that costs nothing
_INTEGRALS = (-1.0, 1.0, 3.0)
_TARGET_WEIGHTS = (0.0, 2.0)
_FAMILY_EFFORTS = (2.0, 1.0, 0.0, -1.0, -2.0)  # beside the chosen one
_STEPS = (1.0, 0.5, 0.25)  # of the search for better weights
_USUAL_FILTER, _FASTEST_FILTER = 2.0, 0.5  # periods; a faster one is a plain difference anyway
_WORTH_A_STATE = 0.01  # of the cost, or of the flights: what more memory has to gain
_NEGLIGIBLE_GAIN = 1e-6  # of a control's largest, with the inputs in their sizes
_NEGLIGIBLE_SLOPE = 1e-4  # of a size, for a reference that doubles; less is rounding
_DIGITS = 5
_RANK = attrgetter("rank")


class _Weights(NamedTuple):
    """The numbers are exponents of ten. `LinearModel.weights` says what they weigh."""

    effort: float = 0.0
    integral: float = 0.0
    targets: float = -math.inf
    missed: tuple[str, ...] = ()  # the names of those targets
    filter: float = 0.0  # no weight: the derivatives' time constant, over the usual one

    def raised(self, name: str, by: float) -> "_Weights":
        return self._replace(**{name: getattr(self, name) + by})


class _Candidate(NamedTuple):
    weights: _Weights
    law: Law
    success: float
    cost: float
    missed: tuple[str, ...]  # the targets that some flight misses

    @property
    def rank(self) -> tuple[float, float]:
        return -self.success, self.cost


def lqr_law(problem: Problem, memory: int | None = None) -> Law:
    """With at most `memory` states, or as many as the problem allows.

    Raises `InputError`, with the reason, where no such law fits the problem.
    """
    return _chosen(_designers(problem, memory)).best().law


def lqr_family(problem: Problem, memory: int | None = None) -> list[Law]:
    """Stabilising designs from gentle to aggressive, with `lqr_law` among them, if there is one.

    The best of each other structure follows: P, PI, PD or PID.
    """
    try:
        designers = _designers(problem, memory)
    except InputError:
        return []
    designer = _chosen(designers)
    best = designer.best().weights
    family = designer.tried([best.raised("effort", by) for by in _FAMILY_EFFORTS])
    family += [other.best() for other in designers]
    return list({str(candidate.law): candidate.law for candidate in family}.values())


def _designers(problem: Problem, memory: int | None) -> list["_Designer"]:
    """One for each structure that can stabilise the plant, the simplest first."""
    plain, found = _designer(problem), []
    allowed = (problem.memory if memory is None else memory) if problem.period else 0
    for structure in structures_for(plain.model, allowed):
        with suppress(InputError):
            plain.with_structure(structure).best()
            found.append(plain.with_structure(structure))
    if not found:
        plain.best()  # which says why
    return found


def _chosen(designers: list["_Designer"]) -> "_Designer":
    chosen = designers[0]
    for other in designers[1:]:
        old, new = chosen.best(), other.best()
        cheaper = new.cost < old.cost - _WORTH_A_STATE * abs(old.cost)
        if new.success > old.success + _WORTH_A_STATE or (new.success >= old.success and cheaper):
            chosen = other
    return chosen


class _Designer:
    def __init__(self, problem: Problem, structure: Structure | None = None) -> None:
        self.problem, regulation = problem, regulation_of(problem)
        if regulation is None:
            raise self._refusal(f"the task does not regulate, since {why_not(problem)}")
        if len(problem.phases) > 1:
            raise self._refusal("the task has several phases")
        self.regulation: Regulation = regulation
        try:
            with np.errstate(all="ignore"):
                self.model = LinearModel(problem, regulation)
        except (np.linalg.LinAlgError, ValueError):
            raise self._refusal("the plant has no linear model at its rest point") from None
        if not self.model.inputs:
            raise self._refusal("no input of the law changes with the state at the rest point")
        self.extension = Extension(self.model, structure or Structure(), problem.period)
        self.integrates = self.model.has_integrators or bool(self.extension.structure.integrals)
        self._others = {self.extension.structure: self}
        self._candidates: dict[_Weights, _Candidate | None] = {}
        self._stabilising: list[np.ndarray] = []  # the gains so far, as guesses for the next
        self._best: _Candidate | None = None

    def with_structure(self, structure: Structure) -> "_Designer":
        if structure not in self._others:
            self._others[structure] = _Designer(self.problem, structure)
        return self._others[structure]

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"{self.problem.source}: LQR does not apply: {reason}.")

    def best(self) -> _Candidate:
        self._best = self._best or self._choose()
        return self._best

    def _choose(self) -> _Candidate:
        model = self.model
        efforts = _FREE_EFFORTS if model.has_free_controls else (0.0,)
        integrals = _INTEGRALS if self.integrates else (0.0,)
        found = self.tried([_Weights(*pair) for pair in itertools.product(efforts, integrals)])
        if not found:
            inputs = ", ".join(model.inputs)
            raise self._refusal(f"no linear feedback of {inputs} was found that stabilises it")
        open_weights = ["effort"] * model.has_free_controls + ["integral"] * self.integrates
        open_weights += ["filter"] * bool(self.extension.structure.derivatives)
        best = self._refined(min(found, key=_RANK), open_weights, _MOST_DESIGNS)
        if best.success >= _GOOD_ENOUGH:
            return best
        own = best.weights._replace(missed=best.missed)
        others = self.tried([own._replace(targets=weight) for weight in _TARGET_WEIGHTS])
        open_weights = list(dict.fromkeys(["targets", "effort", *open_weights]))
        other = self._refined(min([best, *others], key=_RANK), open_weights, _MOST_DESIGNS // 2)
        return other if other.success > best.success else best

    def _refined(self, best: _Candidate, open_weights: list[str], designs: int) -> _Candidate:
        """A compass search, which makes at most about so many more designs."""
        last = len(self._candidates) + designs
        for step in _STEPS:
            centre = None
            while best is not centre and len(self._candidates) < last:
                centre = best
                for name in open_weights:
                    beside = [best.weights.raised(name, by) for by in (step, -step)]
                    best = min([best, *self.tried(beside)], key=_RANK)
        return best

    def tried(self, choices: list[_Weights]) -> list[_Candidate]:
        """Those that give a stable loop."""
        for weights in choices:
            if weights not in self._candidates:
                self._candidates[weights] = self._candidate(weights)
        return list(filter(None, map(self._candidates.get, choices)))

    def _candidate(self, weights: _Weights) -> _Candidate | None:
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore")  # a badly conditioned design is checked below
                gains = self._gains(weights)
        except (np.linalg.LinAlgError, ValueError):  # SciPy's word for no stabilising solution
            return None
        if gains is None:
            return None
        laws = [self._law(weights, gains, self.regulation.controls)]
        if self.integrates and self.regulation.controls.any():
            # An integrator finds the resting command itself, and may overshoot if it is given.
            laws.append(self._law(weights, gains, 0 * self.regulation.controls))
        flown = [self._flown(weights, law) for law in laws if is_stable(self.problem, law)]
        self._stabilising += [gains] * bool(flown)
        return min(flown, key=_RANK, default=None)

    def _flown(self, weights: _Weights, law: Law) -> _Candidate:
        scorer, disturbances = scorer_for(self.problem), self.problem.disturbances
        harder = _FLIGHTS._replace(variation=Variation((_SAFETY,) * len(disturbances.spreads)))
        flights = harder if disturbances.random else Flights()
        flown = outcomes_of(scorer, run_programs(scorer, law, compile_law(scorer, law), flights))
        cost = np.where(np.isfinite(flown.cost), flown.cost, np.inf).mean()
        missed = tuple(
            target.name
            for target in self.problem.phases[-1].targets
            if (abs(target.band().miss(flown.targets[target.name])) > 1).any()
        )
        return _Candidate(weights, law, float(flown.success.mean()), float(cost), missed)

    def _gains(self, weights: _Weights) -> np.ndarray | None:
        model = self.model
        matrix = model.weights(
            10**weights.effort, 10**weights.integral, 10**weights.targets, weights.missed
        )
        time_constant, guesses = self._time_constant(weights), self._stabilising[-2:]
        return self.extension.gains(matrix, 10**weights.integral, time_constant, guesses)

    def _time_constant(self, weights: _Weights) -> float:
        periods = max(_USUAL_FILTER * 10**weights.filter, _FASTEST_FILTER)
        return float(f"{periods * self.problem.period:.2g}")

    def _law(self, weights: _Weights, gains: np.ndarray, controls: np.ndarray) -> Law:
        model, formulas = self.model, []
        errors = [
            self._error(name, size)
            for name, size in zip(model.inputs, model.input_sizes, strict=True)
        ]
        terms = self.extension.terms(errors, self._time_constant(weights))
        for number, (row, size) in enumerate(zip(gains, model.control_sizes, strict=True)):
            slopes = {r: along.controls[number] for r, along in following(self.problem).items()}
            formula = self._at_rest(None, controls[number], slopes, size)
            for term, gain, term_size in zip(terms, row, self.extension.sizes, strict=True):
                if abs(gain) > _NEGLIGIBLE_GAIN * abs(row).max():
                    formula = _plus(formula, float(f"{gain * size / term_size:.{_DIGITS}g}"), term)
            formulas.append(formula or Const(0.0))
        return make_law(self.problem, formulas)

    def _error(self, name: str, size: float) -> Formula:
        slopes = {r: -along.inputs[name] for r, along in following(self.problem).items()}
        return self._at_rest(Name(name), -self.regulation.inputs[name], slopes, size) or Name(name)

    def _at_rest(
        self, total: Formula | None, value: float, slopes: dict[str, float], size: float
    ) -> Formula | None:
        """`total` plus a resting value, which follows the references by these slopes."""
        for reference, slope in slopes.items():
            usual = self.regulation.inputs[reference]
            if abs(slope) * (abs(usual) or 1.0) > _NEGLIGIBLE_SLOPE * size:
                slope = float(f"{slope:.{_DIGITS}g}")
                total, value = _plus(total, slope, Name(reference)), value - slope * usual
        return _plus(total, _rounded(value, size)) if _rounded(value, size) else total


def _rounded(value: float, size: float) -> float:
    """To the digits that matter beside a typical change of this size."""
    return round(float(value), _DIGITS - int(np.floor(np.log10(size))))


def _plus(total: Formula | None, factor: float, term: Formula | None = None) -> Formula:
    """total + factor*term, with a minus in place of a negative factor."""
    if total is not None and factor == 0:
        return total
    if total is None and term is not None and factor == -1:
        return call("neg", term)
    shown = factor if total is None else abs(factor)
    product = Const(shown) if term is None else term if shown == 1 else call("*", shown, term)
    return product if total is None else call("+" if factor > 0 else "-", total, product)


_designer = per_problem(_Designer)
