"""What the commands that search share: their options, live progress and last words."""

import math
import shlex
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from psp_control.experiments.cli.common import console, print_json
from psp_control.experiments.cli.simulate import print_flight

if TYPE_CHECKING:
    from psp_control.experiments.evolution.search import Progress, Watcher
    from psp_control.experiments.storage.run_folder import Run

FlightsOption = Annotated[
    int | None,
    typer.Option(min=1, help="Stop after about this many flights."),
]
TimeLimitOption = Annotated[
    float | None,
    typer.Option(
        metavar="S",
        help="Search for this many seconds. Preparing and checking the law come on top.",
        show_default="none: it stops by counted work, so the seed fixes the law",
    ),
]
OutOption = Annotated[
    Path | None,
    typer.Option(metavar="RUN", help="A new folder.", show_default="a new one in runs/"),
]
ReportOption = Annotated[bool, typer.Option("--report", help="Then run psp validate on the law.")]

_LOG_EVERY = 5.0  # seconds between lines, where there is no terminal to redraw


def watch_search(
    search: Callable[["Watcher"], "Run"],
    jobs: int | None,
    report: bool,
    json: bool,
    time_limit: float | None,
) -> None:
    from rich.live import Live
    from rich.spinner import Spinner
    from rich.text import Text

    from psp_control.experiments.evolution.search import Interrupted
    from psp_control.experiments.evolution.time_limit import what_it_covers

    errors, logged = console(stderr=True), -math.inf
    errors.soft_wrap = not errors.is_terminal
    if time_limit and 0 < time_limit < math.inf:
        errors.print(what_it_covers(time_limit))
    spinner = Spinner("dots", "Preparing. A new model takes some seconds to compile, once.")

    def show(progress: "Progress") -> None:
        nonlocal logged
        if progress.done:
            spinner.update(text="Checking the law against the optimum and on fresh flights.")
        else:
            spinner.update(text=Text(f"{_status(progress)}\n{progress.law or ''}"))
        if not errors.is_terminal and progress.seconds >= logged + _LOG_EVERY:
            errors.print(_status(progress))
            logged = progress.seconds

    try:
        with Live(spinner if errors.is_terminal else "", console=errors, transient=True):
            run = search(show)
    except Interrupted as stop:
        if stop.run and json:
            print_json(stop.run.summary)
        elif stop.run:
            console().print(f"{stop.run.law}\n")
        errors.print(str(stop), soft_wrap=True)
        raise typer.Exit(130) from None
    if not json:
        _print_run(run)
    written = {}
    if report:
        from psp_control.experiments.report.validation import validate

        written["report"] = str(validate([run], jobs=jobs).report)
    if json:
        print_json(run.summary | written)
    elif written:
        console().print(f"\nOpen the report: {written['report']}")


def _status(progress: "Progress") -> str:
    parts = [f"{progress.seconds:.0f} s"]
    if progress.law:
        figures = [] if progress.cost is None else [f"cost {progress.cost:.7g}"]
        figures += [f"{progress.law.size} nodes"] * bool(progress.law.controls)
        parts += [", ".join(figures)] * bool(figures)
        parts.append(f"succeeds {100 * (progress.success_rate or 0):.4g} %")
    parts.append(f"{progress.flights / max(progress.seconds, 1e-9):,.0f} flights/s")
    if math.isfinite(progress.seconds_left):
        parts.append(f"up to {progress.seconds_left:.0f} s left")
    return " | ".join(parts)


