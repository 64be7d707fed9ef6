"""Sample states of a plant, on which its equations are compared with formulas of a law's inputs.

What is found by such comparisons depends neither on the names in a problem file, nor on how its
equations are written.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import Call, Const, Formula, Name, call, names, parts, substitute
from psp_control.psp.formula.simplify import simplify
from psp_control.psp.formula.sums import sum_of, terms_of
from psp_control.simulation.plants.kernel.layout import Variation
from psp_control.simulation.plants.simulator import Flights, Recording, Simulator
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.structure import structure_of

POINTS = 600
_INSTANT = 1e-7  # of the flight: the step of a derivative along it
_SCATTER = 0.1  # of a state's way from the start to the goal, or of its size
_NEWTON_STEPS = 12
_NO_ERROR = 0.3  # of an error's usual size; one that starts smaller may grow on the way
_OVERSHOOT = 0.5  # of an error at the start, to either side of the way from there to 0
_SPARE_DRAWS = 8
_RELEASES, _RELEASE_SAMPLES = 12, 50  # flights with the controls off, and samples of each
_MOSTLY = 0.9  # of the points
_SAME = 1e-6  # a share that is only rounding


class Cloud:
    def __init__(self, problem: Problem, inputs: Sequence[str], states: np.ndarray) -> None:
        """`states` has a column for each point."""
        self.problem, self.phase = problem, problem.phases[-1]
        self.rate_formulas = structure_of(problem).rate_formulas  # also of difference equations
        self.inputs = {name: problem.inputs.get(name, Name(name)) for name in inputs if name != "t"}
        self.states = states
        middles = {control.name: 0.5 for control in self.phase.controls}
        sound = np.isfinite([*self.rates(middles), *map(self.of, self.inputs.values())]).all(axis=0)
        self.states = states[:, sound]

    @cached_property
    def radians(self) -> dict[str, float]:
        """The inputs that are angles, each with the radians in one of its units."""
        found = {n: structure_of(self.problem).radians_in(f) for n, f in self.inputs.items()}
        return {name: radians for name, radians in found.items() if radians}

    def values_at(self, states: np.ndarray) -> dict[str, Any]:
        known: dict[str, Any] = {**self.problem.parameters, "t": 0.0}
        known |= zip(self.problem.state_names, states, strict=True)
        return known | {name: evaluate(formula, known) for name, formula in self.inputs.items()}

    def of(self, formula: Formula, states: np.ndarray | None = None) -> np.ndarray:
        """A formula of the states or of the inputs, at each point."""
        return self.table([formula], states)[0]

    def table(self, formulas: Sequence[Formula], states: np.ndarray | None = None) -> np.ndarray:
        states = self.states if states is None else states
        known, zeros = self.values_at(states), np.zeros(states.shape[1:])
        return np.array([evaluate(formula, known) + zeros for formula in formulas])

    def rates(self, controls: Mapping[str, Any], states: np.ndarray | None = None) -> np.ndarray:
        states = self.states if states is None else states
        known, zeros = self.values_at(states) | dict(controls), np.zeros(states.shape[1:])
        return np.array([evaluate(rate, known) + zeros for rate in self.rate_formulas])

    def change(self, formulas: Sequence[Formula], rates: np.ndarray) -> np.ndarray:
        """How fast each formula changes while the states have these rates."""
        step = _INSTANT * self.problem.max_time
        after, before = (self.table(formulas, self.states + s * rates) for s in (step, -step))
        return np.nan_to_num((after - before) / (2 * step))

    def numeric(self, formula: Formula) -> Formula:
        """With numbers for the parameters."""
        return substitute(formula, self.problem.numbers)

    def in_inputs(self, formula: Formula) -> Formula | None:
        """The very same quantity as a law can write it, if its tree is made of the inputs'."""
        known = {self.numeric(own): Name(name) for name, own in self.inputs.items()}

        def written(node: Formula) -> Formula:
            if node in known or not isinstance(node, Call):
                return known.get(node, node)
            return call(node.op, *map(written, node.args))

        found = written(self.numeric(formula))
        plain = all(type(part.op) is str and part.op != "delay" for part in parts([found]))
        return simplify(found) if plain and set(names(found)) <= set(self.inputs) else None

    def error_in_inputs(self, formula: Formula) -> Formula | None:
        """One that vanishes with it, and has no pole that would keep a law from being finite.

        An orbit's size is a quotient whose divisor is 0 at escape. So n/d - c becomes n - c*d.
        """
        if (error := self.in_inputs(formula)) is None:
            return None
        terms = terms_of(error)
        for place, (sign, term) in enumerate(terms):
            if isinstance(term, Call) and term.op == "/" and len(terms_of(term.args[1])) > 1:
                (above, below), others = term.args, terms[:place] + terms[place + 1 :]
                divisors = self.of(below)
                if others and np.mean(divisors * np.median(divisors) > 0) > _MOSTLY:
                    cleared = sum_of([(sign, above), (1, call("*", sum_of(others), below))])
                    return simplify(call("/", cleared, float(f"{np.median(divisors):.3g}")))
        return error


