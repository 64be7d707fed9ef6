"""Whether a task is to regulate, about which equilibrium, and how to start it from further away."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from psp_control.psp.errors import InputError
from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import Const, Formula, Name, names
from psp_control.simulation.plants.kernel.layout import Variation
from psp_control.simulation.problem.derived import kept_by_the_problem
from psp_control.simulation.problem.loading import with_overrides
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.aims import parts_of_norm
from psp_control.simulation.structure.clock import HOLD_LENGTHS, LENGTHS, has_stopped
from psp_control.simulation.structure.jacobian import jacobian
from psp_control.simulation.structure.newton import solve
from psp_control.simulation.structure.structure import Structure, structure_of, typical
from psp_control.simulation.structure.trim import NoEquilibrium, Trim, trim_of

_LATER = (1.37, 2.0, 3.61, HOLD_LENGTHS)  # lengths; uneven, so as not to beat with a period
_SLIGHT_PULL = 0.05  # of the final cost's typical change, over a size of the states
_OPEN = 1e-6  # of that slope; less is the error of the differences
_STEADY_COST = 1e-3  # of the typical running cost
_NOT_FOUND = "was found"


@dataclass(frozen=True)
class Regulation:
    """An equilibrium of the plant that meets the targets, or has the least running cost."""

    state: np.ndarray
    controls: np.ndarray
    inputs: dict[str, float]  # what the law reads there
    trim: Trim = field(repr=False)


def regulation_of(problem: Problem) -> Regulation | None:
    """None unless the task regulates, given a law that reads no clock."""
    found = _classified(problem)
    return found if isinstance(found, Regulation) else None


def why_not(problem: Problem) -> str:
    """Why the task does not regulate, as a clause. Empty if it does."""
    found = _classified(problem)
    return found if isinstance(found, str) else ""


def equilibrium_not_found(problem: Problem) -> bool:
    """Whether the task may well regulate, though no equilibrium of the plant was found."""
    return why_not(problem).endswith(_NOT_FOUND)


@kept_by_the_problem
def clocks_of(problem: Problem) -> frozenset[str]:
    """Of t and the definitions, those that leave a loop no rest because they move with t.

    A step in a set-point or a load has stopped before the end, and so is none of them.
    """
    regulation, plant = regulation_of(problem), structure_of(problem)
    if regulation is None:
        return frozenset()
    timed = {n: f for n, f in {"t": Name("t"), **problem.definitions}.items() if "t" in names(f)}
    task = [*plant.rate_formulas, problem.running_cost, *(t.formula for t in plant.targets)]
    if not any("t" in names(formula) for formula in task if formula):
        return frozenset(timed)  # such as a time to go
    points = np.repeat(regulation.trim.point[:, None], len(LENGTHS), axis=1)
    stopped = has_stopped(plant.function(timed.values())(points, LENGTHS * problem.max_time))
    return frozenset(name for name, still in zip(timed, stopped, strict=True) if not still)


def far_start(problem: Problem, factor: float) -> Variation:
    """Flights from rest + factor*(start - rest). What the equilibrium does not fix stays."""
    regulation, plant = regulation_of(problem), structure_of(problem)
    if regulation is None:
        raise InputError(f"{problem.source}: the task does not regulate: {why_not(problem)}.")
    trim = regulation.trim
    return start_at(problem, trim, plant.start + (factor - 1) * (plant.start - trim.point))


def start_at(problem: Problem, trim: Trim, point: np.ndarray) -> Variation:
    """Flights from as near to the point as the plant can be: a quaternion has to keep its norm."""
    plant = structure_of(problem)
    with np.errstate(all="ignore"):
        allowed = solve(trim.invariants, point, trim.sizes, trim.resting)
    shift = (point if allowed is None else allowed) - plant.start
    return Variation(start=tuple(shift[: plant.order].tolist()))


def far_set_point(problem: Problem, factor: float) -> Variation | None:
    """Flights whose set-points are moved so that the first error is `factor` times as large.

    None if no parameter is a set-point, or if the plant cannot rest at the new one.
    """
    regulation, plant = regulation_of(problem), structure_of(problem)
    if regulation is None:
        return None
    errors = [aim.error for aim in plant.aims] or _errors_in_cost(problem)
    at_rest = problem.start() | dict(zip(plant.names, regulation.trim.point, strict=True))
    set_points = [name for name in _sensed(problem) if _shifts(errors, at_rest, name)]
    errors = [error for error in errors if set(names(error)) & set(set_points)]

    def first_errors(columns: np.ndarray) -> np.ndarray:
        starts = [at_rest | problem.start(dict(zip(set_points, c, strict=True))) for c in columns.T]
        return np.array([[evaluate(error, start) for start in starts] for error in errors])

    given = np.array([problem.parameters[name] for name in set_points])
    if not set_points or not (first := first_errors(given[:, None])).any():
        return None
    with np.errstate(all="ignore"):
        moved = solve(
            lambda columns: (first_errors(columns) - factor * first) / abs(first).max(),
            given,
            np.where(given != 0, abs(given), 1.0),
            np.ones(len(given), dtype=bool),
        )
    if moved is None:
        return None
    try:
        changed = with_overrides(problem, dict(zip(set_points, moved.tolist(), strict=True)))
    except InputError:
        return None
    if regulation_of(changed) is None:
        return None
    return Variation(parameters=tuple(changed.parameters.values()))


def _sensed(problem: Problem) -> list[str]:
    """The fixed parameters that the law's inputs read."""
    read = {name for formula in problem.inputs.values() for name in names(formula)}
    read -= {parameter.name for parameter in problem.free}
    return [name for name in problem.parameters if name in read]


