"""The end of a search: choose the law, store it, and add the evidence of how good it is."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from psp_control.experiments.evolution.hopeless import why_hopeless
from psp_control.experiments.evolution.setup import SearchSetup
from psp_control.experiments.storage.run_folder import (
    RESULT_FILE,
    Run,
    ScoredLaw,
    load_run,
    stored_law,
    write_result,
)
from psp_control.psp.errors import InputError, PspError
from psp_control.psp.law import Law
from psp_control.psp.search.candidate import Entry
from psp_control.psp.search.evaluator import Evaluator
from psp_control.psp.search.finishing.certify import score_exactly
from psp_control.psp.search.loop.front import choice_among, front_of, offered, with_entries
from psp_control.psp.search.loop.state import SearchState, WideSum
from psp_control.psp.storage import NewerFormatError, write_atomically
from psp_control.simulation.checks.stepped import SteppedEvidence
from psp_control.simulation.plants.flight import fly, fly_many, scorer_for_law
from psp_control.simulation.problem.model import Problem

_VALIDATION_FLIGHTS = (1_000, 10_000)  # the former where flights are too long for more
_VALIDATION_WORK = 15.0  # at most, beyond the fewest flights
_COMPARED_FLIGHTS = 1024  # of the chosen law and of the longest
_FIRST_RESULT_FILE = "result-format-1.json"


def earlier_result(folder: Path) -> Run | None:
    try:
        return load_run(folder) if (folder / RESULT_FILE).exists() else None
    except NewerFormatError:
        raise
    except InputError:
        return None  # damaged; the checkpoint holds all that is needed to write it again


def keep_copy_of_result(folder: Path) -> None:
    """Of an earlier release's, since those of its laws that are not sound will leave the front."""
    if not (copy := folder / _FIRST_RESULT_FILE).exists():
        write_atomically(copy, (folder / RESULT_FILE).read_bytes())


def with_stored_laws(setup: SearchSetup, state: SearchState, earlier: Run | None) -> SearchState:
    """Score the laws that a damaged or an older checkpoint holds no score for."""
    stored = [entry.candidate() for entry in state.inherited]
    if earlier:
        stored += map(setup.candidate, [earlier.law, *(scored.law for scored in earlier.front)])
    known = {entry.candidate() for entry in (*state.front, *state.unsound)}
    context = setup.plan.context(Evaluator(setup.objective.refined(state.halvings)), state.round, 0)
    with np.errstate(all="ignore"):
        missing = [law for law in dict.fromkeys(stored) if law not in known]
        return with_entries(state, [score_exactly(context, law) for law in missing])


def save_result(folder: Path, setup: SearchSetup, state: SearchState) -> Run:
    earlier = earlier_result(folder)
    if not offered(state):
        raise PspError(why_hopeless(setup, state))
    entry, front = _choice(setup, state, earlier)
    if entry not in front:  # the textbook's, in the place of a dearer law with better margins
        front = sorted([entry, *(e for e in front if e.size != entry.size)], key=lambda e: e.size)
    law = setup.law(entry)
    summary = {
        **_checked_flight(setup.problem, law),
        "law": law.text,
        "program": law.lines,
        "parameters": dict(law.parameters),
        "size": law.size,
        "fault": entry.fault,
        "longer": _what_longer_buys(setup, entry, front[-1]),
        "wide": state.widening and _what_width_buys(setup, entry, state.widening.wide),
        "start": entry.start,
        "flights": state.cases,
        "seconds": state.seconds,
        "stopped": {"cases": "flights", None: "interrupted"}.get(state.stopped, state.stopped),
        "run": str(folder),
        "optimum": None,
        "validation": None,
        "analysis": None,
    }
    if earlier and earlier.law == law:
        summary |= {key: earlier.summary.get(key) for key in ("optimum", "validation", "analysis")}
    history = []
    for step in state.history:
        found = setup.law(step.entry)
        row = {"seconds": step.seconds, "flights": step.cases, "score": step.entry.score}
        history.append(row | stored_law(found))
    write_result(folder, [ScoredLaw(setup.law(e), e.score) for e in front], history, summary)
    # The search's own problem has all that was derived from it.
    return replace(load_run(folder), problem=setup.problem)


def _checked_flight(problem: Problem, law: Law) -> dict[str, Any]:
    """A success stands only if SciPy does not refute it, and is `confirmed` if SciPy has it too."""
    from psp_control.simulation.plants.reflight.flight import refly

    flight = fly(problem, law)
    summary = flight.summary() | {"confirmed": False}
    if flight.success and not problem.wiring and (again := refly(problem, law, flight)).finished:
        summary["success"] = summary["confirmed"] = again.success
        summary["failure"] = again.failure and f"{again.failure}, when flown again with SciPy"
    return summary


