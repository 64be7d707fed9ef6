"""A loop's equilibrium, as it is reported: the point, the poles, and what a reader should know."""

import math
from dataclasses import dataclass, field

import numpy as np

from psp_control.psp.law import Law
from psp_control.simulation.analysis.closed_loop import ClosedLoop
from psp_control.simulation.analysis.linear import LinearLoop
from psp_control.simulation.analysis.loop import Effort, Frozen, Loop, loop_of
from psp_control.simulation.analysis.margins import Margins
from psp_control.simulation.problem.model import Problem


@dataclass(frozen=True)
class Equilibrium:
    """The closed loop's equilibrium."""

    state: np.ndarray
    controls: np.ndarray
    offset: dict[str, float]  # how far each target's formula is from its value or band
    near: bool  # whether this is the plant's equilibrium that the task asks for
    poles: np.ndarray  # of the sampled loop, or continuous if the period is 0; least stable first
    spectral_radius: float  # growth over a period, or over unit time if the period is 0
    stable: bool
    frozen: Frozen = field(repr=False)
    drifting: tuple[str, ...]  # states that nothing feels, whose values here mean nothing
    remarks: tuple[str, ...]  # what a reader of the poles should know, as sentences
    memory: dict[str, float]  # the law's own states
    loop: LinearLoop | None = field(repr=False)  # at a kink, that of the least stable side

    @property
    def margins(self) -> Margins | None:
        """None unless it is stable."""
        return self.frozen.margins

    @property
    def known(self) -> bool:
        """False if the linear model cannot tell whether the loop is stable."""
        return self.loop is None or self.loop.known

    @property
    def gain_margin(self) -> dict[str, tuple[float, float]]:
        return self.margins.gain_margin if self.margins else {}

    @property
    def delay_margin(self) -> dict[str, float]:
        return self.margins.delay_margin if self.margins else {}


def equilibrium_of(problem: Problem, law: Law) -> Equilibrium | None:
    """The task's own equilibrium if the loop is stable there, and else wherever it settles."""
    return described(loop_of(problem, law, Effort.QUICK))


def described(whole: Loop | None) -> Equilibrium | None:
    """None if the task does not regulate, if it cycles among levels, or if none is found."""
    if whole is None or (loop := whole.closed) is None or loop.plant.has_levels:
        return None
    if (point := whole.equilibrium) is None or (frozen := whole.at_equilibrium) is None:
        return None
    plant, sides = loop.plant, frozen.sides
    targets, controls = plant.phase.targets, plant.phase.controls
    values = plant.function(target.formula for target in targets)(point[: loop.own], free=loop.free)
    stable, worst = frozen.stable, sides.worst
    state, commands, memory = np.split(point, [plant.order, loop.own])
    return Equilibrium(
        state=state,
        controls=np.array([c.limit(u) for c, u in zip(controls, commands, strict=True)]),
        offset={
            target.name: float(value - np.clip(value, target.low, target.high))
            for target, value in zip(targets, values, strict=True)
        },
        near=loop.is_near(point),
        poles=worst.poles if worst else np.empty(0, dtype=complex),
        spectral_radius=worst.spectral_radius if worst else math.inf,
        stable=stable,
        frozen=frozen,
        drifting=tuple(np.array(plant.names)[plant.is_state & ~loop.moving].tolist()),
        remarks=tuple(_remarks(loop, point, frozen)),
        memory=dict(zip(loop.states.values(), memory.tolist(), strict=True)),
        loop=next((side for side in sides.loops if not side.known), worst),
    )


def _remarks(loop: ClosedLoop, point: np.ndarray, frozen: Frozen) -> list[str]:
    plant, sides, found = loop.plant, frozen.sides, []
    if sides.jumps:
        found.append(
            "At the equilibrium the command jumps or has an infinite slope, "
            "so the loop has no poles."
        )
    elif not sides.loops:
        found.append(
            "Beside its equilibrium the loop is not finite, or has no Jacobian, so it has no poles."
        )
    for what in sides.kinked:
        found.append(f"The {what} has a kink at the equilibrium. The figures are its worst side's.")
    for control, value in zip(plant.phase.controls, point[plant.order :], strict=False):
        if not control.wrap and np.isclose(value, [control.low, control.high], atol=0).any():
            found.append(f"{control.name} rests at its bound, {value:g}.")
    if frozen.beside:
        found.append(
            "The law changes its branch right beside the equilibrium. The poles are those at rest, "
            "and the worst margins count both branches."
        )
    if loop.trim.switching:
        found.append("The plant jumps at the equilibrium, as dry friction does. That is left out.")
    if sides.flat or plant.has_steps:
        found.append(
            "Steps, dead zones and sticking are left out: the gains are those beyond them."
        )
    if runaway := np.array(plant.names)[loop.trim.runaway].tolist():
        found.append(
            f"Neither the targets nor the cost read {', '.join(runaway)}, "
            "which diverges unless the law holds it."
        )
    if sides.conserves:
        found.append("No control changes some sum of the states here, so that mode is left out.")
    if sides.left_out:
        names = ", ".join(sides.left_out)
        found.append(f"Left out, as they drift, count or do not act on the loop: {names}.")
    return found