def _errors_in_cost(problem: Problem) -> list[Formula]:
    """The squared terms of the running cost, or else the inputs."""
    parts = parts_of_norm(problem.running_cost or Const(0.0), 1.0)
    read = set(names(problem.running_cost or Const(0.0)))
    inputs = [f for f in problem.inputs.values() if read.issuperset(names(f))]
    return [part.error for part in parts] or inputs


def _shifts(errors: list[Formula], at_rest: Mapping[str, float], name: str) -> bool:
    """Whether the parameter moves the equilibrium. One that only scales an error does not."""
    value = np.array([at_rest[name]])

    def function(row: np.ndarray) -> np.ndarray:
        values = {**at_rest, name: row[0]}
        return np.array([evaluate(error, values) + 0 * row[0] for error in errors], ndmin=2)

    return bool(errors) and bool((abs(jacobian(function, value, abs(value) + 1)) > 1e-9).any())


@kept_by_the_problem
def _classified(problem: Problem) -> Regulation | str:
    phase = problem.phases[-1]
    if problem.wiring or not problem.has_equations:
        return "its plant has no equations to find an equilibrium in"
    if phase.hold is False:
        return "its file says hold = false"
    free = {parameter.name for parameter in problem.free}
    if not phase.hold and (phase.end_time is None or free & set(names(phase.end_time))):
        return "it does not end at a fixed time"
    if not phase.hold and list(problem.inputs) == ["t"]:
        return "its law reads only t"
    plant, cost = structure_of(problem), problem.running_cost
    if not plant.targets and not (cost and (plant.read_by([cost]) & plant.is_state).any()):
        if not phase.hold:
            return "it has neither targets nor a running cost that reads a state"
        cost = problem.final_cost
    trim = trim_of(plant, cost)
    if isinstance(trim, NoEquilibrium):
        wanted = "meets the targets" if plant.targets else "has a least cost"
        goals = [target.formula for target in plant.targets] or [cost or Const(0.0)]
        if trim is NoEquilibrium.RULED_OUT:
            return f"it asks for motion: no equilibrium of the plant {wanted}"
        if not phase.hold and any("t" in names(goal) for goal in goals):
            return "what it aims at moves with t"
        return f"no equilibrium of the plant that {wanted} {_NOT_FOUND}"
    if not phase.hold and _goal_moves(plant, trim):
        return "what it aims at moves with t"
    if not phase.hold and _pays_to_move_on(plant, trim):
        return "its final cost rewards ending away from an equilibrium"
    inputs = plant.function(problem.inputs.values())(trim.point).tolist()
    state, controls = np.split(trim.point, [plant.order])
    return Regulation(state, controls, dict(zip(problem.inputs, inputs, strict=True)), trim)


def _pays_to_move_on(plant: Structure, trim: Trim) -> bool:
    """Whether the final cost slopes in a direction that the targets leave open."""
    goals = plant.function([plant.problem.final_cost, *[aim.error for aim in plant.aims]])
    with np.errstate(all="ignore"):
        scaled = np.nan_to_num(jacobian(goals, trim.point, trim.sizes) * trim.sizes * trim.resting)
        change = goals(plant.samples(trim.point, trim.sizes)) - goals(trim.point[:, None])
    scaled /= typical(change)[:, None]
    pull, fixed = scaled[0], scaled[1:].T
    left_open = pull - fixed @ np.linalg.pinv(fixed) @ pull
    return bool(abs(pull).max() > _SLIGHT_PULL and abs(left_open).max() > _OPEN * abs(pull).max())


def _goal_moves(plant: Structure, trim: Trim) -> bool:
    problem, targets = plant.problem, plant.targets
    if targets:
        goal = plant.function(target.formula for target in targets)
        room = [
            min(value - t.low, t.high - value) + t.tolerance
            for t, value in zip(targets, goal(trim.point), strict=True)
        ]
        allowed = np.maximum(room, 0.0)
    else:
        cost = plant.function([problem.running_cost or Const(0.0)])
        allowed = _STEADY_COST * typical(cost(plant.samples(trim.point, trim.sizes)))
        goal = cost
    later = [goal(trim.point, lengths * problem.max_time) for lengths in _LATER]
    return bool((abs(np.array(later) - goal(trim.point)) > allowed).any())
