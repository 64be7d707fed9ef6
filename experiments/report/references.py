"""What a law is compared with, and at which levels of disturbance."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from psp_control.experiments.montecarlo.run import Guidance
from psp_control.psp.errors import InputError
from psp_control.psp.formula.nodes import Const, Formula, Name, call, names
from psp_control.psp.formula.tokens import plain
from psp_control.psp.law import Control, Law
from psp_control.simulation.baseline import linear_tangent as baseline
from psp_control.simulation.baseline import tracker, zem_zev
from psp_control.simulation.baseline.lqr import lqr_law
from psp_control.simulation.optimum.solution import Optimum
from psp_control.simulation.plants.flight import fly
from psp_control.simulation.problem.laws import make_law
from psp_control.simulation.problem.loading import with_overrides
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.course import Course

REPLAY = "the optimum, replayed (open loop)"
BASELINE = f"{baseline.NAME} (closed loop)"
ZEM_ZEV = f"{zem_zev.NAME} (closed loop)"
LQR = "LQR (closed loop)"
TRACKER = f"{tracker.NAME} (closed loop)"
_LEVELS = (0.0, 0.4, 1.0)  # of the problem's own disturbance
_DEGREE = 12


class Sweep(NamedTuple):
    parameter: str
    problems: list[Problem]

    @property
    def values(self) -> list[float]:
        return [problem.parameters[self.parameter] for problem in self.problems]


def make_sweep(problem: Problem, parameter: str, values: Sequence[float | str]) -> Sweep:
    if len(values) == 0 or "" in list(values):
        raise InputError(f"sweep: {parameter}: a value is missing. Give some, such as 0,0.02,0.05.")
    return Sweep(plain(parameter), [with_overrides(problem, {parameter: v}) for v in values])


def default_sweep(problem: Problem) -> Sweep | None:
    """Over the first parameter that scales a disturbance and nothing else; white noise first."""
    formulas = [state.initial for state in problem.states] + [*problem.inputs.values()]
    for phase in problem.phases:
        formulas += [*phase.rates, *[c.formula for c in (*phase.targets, *phase.constraints)]]
    read, active = {name for formula in formulas for name in names(formula)}, _active(problem)
    found = []
    for name, value in problem.parameters.items():
        if value == 0 or name in read:
            continue
        with suppress(InputError):  # many parameters cannot be 0
            calm = with_overrides(problem, {name: 0})
            same = all(
                calm.parameters[n] == problem.parameters[n] for n in read & {*calm.parameters}
            )
            if same and calm.phases == problem.phases and active - _active(calm):
                found.append((min(active - _active(calm)), name, value))
    if not found:
        return None
    _, name, value = min(found)
    return make_sweep(
        problem, name, [f"{level * value:.6g}" if level < 1 else value for level in _LEVELS]
    )


def _active(problem: Problem) -> set[int]:
    return {
        number for number, (_, spread) in enumerate(problem.disturbances.spreads) if spread.active
    }


def references(
    problem: Problem, levels: Sequence[Problem], optimum: Optimum | None, designs: dict[str, Law]
) -> dict[str, Sequence[Law | Guidance]]:
    """Those that fit the problem, by name, with a pilot for each level."""
    found: dict[str, Sequence[Law | Guidance]] = {}
    if not problem.law_controls:
        return found
    if optimum and not optimum.relaxed:
        replay = replay_law(problem, optimum)
        # A fit that fails even undisturbed would make open loop look worse than it is.
        if fly(problem, replay).success:
            found[REPLAY] = [replay] * len(levels)
    # Like the laws, a linear design is not made again for each level.
    found |= {name: [design] * len(levels) for name, design in designs.items()}
    with suppress(InputError):
        found[BASELINE] = [baseline.linear_tangent(level) for level in levels]
    if not designs and BASELINE not in found:
        with suppress(InputError):
            found[ZEM_ZEV] = [zem_zev.zem_zev_law(problem)] * len(levels)
    return found


def lqr_or_none(problem: Problem) -> Law | None:
    with suppress(InputError):
        return lqr_law(problem) if problem.law_controls else None
    return None


def tracker_or_none(course: Course) -> tracker.TrackingBaseline | None:
    with suppress(InputError):
        return tracker.tracking_baseline(course)
    return None


def replay_law(problem: Problem, optimum: Optimum) -> Law:
    """The optimum's controls as polynomials of time."""
    starts = [0.0, *optimum.phase_times]
    formulas = [
        _polynomial(optimum, control, begin, end, problem.period)
        for phase, begin, end in zip(problem.phases, starts, optimum.phase_times, strict=False)
        for control in phase.controls
    ]
    return make_law(problem, formulas, optimum.parameters)


def _polynomial(
    optimum: Optimum, control: Control, begin: float, end: float, period: float
) -> Formula:
    values = optimum.controls[control.name]
    if control.wrap:
        values = np.unwrap(values, period=control.high - control.low)
    half = max((end - begin) / 2, 1e-300)
    nodes = np.cos(np.pi * (np.arange(400) + 0.5) / 400)
    samples = np.interp(begin + half * (nodes + 1), optimum.times, values)
    fit = Chebyshev.fit(nodes, samples, _DEGREE, domain=[-1, 1]).convert(kind=Polynomial)
    # A held command acts half a period late on average, so it is taken that much earlier.
    x = call("min", call("/", call("-", Name("t"), begin + half - period / 2), half), 1.0)
    formula: Formula = Const(float(fit.coef[-1]))
    for coefficient in fit.coef[-2::-1]:
        formula = call("+", call("*", formula, x), float(coefficient))
    return formula
