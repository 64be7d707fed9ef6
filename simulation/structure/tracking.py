"""Whether a task follows something that moves, what drives that, and which errors it holds."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from psp_control.psp.formula.nodes import OPERATORS, Call, Const, Formula, Name, names, parts
from psp_control.simulation.problem.derived import kept_by_the_problem
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.aims import Aim, aims_of, parts_of_norm
from psp_control.simulation.structure.clock import signals_of
from psp_control.simulation.structure.regulation import clocks_of, regulation_of
from psp_control.simulation.structure.structure import Structure, structure_of

_NEARBY = 0.05  # of the states' sizes: where a distance along a road has to be growing


@dataclass(frozen=True)
class Tracking:
    """A task that keeps errors near 0 all along a flight, while the plant has to move."""

    errors: tuple[Formula, ...]  # each is 0 on the reference, and reads a state
    drivers: tuple[str, ...]  # t, and the states that move the reference, such as a distance
    signals: tuple[Formula, ...]  # the parts of the model that read only those and parameters
    references: tuple[str, ...]  # the law's inputs that do so
    all_along: bool  # False if only the targets, at the end, hold the errors

    @property
    def moves_with(self) -> str:
        """Words that can follow "a reference that"."""
        if not self.drivers:
            return "the plant cannot follow at rest"
        return f"moves with {' and '.join(self.drivers)}"


@kept_by_the_problem
def tracking_of(problem: Problem) -> Tracking | None:
    """None for a plain regulator, for guidance that only aims at its end, and for `hold = false`.

    A task whose reference comes to a stop, as that of a table does, also regulates.
    """
    phase = problem.phases[-1]
    if problem.wiring or not problem.has_equations:
        return None
    if len(problem.phases) > 1 or phase.hold is False or list(problem.inputs) == ["t"]:
        return None
    if not phase.controls or any(control.levels for control in phase.controls):
        return None  # a relay's loop cycles, and has no poles to judge
    plant, motion, unmoved = structure_of(problem), motion_of(problem), _beyond_control(problem)
    steered = set(problem.state_names) - unmoved
    held = _held_errors(problem, steered)
    aimed = [aim.error for aim in aims_of(phase.targets) if steered & set(names(aim.error))]
    errors = held or (aimed if phase.end_time is not None else [])
    if not errors:
        return None
    judged = {name for error in errors for name in names(error)}
    rests = regulation_of(problem) is not None
    movers = {"t", *_progress_states(problem, steered - judged)}
    movers |= set() if rests else _progress_states(problem, _abscissae(held, steered), held)
    movers |= set() if rests else {name for name in unmoved if names(motion[name])}
    model = [*errors, *(motion[name] for name in _upstream(problem, judged - movers))]
    read = {name for formula in model for name in names(formula)}
    read |= set(_upstream(problem, read & movers & unmoved))  # the rest of a reference model
    drivers = [name for name in ("t", *problem.state_names) if name in read & movers]
    signals = signals_of(problem, [*model, *problem.inputs.values()], set(drivers))
    references = [name for name, formula in problem.inputs.items() if formula in signals]
    clocks = [f for f in problem.inputs.values() if steered.isdisjoint(names(f)) and _is_a_clock(f)]
    if clocks and not held:
        return None  # a rendezvous, whose law may count down to the one instant that matters
    follows = bool(judged & movers or (held and references))
    # Otherwise nothing tells the law of what moves, or the path itself leaves no place to rest.
    unaided = held and not rests and phase.end_time is not None
    if not (follows or (unaided and (drivers or _is_a_path(plant, errors)))):
        return None
    return Tracking(tuple(errors), tuple(drivers), tuple(signals), tuple(references), bool(held))


def ends_at_rest(problem: Problem) -> bool:
    """Whether the task regulates, and any reference that a law is told of has stopped by then."""
    moves_on = not clocks_of(problem).isdisjoint(problem.inputs) and tracking_of(problem)
    return regulation_of(problem) is not None and (bool(problem.phases[-1].hold) or not moves_on)


def reference_parameters(problem: Problem, tracking: Tracking) -> list[str]:
    """Those that shape the reference, and are no part of the plant or of the flight's length."""
    motion, phase = motion_of(problem), problem.phases[-1]
    generators = _beyond_control(problem).intersection(tracking.drivers)
    shaping = [*tracking.signals, *(motion[name] for name in generators)]
    shaping += [state.initial for state in problem.states if state.name in generators]
    taken = {parameter.name for parameter in problem.free}
    pending = [*(motion[n] for n in motion if n not in generators), phase.end_time or Const(0.0)]
    for node in pending:  # which grows
        if isinstance(node, Name):
            taken.add(node.name)
        elif isinstance(node, Call) and node not in tracking.signals:
            pending += node.args
    read = {name for formula in shaping for name in names(formula)}
    return [name for name in problem.parameters if name in read - taken]


