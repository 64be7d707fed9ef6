"""The linear model of a plant under its law, at any point: at rest, or along a flight."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.nodes import Formula
from psp_control.psp.law import Law
from psp_control.simulation.analysis.law_states import Scaled, unrolled
from psp_control.simulation.analysis.linear import LinearLoop, Unsampled, projected
from psp_control.simulation.analysis.sampling import stepped
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.conserved import invariants_of
from psp_control.simulation.structure.dead_time import LaggedFunction, Terms, stacked
from psp_control.simulation.structure.jacobian import (
    RANK_TOLERANCE,
    Function,
    effective,
    jacobian,
    stencil,
)
from psp_control.simulation.structure.structure import structure_of

_KINK = 1e-2  # the slopes on two sides differ by this share of the steepest
_ASIDE = 1e-4  # sizes: far enough from a kink for a difference to stay on one side
_SIDES = 4  # directions in which to step off a kink, each both ways
_FLAT, _STEEP = 1e-4, 10.0  # slopes, in sizes of the result for a size of the variables
_JUMP = 4.0  # the growth of a slope, when its difference is 100 times shorter
_GROWS = 0.01  # in a flight; rounding splits a double pole that stands still by less
_ALIKE = 1e-4  # relative, in each entry of two models
_UNOBSERVED = 1e-6  # of a row's length


class Operating(NamedTuple):
    """Over the plant's states and controls: a typical point, and their typical changes."""

    point: np.ndarray
    sizes: np.ndarray


class Sides(NamedTuple):
    loops: list[LinearLoop]  # one, or at a kink one for each side; none where there is no slope
    jumps: bool = False  # whether the command does, or has an infinite slope
    kinked: tuple[str, ...] = ()  # "command", "plant" or both
    left_out: tuple[str, ...] = ()  # states
    conserves: bool = False  # whether a sum of states that nothing changes here was left out
    hidden: bool = False  # whether the plant does not conserve as many such sums everywhere
    flat: bool = False  # whether a dead zone or friction gave way to the gain beyond it

    @property
    def worst(self) -> LinearLoop | None:
        if len(self.loops) == 1:
            return self.loops[0]
        return max(self.loops, key=lambda loop: loop.spectral_radius, default=None)

    @property
    def growth_rate(self) -> float:
        """Of the least stable mode, in continuous time. 0 if there is no linear model."""
        if (loop := self.worst) is None:
            return 0.0
        return math.log(max(loop.spectral_radius, 1e-300)) / (loop.period or 1.0)

    @property
    def grows(self) -> bool:
        """Whether a mode is unstable, and does not merely stand still."""
        return bool(self.loops) and self.growth_rate * self.loops[0].length > _GROWS

    def is_like(self, other: "Sides") -> bool:
        mine, theirs = self.worst, other.worst
        if mine is None or theirs is None:
            return mine is theirs
        return mine.terms.keys() == theirs.terms.keys() and all(
            term.shape == theirs.terms[lag].shape
            and np.allclose(term, theirs.terms[lag], _ALIKE, RANK_TOLERANCE)
            for lag, term in mine.terms.items()
        )

    def scaled(self, factors: np.ndarray) -> "Sides":
        return self._replace(loops=[loop.scaled(factors) for loop in self.loops])

    def stable(self, factors: np.ndarray | None = None) -> bool:
        return bool(self.loops) and all(loop.stable(factors) for loop in self.loops)


