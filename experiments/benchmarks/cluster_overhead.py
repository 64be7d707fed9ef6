"""Measure what a task costs beyond its work, locally or on the scheduler that is given."""

import pickle
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from statistics import median
from typing import Any

from psp_control.experiments.evolution.setup import set_up_search
from psp_control.experiments.montecarlo.run import BATCH, fly_share
from psp_control.experiments.parallel.workers import Map, workers
from psp_control.experiments.storage.settings import Settings
from psp_control.psp.search.loop.state import SearchState
from psp_control.simulation.problem.loading import load_problem


class Meter:
    """A `map` that keeps the times and the pickled sizes of its tasks."""

    def __init__(self, spread: Map) -> None:
        self.spread = spread
        self.samples = defaultdict[str, list[float]](list)

    def __call__(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        items, started = list(items), time.perf_counter()
        timed = list(self.spread(partial(_timed, function), items))
        waited, work = time.perf_counter() - started, [seconds for seconds, _ in timed]
        self.samples["work ms"] += [1e3 * seconds for seconds in work]
        self.samples["overhead ms"].append(1e3 * (waited - max(work)))
        self.samples["bytes out"] += [len(pickle.dumps((function, item))) for item in items]
        self.samples["bytes back"] += [len(pickle.dumps(result)) for _, result in timed]
        return [result for _, result in timed]


def _timed(function: Callable[[Any], Any], item: Any) -> tuple[float, Any]:
    started = time.perf_counter()
    result = function(item)
    return time.perf_counter() - started, result


def main(scheduler: str | None = None) -> None:
    """Medians, for two tasks at a time on two workers."""
    problem = load_problem("lunar-descent")
    setup = set_up_search(problem, Settings(islands=2, time_limit=15))
    with workers(2, scheduler) as spread:
        search, flights, empty = Meter(spread), Meter(spread), Meter(spread)
        *_, state = setup.rounds(SearchState(), search)
        firsts, sampled = range(0, 2 * BATCH, BATCH), Meter(spread)
        share = partial(fly_share, problem, setup.law(state.front[-1]), 0, firsts)
        for _ in range(20):
            flights(partial(share, 0), firsts)
            sampled(partial(share, firsts.stop), firsts)
            empty(abs, [0, 0])
        started = time.perf_counter()
        list(spread(abs, range(1000)))
        rate = 1000 / (time.perf_counter() - started)
    meters = {"an island's round": search, "a Monte Carlo batch": flights}
    meters |= {"the same, with its flights": sampled, "nothing": empty}
    for name, meter in meters.items():
        print(name, *(f"{key}: {median(own):.1f}" for key, own in meter.samples.items()), sep="  ")
    print(f"{rate:.0f} empty tasks a second")


if __name__ == "__main__":
    main(*sys.argv[1:])
