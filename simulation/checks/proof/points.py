"""Plain simulation of single starts. It proposes and measures, and proves nothing."""

import math

import numpy as np

from psp_control.simulation.checks.proof.curves import curve
from psp_control.simulation.checks.proof.layout import (
    ARRIVED,
    CONSTANT,
    CONSTANTS,
    EXTREME,
    FAILED,
    FIRST_SAMPLE,
    FLOOR,
    FLOW,
    POINT,
    PRODUCT,
    SAMPLE,
    SPARE,
    STEP,
    SUM,
    UNFINISHED,
    WHERE,
    Goal,
    Model,
    Tape,
    Work,
    internal,
)
from psp_control.simulation.checks.proof.sets import distance, in_cells

_TOLERANCE = 1e-5  # scales, in one step
_SHORTEST = 2.0**-12  # legs: a step that is taken whatever its error, as on a switch
_FARTHEST = 1e4  # scales from the equilibrium


@internal
def _evaluate(tape: Tape, nodes: np.ndarray, section: int) -> None:
    for k in range(tape.sections[section, 0], tape.sections[section, 1]):
        row, number = tape.operations[k], tape.numbers[k]
        operation, x, y = row[0], nodes[row[2]], nodes[row[3]]
        if operation == SUM:
            value = x + number * y
        elif operation == PRODUCT:
            value = x * y
        elif operation == EXTREME:
            value = y if number * y > number * x or math.isnan(y) else x
        elif operation == WHERE:
            margin = nodes[row[4]]
            value = x if margin > 0.0 else y if margin < 0.0 else 0.5 * (x + y) + margin
        elif operation == FLOOR:
            value = np.floor(x)
        else:
            value = number if operation == CONSTANT else curve(operation, x, number)
        nodes[row[1]] = value


@internal
def _jump(tape: Tape, nodes: np.ndarray, point: np.ndarray, section: int) -> None:
    for i in range(len(point)):
        nodes[i] = point[i]
    _evaluate(tape, nodes, section)
    for i in range(len(point)):
        point[i] = nodes[tape.results[section, i]]


@internal
def _flow(
    tape: Tape, model: Model, work: Work, nodes: np.ndarray, step: float
) -> tuple[float, int]:
    """One leg by Bogacki and Shampine's pair. Returns the next step, or 0, and the steps taken."""
    point, stages, left, steps = work.vectors[POINT], work.vectors[SPARE:], model.leg, 0
    for i in range(len(point)):
        nodes[i] = point[i]
    while left > 0.0:
        taken = left if left < 1.1 * step else step
        for stage in range(0 if steps == 0 else 1, 4):
            for i in range(model.order):
                if stage == 3:
                    slope = (2 * stages[0, i] + 3 * stages[1, i] + 4 * stages[2, i]) / 9
                else:
                    slope = 0.25 * (stage + 1) * stages[stage - 1, i] if stage else 0.0
                nodes[i] = point[i] + taken * slope
            _evaluate(tape, nodes, FLOW)
            for i in range(model.order):
                stages[stage, i] = nodes[tape.results[FLOW, i]]
        error, steps = 0.0, steps + 1
        for i in range(model.order):
            gap = -5 * stages[0, i] + 6 * stages[1, i] + 8 * stages[2, i] - 9 * stages[3, i]
            error += abs(taken * gap) / (72 * _TOLERANCE * model.scale[i])
        if error <= 1.0 or step <= _SHORTEST * model.leg:
            for i in range(model.order, tape.sections[FLOW, 2]):
                error += 0.0 if nodes[tape.results[FLOW, i]] >= 0.0 else math.inf
            if not error < math.inf:
                return 0.0, steps
            for i in range(model.order):
                point[i], stages[0, i] = nodes[i], stages[3, i]
            left -= taken
        if taken >= step or not error <= 1.0:
            growth = min(0.8 * error ** (-1 / 3), 4.0) if error < 100.0 else 0.2
            step = max(min(taken, step) * growth, _SHORTEST * model.leg)
    return step, steps


@internal
def _fly(tape: Tape, model: Model, goal: Goal, work: Work, nodes: np.ndarray) -> tuple[int, int]:
    point, step, steps = work.vectors[POINT], model.leg, 1
    for leg in range(model.most_legs):
        if model.sampled:
            _jump(tape, nodes, point, SAMPLE if leg else FIRST_SAMPLE)
        step, taken = _flow(tape, model, work, nodes, step)
        steps += taken
        if model.discrete:
            _jump(tape, nodes, point, STEP)
        for i in range(model.order):
            if not abs(point[i] - goal.equilibrium[i]) < _FARTHEST * model.scale[i]:
                return FAILED, steps
        if step == 0.0 or steps > model.most_steps:
            return FAILED, steps
        if distance(goal, point) < goal.radius or in_cells(model, goal, work, False):
            return ARRIVED, steps
    return UNFINISHED, steps


def fly_points(
    tape: Tape,
    model: Model,
    goal: Goal,
    work: Work,
    nodes: np.ndarray,
    starts: np.ndarray,
    outcomes: np.ndarray,
) -> int:
    """Returns the steps that it all took."""
    _evaluate(tape, nodes, CONSTANTS)
    steps = 0
    for number in range(len(starts)):
        for i in range(starts.shape[1]):
            work.vectors[POINT, i] = starts[number, i]
        outcomes[number], taken = _fly(tape, model, goal, work, nodes)
        steps += taken
    return steps
