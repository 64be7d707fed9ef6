"""Find the switches of a law that its flights cross back and forth."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.finiteness import Box, find_jumps
from psp_control.psp.formula.memory import opened
from psp_control.psp.formula.nodes import Call, Formula, call, parts, substitute
from psp_control.psp.formula.printer import to_text
from psp_control.psp.law import Law
from psp_control.simulation.analysis.actuators import recorded
from psp_control.simulation.analysis.signals import along
from psp_control.simulation.plants.flight import recalled
from psp_control.simulation.problem.laws import make_law
from psp_control.simulation.problem.model import Problem

REVERSALS, WINDOW = 10, 40  # so many within so many samples are chatter
_INSTANT = 0.01  # periods: the time constant of a lag that only records its signal


class Chatter(NamedTuple):
    part: Formula  # as a `Jump` has it
    time: float  # at which it begins, in the flight where it is worst
    crossings: int  # in that flight
    disturbed: bool  # whether only disturbed flights have it


def chatter_of(problem: Problem, law: Law, jumping: Sequence[Formula], seed: int) -> list[Chatter]:
    """`jumping` are the parts at which the command jumps. Those of a relay are its own work."""
    sides = {
        named: side
        for part in parts(law.formulas)
        if (named := opened([part])[0]) in jumping and (side := _side(part)) is not None
    }
    if not sides or any(control.levels for control in law.controls):
        return []
    found: dict[Formula, Chatter] = {}
    for disturbed in (False, True)[: 1 + problem.disturbances.random]:
        times, series = _flown(problem, law, list(sides.values()), seed if disturbed else None)
        for part, values in zip(sides, series, strict=True):
            flights = [_chatter(t, v) for t, v in zip(times, values, strict=True)]
            crossings, time = max(flights)
            if crossings:
                found.setdefault(part, Chatter(part, time, crossings, disturbed))
    return list(found.values())


def chatters(problem: Problem, law: Law, box: Box, seed: int) -> bool:
    """Whether it does across any jump. Flights come first, since they are the cheaper test."""
    switches = [opened([part])[0] for part in parts(law.formulas) if _side(part) is not None]
    crossed = {found.part for found in chatter_of(problem, law, switches, seed)} if switches else ()
    return bool(crossed) and any(j.part in crossed for j in find_jumps(opened(law.formulas), box))


def _side(part: Call) -> Formula | None:
    """A formula that changes only where the part jumps."""
    if part.op == "where":
        return call("where", part.args[0], 1, 0)
    return part if part.op in ("sign", "floor") else None


def _flown(
    problem: Problem, law: Law, sides: list[Formula], seed: int | None
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Times and values over (flights, samples).

    A sampled law records each side in its own memory, so that it counts as the sensors gave it.
    """
    lags = [call("lag", side, _INSTANT * problem.period) for side in sides]
    if problem.period:
        formulas = list(law.formulas)
        for lag in lags:
            formulas = [call("+", formula, call("*", 0, lag)) for formula in formulas]
        law = make_law(problem, formulas, law.parameters)
    flights, results = recorded(problem, law, seed)
    traces = [
        (result.trace[0], result.end[:, :1]) for result in results if result.trace is not None
    ]
    times = np.hstack([np.where(t[..., 0] < end, t[..., 0], np.nan) for t, end in traces])
    if not problem.period:
        samples = np.hstack([trace for trace, _ in traces])[..., : 1 + len(problem.states)]
        written_out = [substitute(side, problem.definitions) for side in sides]
        return times, along(problem, law, flights, written_out, samples)
    memory = np.hstack([r.memory_trace[0] for r in results if r.memory_trace is not None])
    remembered = recalled(problem, law, memory)
    return times, [np.round(remembered[to_text(lag)]) for lag in lags]


def _chatter(times: np.ndarray, values: np.ndarray) -> tuple[int, float]:
    """The crossings of one flight, and when they first come thick. 0 if they never do."""
    steps = np.where(np.isfinite(times[1:]), np.nan_to_num(np.diff(values)), 0.0)
    crossings = np.flatnonzero(steps)
    reversals = crossings[1:][np.diff(steps[crossings] > 0)]
    thick = np.flatnonzero(reversals[REVERSALS - 1 :] - reversals[: 1 - REVERSALS] < WINDOW)
    return (len(crossings), float(times[reversals[thick[0]]])) if len(thick) else (0, 0.0)
