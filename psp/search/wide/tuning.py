"""Fly a wide law with any gains, and tune them by CMA-ES."""

from collections.abc import Sequence

import numpy as np

from psp_control.psp.formula.nodes import Formula
from psp_control.psp.search.context import Context
from psp_control.psp.search.evaluator import FIRST_TRAINING_SEED
from psp_control.psp.search.objective import Cases, Objective, Samples, Variant
from psp_control.psp.search.sampling import sampled
from psp_control.psp.search.wide.polynomial import (
    Product,
    Term,
    factored,
    runnable,
    states_of,
    sums_for,
)

_CANDIDATES = 24
_FULL_COVARIANCE = 40  # gains; with more, a diagonal one learns faster
_SPARSITY, _ROUNDING = 0.01, 0.01  # the loss of a gain g is the first times sqrt(|g| + the second)
_GENERATION_WORK = 6e-4  # of the library's own arithmetic
_TERM_WORK = 6e-5  # of building a law, for each term and integral
_ADAPTING_TIME = 0.4  # of the slowest filter's time constant, in which an integral acts
_SAMPLED_CASES, _FEWEST_CASES = 8, 4
_LEAST_COST = 1e-9  # of the usual one, so that a logarithm stays finite
_SHARES = {Variant.WIDER: 0.2, Variant.AT_THE_GOAL: 0.5}  # of the cases, and of the loss
_AFFORDABLE = 2048  # choosing cases; a task that has fewer has dear ones, and saves here too
# In the loss, for one gain's step; the factor on such a step; how often; and on how many cases.
_WILD, _TAMER, _TAMINGS, _TAMING_CASES = 0.03, 0.3, 6, 8
_LOST = 50.0  # the loss of a case that is not finite


def affordable(objective: Objective, cases: int) -> int:
    share = min(1.0, objective.choosing_cases / _AFFORDABLE)
    return max(_FEWEST_CASES, round(share * cases)) if objective.random else 1


