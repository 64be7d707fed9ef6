"""The default search on many problems and seeds, beside each one's classical law and optimum."""

import re
import time
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from psp_control.experiments.benchmarks.suite_report import write_report
from psp_control.experiments.evolution.search import evolve
from psp_control.experiments.montecarlo.run import Guidance, monte_carlo
from psp_control.experiments.storage.run_folder import Run
from psp_control.experiments.storage.settings import Settings, read_settings
from psp_control.psp.errors import InputError, PspError
from psp_control.psp.law import Law
from psp_control.psp.storage import new_folder, read_json, to_json, write_atomically
from psp_control.simulation.baseline.classical import classical_baseline
from psp_control.simulation.plants.flight import scorer_for
from psp_control.simulation.plants.simulator import Flights
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import Overrides, builtin_names, load_problem
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.search.scenarios import recovers
from psp_control.simulation.structure.regulation import far_start, regulation_of

FORMAT = 1
_MARK_FILE = "suite.json"
_EXAMPLES = Path("examples")
_CLASSICAL_FLIGHTS, _FAR_FLIGHTS = 10_000, 2_000  # the first are those that `evolve` reports on
_FAR = -2.0  # times the start's distance from rest

Trial = dict[str, Any]


def run_suite(
    out: Path,
    problems: Sequence[str],
    seeds: int,
    overrides: Overrides | None = None,
    time_limit: float | None = None,
    jobs: int | None = None,
    progress: Callable[[str], None] = lambda line: None,
) -> dict[str, Any]:
    """Run what `out` does not hold yet, one search at a time, and report on all that it holds."""
    names = problems or [*builtin_names(), *sorted(map(str, _EXAMPLES.glob("*.toml")))]
    loaded = {_title(name, overrides): load_problem(name, overrides) for name in names}
    if len(loaded) < len(set(names)):
        raise InputError("Two of these files have the same name. Rename one, or run them apart.")
    every = [read_settings({"seed": s, "time_limit": time_limit}, "suite") for s in range(seeds)]
    _claim(out, time_limit)
    classical = cache(lambda title: _classical(loaded[title], jobs))
    for settings in every:
        for title, problem in loaded.items():
            stem = out / f"{re.sub(r'[^-=.a-zA-Z0-9]', '_', title)}.{settings.seed}"
            if not (path := Path(f"{stem}.trial.json")).exists():
                progress(f"{title}, seed {settings.seed}")
                trial = {"problem": title, "seed": settings.seed}
                trial |= _trial(problem, settings, new_folder(None, stem), jobs) | classical(title)
                write_atomically(path, to_json({"format": FORMAT, **trial}))
    trials = [read_json(path, FORMAT) for path in sorted(out.glob("*.trial.json"))]
    return {"folder": str(out), "table": write_report(out, trials)}


def _title(name: str, overrides: Overrides | None) -> str:
    return " ".join([Path(name).stem, *(f"{k}={v}" for k, v in (overrides or {}).items())])


def _claim(folder: Path, time_limit: float | None) -> None:
    path = folder / _MARK_FILE
    if not path.exists():
        new_folder(folder, folder)
        write_atomically(path, to_json({"format": FORMAT, "time_limit": time_limit}))
    if read_json(path, FORMAT).get("time_limit") != time_limit:
        raise InputError(f"{folder}: holds runs of another time limit. Choose another with --out.")


def _trial(problem: Problem, settings: Settings, folder: Path, jobs: int | None) -> Trial:
    scorer_for(problem)  # compiles the kernel before the clock starts
    start = time.monotonic()
    try:
        run = evolve(problem, settings, folder, jobs)
    except PspError as error:
        return {"error": str(error), "success_rate": 0.0, "sound": False}
    return {"seconds": time.monotonic() - start, **_figures(run)}


def _figures(run: Run) -> Trial:
    summary, flown = run.summary, run.summary["validation"]
    optimum = summary["optimum"]
    return {
        "law": summary["law"],
        "program": summary["program"],
        "size": summary["size"],
        "success_rate": flown["success_rate"] if flown else float(summary["success"]),
        "cost": flown["cost"]["mean"] if flown else summary["cost"],
        "gap": optimum["gap"] if optimum and summary["success"] else None,
        "sound": not summary["fault"],
        "far_success_rate": _from_afar(run.problem, run.law),
    }


def textbook_for(problem: Problem) -> Law | Guidance:
    """The law in NAME-textbook.law beside the file NAME.toml, or else the classical baseline."""
    path = Path(problem.source)
    if (given := path.with_name(f"{path.stem}-textbook.law")).is_file():
        return read_law(problem, f"@{given}")
    return classical_baseline(problem)


def _classical(problem: Problem, jobs: int | None) -> Trial:
    try:
        design = textbook_for(problem)
    except InputError:
        return {}
    flown = monte_carlo(problem, design, _CLASSICAL_FLIGHTS, jobs=jobs)
    return {
        "classical_success_rate": flown.success_rate,
        "classical_cost": flown.cost["mean"],
        "classical_far_success_rate": _from_afar(problem, design),
    }


def _from_afar(problem: Problem, law: object) -> float | None:
    """A regulator's success rate from twice the opposite start."""
    if not isinstance(law, Law) or regulation_of(problem) is None:
        return None
    random = problem.disturbances.random
    flights = Flights(0, 0, _FAR_FLIGHTS if random else 1, random)
    return float(
        recovers(problem, law, flights._replace(variation=far_start(problem, _FAR))).mean()
    )