class Linearisation:
    """A point is the plant's states, then what the law sets: the controls and its own states.

    The states that are not `moving` stay as they are. Of the others, the model keeps those that
    the `errors` or the law can tell.
    """

    def __init__(
        self,
        problem: Problem,
        law: Law,
        about: Scaled,
        moving: np.ndarray | None = None,
        errors: Sequence[Formula] = (),
    ) -> None:
        self.problem, self.plant, self.free = problem, structure_of(problem), law.parameters
        self.formulas, self.states, self.start, self.sizes = unrolled(problem, law, about)
        self.formulas = list(map(self.plant.smoothed, self.formulas))
        self.own = len(self.plant.names)  # where the law's states begin
        self.moving = self.plant.is_state if moving is None else moving
        self.watched = self.moving  # states that are kept though nothing reads them
        self.rates = self.plant.lagged_rates
        self.law = LaggedFunction(problem, self.formulas, list(self.states))
        self._errors = self.plant.lagged(errors) if errors else None

    def point(
        self, states: np.ndarray, controls: np.ndarray, remembered: Mapping[str, float]
    ) -> np.ndarray:
        """`remembered` has the law's own states by their text. The others are as at the start."""
        usual = zip(self.states.values(), self.start[self.own :], strict=True)
        return np.array([*states, *controls, *[remembered.get(text, x) for text, x in usual]])

    def limited(self, commands: np.ndarray) -> np.ndarray:
        """Clipped in place. An angle is not wrapped, nor a level taken, which would be a jump."""
        for row, control in zip(commands, self.plant.phase.controls, strict=False):
            if not control.wrap:
                np.clip(row + 0 * row, control.low, control.high, out=row)  # infinity gives NaN
        return commands

    def at(
        self,
        point: np.ndarray,
        time: float | None = None,
        parameters: Mapping[str, float] | None = None,
        turning: np.ndarray | None = None,
        clipped: bool = True,
    ) -> Sides:
        """`turning` is added to the slopes of the moving states' rates, in units of the sizes.

        Unless it is `clipped`, a command has its slope beyond its bounds.
        """
        with np.errstate(all="ignore"):
            return self._at(point, time, {**self.free, **(parameters or {})}, turning, clipped)

    def along(
        self, points: np.ndarray, times: np.ndarray, parameters: Mapping[str, float]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Over times: the scaled Jacobian of the rates and the law, and how far those moved."""
        values, moving = {**self.free, **parameters}, np.flatnonzero(self.moving)
        lagged = self.rates.source, self.law.source
        sources, split = np.concatenate(lagged), len(self.rates.source)

        def both(readings: np.ndarray) -> np.ndarray:
            rates = self.rates.function(readings[:split], times, values)[moving]
            return np.concatenate([rates, self.law.function(readings[split:], times, values)])

        with np.errstate(all="ignore"):
            value, ahead, behind = stencil(both, points[sources], self.sizes[sources])
        felt = ~np.isin(sources, np.flatnonzero(self.plant.is_state & ~self.moving))
        jacobians = np.moveaxis((ahead + behind)[:, felt] / 2, -1, 0) * self.sizes[sources[felt]]
        return jacobians, (value - value[:, -1:]).T

    def _at(
        self,
        point: np.ndarray,
        time: float | None,
        parameters: Mapping[str, float],
        turning: np.ndarray | None,
        clipped: bool,
    ) -> Sides:
        order, sizes, moving = self.plant.order, self.sizes, np.flatnonzero(self.moving)

        def commands(points: np.ndarray) -> np.ndarray:
            found = self.law.function(points, time, parameters)
            return (self.limited(found) if clipped else found) / sizes[order:, None]

        def rates(points: np.ndarray) -> np.ndarray:
            found = self.rates.function(points, time, parameters)[moving] / sizes[moving, None]
            return found * self.problem.max_time

        law, plant = (
            _Jacobians(commands, self.law, point, sizes),
            _Jacobians(rates, self.rates, point, sizes, moving),
        )
        if law.jumps():
            return Sides([], jumps=True)
        kinked = ("command",) * law.kinked + ("plant",) * plant.kinked
        shifts: Sequence[np.ndarray | None] = [None]
        if kinked:
            aside = _ASIDE * sizes * np.random.default_rng(0).normal(size=(_SIDES, len(sizes)))
            shifts = [*aside, *-aside]
        loops, kept, dropped = [], np.zeros(len(moving), dtype=bool), 0
        for shift in shifts:
            motion = plant.terms(shift, parameters)
            motion = {
                lag: _widened(m / self.problem.max_time, len(sizes)) for lag, m in motion.items()
            }
            if turning is not None:
                motion[0.0][:, moving] += turning
            terms = stacked(motion, law.terms(shift, parameters))
            if not all(np.isfinite(term).all() for term in terms.values()):
                return Sides([])
            loop, felt = self._loop(terms, moving, point, time, parameters)
            if not all(np.isfinite(term).all() for term in loop.terms.values()):
                return Sides([])
            reduced = loop.without_conserved()
            kept, dropped = (
                kept | felt,
                max(dropped, (reduced is not loop) * max(1, loop.order - reduced.order)),
            )
            loops += [reduced] * bool(reduced.order)
        left_out = [n for k, n in enumerate(self.plant.names[:order]) if k not in moving[kept]]
        among = np.isin(np.arange(self.own), moving[kept])
        hidden = dropped > 0 and dropped > len(invariants_of(self.problem).among(among).linear)
        flat = law.flat or plant.flat
        return Sides(loops, False, kinked, tuple(left_out), dropped > 0, hidden, flat)

    def _loop(
        self,
        terms: Terms,
        moving: np.ndarray,
        point: np.ndarray,
        time: float | None,
        parameters: Mapping[str, float],
    ) -> tuple[LinearLoop, np.ndarray]:
        """From rows for the moving states, the controls and the law's states. With those kept."""
        problem, count, order = self.problem, len(moving), self.plant.order
        strengths = sum(abs(term[:, moving]) for term in terms.values())
        assert isinstance(strengths, np.ndarray)
        kept = self.watched[moving] | (strengths[count:] > RANK_TOLERANCE).any(axis=0)
        feels = strengths[:count] * problem.max_time > RANK_TOLERANCE
        while ((wider := kept | feels[kept].any(axis=0)) != kept).any():
            kept = wider
        of_law = np.r_[self.own : len(self.sizes), order : self.own]  # with the controls last
        rows = np.append(np.flatnonzero(kept), of_law - order + count)
        columns = np.append(moving[kept], of_law)
        terms = {lag: t[np.ix_(rows, columns)] for lag, t in terms.items()}
        terms = {lag: term for lag, term in terms.items() if not lag or term.any()}
        discrete = self.plant.discrete[moving[kept]]
        if self._errors is not None and not discrete.any():
            errors = self._errors.terms(point[: self.own], self.sizes[: self.own], time, parameters)
            seen = np.vstack([term[:, moving[kept]] for term in errors.values()])
            basis = observed(terms, seen, problem.max_time)
            terms, discrete = projected(terms, basis), discrete[: basis.shape[1]]
        states = len(discrete) + len(self.states)
        return loop_from(terms, discrete, states, problem), kept


def loop_from(terms: Terms, discrete: np.ndarray, order: int, problem: Problem) -> LinearLoop:
    """The first rows are the rates of the plant's states, of which some may be `discrete`."""
    if not problem.period:
        return LinearLoop(terms, order, 0.0, problem.max_time)
    unsampled = Unsampled(terms, discrete, order, problem)
    terms = {lag: term.copy() for lag, term in terms.items()}
    for k in np.flatnonzero(discrete):
        for term in terms.values():
            term[k] *= problem.period
        terms[0.0][k, k] += 1.0
    flowing = np.append(~discrete, np.zeros(len(terms[0.0]) - len(discrete), dtype=bool))
    step = stepped(terms, flowing, order, problem.period)
    return LinearLoop(
        step.terms, step.order, problem.period, problem.max_time, step.exact, unsampled
    )


class _Jacobians:
    """Of results whose typical changes are 1, for a change of each variable by its size."""

    def __init__(
        self,
        function: Function,
        lagged: LaggedFunction,
        point: np.ndarray,
        sizes: np.ndarray,
        rates_of: np.ndarray | None = None,
    ) -> None:
        self._function, self._lagged, self._rates_of = function, lagged, rates_of
        self.flat = False
        self._point, self._sizes = point[lagged.source], sizes[lagged.source]
        _, ahead, behind = stencil(function, self._point, self._sizes)
        self._central = (ahead + behind) / 2
        self._steepest = np.maximum(abs(ahead), abs(behind)) @ self._sizes
        bend = abs(ahead - behind) @ self._sizes
        self.kinked = bool((bend > _KINK * self._steepest + _FLAT).any())

    def jumps(self) -> bool:
        if not (self._steepest > _STEEP).any():
            return False
        closer = abs(jacobian(self._function, self._point, self._sizes / 100)) @ self._sizes
        return bool((closer > _JUMP * self._steepest + _FLAT).any())

    def terms(self, shift: np.ndarray | None, parameters: Mapping[str, float]) -> Terms:
        point, local, lagged = self._point, self._central, self._lagged
        if shift is not None and self.kinked:
            point = point + shift[lagged.source]
            local = jacobian(self._function, point, self._sizes)
        found = effective(local, self._function, point, self._sizes, self._rates_of, lagged.reach)
        self.flat |= found is not local
        return lagged.by_lag(found * self._sizes, parameters)


def _widened(matrix: np.ndarray, columns: int) -> np.ndarray:
    return np.hstack([matrix, np.zeros((len(matrix), columns - matrix.shape[1]))])


def observed(terms: Terms, seen: np.ndarray, length: float) -> np.ndarray:
    """Orthonormal columns for the motions of the plant that the law or the rows `seen` can tell."""
    count = seen.shape[1]
    rows = np.vstack([seen, *[term[count:, :count] for term in terms.values()]])
    basis, least = np.zeros((0, count)), RANK_TOLERANCE
    while len(basis) < count:
        lengths = np.linalg.norm(rows, axis=1)
        rows = rows[lengths > least] / lengths[lengths > least, None]
        _, strengths, vectors = np.linalg.svd(np.vstack([basis, rows]), full_matrices=False)
        if (rank := int(np.sum(strengths > _UNOBSERVED))) == len(basis):
            return basis.T
        basis, least = vectors[:rank], math.sqrt(RANK_TOLERANCE) / length
        rows = np.vstack([basis @ term[:count, :count] for term in terms.values()])
    return np.eye(count)
