"""What each ingredient of the tuned method adds: the same search with one left out.

Searches end after equal counted work, so a table does not depend on the machine or its load.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import binom, norm

from psp_control.experiments.evolution.setup import SearchSetup, set_up_search
from psp_control.experiments.parallel.workers import workers
from psp_control.experiments.storage.settings import read_settings
from psp_control.psp.errors import InputError, suggest
from psp_control.psp.search.loop.state import SearchState
from psp_control.psp.search.objective import Cases
from psp_control.psp.search.plan import Budget
from psp_control.psp.search.tuning.swarming import swarm_tuner
from psp_control.psp.search.variation import features
from psp_control.simulation.plants.flight import fly_many
from psp_control.simulation.problem.model import Problem

_FRESH = Cases(seed=-1, many=2048)  # Monte Carlo's flights, which no search sees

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
    setup.flights.sketches = []
    return setup


def _without_a_wide_law(setup: SearchSetup) -> SearchSetup:
    setup.flights.signals = []
    return setup


def _without_terms(setup: SearchSetup) -> SearchSetup:
    """With no name to give, the search makes no term of its own."""
    setup = _without_mutations("share", "reuse", "dissolve")(setup)
    return _planned(setup, constraints=setup.plan.constraints._replace(term_names=()))


INGREDIENTS: dict[str, _Change] = {
    "gauss-newton": _swarms_only,
    "screening": lambda setup: _planned(setup, screening=False),
    "growing": _without_mutations("grow", "replace"),
    "swarm": lambda setup: _planned(setup, swarming=False),
    "pruning": _without_mutations("prune", "cut, sampled", "replace", "drop inputs"),
    "blind-edits": _without_mutations("blind edit", "blind edit, sampled", "resample", "scatter"),
    "features": lambda setup: _planned(setup, features=[features.raw]),
    "coarse-steps": _paced(stride_halvings=(99,), nominal_halvings=(99,)),
    "restarts": _paced(surviving_share=np.inf),
    "starts": _without_starts,
    "sketches": _without_sketches,
    "wide": _without_a_wide_law,
    "sharing": _without_terms,
    "hard-cases": _paced(work_for_hard_cases=math.inf),
}


def check_ingredients(choices: Sequence[str]) -> None:
    for name in {part for given in choices for part in given.split("+")} - set(INGREDIENTS):
        raise InputError(f"--without: '{name}' is no ingredient. {suggest(name, INGREDIENTS)}")


def without(setup: SearchSetup, names: str) -> SearchSetup:
    """They are joined by +."""
    for name in names.split("+") if names != "nothing" else ():
        setup = INGREDIENTS[name](setup)
    return setup


class _Trial(NamedTuple):
    problem: Problem
    without: str
    seed: int
    seconds: float


def ablation(
    problem: Problem, seconds: float, seeds: int, jobs: int | None, only: Sequence[str] = ()
) -> list[dict[str, Any]]:
    """A row for the whole method and for each ingredient. Each search has one core."""
    check_ingredients(only)
    if not 0 < seconds < math.inf:
        raise InputError(f"--seconds: expected a time above 0, and got {seconds:g}.")
    variants = ["nothing", *(only or INGREDIENTS)]
    trials = [_Trial(problem, name, seed, seconds) for name in variants for seed in range(seeds)]
    with workers(jobs) as spread:
        results = np.reshape(list(spread(_run, trials)), (len(variants), seeds, 4))
    whole = results[0, :, 0]
    return [_row(name, own, whole) for name, own in zip(variants, results, strict=True)]


def _row(name: str, results: np.ndarray, whole: np.ndarray) -> dict[str, Any]:
    scores, rates, costs, sizes = results.T
    return {
        "without": name,
        "median_score": np.median(scores),
        **dict(zip(("median_from", "median_to"), _median_interval(scores), strict=True)),
        **dict(zip(("loss", "loss_from", "loss_to"), shift_between(scores, whole), strict=True)),
        "worst_score": scores.max(),
        "median_success_rate": np.median(rates),
        "worst_success_rate": rates.min(),
        "median_cost": np.median(costs),
        "median_size": np.median(sizes),
        "scores": scores.tolist(),
    }


def _median_interval(scores: np.ndarray) -> tuple[float, float]:
    """From the order of the seeds. It holds at least 95 % from 6 seeds on."""
    place = max(int(binom.ppf(0.025, len(scores), 0.5)) - 1, 0)
    return float(np.sort(scores)[place]), float(np.sort(scores)[-1 - place])


def shift_between(scores: np.ndarray, others: np.ndarray) -> tuple[float, float, float]:
    """Hodges and Lehmann's estimate of how much higher the scores are, and its 95 % interval."""
    with np.errstate(invalid="ignore"):
        gaps = np.sort(np.nan_to_num(np.subtract.outer(scores, others).ravel()))
    deviation = math.sqrt(len(gaps) * (len(scores) + len(others) + 1) / 12)  # of Mann-Whitney's U
    place = max(math.floor(len(gaps) / 2 - norm.ppf(0.975) * deviation - 0.5), 0)
    return float(np.median(gaps)), float(gaps[place]), float(gaps[-1 - place])


def _run(trial: _Trial) -> tuple[float, float, float, int]:
    setup = set_up_search(trial.problem, read_settings({"seed": trial.seed}, "ablation"))
    setup = without(setup._replace(budget=Budget()), trial.without)
    state = next(s for s in setup.rounds(SearchState(), map) if s.work >= trial.seconds)
    if (best := setup.chosen(state)) is None:
        return np.inf, 0.0, np.inf, 0
    law, fresh = best.candidate(), _FRESH if setup.objective.random else _FRESH._replace(many=1)
    found = setup.objective.prepare(law.program).score(law.row()[None], fresh)
    score = setup.objective.ranking.score(found.score[0], found.failed[0])
    flown = fly_many(trial.problem, setup.law(best), 0, 0, fresh.many)
    return score, float(flown.success.mean()), float(flown.cost.mean()), best.size
