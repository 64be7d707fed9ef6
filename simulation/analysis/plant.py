"""A problem's last phase as functions of a point: the states, and then the controls."""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import Formula, Name, call, names
from psp_control.simulation.analysis.aims import aims_of
from psp_control.simulation.analysis.dead_time import LaggedFunction
from psp_control.simulation.analysis.newton import slopes
from psp_control.simulation.analysis.point_function import PointFunction
from psp_control.simulation.flying.flight import scorer_for
from psp_control.simulation.problem.derived import kept_by_the_problem
from psp_control.simulation.problem.model import Problem, half_range, middle
from psp_control.simulation.problem.timing import default_period

_SAMPLES = 256  # points that tell the typical value of a formula
_TOLERANCES_IN_A_SIZE = 10.0
_FELT = 1e-6  # of a state's size, over the flight; a weaker pull on it is rounding
_DIGITS_KEPT = 1e-6  # of its value, the least size of a variable
REACTION_TIME = 0.1  # of the flight: how long a rate acts, to give a state its size


class Plant:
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
        self.rates = self.function(self.rate_formulas)
        self.has_levels = any(control.levels for control in controls)
        self.targets = self.phase.targets
        if self.has_levels and not self.targets:  # a relay's task is to stay within its bands
            bands = [c for c in self.phase.constraints if math.isfinite(c.high - c.low)]
            self.targets = tuple(band for band in bands if math.isinf(band.before))
        self.aims = aims_of(self.targets)
        self._rate_reads = np.array([self.read_by([rate]) for rate in self.rate_formulas])

    @cached_property
    def lagged_rates(self) -> LaggedFunction:
        return LaggedFunction(self.problem, self.rate_formulas)

    def function(self, formulas: Iterable[Formula]) -> PointFunction:
        return PointFunction(self.problem, list(formulas))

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
            pulls = np.nan_to_num(abs(slopes(self.rates, centre, sizes)))[rows]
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
        local = slopes(self.rates, centre, np.where(sizes > 0, sizes, 1.0))
        decay = np.fmin(abs(np.diag(local)), abs(np.diag(across)) / (2 * reach))
        reach /= np.fmax(1.0, decay * time)
        return np.concatenate([reach, sizes[self.order :]])


def typical(values: np.ndarray) -> np.ndarray:
    """The usual magnitude in each row of samples, or 1 if there is none."""
    usual = np.quantile(np.where(np.isfinite(values), abs(values), 0.0), 0.75, axis=1)
    return np.where(usual > 0, usual, 1.0)


@kept_by_the_problem
def plant_of(problem: Problem) -> Plant:
    return Plant(problem)
