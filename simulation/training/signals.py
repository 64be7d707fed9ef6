"""The base signals of a wide law, by rules that hold for any plant."""

from collections.abc import Iterator, Sequence

import numpy as np

from psp_control.psp.formula.nodes import Formula, Name, call, names, parts
from psp_control.psp.search.objective import BaseSignal, Signal
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.structure import structure_of
from psp_control.simulation.theory.cloud import Cloud, start_of

_SOFTENING = 0.3  # of a norm at the start, so that its reciprocal has no pole


def base_signals(problem: Problem, inputs: Sequence[Signal]) -> list[BaseSignal]:
    """The inputs' errors, and then groups of signals that belong together."""
    plant = structure_of(problem)
    cloud = Cloud(problem, inputs, plant.samples(plant.start, plant.sizes)[: plant.order])
    goals = [problem.running_cost, *(target.formula for target in plant.targets)]
    steady = {name for goal in goals if goal for name in names(goal)} | set(problem.parameters)
    steady -= {"t", *(spread.name for spread in problem.disturbances.dispersion)} - set(plant.names)
    found = []
    for signal in cloud.signals:
        name, formula = Name(signal.name), cloud.inputs[signal.name]
        # Any other input has a value at rest too, but only by the chance of one flight.
        aimed = signal.target and steady.issuperset(names(formula))
        error = call("-", name, signal.target) if aimed else name
        found.append(BaseSignal(error, 0, given=not plant.read_by([formula]).any()))
    with np.errstate(all="ignore"):
        for number, group in enumerate(_groups(cloud), 1):
            found += [BaseSignal(formula, number) for formula in group]
    return found


def _groups(cloud: Cloud) -> Iterator[list[Formula]]:
    phase, start = cloud.phase, start_of(cloud.problem)[:, None]
    angles = [call("*", x, Name(n)) if x != 1 else Name(n) for n, x in cloud.radians.items()]
    for angle in angles:
        yield _with_sine_and_cosine(angle)[1:]
    for first, second in _pairs(cloud, [c.formula for c in phase.targets]):
        bearing = call("atan2", call("neg", second), call("neg", first))
        for angle in angles:
            off = call("-", bearing, angle)
            wrapped = call("atan2", call("sin", off), call("cos", off))
            yield [call("hypot", first, second), bearing, *_with_sine_and_cosine(wrapped)]
    for first, second in _pairs(cloud, [c.formula for c in phase.constraints]):
        square = call("+", call("^", first, 2), call("^", second, 2))
        soft = float(f"{(_SOFTENING * cloud.table([call('sqrt', square)], start)[0, 0]) ** 2:.2g}")
        near = call("/", 1, call("+", square, soft))
        yield [near, call("*", first, near), call("*", second, near)]


def _with_sine_and_cosine(angle: Formula) -> list[Formula]:
    return [angle, call("sin", angle), call("cos", angle)]


def _pairs(cloud: Cloud, formulas: Sequence[Formula]) -> list[tuple[Formula, ...]]:
    """The parts of each norm of two, as a law can write them."""
    norms = [part.args for part in parts(formulas) if part.op == "hypot"]
    written = [[cloud.in_inputs(arg) for arg in args] for args in norms]
    return [tuple(filter(None, pair)) for pair in written if all(pair)]
