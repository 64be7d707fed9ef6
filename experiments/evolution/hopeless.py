"""Give up early on a problem in which every flight breaks down, and say how it does."""

import numpy as np

from psp_control.experiments.evolution.setup import SearchSetup
from psp_control.psp.formula.nodes import Const
from psp_control.psp.search.loop.state import SearchState
from psp_control.simulation.plants.calibration import probe
from psp_control.simulation.plants.flight import fly, scorer_for
from psp_control.simulation.plants.kernel.layout import DIVERGED, NOT_FINITE
from psp_control.simulation.problem.laws import make_law
from psp_control.simulation.problem.model import middle

_FAIR_TRIAL = 3.0  # counted work, in seconds of a core
_LATER = 1.1  # a law that puts the breakdown off by this factor is getting somewhere


def is_hopeless(setup: SearchSetup, state: SearchState) -> bool:
    """Whether, after a fair trial, the best law breaks down as soon as constant controls do."""
    if state.work < _FAIR_TRIAL or state.inherited or setup.problem.wiring:
        return False  # laws wait to be scored again, or the plant has flown when it was opened
    if (best := setup.chosen(state)) is None:
        return True
    if best.failing < 1:
        return False
    problem = setup.problem
    probes = probe(scorer_for(problem).simulator)
    broken = np.isin([phase.status for phase in probes], (DIVERGED, NOT_FINITE)).any(axis=0)
    flight = fly(problem, setup.law(best))
    latest = probes[-1].end[:, 0].max()
    return bool(flight.cause and broken.all() and flight.time <= _LATER * latest)


def why_hopeless(setup: SearchSetup, state: SearchState) -> str:
    problem, best = setup.problem, setup.chosen(state)
    neutral = make_law(problem, [Const(middle(control)) for control in problem.law_controls])
    cause = fly(problem, setup.law(best) if best else neutral).cause
    if not cause and problem.disturbances.random:
        cause = fly(problem, neutral, seed=0).cause
    witness = "the best one" if best else "each control in mid-range"
    shown = f" With {witness}: {cause}" if cause else ""
    return (
        f"{problem.source}: no law that the search tried could be flown without NaN, infinity or "
        f"divergence.{shown} Mend the model, or give a --guess that flies."
    )
