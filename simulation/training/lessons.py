"""Ask the optimum again, from the states that a law's own flights visit.

A law that is fitted to one optimal flight strays to states where it was never told what to do.
Each lesson scatters the starts further than the last, up to the problem's own dispersions.
"""

import numpy as np

from psp_control.psp.law import Law
from psp_control.simulation.flying.flight import run_law, scorer_for
from psp_control.simulation.flying.simulator import Flights, Recording
from psp_control.simulation.kernel.layout import Variation
from psp_control.simulation.optimum.solution import Optimum
from psp_control.simulation.problem.model import Problem

_SEED = -7  # Monte Carlo's seeds are never negative
_FLIGHTS, _SAMPLES = 6, 64
_MOMENTS = (0.0, 0.3, 0.6, 0.85)  # of each flight, at which the optimum takes over
_EVERY = 3  # of the nodes of its answer, one in so many is kept


def answers_along(
    problem: Problem, optimum: Optimum, law: Law, scatter: float
) -> dict[str, np.ndarray]:
    """t, the states and the best commands, by name. Empty if no solution was found.

    `scatter` is the share of the disturbances with which the law flies.
    """
    from psp_control.simulation.optimum.teacher import Teacher

    scorer, names = scorer_for(problem), ["t", *problem.state_names]
    variation = Variation(spreads=(scatter,) * len(problem.disturbances.spreads))
    flights = Flights(_SEED, 0, _FLIGHTS, True, variation=variation)
    recording = Recording(_FLIGHTS, _SAMPLES + 1, -(-scorer.simulator.most_steps // _SAMPLES))
    (flown,) = run_law(scorer, law, flights, False, recording)
    assert flown.trace is not None
    starts = [
        trace[np.searchsorted(trace[:, 0], moment * min(end, optimum.time)).clip(0, _SAMPLES)]
        for trace, end in zip(flown.trace[0], flown.end[:, 0], strict=True)
        for moment in _MOMENTS
    ]
    answers = Teacher(problem, optimum).flights(
        dict(zip(names, np.transpose(starts), strict=False))
    )
    solved = [answer for answer in answers if answer]
    wanted = [*names, *problem.control_names] if solved else []
    return {name: np.concatenate([own[name][:-1:_EVERY] for own in solved]) for name in wanted}
