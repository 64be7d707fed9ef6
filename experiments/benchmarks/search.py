"""Search against search: each method on one core for the same time, judged on the same flights."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from psp_control.experiments.benchmarks import oscillator
from psp_control.experiments.benchmarks.peers import Found
from psp_control.experiments.benchmarks.search_report import write_report
from psp_control.experiments.parallel.workers import workers
from psp_control.experiments.storage.settings import Settings
from psp_control.psp.errors import InputError, PspError, suggest
from psp_control.psp.formula.nodes import size
from psp_control.psp.formula.printer import to_text
from psp_control.psp.law import Law
from psp_control.psp.storage import new_folder, read_json, to_json, write_atomically
from psp_control.simulation.plants.flight import run_law, scorer_for
from psp_control.simulation.plants.simulator import Flights
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import load_problem
from psp_control.simulation.problem.model import Problem

FORMAT = 1
SETUP_FILE = "benchmark.json"
TASKS = {
    "published": "lunar-descent-published",
    "landing": "lunar-descent",
    "oscillator": str(oscillator.PROBLEM_FILE),
}
_WITH_MEMORY = ("tuned", "kozax")  # the methods that the oscillator is for
_PEER_PACKAGES = {"deap": "deap", "deap-kernel": "deap", "kozax": "kozax"}
METHODS = ("tuned", "paper", *_PEER_PACKAGES)
JUDGING_FLIGHTS = 1024
_JUDGING_SEED = 2**62  # far from every seed of a search


class Entry(NamedTuple):
    task: str
    method: str
    seed: int
    seconds: float
    folder: Path

    @property
    def path(self) -> Path:
        return self.folder / f"{self.task}.{self.method}.{self.seed}.json"


def compare_searches(
    out: Path,
    seconds: float,
    seeds: int,
    methods: Sequence[str],
    tasks: Sequence[str],
    jobs: int | None = None,
    progress: Callable[[str], None] = lambda line: None,
) -> dict[str, Any]:
    """Run what `out` does not hold yet, and report on all that was asked for."""
    for flag, given, known in (("--methods", methods, METHODS), ("--tasks", tasks, TASKS)):
        for name in given:
            if name not in known:
                raise InputError(f"{flag}: '{name}' is unknown. {suggest(name, known)}")
    if not 0 < seconds < np.inf:
        raise InputError(f"--seconds: expected a time above 0, not {seconds}.")
    _claim(out, seconds)
    entries = [
        Entry(task, method, seed, seconds, out.absolute())
        for seed in range(seeds)
        for task in dict.fromkeys(tasks)
        for method in dict.fromkeys(methods)
        if task != "oscillator" or method in _WITH_MEMORY
    ]
    if not entries:
        raise InputError(f"--methods: the oscillator needs memory: {' or '.join(_WITH_MEMORY)}.")
    unfinished = {entry.method for entry in entries if not entry.path.exists()}
    missing = {m: p for m, p in _PEER_PACKAGES.items() if m in unfinished and not find_spec(p)}
    notes = [f"Skipped {name}. It needs: pip install {missing[name]}" for name in missing]
    for note in notes:
        progress(note)
    entries = [entry for entry in entries if entry.method not in missing]
    if not entries:
        raise PspError("None of these methods is installed.")
    left = [entry for entry in entries if not entry.path.exists()]
    with workers(jobs) as spread:
        for number, (entry, _) in enumerate(zip(left, spread(_run, left), strict=True), 1):
            progress(f"{number}/{len(left)} {entry.task}, {entry.method}, seed {entry.seed}")
    histories: dict[str, dict[str, list[Any]]] = {}
    for entry in entries:
        history = read_json(entry.path, FORMAT)["history"]
        histories.setdefault(entry.task, {}).setdefault(entry.method, []).append(history)
    table = write_report(out, histories, seconds)
    return {"folder": str(out), "seconds": seconds, "table": table, "notes": notes}


def _claim(folder: Path, seconds: float) -> None:
    path = folder / SETUP_FILE
    if not path.exists():
        new_folder(folder, folder)
        write_atomically(path, to_json({"format": FORMAT, "seconds": seconds}))
    if (before := read_json(path, FORMAT).get("seconds")) != seconds:
        raise InputError(f"{folder}: holds runs of {before} s. Choose another folder with --out.")


def _run(entry: Entry) -> None:
    problem = load_problem(TASKS[entry.task])
    scorer_for(problem)  # compiles the kernel before any clock starts
    if (entry.task, entry.method) == ("oscillator", "kozax"):
        history = _latent_history(entry)
    else:
        history = [
            {**found._asdict(), "law": found.law.text, "size": found.law.size}
            | (
                _on_the_oscillator(found.law.controller().step)
                if entry.task == "oscillator"
                else judge(problem, found.law)
            )
            for found in list(_search(problem, entry))  # judged afterwards, off the clock
        ]
    write_atomically(entry.path, to_json({"format": FORMAT, "history": history}))


def _latent_history(entry: Entry) -> list[dict[str, Any]]:
    from psp_control.experiments.benchmarks.kozax_memory import kozax_with_memory, latent_controller

    return [
        {
            "seconds": found.seconds,
            "flights": found.flights,
            "training_score": found.training_score,
            "law": dict(zip(("a1'", "a2'", "u"), map(to_text, found.trees), strict=True)),
            "size": sum(map(size, found.trees)),
            **_on_the_oscillator(latent_controller(found.trees)),
        }
        for found in list(kozax_with_memory(entry.seed, entry.seconds, entry.folder / "jax-cache"))
    ]


def _on_the_oscillator(step: Callable[[Any, Any], Any]) -> dict[str, float]:
    """It has no targets, so only a cost that overflows is a failure."""
    cost = oscillator.mean_cost(step, oscillator.episodes(_JUDGING_SEED, JUDGING_FLIGHTS))
    return {"score": cost, "success_rate": float(cost < np.inf)}


def _search(problem: Problem, entry: Entry) -> Iterator[Found]:
    if entry.method == "kozax":
        from psp_control.experiments.benchmarks.kozax_search import kozax

        return kozax(problem, entry.seed, entry.seconds, entry.folder / "jax-cache")
    if entry.method in ("deap", "deap-kernel"):
        from psp_control.experiments.benchmarks.deap_search import deap_on_kernel, deap_on_python

        search = deap_on_python if entry.method == "deap" else deap_on_kernel
        return search(problem, entry.seed, entry.seconds)
    return _swarm(problem, "paper" if entry.method == "paper" else "tuned", entry)


def _swarm(problem: Problem, method: Literal["tuned", "paper"], entry: Entry) -> Iterator[Found]:
    from psp_control.experiments.evolution.search import evolve

    settings = Settings(method=method, seed=entry.seed, time_limit=entry.seconds)
    with tempfile.TemporaryDirectory(prefix="psp-") as folder:
        run = evolve(problem, settings, Path(folder), jobs=1)
    # The law that the run settles on need not be the last that it improved.
    rows = list(run.history)
    if not rows or rows[-1]["law"] != run.summary["law"]:
        # The summary's score is the undisturbed flight's, and not the search's.
        searched = (entry.score for entry in run.front if entry.law.text == run.law.text)
        rows.append(run.summary | {"score": next(searched, run.summary["score"])})
    for row in rows:
        law = read_law(problem, row["law"], row["parameters"])
        yield Found(row["seconds"], row["flights"], row["score"], law)


def judge(problem: Problem, law: Law) -> dict[str, float]:
    """The mean graded score, which every method can follow, and the success rate.

    Both are from our simulator, on flights that no search has seen.
    """
    scorer, noisy = scorer_for(problem), problem.disturbances.random
    flights = Flights(_JUDGING_SEED, 0, JUDGING_FLIGHTS if noisy else 1, noisy)
    _, failed, scores = scorer.scores(run_law(scorer, law, flights))
    return {"score": float(scores.mean()), "success_rate": float(np.mean(~failed))}
