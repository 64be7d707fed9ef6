"""The main paper: its own laws flown again, and four searches on its score."""

import re
from collections.abc import Callable, Mapping
from itertools import product
from pathlib import Path

import numpy as np

from psp_control.experiments.evolution.search import evolve
from psp_control.experiments.montecarlo.run import monte_carlo
from psp_control.experiments.optimum.run import optimum
from psp_control.experiments.reproduce import figures
from psp_control.experiments.reproduce.results import Parts, Picture, Sheet, compare, papers
from psp_control.experiments.storage.run_folder import Run
from psp_control.experiments.storage.settings import read_settings
from psp_control.psp.law import Law
from psp_control.simulation.plants.flight import Flight, fly
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import load_problem, problem_from_text, with_overrides
from psp_control.simulation.problem.model import Problem

_PAPER = "pourbaghi"
_NOISE_PERCENT = (2, 5)
_NOISY_FLIGHTS = 300
_STEPS_SHOWN = 6  # of each search
_IN_SI = {"h": "(h/1000)", "v": "(v + 5)"}  # the paper's variables


def swarm_programming(
    folder: Path, seconds: float, seed: int, jobs: int | None, say: Callable[[str], None]
) -> Parts:
    """The searches leave their run folders in `folder`."""
    problem, printed = load_problem("lunar-descent-published"), papers()[_PAPER]
    laws = {loop: _printed_law(problem, text) for loop, text in printed["laws"].items()}
    flights = {loop: fly(problem, law) for loop, law in laws.items()}
    steps = {
        f"iteration {number}": [fly(problem, _printed_law(problem, text)).score]
        for number, text in printed["steps"].items()
    }
    runs = {}
    for loop, method in product(laws, ("paper", "tuned")):
        say(f"  searching for {seconds:g} s: {loop} loop, {method} method")
        chosen = {"loop": loop, "method": method, "seed": seed, "time_limit": seconds}
        settings, out = read_settings(chosen, "reproduce"), folder / f"{loop}-{method}"
        runs[f"{loop}, {method} method"] = evolve(problem, settings, out, jobs)
    found = {case: fly(problem, run.law) for case, run in runs.items()}
    drawn = {f"{loop}, paper's law": flight for loop, flight in flights.items()}
    drawn |= {case: flight for case, flight in found.items() if "tuned" in case}
    best = optimum(problem)
    return [
        compare(_PAPER, "touchdown", {loop: _end(flight) for loop, flight in flights.items()}),
        compare(_PAPER, "contact", _at_contact(problem, laws)),
        compare(_PAPER, "searches", {case: [f.score, *_end(f)] for case, f in found.items()}),
        Picture(
            "convergence",
            "The best J against time. The dashed line is the paper's law on this vehicle.",
            figures.convergence(runs, flights),
        ),
        _laws_along_the_way(runs),
        compare(_PAPER, "steps", steps),
        Picture(
            "control",
            f"The thrust angle beside the collocation optimum, which takes {best.time:.2f} s.",
            figures.histories(problem, ["beta"], drawn, best),
        ),
        Picture(
            "trajectories",
            "The states along the same flights.",
            figures.histories(problem, ["h", "u", "v", "m"], drawn, best),
        ),
        *_under_noise(problem, laws, seed, jobs),
    ]


def _printed_law(problem: Problem, text: str) -> Law:
    return read_law(problem, re.sub(r"\b[hv]\b", lambda name: _IN_SI[name[0]], text))


def _end(flight: Flight, states: str = "huv") -> list[float]:
    return [flight.time, *(flight.state[name] for name in states)]


def _at_contact(problem: Problem, laws: Mapping[str, Law]) -> dict[str, list[float]]:
    """The same vehicle without the paper's score, so that the ground ends its flight."""
    text = re.sub(r"(?ms)^\[score\].*?(?=^\[)", "", problem.text)
    grounded = problem_from_text(text.replace("[end]", '[end]\nwhen = "h <= 0"'), problem.source)
    return {loop: _end(fly(grounded, law), "uv") for loop, law in laws.items()}


def _laws_along_the_way(runs: Mapping[str, Run]) -> Sheet:
    rows = []
    for case, run in runs.items():
        places = np.linspace(0, len(run.history) - 1, _STEPS_SHOWN).round().astype(int)
        for step in (run.history[place] for place in np.unique(places)):
            seconds = round(step["seconds"], 1)
            rows.append([case, step["law"]["beta"], seconds, step["flights"], step["score"]])
    header = ["search", "beta (rad), in SI units", "seconds", "flights", "J"]
    return Sheet("our-steps", "Our best laws along the way", header, rows)


def _under_noise(problem: Problem, laws: Mapping[str, Law], seed: int, jobs: int | None) -> Parts:
    results = {}
    for (loop, law), percent in product(laws.items(), _NOISE_PERCENT):
        noisy = with_overrides(problem, {"noise": percent / 100})
        results[f"{loop}, {percent} %"] = monte_carlo(noisy, law, _NOISY_FLIGHTS, seed, jobs)
    means, spreads = (
        {case: [result.end[name][key] for name in "thuv"] for case, result in results.items()}
        for key in ("mean", "std")
    )
    return [
        compare(_PAPER, "noise", means),
        Sheet(
            "noise-spread",
            f"Standard deviations over {_NOISY_FLIGHTS} flights",
            ["case", *papers()[_PAPER]["tables"]["noise"]["quantities"]],
            [[case, *values] for case, values in spreads.items()],
        ),
        Picture(
            "noise",
            "Where the noisy flights end. Each panel has its own scale.",
            figures.noisy_ends(problem, results, papers()[_PAPER]["tables"]["noise"]["rows"]),
        ),
    ]
