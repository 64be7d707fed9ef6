"""A law's last phase as plain formulas of the plant's states and its own: commands and updates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from psp_control.psp.formula.loops import kind_of
from psp_control.psp.formula.memory import is_in_a_loop
from psp_control.psp.formula.nodes import Call, Const, Formula, Name, names, substitute
from psp_control.psp.formula.printer import to_text
from psp_control.psp.formula.recurrence import STARTED, lower
from psp_control.psp.law import Law
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.jacobian import jacobian
from psp_control.simulation.structure.structure import REACTION_TIME, structure_of


class Scaled(Protocol):
    """A point of the plant, and the typical change of each state and control about it."""

    @property
    def point(self) -> np.ndarray: ...
    @property
    def sizes(self) -> np.ndarray: ...


class Lowered(NamedTuple):
    formulas: list[Formula]  # the commands, then the next value of each state
    states: dict[str, Formula]  # their names in the formulas, and their operators or controls
    firsts: list[Formula]  # each state after the first sample


class Unrolled(NamedTuple):
    """A point is the plant's states, its controls, and then the law's states."""

    formulas: list[Formula]  # the commands, then the next value of each state
    states: dict[str, str]  # their names in the formulas, and what they are
    start: np.ndarray  # the plant's equilibrium, with the filters settled and the integrals at 0
    sizes: np.ndarray


def unrolled(problem: Problem, law: Law, trim: Scaled) -> Unrolled:
    found = lowered(problem, law, law.formulas, _as_read(problem))
    states = {name: to_text(kept) for name, kept in found.states.items()}
    return Unrolled(found.formulas, states, *settled(problem, law, found, trim))


def lowered(
    problem: Problem, law: Law, formulas: Sequence[Formula], definitions: Mapping[str, Formula]
) -> Lowered:
    """The law's `formulas`, with these definitions written out.

    No integral is held here, since a command at rest is within its bounds.
    """
    each = len(problem.control_names)
    if not law.memory:
        return Lowered([substitute(f, definitions) for f in formulas[-each:]], {}, [])
    relaxed = [replace(control, levels=()) for control in law.controls]  # a level has no slope
    recurrence = lower(formulas, relaxed, Const(law.period), law.inputs, holding=False)

    def written_out(started: float) -> dict[str, Formula]:
        known = {**definitions, STARTED: Const(started)}
        for name, formula in recurrence.steps.items():
            known[name] = substitute(formula, known)
        return known | {n: substitute(f, known) for n, f in recurrence.updates.items()}

    running, first = written_out(1.0), written_out(0.0)
    felt = list(recurrence.commands[-each:])
    for name in felt:  # which grows, by the states that those so far read
        felt += [n for n in names(running[name]) if n in recurrence.meanings and n not in felt]
    states = {name: kept for name, kept in recurrence.meanings.items() if name in felt}
    results = [running[name] for name in (*recurrence.commands[-each:], *states)]
    return Lowered(results, states, [first[name] for name in states])


def settled(
    problem: Problem,
    law: Law,
    found: Lowered,
    trim: Scaled,
    constants: Mapping[str, float] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The point and the sizes, with those of the law's states. `constants` are named numbers."""
    if not found.states:
        return trim.point, trim.sizes
    firsts, each = found.firsts, len(problem.control_names)
    if constants is not None:
        known = {**problem.definitions, **{name: Const(x) for name, x in constants.items()}}
        firsts = [substitute(formula, known) for formula in firsts]
    begun = structure_of(problem).function(firsts, list(found.states))
    start, sizes = (np.append(x, np.zeros(len(firsts))) for x in (trim.point, trim.sizes))
    own, controls = len(trim.point), [control.name for control in law.controls]
    # The last controls come first, then each operator after those inside it. In a loop, a state
    # may get its size only from a later one.
    pending = sorted(enumerate(found.states.values()), key=lambda pair: isinstance(pair[1], Call))
    for _ in pending:
        for j, kept in [pair for pair in pending if not sizes[own + pair[0]]]:
            if isinstance(kept, Name):
                place = own - each + controls.index(kept.name) % each
                start[own + j], sizes[own + j] = start[place], sizes[place]
                continue
            spans = np.where(sizes > 0, sizes, 1.0)
            size = abs(jacobian(lambda p: begun(p, free=law.parameters), start, spans)[j]) @ sizes
            assert isinstance(kept, Call)
            if kind_of(kept) == "integral":
                size *= 1.0 if is_in_a_loop(kept) else REACTION_TIME * problem.max_time / law.period
            elif kept.op in ("lag", "notch", "previous"):
                start[own + j] = begun(start, free=law.parameters)[j]
            sizes[own + j] = size if 0 < size < np.inf else 0.0
        if sizes[own:].all():
            break
    return start, np.append(sizes[:own], np.where(sizes[own:] > 0, sizes[own:], 1.0))


def _as_read(problem: Problem) -> dict[str, Formula]:
    """The definitions. One that is no input is computed on board, from nominal parameters."""
    dispersed = {spread.name for spread in problem.disturbances.dispersion}
    nominal = {n: Const(value) for n, value in problem.parameters.items() if n in dispersed}
    return {
        name: substitute(formula, nominal) if nominal and name not in problem.inputs else formula
        for name, formula in problem.definitions.items()
    }