def _print_run(run: "Run") -> None:
    from psp_control.psp.formula.printer import to_text
    from psp_control.simulation.plants.flight import fly
    from psp_control.simulation.plants.stepped.sources import runs_no_code_of_its_author

    say, summary, folder = console().print, run.summary, shlex.quote(str(run.folder))
    say(f"{run.law}\n")
    flight, confirmed = fly(run.problem, run.law), summary.get("confirmed")
    stepped = run.problem.wiring
    refuted = flight.success and not summary["success"]
    print_flight(
        run.problem, replace(flight, success=summary["success"], failure=summary["failure"])
    )
    if refuted:
        say("The law succeeds only with the simulator's own step. Shorten simulation.step.")
    elif not summary["success"]:
        say("The search found NO law that meets the targets. The one above came nearest.")
    elif not (confirmed or stepped):
        say("SciPy has not confirmed this flight. psp validate tells why.")
    if stepped:
        say("There is no optimum to compare with, since that needs the plant's equations.")
    elif not (optimum := summary["optimum"]):
        say("No optimum was found to compare with. psp optimum tries longer, and tells why.")
    elif summary["success"] and optimum["gap"] is not None:
        why = " (a law may use the tolerances)" if optimum["gap"] < 0 else ""
        say(f"Gap to the optimum of {optimum['cost']:.7g}: {100 * optimum['gap']:+.3f} %{why}.")
    if not refuted and (flown := summary["validation"]) and (flown["random"] or not stepped):
        low, high = (100 * end for end in flown["interval"])
        say(
            f"It succeeds in {100 * flown['success_rate']:.2f} % of {flown['runs']:,} fresh "
            f"disturbed flights (95 % interval {low:.2f} to {high:.2f} %)."
        )
        if stepped and flown["successes"]:
            plain = to_text(run.problem.final_cost) == "-reward" and not run.problem.running_cost
            word, sign = ("reward", -1) if plain else ("cost", 1)
            say(f"Its mean {word} in those is {sign * flown['mean_cost']:.6g}.")
    elif summary["success"]:
        say("No disturbance is on, so the law may suit this one flight and no other.")
    _print_checks(run) if stepped else _print_soundness(run)
    reasons = {"flights": "its flights", "time": "its time", "work": "its work"}
    end = f"used up {reasons[summary['stopped']]}" if summary["stopped"] in reasons else "stalled"
    origin = f", and its start was {start!r}" if (start := summary.get("start")) else ""
    size = f"The law has {summary['size']} nodes{origin}. " if run.law.controls else ""
    say(
        f"\n{size}The search {end} after {summary['seconds']:.0f} s "
        f"and {summary['flights']:,} flights, and is saved in {run.folder}."
    )
    if longer := summary.get("longer"):
        say(_what_longer_buys(longer))
    if wide := summary.get("wide"):
        say(
            f"A wide law of {wide['size']} nodes succeeds in {100 * wide['success_rate']:.4g} % "
            f"and costs {wide['cost']:.4g}, where this one costs {wide['chosen_cost']:.4g}."
        )
    if smaller := [e for e in run.front if e.law.size < run.law.size]:
        sizes = ", ".join(str(entry.law.size) for entry in smaller)
        say(f"Shorter and materially worse laws, for --size: {sizes}.")
    longer = 60 * math.ceil(2 * summary["seconds"] / 60 + 1)
    language = "c" if run.law.controls else "json"
    label = stepped.plant.source.label if stepped else ""
    again = f" --plant {shlex.quote(label)}" * bool(
        label and (run.problem.has_equations or not runs_no_code_of_its_author(label))
    )
    say(f"\nNext:\n  psp validate {folder}{again}\n  psp export {folder} --to {language}")
    say(f"  psp resume {folder}{again} --time-limit {longer}")


def _print_checks(run: "Run") -> None:
    """Those of a stepped plant, which are too dear to make again."""
    say = console().print
    if fault := run.summary.get("fault"):
        say(f"This law is NOT sound: {fault}. The search found no sound one that succeeds.")
    say()
    for check in run.summary["analysis"]["checks"]:
        if not check["text"].startswith("Does not apply"):
            say(f"{check['title']}: {check['text']}")


def _print_soundness(run: "Run") -> None:
    from psp_control.simulation.analysis.specification import Finding

    say = console().print
    found = run.summary["analysis"]
    missed = [Finding(**row) for row in found["requirements"] if not row["met"]]
    asked, flown = run.problem.requirements.success, run.summary["validation"]
    conflicts = [finding.fault for finding in missed]
    if asked and flown and flown["success_rate"] < asked:
        conflicts.append(
            f"it succeeds in {flown['success_rate']:.2%}, where {asked:.2%} is required"
        )
    if conflicts:
        say("The search found NO law that meets all the requirements. The one above came nearest:")
        say("\n".join(f"  {conflict}" for conflict in conflicts))
    if not missed and (fault := run.summary.get("fault")):
        say(f"This law is NOT sound: {fault}. The search found no sound one that succeeds.")
        if found["holds"] is not None:
            say("If the plant need not stay at rest after the end, set [end] hold = false.")
    say("\n" + "\n".join(found["lines"]))
    allowed = run.problem.memory if run.settings.memory is None else run.settings.memory
    if found["unsettled"] and run.law.controls and not (run.law.memory or allowed):
        sampled = "" if run.problem.period else ", with law.period above 0"
        say(
            f"This law has no memory, and {found['unsettled']}. "
            f"To allow integrals and filters, try --memory 2{sampled}."
        )


def _what_longer_buys(longer: dict[str, float]) -> str:
    more, less = 100 * longer["success_gain"], 100 * longer["saving"]
    gains = [f"cost {abs(less):.2g} % {'less' if less >= 0 else 'more'}"]
    gains += [f"succeed in {more:.2g} % more of its flights"] * (more > 0)
    return f"The longest law (--size {longer['size']}) would {' and '.join(gains)}."
