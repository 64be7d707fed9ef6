"""A linear loop, sampled or continuous, with exact delays: its poles, stability and response."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from psp_control.simulation.analysis.frequencies import follows, grid, refined, with_neighbours
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.dead_time import (
    Terms,
    lags_by_variable,
    with_pade,
    with_registers,
)
from psp_control.simulation.structure.jacobian import RANK_TOLERANCE

_SLOWEST_DECAY = 1e-5  # over the flight's length; a slower mode is taken not to decay
_QUICK_ORDER = 48  # up to here, eigenvalues are quicker than counting the poles by their phase
_LISTED_ORDER = 1200  # beyond it, only the slowest pole is sought
_LARGEST_TURN = 0.7  # of the characteristic function's logarithm, between two frequencies
_SLIGHT_GAIN = 0.5  # round the delays; where it is less, their phase cannot decide stability
_SPARE_DEGREE, _MOST_DEGREE = 10, 250  # of a Padé approximant
_DEGREES_IN_A_RADIAN = 0.7  # of phase lag; an approximant holds up to about twice its degree
_DECADES_BEYOND = 3  # the poles, in which a response still changes


def changeable(a: np.ndarray, b: np.ndarray, length: float) -> np.ndarray:
    """Orthonormal columns for the motions that can happen. The rest are conserved quantities."""
    rates = np.hstack([a, b]) * length
    scale = np.maximum(1.0, abs(rates).max(axis=1, initial=0.0))[:, None]
    vectors, strengths, _ = np.linalg.svd(rates / scale)
    rank = int(np.sum(strengths > RANK_TOLERANCE))
    return np.eye(len(a)) if rank == len(a) else np.linalg.qr(scale * vectors[:, :rank])[0]


def projected(terms: Terms, basis: np.ndarray) -> Terms:
    """With the first variables replaced by their parts along the basis's columns."""
    others = len(terms[0.0]) - len(basis)
    change = np.pad(basis, (0, others))
    change[len(basis) :, basis.shape[1] :] = np.eye(others)
    return {lag: change.T @ term @ change for lag, term in terms.items()}


class Unsampled(NamedTuple):
    """What a sampled loop was stepped from. The first rows are the rates of the plant's states."""

    terms: Terms
    discrete: np.ndarray  # for each of those states, whether it steps
    order: int
    problem: Problem


