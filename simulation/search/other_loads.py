"""Trials with each load, step and set-point reversed, halved, tripled and at other times.

A linear law that holds one size of step holds the others alike. A nonlinear one may have overfitted
the file's, so it has to succeed wherever the linear one does.
"""

from collections.abc import Iterator

import numpy as np

from psp_control.simulation.analysis.response import step_errors, step_times
from psp_control.simulation.plants.kernel.layout import Variation
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.search.scenarios import Kind
from psp_control.simulation.structure.regulation import far_set_point, far_start, regulation_of
from psp_control.simulation.structure.structure import structure_of

_FACTORS = {"reversed": -1.0, "halved": 0.5, "tripled": 3.0}
_SOONER = 0.9  # of the time until the first jump
_WEIGHTS = (0.02, 0.25)  # on the cost and on the penalty, where a search trains on a trial
_SAME = 1e-6  # of a change; less is rounding


def load_trials(problem: Problem) -> Iterator[Kind]:
    """Of each parameter that adds to the plant's rates, and of the times at which time does."""
    for name in _loads(problem):
        for word, factor in _FACTORS.items():
            values = {**problem.parameters, name: factor * problem.parameters[name]}
            variation = Variation(parameters=tuple(values.values()))
            yield Kind(f"{name} {word} ({name} = {values[name]:.4g})", variation, *_WEIGHTS)
    # A delay's history and a later phase count their time from 0.
    if len(problem.phases) == 1 and not problem.delays:
        for first in step_times(problem)[:1]:
            for clock in (_SOONER * first, -first):
                title = f"the first jump after {first - clock:.3g} in place of {first:.3g}"
                yield Kind(title, Variation(clock=clock), *_WEIGHTS)


def step_trials(problem: Problem) -> Iterator[Kind]:
    """Of the set-points, or else of the start's distance from the equilibrium."""
    for word, factor in _FACTORS.items():
        if moved := far_set_point(problem, factor):
            changed = zip(problem.parameters.items(), moved.parameters, strict=True)
            values = ", ".join(f"{name} = {new:.4g}" for (name, old), new in changed if new != old)
            yield Kind(f"the step {word} ({values})", moved, *_WEIGHTS)
        elif any((moved := far_start(problem, factor)).start):
            yield Kind(f"the first error {word}", moved, *_WEIGHTS)


def _loads(problem: Problem) -> list[str]:
    """The parameters that add the same at every state, but for the first step's set-points."""
    plant, regulation = structure_of(problem), regulation_of(problem)
    assert regulation is not None
    points = plant.samples(regulation.trim.point, regulation.trim.sizes)
    formulas = [*plant.rate_formulas, *step_errors(problem)]
    own, found = plant.function(formulas), []
    fixed = {p.name for p in problem.free} | {n for case in problem.cases.values() for n in case}
    for name, value in problem.parameters.items():
        halved = plant.function(formulas, parameters={name: value / 2})
        change, at_first = (halved(points, time) - own(points, time) for time in (None, 0.0))
        steady = (np.ptp(change, axis=1) <= _SAME * abs(change).max(axis=1)).all()
        if name not in fixed and steady and change.any() and not at_first[plant.order :].any():
            found.append(name)
    return found
