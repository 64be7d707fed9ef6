"""A problem as CasADi functions.

They read z = (states, t, running cost so far), the controls u and the free parameters p. With
time and the running cost among the states, no solver needs a special case for either.
"""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import (
    Const,
    Formula,
    Name,
    call,
    names,
    substitute,
    without_clip,
)
from psp_control.psp.law import Control
from psp_control.simulation.optimum.deadline import Deadline
from psp_control.simulation.optimum.model.rounding import Widths, corners_of, is_norm, to_casadi
from psp_control.simulation.problem.delays import Delay
from psp_control.simulation.problem.model import Condition, Phase, Problem
from psp_control.simulation.structure.clock import breakpoints, signals_of

TIME, RUNNING_COST = -2, -1  # their places in z
_SAME_SAMPLE = 1e-6  # of a period
_MOST_BREAKPOINTS = 400  # each adds two intervals to the mesh, so more are rounded instead


@dataclass(frozen=True)
class Conditions:
    """low <= function(z, u, p) <= high."""

    names: list[str]
    function: ca.Function
    low: np.ndarray
    high: np.ndarray
    tolerance: np.ndarray
    given: Sequence[Condition]

    def applies(self, times: np.ndarray) -> np.ndarray:
        """Whether each condition holds at these times. The conditions are on a new last axis."""
        masks = np.array([condition.applies(times) for condition in self.given], dtype=bool)
        return np.moveaxis(masks.reshape(len(self.given), *times.shape), 0, -1)

    def excess(self, values: np.ndarray) -> np.ndarray:
        """How far values of the function, one point a row, lie outside the bounds."""
        return np.maximum(0, np.maximum(self.low - values, values - self.high))


@dataclass(frozen=True)
class PhaseEquations:
    phase: Phase
    enter: ca.Function  # z at the start, from z at the end of the phase before
    rates: ca.Function  # a discrete state's is its leap over the period, which will do for a guess
    # With each further control of `kinks.py` at the value it stands for, and discrete states still.
    flown_rates: ca.Function
    leaps: ca.Function  # from a sample, by how much z jumps at the next one
    ends: Conditions  # the targets, then the event or the fixed time
    path: Conditions  # the constraints, then the event
    low: np.ndarray  # of the controls; infinite for an angle, whose bounds would only trap IPOPT
    high: np.ndarray
    turns: np.ndarray  # the period of each control that is an angle, and 0 for the others

    def entered(self, z: np.ndarray, free: np.ndarray) -> np.ndarray:
        """`enter` for one z, or for one a row."""
        idle = np.zeros((len(np.atleast_2d(z)), len(self.low)))
        return at_points(self.enter, z, idle, free).reshape(z.shape)