@dataclass(frozen=True)
class LinearLoop:
    """Its variables are the states, and then the controls.

    A state's row gives its next value, or its rate if the period is 0. A control's row gives its
    command. A sampled loop's lags are whole samples, and a continuous one's are times.
    """

    terms: Terms
    order: int  # the number of states
    period: float
    length: float  # of the flight
    exact: bool = True  # or else `sampling.stepped` had to stop short
    unsampled: Unsampled | None = field(default=None, repr=False)

    @property
    def controls(self) -> int:
        return len(self.terms[0.0]) - self.order

    def scaled(self, factors: np.ndarray) -> "LinearLoop":
        """With a factor on the gain of each control."""
        rows = np.append(np.ones(self.order), factors)[:, None]
        return replace(self, terms={lag: term * rows for lag, term in self.terms.items()})

    def without_conserved(self) -> "LinearLoop":
        """Less the sums of states that nothing can change, which are no modes of the loop."""
        order, now = self.order, self.terms[0.0]
        length = self.length / (self.period or 1.0)
        own = now[:order] - np.eye(order, len(now)) * bool(self.period)
        late = [term[:order] for lag, term in self.terms.items() if lag]
        basis = changeable(own, np.hstack([own[:, :0], *late]), length)
        steady = changeable(own + sum(late), own[:, :0], length) if late else basis
        if steady.shape[1] < basis.shape[1] and self._whole_order <= _LISTED_ORDER:
            plain = self._plain  # since the sum includes what is on its way through a delay
            whole = replace(self, terms={0.0: plain}, order=len(plain) - self.controls)
            return replace(whole, exact=self.known).without_conserved()
        if basis.shape[1] == order:
            return self
        return replace(self, terms=projected(self.terms, basis), order=basis.shape[1])

    @property
    def known(self) -> bool:
        """Whether the model holds at every frequency that can decide stability."""
        if self.period or len(self.terms) == 1:
            return self.exact and (follows(self.lag, self._top) or follows(self.lag, self._reach))
        return self.exact and self._degree(max(self.terms)) < _MOST_DEGREE

    def stable(self, factors: np.ndarray | None = None) -> bool:
        """Whether every mode is known to decay, with these factors on the controls' gains."""
        loop = self if factors is None else self.scaled(factors)
        if not loop.known:
            return False
        slowest = -_SLOWEST_DECAY / self.length
        if self.period and loop._whole_order > _QUICK_ORDER:
            return loop._faster_than(slowest)[0] == 0
        return bool((loop._continuous(loop.poles).real < slowest).all())

    @cached_property
    def poles(self) -> np.ndarray:
        """The least stable first. Behind very long delays, only those."""
        if self.period and self._whole_order > _LISTED_ORDER:
            return self._slowest_poles()
        poles = np.linalg.eigvals(self.a + self.b @ self.gains).astype(complex)
        return poles[np.lexsort((-poles.imag, -(abs(poles) if self.period else poles.real)))]

    @property
    def spectral_radius(self) -> float:
        """The slowest mode's growth over a period, or over unit time if the law is continuous."""
        growth = abs(self.poles) if self.period else np.exp(np.minimum(self.poles.real, 700.0))
        return float(growth.max(initial=0.0))

    @property
    def a(self) -> np.ndarray:
        """With `b` and `gains`, the loop as x' = a x + b u, u = gains x, the delays as states."""
        return self._plain[: self._plain_order, : self._plain_order]

    @property
    def b(self) -> np.ndarray:
        return self._plain[: self._plain_order, self._plain_order :]

    @property
    def gains(self) -> np.ndarray:
        return self._plain[self._plain_order :, : self._plain_order]

    def broken_at(self, control: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A, B and C from this control back to its command, with the other loops closed."""
        others = np.arange(self.controls) != control
        closed = self.a + self.b[:, others] @ self.gains[others]
        return closed, self.b[:, [control]], self.gains[control]

    def sensitivity(self, frequencies: np.ndarray) -> np.ndarray:
        """Over (frequencies, controls, controls): from what is added to each control to each."""
        equations = self.characteristic(1j * frequencies)
        added = np.eye(equations.shape[1])[:, self.order :]
        added = np.broadcast_to(added, (len(equations), *added.shape))
        return np.linalg.solve(equations, added)[:, self.order :]

    def characteristic(self, rates: np.ndarray) -> np.ndarray:
        """The loop's equations for motions exp(rate t), one matrix for each rate."""
        lags, terms = np.array(list(self.terms)), np.array(list(self.terms.values()))
        delayed = np.exp(-np.outer(rates, lags * (self.period or 1.0)))
        found = -(delayed @ terms.reshape(len(lags), -1)).reshape(len(rates), *terms.shape[1:])
        states, controls = np.arange(self.order), np.arange(self.order, terms.shape[1])
        found[:, states, states] += (np.exp(rates * self.period) if self.period else rates)[:, None]
        found[:, controls, controls] += 1.0
        return found

    @cached_property
    def lag(self) -> float:
        """The longest delay, as a time, that a signal can gather on its way round the loop."""
        return sum(map(max, lags_by_variable(self.terms).values())) * (self.period or 1.0)

    def frequencies(self) -> np.ndarray:
        """A first grid for the loop's response."""
        poles = self.prompt_poles
        if self._whole_order <= 3 * _QUICK_ORDER:
            poles = np.append(poles, self._continuous(self.poles))
        speeds = abs(poles)[abs(poles) * self.length > _SLOWEST_DECAY]
        lowest = min(speeds.min(initial=1 / self.length), self._top) / 10**_DECADES_BEYOND
        reach = self._top if self.period or not self.lag else 10 * (self._reach + 1 / self.lag)
        return grid(lowest, self._top, poles, self.lag, reach)

    @cached_property
    def _top(self) -> float:
        if self.period:
            return math.pi / self.period
        whole = sum(abs(term) for term in self.terms.values())
        return 10**_DECADES_BEYOND * max(abs(np.linalg.eigvals(whole)).max(), 1 / self.length)

    @cached_property
    def prompt_poles(self) -> np.ndarray:
        """Of the open loop, without its delayed terms, in continuous time."""
        own = self.terms[0.0][: self.order, : self.order]
        return self._continuous(np.linalg.eigvals(own).astype(complex))

    def _continuous(self, poles: np.ndarray) -> np.ndarray:
        return np.log(poles[poles != 0]) / self.period if self.period else poles

    @cached_property
    def _reach(self) -> float:
        """The highest frequency at which the gain round the delays is more than slight."""
        prompt = replace(self, terms={0.0: self.terms[0.0]})
        poles = prompt._continuous(prompt.poles)
        frequencies = grid(min(0.1 / self.lag, self._top / 10), self._top, poles, 0.0, 0.0)
        inverse = np.linalg.inv(prompt.characteristic(1j * frequencies))
        read = list(lags_by_variable(self.terms))
        gain = sum(abs(inverse[:, read] @ term[:, read]) for lag, term in self.terms.items() if lag)
        strong = np.flatnonzero(abs(np.linalg.eigvals(gain)).max(axis=1) > _SLIGHT_GAIN)
        return float(frequencies[min(int(strong.max(initial=0)) + 1, len(frequencies) - 1)])

    def _degree(self, lag: float) -> int:
        return min(_SPARE_DEGREE + int(_DEGREES_IN_A_RADIAN * lag * self._reach), _MOST_DEGREE)

    @cached_property
    def _plain(self) -> np.ndarray:
        if self.period:
            return with_registers(self.terms, self.order)
        return with_pade(self.terms, self.order, self._degree)

    @property
    def _plain_order(self) -> int:
        return len(self._plain) - self.controls

    @property
    def _whole_order(self) -> int:
        return self.order + round(self.lag / self.period) if self.period else self._plain_order

    def _faster_than(self, growth: float) -> tuple[int, float]:
        """Of a sampled loop, the number of poles that grow faster, and the nearest's frequency.

        By the argument principle: the determinant turns by half a turn less for each of them.
        """

        def logarithm(frequencies: np.ndarray) -> np.ndarray:
            turn, size = np.linalg.slogdet(self.characteristic(growth + 1j * frequencies))
            return size + 1j * np.angle(turn)

        def changes(values: np.ndarray) -> np.ndarray:
            change = np.diff(values)
            return change.real + 1j * ((change.imag + math.pi) % math.tau - math.pi)

        def coarse(values: np.ndarray) -> np.ndarray:
            return with_neighbours(abs(changes(values)) > _LARGEST_TURN)

        reach = self._top if follows(self.lag, self._top) else self._reach
        lowest = min(0.01 / self.length, 0.01 * self._top)
        first = np.append(0.0, grid(lowest, self._top, self.prompt_poles, self.lag, reach))
        frequencies, values = refined(logarithm, first, coarse, rounds=10)
        turns = changes(values).imag.sum() / math.pi
        nearest = frequencies[np.argmax(abs(changes(values)) / np.diff(frequencies))]
        return self.order - round(turns) if math.isfinite(turns) else 1, float(nearest)

    def _slowest_poles(self) -> np.ndarray:
        """By bisection on their growth."""
        low, high = -30 / self.lag, 1 / self.lag
        while self._faster_than(high)[0] and high * self.period < 1e3:
            low, high = high, 4 * high
        for _ in range(30):
            middle = (low + high) / 2
            count, frequency = self._faster_than(middle)
            low, high = (middle, high) if count else (low, middle)
        pole = np.exp((high + 1j * frequency) * self.period)
        return np.array([pole, pole.conjugate()] if frequency else [pole])
