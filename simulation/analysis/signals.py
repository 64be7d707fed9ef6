"""Record flights, and evaluate formulas along them with each flight's own parameters."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from psp_control.psp.formula.nodes import Const, Formula, names
from psp_control.psp.law import Law
from psp_control.simulation.plants.flight import scorer_for
from psp_control.simulation.plants.kernel.layout import Clock
from psp_control.simulation.plants.kernel.phase_kernel import PhaseKernel
from psp_control.simulation.plants.reflight.formulas import Formulas
from psp_control.simulation.plants.simulator import Flights, Recording, Simulator
from psp_control.simulation.problem.derived import kept_by_the_problem
from psp_control.simulation.problem.model import Problem


def calm_flights(problem: Problem) -> Flights:
    """Each case once, undisturbed."""
    return Flights(many=max(1, len(problem.cases)))


def recording_of(simulator: Simulator, flights: Flights, samples: int) -> Recording:
    """About so many samples of each whole flight, or one at every step."""
    length = flights.variation.length - flights.variation.clock / simulator.problem.max_time
    steps = math.ceil(simulator.most_steps * length / flights.stride)
    every = math.ceil(steps / samples)
    return Recording(flights.many, steps // every + 2, every)


def along(
    problem: Problem,
    law: Law,
    flights: Flights,
    formulas: Sequence[Formula],
    samples: np.ndarray,
) -> list[np.ndarray]:
    """Each formula over (flights, slots), from samples over (flights, slots, [t, states, ...]).

    A formula may read the controls if the samples end with them, as a trace does.
    """
    parameters = parameters_read(problem, flights, formulas, law.parameters)
    signals = ["t", *problem.state_names]
    columns = [samples[..., k] for k in range(len(signals))]
    if samples.shape[-1] > len(signals):
        signals += problem.control_names
        columns += [samples[..., k] for k in range(-len(problem.control_names), 0)]
    if problem.delays:
        known = parameters | dict(zip(signals, columns, strict=True))
        return [problem.along(formula, known) for formula in formulas]
    with np.errstate(all="ignore"):
        values = Formulas(formulas, [*signals, *parameters], {})(*columns, *parameters.values())
    return [np.broadcast_to(value, samples.shape[:-1]) for value in values]


def parameters_read(
    problem: Problem, flights: Flights, formulas: Sequence[Formula], free: Mapping[str, float]
) -> dict[str, Any]:
    """Those that the formulas read. One that differs among the flights is a column over them."""
    by_case = scorer_for(problem).simulator.parameters(flights.variation).copy()
    for name, value in free.items():
        by_case[:, list(problem.parameters).index(name)] = value
    cases = (flights.first + np.arange(flights.many)) % len(by_case)
    parameters: dict[str, Any] = {
        name: values[cases, None] if np.ptp(values) else float(values[0])
        for name, values in zip(problem.parameters, by_case.T, strict=True)
    }
    read = {name for formula in formulas for name in names(formula)}
    dispersed = {spread.name for spread in problem.disturbances.dispersion if spread.active}
    if flights.disturbed and dispersed & read & set(parameters):
        parameters = _parameter_kernel(problem).drawn(by_case, flights)
    return {name: value for name, value in parameters.items() if name in read}


class _ParameterKernel(PhaseKernel):
    """The first phase's compiled code, which records the parameters in place of the states."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, 0, scorer_for(problem).simulator.stiff)
        traced = self.columns.integral + 2 * len(self.phase.controls)
        self._plan = np.append(self._plan[:-traced], self._model.rows["parameter"])

    def drawn(self, by_case: np.ndarray, flights: Flights) -> dict[str, np.ndarray]:
        """Each parameter as a column over the flights."""
        controls = len(self.phase.controls)
        program = self.compile([Const(0.0)] * controls)
        one_step = self.problem.max_time * max(1.0, flights.variation.length)
        sizes = np.full(len(self.problem.states), math.inf)
        settings = self.settings(one_step, True, np.ones(controls), sizes, flights.variation)
        clock = Clock(
            flights.seed, flights.first, flights.many, 1, 0, 1, 0, 0, 1, program.first_constant
        )
        trace = np.empty((1, flights.many, 1, by_case.shape[1]))
        self.fly(program, np.array([program.constants]), by_case, settings, clock, None, trace)
        return {name: trace[0, :, :, k] for k, name in enumerate(self.problem.parameters)}


_parameter_kernel = kept_by_the_problem(_ParameterKernel)