def _choice(
    setup: SearchSetup, state: SearchState, earlier: Run | None
) -> tuple[Entry, list[Entry]]:
    """The law and its front. A finished run's sound law gives way only to one that is no worse."""
    front, ranking = offered(state), setup.objective.ranking
    if earlier is None or earlier.summary["stopped"] == "interrupted":
        return choice_among(front, state, ranking), front
    stored = [e for e in (*state.front, *state.unsound) if setup.law(e) == earlier.law]
    if stored and earlier.summary["flights"] == state.cases:  # nothing more was searched
        return stored[0], front if stored[0] in front else front_of([*front, *state.unsound])
    to_match = min((e.rank for e in stored if not e.fault), default=math.inf)
    return choice_among([e for e in front if e.rank <= to_match], state, ranking), front


def _what_longer_buys(setup: SearchSetup, law: Entry, best: Entry) -> dict[str, float] | None:
    if best.size <= law.size:
        return None
    problem = setup.problem
    cost, least = (_mean_cost(setup, entry) for entry in (law, best))
    return {
        "size": setup.law(best).size,
        "saving": (cost - least) / size if (size := float(problem.cost_size(cost))) else 0.0,
        "success_gain": law.failing - best.failing,
    }


def _what_width_buys(
    setup: SearchSetup, law: Entry, wide: WideSum | None
) -> dict[str, float] | None:
    """On the same fresh flights, so that a user sees what shortness costs."""
    if wide is None:
        return None
    flown = fly_many(setup.problem, setup.law(wide.entry), 0, 0, _compared_flights(setup))
    return {
        "terms": len(wide.terms),
        "size": wide.entry.size,
        "success_rate": float(flown.success.mean()),
        "cost": _mean_cost(setup, wide.entry),
        "chosen_cost": _mean_cost(setup, law),
    }


def _compared_flights(setup: SearchSetup) -> int:
    return setup.flights.choosing_cases if setup.flights.dear else _COMPARED_FLIGHTS


def _mean_cost(setup: SearchSetup, entry: Entry) -> float:
    """The problem's own, without the charges that the search adds."""
    if not setup.flights.random:
        return fly(setup.problem, setup.law(entry)).cost
    flown = fly_many(setup.problem, setup.law(entry), 0, 0, _compared_flights(setup))
    return float(np.mean(flown.cost, where=flown.success | ~flown.success.any()))


def _affordable_flights(setup: SearchSetup, law: Law) -> int:
    """By counted work, so that the number does not depend on the machine."""
    steps = scorer_for_law(setup.problem, law).simulator.most_steps
    thousands = min(setup.spare_seconds, _VALIDATION_WORK) / (
        1000 * steps * setup.flights.model_work
    )
    if setup.flights.dear and thousands < 1:
        return 100 * max(1, math.floor(10 * thousands))
    return int(np.clip(1000 * np.floor(thousands), *_VALIDATION_FLIGHTS))


def add_evidence(run: Run, setup: SearchSetup, jobs: int | None, scheduler: str | None) -> Run:
    """Soundness, the gap to the optimum, the success rate on fresh flights, and the plots."""
    from psp_control.experiments.analysis.soundness import soundness
    from psp_control.experiments.figures.plots import convergence_figure, flight_figure, png_bytes
    from psp_control.experiments.montecarlo.run import monte_carlo
    from psp_control.experiments.optimum.run import optimum_of

    problem, flight = run.problem, fly(run.problem, run.law)
    summary: dict[str, Any] = dict(run.summary)
    if problem.wiring:
        found = SteppedEvidence(problem, run.law)
        summary["analysis"] = found.summary() | {"checks": [c.summary() for c in found.checks()]}
    else:
        summary["analysis"] = soundness(problem, run.law).of_a_run()
    if problem.varies:
        flown = monte_carlo(
            problem, run.law, _affordable_flights(setup, run.law), jobs=jobs, scheduler=scheduler
        )
        summary["validation"] = flown.summary()
    laws = [run.law, *(entry.law for entry in run.front[-1:] if entry.law != run.law)]
    try:
        problem.require_equations("the optimum")
        optimum = optimum_of(problem, laws=laws, folder=run.folder, seconds=setup.spare_seconds)
        summary["optimum"] = {"cost": optimum.cost, "gap": optimum.gap(flight.cost)}
    except PspError:
        optimum = None  # the law stands without it, and `psp optimum` tells the cause
    write_result(run.folder, run.front, run.history, summary)
    write_atomically(run.folder / "convergence.png", png_bytes(convergence_figure(run.history)))
    write_atomically(run.folder / "flight.png", png_bytes(flight_figure(problem, flight, optimum)))
    return replace(run, summary=summary)