def motion_of(problem: Problem) -> dict[str, Formula]:
    """Each state's rate. That of a difference equation is its change over the period."""
    return dict(zip(problem.state_names, structure_of(problem).rate_formulas, strict=True))


def _is_a_clock(formula: Formula) -> bool:
    """Whether it is t, or a time that is left."""
    left = isinstance(formula, Call) and formula.op == "-" and formula.args[1] == Name("t")
    return left or formula == Name("t")


def _held_errors(problem: Problem, steered: set[str]) -> list[Formula]:
    """The squared terms of the running cost, or else the bands of the path constraints."""
    aims = squared_errors(problem.running_cost)
    controls = set(problem.control_names)

    def of_states(found: list[Aim]) -> list[Formula]:
        read = {aim.error: set(names(aim.error)) for aim in found}
        return [error for error in read if read[error] & steered and not read[error] & controls]

    bands = [c for c in problem.phases[-1].constraints if math.isinf(c.before)]
    moving = [error for error in of_states(aims_of(bands)) if "t" in names(error)]
    return of_states(aims) or moving


def squared_errors(cost: Formula | None) -> list[Aim]:
    """Of a sum that may have other terms too, and weights that are parameters."""
    if cost and (found := parts_of_norm(cost, 1.0)):
        return found
    if isinstance(cost, Call) and cost.op in ("+", "*"):
        return [aim for part in cost.args for aim in squared_errors(part)]
    return squared_errors(cost.args[0]) if isinstance(cost, Call) and cost.op in ("-", "/") else []


def _upstream(problem: Problem, wanted: Iterable[str]) -> list[str]:
    """Those of the names that are states, and all the states that drive them."""
    motion = motion_of(problem)
    found = [name for name in motion if name in set(wanted)]
    for name in found:  # which grows
        found += [read for read in names(motion[name]) if read in motion and read not in found]
    return found


def _beyond_control(problem: Problem) -> set[str]:
    """The states that no control reaches, such as those of a reference model."""
    motion, controls = motion_of(problem), set(problem.control_names)
    return {
        name
        for name in motion
        if not any(controls & set(names(motion[n])) for n in _upstream(problem, [name]))
    }


def _abscissae(errors: list[Formula], steered: set[str]) -> set[str]:
    """The states that errors read only beside another, as x in y - path(x)."""
    reads = [steered & set(names(error)) for error in errors]
    return set().union(*reads) - {name for read in reads if len(read) == 1 for name in read}


def _progress_states(problem: Problem, among: set[str], errors: Sequence[Formula] = ()) -> set[str]:
    """Those that keep growing, or falling, whatever the law does: a distance along a road."""
    looked_up = [name for name in sorted(among) if _only_looked_up(problem, name, errors)]
    if not looked_up:
        return set()
    plant, motion = structure_of(problem), motion_of(problem)
    with np.errstate(all="ignore"):
        points = plant.samples(plant.start, _NEARBY * plant.sizes)
        rates = plant.function(motion[name] for name in looked_up)(points, 0.0)
    return {
        n for n, rate in zip(looked_up, rates, strict=True) if (rate > 0).all() or (rate < 0).all()
    }


def _only_looked_up(problem: Problem, state: str, errors: Sequence[Formula]) -> bool:
    """Whether the errors and other rates read it only in functions of it, as a road's shape.

    A speed that rises at the start, or the integral of an error, is read plainly.
    """
    others = [*errors, *(rate for name, rate in motion_of(problem).items() if name != state)]
    signals = signals_of(problem, [*others, *problem.inputs.values()], {state})
    shaped = [any(part.op not in OPERATORS for part in parts([signal])) for signal in signals]
    return any(shaped) and Name(state) not in signals_of(problem, others, {state})


def _is_a_path(plant: Structure, errors: list[Formula]) -> bool:
    """Whether the errors describe a path that the plant, having no rest, runs along.

    That is so if they tie fewer values than they read states, and the end asks for nothing else.
    """
    read = plant.read_by(errors) & plant.is_state
    aimed = plant.read_by(aim.error for aim in plant.aims) & plant.is_state
    asks_nothing = not (plant.targets or names(plant.problem.final_cost))
    return len(errors) < read.sum() and (asks_nothing or (aimed.any() and (read >= aimed).all()))
