"""Fly a law again with SciPy at tight tolerance, to expose one that exploits the kernel's step."""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import DOP853, LSODA
from scipy.optimize import brentq

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import Const, Formula, Name, substitute
from psp_control.psp.law import Control, Controller, Law
from psp_control.simulation.plants.reflight.constraints import LOOKS, TOLERANCE, Watch, holds
from psp_control.simulation.plants.reflight.delays import Evaluator, Past
from psp_control.simulation.plants.reflight.verdict import KernelFlight, Reflight
from psp_control.simulation.problem.model import WINDOW_SLACK, Condition, Phase, Problem

_SPARE_STEPS = 10_000  # beyond `_STEPS_PER_SAMPLE`; a continuous law that chatters needs endless
_STEPS_PER_SAMPLE = 20
# For LSODA, which flies a stiff plant and has to follow its fast modes anew after each sample.
_STIFF_TOLERANCE, _STIFF_STEPS_PER_SAMPLE = 1e-8, 1000
_NOT_FINITE = "NaN or infinity"


def refly(problem: Problem, law: Law, flight: KernelFlight) -> Reflight:
    """The undisturbed flight, by DOP853 or LSODA and NumPy, with none of the kernel's code.

    `flight` is the kernel's. It gives the case, the states' sizes, and the end of a phase that has
    neither an event nor a fixed time.
    """
    problem = problem.in_case(flight.case) if flight.case else problem
    # It takes a second, and `evolve --report` asks twice.
    key = (refly, str(law.lines), *law.parameters.items())
    if key not in problem.derived:
        problem.derived[key] = _flown_again(problem, law, flight)
    return problem.derived[key]


def _flown_again(problem: Problem, law: Law, flight: KernelFlight) -> Reflight:
    pilot, each, failures = _Pilot(problem, law, flight), len(problem.control_names), []
    controller = law.controller() if law.memory else None
    for number, phase in enumerate(problem.phases):
        own = slice(number * each, (number + 1) * each)
        sensed = list(map(Name, law.inputs)) if controller else law.formulas[own]
        command = pilot.past.formulas([substitute(f, problem.readings) for f in sensed])
        if controller:
            command = partial(_stepped, controller, own, command)
        with np.errstate(all="ignore"):
            stopped = pilot.fly(phase, command, flight.phase_times[number])
        broken = [f"{c.name} out of bounds on the way" for c in pilot.violated]
        found = [stopped] if stopped else [*broken, *_misses(phase, pilot)]
        failures += [f"{phase.name}: {reason}" if phase.name else reason for reason in found]
        if stopped:
            break
    cost = pilot.value_of(problem.final_cost) + float(pilot.y[-1])
    return Reflight(
        failure=next(iter(failures), "" if math.isfinite(cost) else _NOT_FINITE),
        finished=pilot.steps_left >= 0,
        time=float(pilot.t),
        state=dict(zip(problem.state_names, pilot.y[:-1].tolist(), strict=True)),
        targets={c.name: pilot.value_of(c.formula) for c in problem.phases[-1].targets},
        cost=cost,
    )


def _stepped(controller: Controller, own: slice, sensors: Evaluator, *point: Any) -> list[Any]:
    """One phase's commands. Each call is a sample, since a law with memory is never continuous."""
    return list(np.atleast_1d(controller.step(*sensors(*point)))[own])


def _misses(phase: Phase, pilot: "_Pilot") -> list[str]:
    reached = [(c, pilot.value_of(c.formula)) for c in phase.targets]
    return [f"{c.name} too {'low' if x < c.low else 'high'}" for c, x in reached if not holds(c, x)]


def _slewed(control: Control, old: float, new: float, most: float) -> float:
    change = math.remainder(new - old, control.high - control.low) if control.wrap else new - old
    return control.limit(old + math.copysign(most, change)) if abs(change) > most else new


