"""What each ingredient of the tuned method adds: the same search with one left out."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import binom

from psp_control.experiments.evolution.setup import SearchSetup, set_up_search
from psp_control.experiments.parallel.workers import workers
from psp_control.experiments.storage.settings import read_settings
from psp_control.psp.errors import InputError, suggest
from psp_control.psp.search.loop.state import State
from psp_control.psp.search.tuning.swarming import swarm_tuner
from psp_control.psp.search.variation import features
from psp_control.simulation.flying.flight import fly_many
from psp_control.simulation.problem.model import Problem

_FLIGHTS = 4096  # fresh ones, for each law

_Change = Callable[[SearchSetup], SearchSetup]


def _planned(setup: SearchSetup, **changes: Any) -> SearchSetup:
    return setup._replace(plan=setup.plan._replace(**changes))


def _paced(**changes: Any) -> _Change:
    return lambda setup: setup._replace(plan=setup.plan.paced(**changes))


def _without_mutations(*names: str) -> _Change:
    def change(setup: SearchSetup) -> SearchSetup:
        return _planned(setup, mutations=[m for m in setup.plan.mutations if m.name not in names])

    return change


def _swarms_only(setup: SearchSetup) -> SearchSetup:
    mutations = [m._replace(tuner=swarm_tuner) for m in setup.plan.mutations]
    return _planned(setup, mutations=mutations, tuner=swarm_tuner)


def _without_starts(setup: SearchSetup) -> SearchSetup:
    setup.flights.starts = []
    return setup._replace(plan=setup.plan.without_start("fit", "imitation"))


def _without_sketches(setup: SearchSetup) -> SearchSetup:
    setup.flights.sketches, setup.flights.offered = [], []
    return setup


INGREDIENTS: dict[str, _Change] = {
    "gauss-newton": _swarms_only,
    "screening": _without_mutations("grow", "replace"),
    "swarm": lambda setup: _planned(setup, swarming=False),
    "pruning": _without_mutations("prune", "cut, sampled", "replace", "drop inputs"),
    "blind-edits": _without_mutations("blind edit", "blind edit, sampled", "resample", "scatter"),
    "features": lambda setup: _planned(setup, features=[features.raw]),
    "coarse-steps": _paced(stride_halvings=(99,), nominal_halvings=(99,)),
    "restarts": _paced(surviving_share=np.inf),
    "starts": _without_starts,
    "sketches": _without_sketches,
    "lessons": _paced(work_before_lessons=()),
}


class _Trial(NamedTuple):
    problem: Problem
    without: str
    seed: int
    seconds: float


def ablation(
    problem: Problem, seconds: float, seeds: int, jobs: int | None, only: Sequence[str] = ()
) -> list[dict[str, Any]]:
    """A row for the whole method and for each ingredient. Each search has one core."""
    for name in set(only) - set(INGREDIENTS):
        raise InputError(f"--without: '{name}' is no ingredient. {suggest(name, INGREDIENTS)}")
    variants = ["nothing", *(only or INGREDIENTS)]
    trials = [_Trial(problem, name, seed, seconds) for name in variants for seed in range(seeds)]
    with workers(jobs) as spread:
        results = np.reshape(list(spread(_run, trials)), (len(variants), seeds, 4))
    return [
        {
            "without": name,
            "median_score": np.median(scores),
            **dict(zip(("median_from", "median_to"), _interval(scores), strict=True)),
            "worst_score": scores.max(),
            "median_success_rate": np.median(rates),
            "worst_success_rate": rates.min(),
            "median_cost": np.median(costs),
            "median_size": np.median(sizes),
            "scores": scores.tolist(),
        }
        for name, (scores, rates, costs, sizes) in zip(
            variants, results.transpose(0, 2, 1), strict=True
        )
    ]


def _interval(scores: np.ndarray) -> tuple[float, float]:
    """For their median, from the order of the seeds. It holds at least 95 % from 6 seeds on."""
    place = max(int(binom.ppf(0.025, len(scores), 0.5)) - 1, 0)
    return float(np.sort(scores)[place]), float(np.sort(scores)[-1 - place])


def _run(trial: _Trial) -> tuple[float, float, float, int]:
    settings = read_settings({"seed": trial.seed, "time_limit": trial.seconds}, "ablation")
    setup = set_up_search(trial.problem, settings)
    if trial.without in INGREDIENTS:
        setup = INGREDIENTS[trial.without](setup)
    (state,) = deque(setup.rounds(State(), map), maxlen=1)
    if (best := setup.chosen(state)) is None:
        return np.inf, 0.0, np.inf, 0
    flown = fly_many(trial.problem, setup.law(best), 0, 0, _FLIGHTS)
    return best.score, float(flown.success.mean()), float(flown.cost.mean()), best.size