class WideLaw:
    """A row holds the gains in their own units, and then the free parameters."""

    def __init__(
        self, context: Context, signals: Sequence[Formula], terms: Sequence[Term], fidelity: Cases
    ) -> None:
        self.context, self.signals, self.terms = context, signals, list(terms)
        self.sums = sums_for(context.objective.outputs)
        self.fidelity = fidelity._replace(plain=True)
        program, self._places = runnable(signals, terms, context.objective.outputs)
        self._constants = np.array(program.constants)
        self._prepared = context.evaluator.prepare(program)
        context.evaluator.work += _TERM_WORK * len(terms) * (1 + len(states_of(terms)))

    def with_terms(self, signals: Sequence[Formula], terms: Sequence[Term]) -> "WideLaw":
        return WideLaw(self.context, signals, terms, self.fidelity)

    def formulas(
        self, signals: Sequence[Formula] = (), terms: Sequence[Term] = ()
    ) -> list[Formula]:
        """Its commands, or those of other terms, with stand-ins for the gains."""
        terms, outputs = terms or self.terms, self.context.objective.outputs
        return factored(signals or self.signals, terms, range(2, 2 + len(terms)), outputs)

    def fresh_cases(self, many: int) -> Cases:
        seed = int(self.context.rng.integers(FIRST_TRAINING_SEED, 2**62))
        return self.fidelity._replace(seed=seed, many=affordable(self.context.objective, many))

    def _whole(self, rows: np.ndarray) -> np.ndarray:
        count, whole = len(self.terms), np.tile(self._constants, (len(rows), 1))
        whole[:, self._places] = rows[:, :count]
        return self._prepared.inside_bounds(np.hstack([whole, rows[:, count:]]))

    def inside_bounds(self, row: np.ndarray) -> np.ndarray:
        return self._prepared.inside_bounds(row)

    def losses(self, rows: np.ndarray, cases: Cases) -> np.ndarray:
        """The mean logarithm of the merit, so that no wild case drowns the others."""
        own = cases._replace(variant=Variant.OWN)
        if cases.variant not in self.context.objective.variations:
            return self._losses(rows, own)
        share = _SHARES[cases.variant]
        more = max(1, round(share * cases.many))
        own, other = (
            own._replace(many=cases.many - more),
            cases._replace(first=cases.many, many=more),
        )
        return (1 - share) * self._losses(rows, own) + share * self._losses(rows, other)

    def _losses(self, rows: np.ndarray, cases: Cases) -> np.ndarray:
        ranking = self.context.objective.ranking
        merits = self._prepared.measure(self._whole(rows), cases).merit
        if (count := merits.shape[1]) > cases.many:  # what the task adds is charged to every case
            own, further = np.split(merits / count, [cases.many], axis=1)
            merits = cases.many * own + further.sum(axis=1, keepdims=True)
        merits = merits - ranking.origin
        least = ranking.noticeable or _LEAST_COST * (ranking.cost_scale or 1.0)
        return np.nan_to_num(
            np.arcsinh(merits / least) + np.log(least / 2), nan=_LOST, posinf=_LOST
        ).mean(axis=1)

    def samples(self, row: np.ndarray) -> Samples:
        """The inputs that this law meets."""
        seen = self._prepared.measure(
            self._whole(row[None]),
            self.fresh_cases(_SAMPLED_CASES)._replace(variant=Variant.OWN),
            True,
        )
        assert seen.behaviour is not None
        return seen.behaviour.samples()[0]

    def values(self, samples: Samples) -> np.ndarray:
        """Over (terms, samples), for a gain of 1. An integral has only its size right."""
        count = len(next(iter(samples.values())))
        table = np.array([sampled(signal, samples) + np.zeros(count) for signal in self.signals])
        table, time = (
            np.nan_to_num(table),
            _ADAPTING_TIME * self.context.constraints.time_constants[1],
        )

        def of(product: Product) -> np.ndarray:
            return table[list(product)].prod(axis=0)

        return np.array(
            [
                of(t.product)
                * (1.0 if t.carrier is None else time * root_mean_square(of(t.carrier)))
                for t in self.terms
            ]
        )

    def units(self, samples: Samples) -> np.ndarray:
        """For each place in a row, the change that moves a command by about half its range."""
        objective = self.context.objective
        halves = np.array([self.sums[term.output].half for term in self.terms])
        return np.append(
            halves / root_mean_square(self.values(samples)), [r.half for r in objective.free]
        )

    def tamed(self, row: np.ndarray, units: np.ndarray, step: float) -> np.ndarray:
        """Samples cannot size what a law remembers, so a step that is wild in flight shrinks."""
        if not self.context.constraints.memory:
            return units
        units, wild, cases = (
            units.copy(),
            np.arange(len(self.terms)),
            self.fresh_cases(_TAMING_CASES),
        )
        for _ in range(_TAMINGS):
            steps = step * np.diag(units)[wild]
            before, *after = self.losses(row + np.vstack([0 * row, steps, -steps]), cases)
            wild = wild[np.reshape(after, (2, -1)).mean(axis=0) > before + _WILD]
            units[wild] *= _TAMER
            if not len(wild):
                break
        return units

    def tuned(
        self, row: np.ndarray, units: np.ndarray, step: float, many: int, work: float, sparse: float
    ) -> np.ndarray:
        """The cases are common to a generation, and drawn anew for the next."""
        from cmaes import CMA, SepCMA

        evaluator, count = self.context.evaluator, len(self.terms)
        if len(row) < 2:
            return row
        kind = CMA if len(row) <= _FULL_COVARIANCE else SepCMA
        seed = int(self.context.rng.integers(2**32))
        search = kind(row / units, step, seed=seed, population_size=_CANDIDATES)
        until = evaluator.work + work
        while evaluator.work < until and evaluator.cases < evaluator.most_cases:
            tried = np.array([search.ask() for _ in range(_CANDIDATES)])
            losses = self.losses(tried * units, self.fresh_cases(many)._replace(often=True))
            losses += sparse * _SPARSITY * np.sqrt(abs(tried[:, :count]) + _ROUNDING).sum(axis=1)
            search.tell(list(zip(tried, losses.tolist(), strict=True)))
            evaluator.work += _GENERATION_WORK
        return self._prepared.inside_bounds(search.mean * units)


def root_mean_square(values: np.ndarray) -> np.ndarray:
    """The root mean square along the last axis, or 1 where there is none."""
    size = np.sqrt(np.mean(np.square(values), axis=-1))
    return np.where((size > 0) & np.isfinite(size), size, 1.0)