class Equations:
    """`delays` are those that controls of these names stand for.

    `follows_breakpoints` says that the method can put a node at a given time. Steps and corners in
    time, as of a tariff, then become `breakpoints`, and need no rounding.
    """

    def __init__(
        self,
        problem: Problem,
        use_tolerances: bool,
        deadline: Deadline,
        follows_breakpoints: bool,
        delays: Mapping[str, Delay] | None = None,
    ):
        self.problem, self.use_tolerances = problem, use_tolerances
        self.deadline = deadline
        self.names = [*problem.state_names, "t", "the running cost"]
        self.discrete = [n for n, state in enumerate(problem.states) if state.discrete]  # in z
        free = [parameter.name for parameter in problem.free]
        self.z = ca.SX.sym("z", len(self.names))
        self.u = ca.SX.sym("u", len(problem.control_names))
        self.p = ca.SX.sym("p", len(free))
        self._symbols = {name: ca.SX(value) for name, value in problem.parameters.items()}
        for labels, vector in (
            (self.names, self.z),
            (problem.control_names, self.u),
            (free, self.p),
        ):
            self._symbols.update({name: vector[i] for i, name in enumerate(labels)})
        self.free_low = np.array([parameter.low for parameter in problem.free])
        self.free_high = np.array([parameter.high for parameter in problem.free])
        self.free_guess = np.array([problem.parameters[name] for name in free])
        initial = self.symbolic(state.initial for state in problem.states)
        self.initial = ca.Function("initial", [self.p], [ca.vertcat(initial, 0, 0)])
        self.cost = self._cost({})
        self.delays = dict(delays or {})
        self.delayed = [problem.control_names.index(name) for name in self.delays]  # places in u
        self.lags = np.array([evaluate(d.time, problem.parameters) for d in self.delays.values()])
        self.signals = self._signals({})
        self.before = self.function(self.symbolic(d.before for d in self.delays.values()))
        self.phases = [self._phase(phase) for phase in problem.phases]
        formulas = [problem.final_cost, problem.running_cost or Const(0.0)]
        for phase in problem.phases:
            formulas += [*phase.rates, *phase.nexts.values()]
            formulas += [c.formula for part in _conditions_of(phase) for c in part]
        formulas += [delay.signal for delay in self.delays.values()]
        varying = {*self.names, *problem.control_names, *free}
        self.breakpoints: list[float] = []
        mesh_is_free = not (problem.delays or self.delays or self.discrete)
        if follows_breakpoints and mesh_is_free and self.has_fixed_times:
            signals = signals_of(problem, formulas, {"t"})
            if len(found := breakpoints(problem, signals)) <= _MOST_BREAKPOINTS:
                self.breakpoints, varying = found, varying - {"t"}
        self.corners = [c for c in corners_of(formulas) if not varying.isdisjoint(names(c))]

    def with_widths(self, widths: Widths) -> "Equations":
        """The same, with these corners rounded."""
        rounded = copy.copy(self)
        rounded.cost, rounded.signals = self._cost(widths), self._signals(widths)
        rounded.phases = []
        for phase in self.phases:
            ends, path = (self._conditions(part, widths) for part in _conditions_of(phase.phase))
            rates, flown, leaps = self._rates(phase.phase, widths)
            rounded.phases.append(
                replace(phase, rates=rates, flown_rates=flown, leaps=leaps, ends=ends, path=path)
            )
        return rounded

    def symbolic(self, formulas: Iterable[Formula], widths: Widths | None = None) -> ca.SX:
        rows = [to_casadi(formula, self._symbols, widths or {}) for formula in formulas]
        return ca.vertcat(ca.SX(0, 1), *rows)

    def function(self, expression: ca.SX) -> ca.Function:
        return ca.Function("f", [self.z, self.u, self.p], [ca.densify(ca.cse(expression))])

    def start(self, free: np.ndarray) -> np.ndarray:
        return self.initial(free).full().ravel()

    def reads_controls(self, conditions: Conditions) -> bool:
        return bool(ca.depends_on(conditions.function(self.z, self.u, self.p), self.u))

    @property
    def fixed_end(self) -> float | None:
        """When the flight ends, if the solver has no say in it."""
        end = self.problem.phases[-1].end_time
        if end is None or {parameter.name for parameter in self.problem.free} & set(names(end)):
            return None
        return float(evaluate(end, self.problem.parameters))

    @property
    def has_fixed_times(self) -> bool:
        """Whether every phase ends at a given time, and no free parameter could move one."""
        phases = self.problem.phases
        timed = all(phase.end_time is not None and phase.event is None for phase in phases)
        return timed and not self.problem.free

    def is_sample(self, times: np.ndarray) -> np.ndarray:
        """Whether the discrete states step at each of these times."""
        periods = times / self.problem.period
        return np.asarray(abs(periods - np.round(periods)) < _SAME_SAMPLE)

    def trial_points(self) -> tuple[np.ndarray, np.ndarray]:
        """Some z near the start and some u, one a row, at which to test an identity."""
        random, start = np.random.default_rng(0), self.start(self.free_guess)
        z = start + random.uniform(0, 0.01, (8, len(start))) * (1 + abs(start))
        return z, random.uniform(0.1, 1, (8, self.u.numel()))

    def _cost(self, widths: Widths) -> ca.Function:
        final = self.symbolic([self.problem.final_cost], widths)
        return self.function(final + self.z[RUNNING_COST])

    def _signals(self, widths: Widths) -> ca.Function:
        return self.function(self.symbolic((d.signal for d in self.delays.values()), widths))

    def _rates(self, phase: Phase, widths: Widths) -> tuple[ca.Function, ca.Function, ca.Function]:
        """`rates`, `flown_rates` and `leaps`."""

        def with_running(cost: Formula) -> ca.SX:
            return self.symbolic([*phase.rates, Const(1.0), cost], widths)

        running = self.problem.running_cost or Const(0.0)
        rates, true_cost = with_running(running), substitute(running, self.problem.definitions)
        flown = self.function(rates if true_cost == running else with_running(true_cost))
        leaps = self.symbolic((phase.nexts.get(n, Name(n)) for n in self.names), widths) - self.z
        if self.discrete:
            rates = rates + leaps / self.problem.period
        same = true_cost == running and not self.discrete
        return flown if same else self.function(rates), flown, self.function(leaps)

    def _phase(self, phase: Phase) -> PhaseEquations:
        rates, flown_rates, leaps = self._rates(phase, {})
        ends, path = (self._conditions(part, {}) for part in _conditions_of(phase))
        turns = np.array([_possible_turn(control) for control in phase.controls])
        readers = [rates, path.function, ends.function, self.signals]
        for index in np.flatnonzero(turns).tolist():
            if not self._repeats(readers, index, turns):
                turns[index] = 0
        low = np.where(turns > 0, -np.inf, [control.low for control in phase.controls])
        high = np.where(turns > 0, np.inf, [control.high for control in phase.controls])
        enter = self.function(self.symbolic(phase.jumps.get(n, Name(n)) for n in self.names))
        return PhaseEquations(phase, enter, rates, flown_rates, leaps, ends, path, low, high, turns)

    def _conditions(self, conditions: Sequence[Condition], widths: Widths) -> Conditions:
        tolerance = np.array([condition.tolerance for condition in conditions])
        slack = np.where(np.isfinite(tolerance), tolerance * self.use_tolerances, 0)
        low = np.array([condition.low for condition in conditions]) - slack
        high = np.array([condition.high for condition in conditions]) + slack
        rows = []
        for condition, least, most in zip(conditions, low, high, strict=True):
            formula = without_clip(condition.formula)
            # Rounding the tip of a norm, out to its upper limit, admits the very same points.
            tip = {formula: most} if is_norm(formula) and least <= 0 < most < np.inf else {}
            rows.append(self.symbolic([formula], {**widths, **tip}))
        function = self.function(ca.vertcat(ca.SX(0, 1), *rows))
        return Conditions([c.name for c in conditions], function, low, high, tolerance, conditions)

    def _repeats(self, functions: list[ca.Function], index: int, turns: np.ndarray) -> bool:
        """Whether a whole turn of this control changes nothing, so that its bounds can go."""
        z, u = self.trial_points()
        turned = u + turns[index] * np.eye(len(turns))[index]
        if not any(ca.depends_on(f(self.z, self.u, self.p), self.u[index]) for f in functions):
            return False
        return all(
            np.allclose(
                at_points(f, z, u, self.free_guess),
                at_points(f, z, turned, self.free_guess),
                rtol=1e-4,  # lets 6.28319 pass for a turn
                equal_nan=True,
            )
            for f in functions
        )