class _Pilot:
    """The flight so far. `y` holds the states, then the integral of the running cost."""

    def __init__(self, problem: Problem, law: Law, flight: KernelFlight) -> None:
        self.problem, self.parameters = problem, {**problem.parameters, **law.parameters}
        start, self.stiff = problem.start(law.parameters), flight.method == "stiff"
        kernels_steps = round(problem.period / flight.step)  # many, where the law needs short ones
        usual = _STIFF_STEPS_PER_SAMPLE if self.stiff else _STEPS_PER_SAMPLE
        self.steps_per_sample = usual + kernels_steps
        self.past = Past(problem, start, lambda: [*self.y[:-1], *self.held])
        self.tolerance = _STIFF_TOLERANCE if self.stiff else TOLERANCE
        self.t, self.y = 0.0, np.array([*[start[name] for name in problem.state_names], 0.0])
        sizes = np.array(
            [*[max(abs(flight.trajectory[n])) for n in problem.state_names], abs(flight.cost)]
        )
        self.atol = self.tolerance * np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)
        self.held: list[float] = []
        self.violated: list[Condition] = []
        self.steps_left = _SPARE_STEPS

    def value_of(self, formula: Formula) -> float:
        with np.errstate(all="ignore"):
            return float(self._at(self.past.formulas([formula]), self.t, self.y)[0])

    def fly(self, phase: Phase, command: Evaluator, kernels_end: float) -> str:
        """Fly one phase. Returns why it did not come to its end, if so."""
        problem, period, begin = self.problem, self.problem.period, self.t
        jumped = {problem.state_names.index(n): self.value_of(f) for n, f in phase.jumps.items()}
        self.y = np.array([jumped.get(k, value) for k, value in enumerate(self.y)])
        self.phase, self.command, self.violated = phase, command, []
        self.rates = self.past.formulas([*phase.rates, problem.running_cost or Const(0.0)])
        watched = [phase.event or Const(1.0), *[c.formula for c in phase.constraints]]
        self.watched = self.past.formulas(watched)
        self.watches = [Watch(constraint, self.past) for constraint in phase.constraints]
        nexts = self.past.formulas(list(phase.nexts.values()))
        end = phase.max_time if phase.event is not None else kernels_end
        if phase.end_time is not None:
            end = float(evaluate(phase.end_time, self.parameters))
        for sample in range(1, math.ceil((end - begin) / period - 1e-6) + 1 if period else 2):
            if period:
                self._sample()
            pending = self._at(nexts, self.t, self.y)
            stop = min(end, begin + sample * period) if period else end
            for part in self.past.stops(self.t, stop):
                if (outcome := self._integrate(part)) is not None:
                    return outcome
            sampled = phase.nexts and stop > begin + (sample - 1e-6) * period
            if sampled and (outcome := self._step_discrete(pending)) is not None:
                return outcome
        return "" if phase.event is None else "out of time"

    def _step_discrete(self, values: list[float]) -> str | None:
        """Move the discrete states on. It answers as `_integrate` does."""
        if not np.isfinite(values).all():
            return _NOT_FINITE
        self.y = self.y.copy()
        self.y[[self.problem.state_names.index(name) for name in self.phase.nexts]] = values
        event, *reached = self._at(self.watched, self.t, self.y)
        for constraint, value in zip(self.phase.constraints, reached, strict=True):
            if constraint.applies(self.t) and not holds(constraint, value):
                self.violated.append(constraint)
        return None if event > 0 else ""

    def _commanded(self, t: Any, y: np.ndarray) -> list[Any]:
        controls = self.phase.controls
        commands = self.command(t, *y[:-1], *[math.nan] * len(controls))  # a law reads none
        return [control.limit(x) for control, x in zip(controls, commands, strict=True)]

    def _sample(self) -> None:
        self.past.span = (self.t, math.inf)
        wanted, limits = self._commanded(self.t, self.y), self.problem.disturbances.rate_limit
        self.held = [
            _slewed(control, old, new, limits.get(control.name, math.inf) * self.problem.period)
            for control, old, new in zip(
                self.phase.controls, self.held or wanted, wanted, strict=True
            )
        ]
        self.steps_left += self.steps_per_sample

    def _at(self, formulas: Evaluator, t: Any, y: np.ndarray) -> list[Any]:
        return formulas(t, *y[:-1], *(self.held or self._commanded(t, y)))

    def _integrate(self, stop: float) -> str | None:
        """None at `stop`, "" at the event, and else the reason for stopping."""
        if stop <= self.t:
            return None
        longest = self.problem.period or self.problem.max_time / 1000
        self.past.span = (self.t, stop)
        solver = (LSODA if self.stiff else DOP853)(
            partial(self._at, self.rates), self.t, self.y, stop,
            max_step=min(2 * longest, self.past.longest_step), rtol=self.tolerance, atol=self.atol,
            first_step=None if self.stiff else stop - self.t,
        )  # fmt: skip
        while solver.status == "running":
            self.steps_left -= 1
            if self.steps_left < 0:
                return "too abrupt to integrate"
            solver.step()
            if solver.status == "failed" or not np.isfinite(solver.y).all():
                return _NOT_FINITE
            path = solver.dense_output()
            self.past.keep(solver.t, partial(self._point_on, path, self.held))
            if self.phase.event is None and not self.phase.constraints:
                self.t, self.y = solver.t, solver.y.copy()
            elif self._watch(path, solver.t):
                return ""
        return None

    def _point_on(self, path: Any, held: list[float], t: float) -> list[float]:
        y = path(t)
        return [*y[:-1], *(held or self._commanded(t, y))]

    def _watch(self, path: Any, end: float) -> bool:
        """Move along one step, noting broken constraints. Returns whether the event came."""
        times = self.t + LOOKS * (end - self.t)
        event = self._at(self.watched, times, path(times))[0]
        # As in the kernel, a flight may start on its event, if it moves away at once.
        crossed = np.flatnonzero(np.broadcast_to(event, times.shape)[1:] <= 0)
        if len(crossed):
            before, end = times[crossed[0]], times[crossed[0] + 1]

            def height(t: float) -> float:
                return self._at(self.watched, t, path(t))[0]

            if not height(before) > 0:
                end = before
            elif height(end) < 0:
                end = brentq(height, before, end, xtol=1e-15 * end)
        slack = WINDOW_SLACK * end  # a step that only touches a window holds other controls
        for watch in self.watches:
            after, before = watch.constraint.after, watch.constraint.before
            applies = end - slack > after and self.t + slack < before
            if applies and watch.constraint not in self.violated:
                span = max(self.t, after), min(end, before)
                if watch.is_broken(lambda formulas, t: self._at(formulas, t, path(t)), *span):
                    self.violated.append(watch.constraint)
        self.t, self.y = end, path(end)
        return bool(len(crossed))
