"""The base signals of a wide law, by rules that hold for any plant."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from psp_control.psp.formula.nodes import Call, Formula, Name, call, names, parts
from psp_control.psp.formula.simplify import simplify
from psp_control.psp.search.constraints import Constraints
from psp_control.psp.search.objective import BaseSignal, Signal
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.search.sketches.goals import goals_of
from psp_control.simulation.structure.cloud import Cloud, start_of
from psp_control.simulation.structure.regression import products_of, rms, shortest_fit
from psp_control.simulation.structure.regulation import regulation_of
from psp_control.simulation.structure.structure import structure_of

_SOFTENING = 0.3  # of a norm at the start, so that its reciprocal has no pole
_SOFTENING_AT_A_GOAL = 0.05  # the same for a norm that has to vanish
_NEAR_A_LIMIT = 0.4  # of the way from the start to a constraint's limit, that is left
_RATE_ERROR, _RATE_PARTS = 0.02, 3  # of a fit to an error's rate
# Shares of the way, by ratio, from the sample period to the slowest filter.
_FILTER_TIMES, _CYCLE_TIMES = (0.25, 0.6), (0.4, 0.55, 0.7)
_LAST_MOMENTS = 0.05  # of the flight, by which a time-to-go stays above zero


def base_signals(
    problem: Problem, inputs: Sequence[Signal], limits: Constraints, theory: Sequence[Formula] = ()
) -> list[BaseSignal]:
    """The inputs' errors, and then groups of signals that belong together.

    `theory` has what was derived from the equations already, such as an energy.
    """
    plant = structure_of(problem)
    states = plant.samples(plant.start, plant.sizes)[: plant.order]
    cloud = Cloud(problem, [signal.name for signal in inputs], states)
    found = []
    for signal in [signal for signal in inputs if signal.name != "t"]:
        name, formula = Name(signal.name), cloud.inputs[signal.name]
        aimed = signal.target and is_aimed(problem, formula)
        error = call("-", name, signal.target) if aimed else name
        found.append(BaseSignal(error, 0, given=not plant.read_by([formula]).any()))
    measured = [signal.formula for signal in found if not signal.given]
    with np.errstate(all="ignore"):
        groups = [theory, *_of_goals(cloud), *_of_geometry(cloud), *_filters(measured, limits)]
    timed = "t" in (signal.name for signal in inputs)
    groups += _of_time(problem, measured, limits) if timed else []
    plain = [signal.formula for signal in found]
    for number, group in enumerate(groups, 1):
        for formula in [formula for formula in dict.fromkeys(group) if formula not in plain]:
            given = names(formula) == ["t"]
            shakes = given and isinstance(formula, Call) and formula.op == "sin"
            found.append(BaseSignal(formula, number, given, shakes))
    return [signal for signal in found if not limits.forbidden_in([signal.formula])]


def is_aimed(problem: Problem, formula: Formula) -> bool:
    """Whether the task fixes an input's value at rest. Another has one only by chance."""
    plant, regulation = structure_of(problem), regulation_of(problem)
    goals = [problem.running_cost, *(target.formula for target in plant.targets)]
    steady = {name for goal in goals if goal for name in names(goal)} | set(problem.parameters)
    steady |= set(itertools.compress(plant.names, regulation.trim.watched if regulation else ()))
    steady -= {"t", *(spread.name for spread in problem.disturbances.dispersion)} - set(plant.names)
    return steady.issuperset(names(formula))


def _of_goals(cloud: Cloud) -> Iterator[list[Formula]]:
    """What the task measures, where that is no input itself."""
    errors = [part for goal in goals_of(cloud.problem) for part in goal.parts]
    errors += [
        part.args[0] for part in parts(filter(None, [cloud.problem.running_cost])) if part.op == "^"
    ]
    written = [cloud.in_inputs(error) for error in dict.fromkeys(errors)]
    own = [e for e in written if e and names(e) and not isinstance(e, Name)]
    yield [signal for error in own for signal in _with_rate(cloud, error)]
    for limit in cloud.phase.constraints:
        if (formula := cloud.in_inputs(limit.formula)) is None or not names(formula):
            continue
        first = float(cloud.of(formula, start_of(cloud.problem)[:, None])[0])
        near = []
        for sign, bound in ((-1, limit.low), (1, limit.high)):
            if 0 < (room := sign * (bound - first)) < math.inf:
                onset = float(f"{bound - sign * _NEAR_A_LIMIT * room:.3g}")
                near.append(call("max", 0, simplify(call("*", sign, call("-", formula, onset)))))
        yield near + _with_rate(cloud, formula)[1:]


def _with_rate(cloud: Cloud, formula: Formula) -> list[Formula]:
    """Its rate too, if a few products of the inputs give that."""
    controls = cloud.phase.controls
    middles = structure_of(cloud.problem).start[-len(controls) :]
    rates = cloud.rates({control.name: x for control, x in zip(controls, middles, strict=True)})
    allowed = _RATE_ERROR * rms(rate := cloud.change([formula], rates)[0])
    fit = shortest_fit(cloud, products_of(cloud, 2), rate, allowed, _RATE_PARTS)
    return [formula] + [fit.formula] * (fit.error <= allowed and len(fit.parts) > 1)


def _of_geometry(cloud: Cloud) -> Iterator[list[Formula]]:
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
    ends = [*(c.formula for c in phase.targets), *filter(None, [phase.event])]
    pairs = dict.fromkeys(_pairs(cloud, ends), _SOFTENING_AT_A_GOAL)
    pairs |= dict.fromkeys(_pairs(cloud, [c.formula for c in phase.constraints]), _SOFTENING)
    for (first, second), share in pairs.items():
        square = call("+", call("^", first, 2), call("^", second, 2))
        if soft := float(f"{share**2 * cloud.table([square], start)[0, 0]:.2g}"):
            near = call("/", 1, call("+", square, soft))
            yield [near, call("*", first, near), call("*", second, near)]


def _filters(signals: Sequence[Formula], limits: Constraints) -> Iterator[list[Formula]]:
    for share in _FILTER_TIMES if limits.memory else ():
        time = _time_at(share, limits)
        yield from ([call("derivative", signal, time)] for signal in signals)


def _of_time(
    problem: Problem, measured: Sequence[Formula], limits: Constraints
) -> Iterator[list[Formula]]:
    """The time itself, a reciprocal time-to-go, and oscillations with what answers to them."""
    time = Name("t")
    if regulation_of(problem) is None:  # a law that counts the time down cannot come to rest
        yield [time, call("/", 1, call("-", (1 + _LAST_MOMENTS) * problem.max_time, time))]
    for share in _CYCLE_TIMES if problem.period else ():
        frequency = float(f"{math.tau / _time_at(share, limits):.2g}")
        washed = [call("derivative", x, float(f"{1 / frequency:.2g}")) for x in measured]
        yield _with_sine_and_cosine(call("*", frequency, time))[1:] + washed * (limits.memory > 1)


def _time_at(share: float, limits: Constraints) -> float:
    shortest, longest = limits.time_constants
    return float(f"{shortest * (longest / shortest) ** share:.2g}")


def _with_sine_and_cosine(angle: Formula) -> list[Formula]:
    return [angle, call("sin", angle), call("cos", angle)]


def _pairs(cloud: Cloud, formulas: Sequence[Formula]) -> list[tuple[Formula, ...]]:
    """The parts of each norm of two, as a law can write them."""
    norms = [part.args for part in parts(formulas) if part.op == "hypot"]
    written = [[cloud.in_inputs(arg) for arg in args] for args in norms]
    return [tuple(filter(None, pair)) for pair in written if all(pair)]