def _conditions_of(phase: Phase) -> tuple[list[Condition], list[Condition]]:
    """Those at the end, and those along the way."""
    ends, path = list(phase.targets), list(phase.constraints)
    if phase.event is not None:
        ends.append(Condition("end.when", phase.event, 0, 0, 0))
        path.append(Condition("end.when", phase.event, 0, np.inf, 0))
    if phase.end_time is not None:
        ends.append(Condition("end.time", call("-", Name("t"), phase.end_time), 0, 0, 0))
    return ends, path


def _possible_turn(control: Control) -> float:
    """The period that a control may have: its range if it wraps or spans a circle, and else 0."""
    span = control.high - control.low
    is_circle = any(np.isclose(span, circle, rtol=1e-5) for circle in (2 * np.pi, 360))
    return span if control.wrap or is_circle else 0.0


def runge_kutta(rates: ca.Function, z: ca.SX, u: ca.SX, p: ca.SX, step: ca.SX) -> ca.SX:
    k1 = rates(z, u, p)
    k2 = rates(z + step / 2 * k1, u, p)
    k3 = rates(z + step / 2 * k2, u, p)
    k4 = rates(z + step * k3, u, p)
    return z + step / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def at_points(function: ca.Function, z: np.ndarray, u: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Evaluate a function of (z, u, p) at points given one a row. p may be one for all."""
    z, u = np.atleast_2d(z, u)
    if function.numel_out(0) == 0:
        return np.empty((len(z), 0))
    p = np.broadcast_to(p, (len(z), p.shape[-1]))
    mapped = function.map(len(z))
    # CasADi's own conversion of large arrays takes far longer than the arithmetic.
    inputs = [np.ascontiguousarray(array, dtype=float).ravel() for array in (z, u, p)]
    result = np.empty(mapped.numel_out(0))
    in_place(mapped, inputs, result)()
    return result.reshape(len(z), -1)


def in_place(
    function: ca.Function, inputs: list[np.ndarray], output: np.ndarray
) -> Callable[[], None]:
    """A fast call that reads `inputs` and fills `output`, flat arrays that the caller keeps."""
    buffer, trigger = function.buffer()
    for index, array in enumerate(inputs):
        if array.size:
            buffer.set_arg(index, array.data)
    buffer.set_res(0, output.data)

    def run(_alive: object = (function, buffer)) -> None:
        trigger()

    return run