def start_of(problem: Problem) -> np.ndarray:
    return np.array([problem.start()[name] for name in problem.state_names])


def on_the_way(simulator: Simulator, inputs: Sequence[str], errors: Sequence[Formula]) -> Cloud:
    """Between the start and the nearest state at which the errors vanish."""
    problem, rng = simulator.problem, np.random.default_rng(0)
    start = start_of(problem)[:, None]
    around = Cloud(problem, inputs, start)
    sizes = np.where(start != 0, abs(start), simulator.sizes[-1][:, None])
    goal = start
    for _ in range(_NEWTON_STEPS):
        table = around.table(errors, goal + _SAME * sizes * np.eye(len(start), len(start) + 1, 1))
        jacobian = (table[:, 1:] - table[:, :1]) / _SAME
        scales = np.linalg.norm(jacobian, axis=1, keepdims=True) + 1e-300
        if np.isfinite(table).all():
            goal = (
                goal
                - sizes * np.linalg.lstsq(jacobian / scales, table[:, :1] / scales, 1e-6)[0] / 2
            )
    way = goal - start
    scatter = _SCATTER * np.where(abs(way) > _SAME * sizes, abs(way), sizes)
    turns = {
        k: turn
        for k, turn in structure_of(problem).turns.items()
        if not abs(way[k, 0]) > _SAME * turn
    }

    def drawn(count: int) -> np.ndarray:
        shares, spreads = rng.random((2, len(start), count))  # each state goes at its own pace
        states = start + way * shares + scatter * (2 * spreads - 1)
        for place, turn in turns.items():
            states[place] = rng.uniform(0, turn, count)
        return states

    states = drawn(POINTS)
    if (astray := _astray(around, errors, states)).any():
        more = drawn(_SPARE_DRAWS * POINTS)
        states = np.hstack([states[:, ~astray], more[:, ~_astray(around, errors, more)]])
    return Cloud(problem, inputs, states[:, :POINTS])


def _astray(start: Cloud, errors: Sequence[Formula], states: np.ndarray) -> np.ndarray:
    """Where an error is far larger than at the start, as that of an orbit which escapes."""
    first, found = start.table(errors), start.table(errors, states)
    to_remove = abs(first) > _NO_ERROR * np.nanmedian(abs(found), axis=1, keepdims=True)
    return (to_remove & ~(abs(found / first - 0.5) < 0.5 + _OVERSHOOT)).any(axis=0)


def swinging(
    simulator: Simulator, inputs: Sequence[str], centre: np.ndarray, controls: np.ndarray
) -> Cloud:
    """At the speeds that the plant reaches when it is let go, with these controls held."""
    problem, rng = simulator.problem, np.random.default_rng(0)
    start, pieces = start_of(problem), []
    turns = structure_of(problem).turns
    code = simulator.compile([Const(0.0)] * len(controls))
    row = np.array([[*controls, *(problem.parameters[p.name] for p in problem.free)]])
    recording = Recording(1, _RELEASE_SAMPLES, math.ceil(simulator.most_steps / _RELEASE_SAMPLES))
    for _ in range(_RELEASES):
        released = centre + rng.uniform(-1, 1, len(centre)) * (start - centre)
        for place, turn in turns.items():
            released[place] = centre[place] + turn * rng.uniform(-0.4, 0.4)
        flights = Flights(variation=Variation(start=tuple((released - start).tolist())))
        trace = simulator.run(code, row, flights, False, recording)[-1].trace
        assert trace is not None
        pieces.append(trace[0, 0, :, 1 : 1 + len(start)])
    # Each state is shuffled apart from the others, or what is conserved would never vary.
    states = rng.permuted(np.concatenate(pieces).T, axis=1)
    for place, turn in turns.items():
        states[place] = centre[place] + turn * rng.uniform(-0.5, 0.5, states.shape[1])
    for place in np.flatnonzero(np.ptp(states, axis=1) == 0).tolist():
        states[place] += _SCATTER * simulator.sizes[-1][place] * rng.normal(size=states.shape[1])
    return Cloud(problem, inputs, states)
