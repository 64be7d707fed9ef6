"""What is known of a plant whatever its task: its formulas, sizes and angles, and what reads what.

It is that of a problem's last phase. A point has the states, and then the controls.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import Formula, Name, call, names
from psp_control.simulation.plants.flight import scorer_for
from psp_control.simulation.problem.derived import kept_by_the_problem
from psp_control.simulation.problem.model import Problem, half_range, middle
from psp_control.simulation.problem.timing import default_period
from psp_control.simulation.structure.aims import aims_of
from psp_control.simulation.structure.angles import radians_in, turns_of
from psp_control.simulation.structure.dead_time import LaggedFunction
from psp_control.simulation.structure.jacobian import jacobian
from psp_control.simulation.structure.point_function import PointFunction
from psp_control.simulation.structure.quantisers import without_steps

_SAMPLES = 256  # points that tell the typical value of a formula
_TOLERANCES_IN_A_SIZE = 10.0
_UNSTATED_TOLERANCE = 0.02  # sizes, for a task without targets
_FRICTION_REACH = 1 / 8  # of a speed's size: damping that is spent within it is friction
_FELT = 1e-6  # of a state's size, over the flight; a weaker pull on it is rounding
_DIGITS_KEPT = 1e-6  # of its value, the least size of a variable
REACTION_TIME = 0.1  # of the flight: how long a rate acts, to give a state its size


class Structure:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.phase = problem, problem.phases[-1]
        self.names = [*problem.state_names, *problem.control_names]
        self.order = len(problem.states)
        self.is_state = np.arange(len(self.names)) < self.order
        controls, start = self.phase.controls, problem.start()
        self.start = np.array(
            [*map(start.__getitem__, problem.state_names), *map(middle, controls)]
        )
        self.low = np.array([-math.inf] * self.order + [control.low for control in controls])
        self.high = np.array([math.inf] * self.order + [control.high for control in controls])
        self.discrete = np.array([name in self.phase.nexts for name in self.names])
        # A state that steps has its mean rate over a period, so that it rests where that is 0.
        self.rate_formulas = [
            call("/", call("-", self.phase.nexts[name], Name(name)), problem.period)
            if name in self.phase.nexts
            else rate
            for name, rate in zip(problem.state_names, self.phase.rates, strict=True)
        ]
        self.rates = PointFunction(problem, self.rate_formulas)  # with its steps, for their sizes
        self.has_levels = any(control.levels for control in controls)
        self.targets = self.phase.targets
        if self.has_levels and not self.targets:  # a relay's task is to stay within its bands
            bands = [c for c in self.phase.constraints if math.isfinite(c.high - c.low)]
            self.targets = tuple(band for band in bands if math.isinf(band.before))
        self.aims = aims_of(self.targets)
        in_loop = [*self.rate_formulas, *problem.inputs.values()]
        smooth = list(map(self.smoothed, in_loop))
        self.has_steps = smooth != in_loop or bool(problem.disturbances.quantised)
        if self.has_steps:
            self.rate_formulas = smooth[: self.order]
            self.rates = self.function(self.rate_formulas)
        self._rate_reads = np.array([self.read_by([rate]) for rate in self.rate_formulas])

    @cached_property
    def sizes(self) -> np.ndarray:
        """A typical error of each state, and then a typical change of each control."""
        with np.errstate(all="ignore"):
            return self.sizes_about(self.start, 0 * self.start)

    @cached_property
    def turns(self) -> dict[int, float]:
        """The places of the states that the rates repeat with, each with its whole turn."""
        return {k: turn for k, turn in enumerate(self.turns_with([]).tolist()) if turn}

    def turns_with(self, formulas: Iterable[Formula]) -> np.ndarray:
        """For each variable, the turn that changes neither the rates nor these formulas, or 0."""
        found = turns_of(self.problem, [*self.rate_formulas, *formulas])
        return np.array([found.get(name, 0.0) for name in self.names])

    def radians_in(self, formula: Formula) -> float | None:
        """The radians in one unit of a formula. None unless it is an angle."""
        turns = {self.names[k]: turn for k, turn in self.turns.items()}
        return radians_in(self.problem, formula, self.rate_formulas, turns)

    def tolerated(self, point: np.ndarray, sizes: np.ndarray) -> float:
        """The share of the sizes by which the states can move before they use up a tolerance."""
        errors = self.function(call("/", aim.error, aim.tolerance) for aim in self.aims)
        spans = np.nan_to_num(abs(jacobian(errors, point, sizes)) @ sizes)
        return 1 / max(_TOLERANCES_IN_A_SIZE, spans.max()) if spans.any() else _UNSTATED_TOLERANCE

    @cached_property
    def lagged_rates(self) -> LaggedFunction:
        return self.lagged(self.rate_formulas, are_rates=True)

    def function(
        self,
        formulas: Iterable[Formula],
        further: Sequence[str] = (),
        parameters: Mapping[str, float] | None = None,
    ) -> PointFunction:
        return PointFunction(self.problem, [*map(self.smoothed, formulas)], further, parameters)

    def lagged(
        self, formulas: Iterable[Formula], further: Sequence[str] = (), are_rates: bool = False
    ) -> LaggedFunction:
        reach = _FRICTION_REACH if are_rates else 0.0
        return LaggedFunction(self.problem, [*map(self.smoothed, formulas)], further, reach)

    def smoothed(self, formula: Formula) -> Formula:
        """With each quantiser as the line through its steps."""
        return without_steps(formula, self._sampled)

    def _sampled(self, formula: Formula) -> np.ndarray | None:
        """Within the sizes of the start. None if it reads a law's memory, which has no size."""
        if not set(names(formula)) <= {"t", *self.names, *self.problem.parameters}:
            return None
        return PointFunction(self.problem, [formula])(self._surroundings)[0]

    @cached_property
    def _surroundings(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.samples(self.start, self.sizes_about(self.start, self.start))

    def read_by(self, formulas: Iterable[Formula]) -> np.ndarray:
        """For each variable, whether one of the formulas reads it."""
        read = {name for formula in formulas for name in names(formula)}
        return np.array([name in read for name in self.names])

    def upstream(self, variables: np.ndarray, frozen: np.ndarray) -> np.ndarray:
        """Those of the variables that are states, and all that drive them, less the `frozen`."""
        movable = self.is_state & ~frozen
        found = variables & movable
        while True:
            wider = found | (self._rate_reads[found[: self.order]].any(axis=0) & movable)
            if (wider == found).all():
                return found
            found = wider

    def samples(self, centre: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Fixed points within `sizes` of the centre, and within the controls' bounds."""
        spread = np.random.default_rng(0).uniform(-1, 1, (len(centre), _SAMPLES))
        points = centre[:, None] + sizes[:, None] * spread
        return np.clip(points, self.low[:, None], self.high[:, None])

    def dispersions(self) -> np.ndarray:
        """How far each disturbance moves the start, with a column for each."""
        problem, columns = self.problem, []
        for spread in problem.disturbances.dispersion:
            column, start = np.zeros(len(self.names)), problem.start()
            amplitude = spread.absolute + spread.relative * abs(start[spread.name])
            if spread.name in problem.parameters:
                moved = problem.start({spread.name: start[spread.name] + amplitude})
                column[: self.order] = [moved[name] - start[name] for name in problem.state_names]
            else:
                column[self.names.index(spread.name)] = amplitude
            columns.append(np.nan_to_num(column, posinf=0.0, neginf=0.0))
        return np.array(columns).reshape(-1, len(self.names)).T

    def sizes_about(self, centre: np.ndarray, excursion: np.ndarray) -> np.ndarray:
        """A typical change of each variable. A state that shows none gets it from its rate."""
        sizes = np.maximum(abs(excursion), abs(self.dispersions()).sum(axis=1))
        sizes[self.order :] = self._control_sizes()
        values = self.problem.start() | dict(zip(self.names, centre, strict=True))
        for aim in self.aims:
            read = np.flatnonzero(self.read_by([aim.error]))
            if len(read) == 1:
                name = self.names[read[0]]
                beside = [values | {name: values[name] + s * aim.tolerance} for s in (1, 0, -1)]
                up, here, down = (float(evaluate(aim.error, own)) for own in beside)
                # At a peak, as of a cosine, the slope says nothing about the tolerance.
                if 0 < (up - here) * (here - down) < math.inf:
                    allowed = 2 * aim.tolerance**2 / abs(up - down)
                    sizes[read] = max(sizes[read[0]], _TOLERANCES_IN_A_SIZE * allowed)
        for k, state in enumerate(self.problem.states):
            sizes[k] = state.scale or sizes[k]
        shown = self.is_state & (sizes > 0)
        for _ in range(self.order):
            if not sizes.all():
                sizes = np.where(sizes > 0, sizes, self._reach(centre, sizes))
        sizes = np.where(sizes > 0, sizes, np.where(centre != 0, abs(centre), 1.0))
        return self._no_larger_than_needed(centre, sizes, shown)

    def _no_larger_than_needed(
        self, centre: np.ndarray, sizes: np.ndarray, shown: np.ndarray
    ) -> np.ndarray:
        """Cut to what moves the states that have `shown` their sizes that far within a sample.

        Otherwise a control's needlessly wide bounds would set the scale of the whole analysis.
        """
        problem, sizes, settled = self.problem, sizes.copy(), shown.copy()
        sample = min(problem.period or math.inf, default_period(problem.max_time))
        while True:
            rows = settled[: self.order]
            pulls = np.nan_to_num(abs(jacobian(self.rates, centre, sizes)))[rows]
            usual = sizes[settled] / sample + pulls[:, settled] @ sizes[settled]
            felt = (pulls * sizes > _FELT * sizes[settled, None] / problem.max_time) & ~settled
            if not (new := felt.any(axis=0)).any():
                return sizes
            needed = np.where(felt, usual[:, None] / np.where(felt, pulls, 1.0), 0.0).max(axis=0)
            sizes[new] = np.minimum(sizes, np.maximum(needed, _DIGITS_KEPT * abs(centre)))[new]
            if not (new & self.is_state).any():
                return sizes
            settled |= new & self.is_state

    def _control_sizes(self) -> np.ndarray:
        controls = self.phase.controls
        if all(math.isfinite(control.high - control.low) for control in controls):
            return np.array([half_range(control) for control in controls])
        return scorer_for(self.problem).simulator.half_ranges[-len(controls) :]

    def _reach(self, centre: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """How far each state moves before the flight, or its own decay, stops it."""
        rates = self.rates(self.samples(centre, sizes)) - self.rates(centre[:, None])
        time = REACTION_TIME * self.problem.max_time
        reach = np.where(np.isfinite(rates), abs(rates), 0.0).max(axis=1) * time
        # Dry friction has no slope at a point, and drag has a steep one far away: take the lesser.
        shifts = np.eye(len(centre), self.order) * reach
        across = self.rates(centre[:, None] + shifts) - self.rates(centre[:, None] - shifts)
        local = jacobian(self.rates, centre, np.where(sizes > 0, sizes, 1.0))
        decay = np.fmin(abs(np.diag(local)), abs(np.diag(across)) / (2 * reach))
        reach /= np.fmax(1.0, decay * time)
        return np.concatenate([reach, sizes[self.order :]])


def typical(values: np.ndarray) -> np.ndarray:
    """The usual magnitude in each row of samples, or 1 if there is none."""
    usual = np.quantile(np.where(np.isfinite(values), abs(values), 0.0), 0.75, axis=1)
    return np.where(usual > 0, usual, 1.0)


@kept_by_the_problem
def structure_of(problem: Problem) -> Structure:
    return Structure(problem)
