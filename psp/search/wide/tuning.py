"""Fly a wide law with any gains, and tune them by CMA-ES."""

from collections.abc import Sequence

import numpy as np

from psp_control.psp.formula.nodes import Formula
from psp_control.psp.search.context import Context
from psp_control.psp.search.evaluator import FIRST_TRAINING_SEED
from psp_control.psp.search.objective import Cases, Samples
from psp_control.psp.search.sampling import sampled
from psp_control.psp.search.wide.polynomial import Product, Term, runnable

_CANDIDATES = 24
_FULL_COVARIANCE = 40  # gains; with more, a diagonal one learns faster
_SPARSITY, _ROUNDING = 0.01, 0.01  # the loss of a gain g is the first times sqrt(|g| + the second)
_GENERATION_WORK = 6e-4  # of the library's own arithmetic
_ADAPTING_TIME = 0.4  # of the slowest filter's time constant, in which an integral acts
_SAMPLED_CASES = 8
_LEAST_COST = 1e-9  # of the usual one, so that a logarithm stays finite
_LOST = 50.0  # the loss of a case that is not finite


class WideLaw:
    """A row holds the gains in their own units, and then the free parameters."""

    def __init__(
        self, context: Context, signals: Sequence[Formula], terms: Sequence[Term], fidelity: Cases
    ) -> None:
        self.context, self.signals, self.terms = context, signals, list(terms)
        self.fidelity = fidelity._replace(plain=True)
        program, self._places = runnable(signals, terms, len(context.objective.outputs))
        self._constants = np.array(program.constants)
        self._prepared = context.evaluator.prepare(program)

    def fresh_cases(self, many: int) -> Cases:
        seed = int(self.context.rng.integers(FIRST_TRAINING_SEED, 2**62))
        return self.fidelity._replace(seed=seed, many=many)

    def _whole(self, rows: np.ndarray) -> np.ndarray:
        count, whole = len(self.terms), np.tile(self._constants, (len(rows), 1))
        whole[:, self._places] = rows[:, :count]
        return self._prepared.inside_bounds(np.hstack([whole, rows[:, count:]]))

    def losses(self, rows: np.ndarray, cases: Cases) -> np.ndarray:
        """The mean logarithm of the merit, so that no wild case drowns the others."""
        ranking = self.context.objective.ranking
        merits = self._prepared.measure(self._whole(rows), cases).merit - ranking.origin
        least = _LEAST_COST * (ranking.cost_scale or 1.0)
        return np.nan_to_num(
            np.arcsinh(merits / least) + np.log(least / 2), nan=_LOST, posinf=_LOST
        ).mean(axis=1)

    def samples(self, row: np.ndarray) -> Samples:
        """The inputs that this law meets."""
        seen = self._prepared.measure(
            self._whole(row[None]), self.fresh_cases(_SAMPLED_CASES), True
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
                of(t.product) * (1.0 if t.carrier is None else time * _size(of(t.carrier)))
                for t in self.terms
            ]
        )

    def units(self, samples: Samples) -> np.ndarray:
        """For each place in a row, the change that moves a command by about half its range."""
        objective = self.context.objective
        halves = np.array([objective.outputs[term.output].half for term in self.terms])
        return np.append(halves / _size(self.values(samples)), [r.half for r in objective.free])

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
            losses = self.losses(tried * units, self.fresh_cases(many))
            losses += sparse * _SPARSITY * np.sqrt(abs(tried[:, :count]) + _ROUNDING).sum(axis=1)
            search.tell(list(zip(tried, losses.tolist(), strict=True)))
            evaluator.work += _GENERATION_WORK
        return self._prepared.inside_bounds(search.mean * units)


def _size(values: np.ndarray) -> np.ndarray:
    """The root mean square along the last axis, or 1 where there is none."""
    size = np.sqrt(np.mean(np.square(values), axis=-1))
    return np.where((size > 0) & np.isfinite(size), size, 1.0)
