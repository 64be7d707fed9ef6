"""`psp montecarlo`."""

import shlex
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from psp_control.experiments.cli.common import (
    CaseOption,
    JobsOption,
    JsonOption,
    LawOption,
    PlantOption,
    SchedulerOption,
    SeedOption,
    SetOption,
    SizeOption,
    SubjectArgument,
    SweepOption,
    console,
    parse_settings,
    parse_sweep,
    print_json,
    print_table,
)
from psp_control.psp.errors import InputError

if TYPE_CHECKING:
    from psp_control.experiments.montecarlo.run import CaseResult, Guidance, MonteCarlo
    from psp_control.psp.law import Law
    from psp_control.simulation.problem.model import Problem

RunsOption = Annotated[
    int | None,
    typer.Option(
        "--runs",
        min=1,
        max=10**12,
        help="Disturbed flights in all, or for each value of a sweep.",
        show_default="10,000, or 1,000 of a simulator in Python",
    ),
]
_RATE_TITLES = ("success %", "95 % interval", "mean cost", "commonest failure")


class _Trial(NamedTuple):
    problem: "Problem"
    law: "Law | Guidance"
    swept: dict[str, float]
    simulate: list[str]  # the command that flies it once; empty for guidance that is no formula


def montecarlo(
    target: SubjectArgument,
    law: LawOption = None,
    settings: SetOption = None,
    case: CaseOption = None,
    size: SizeOption = None,
    baseline: Annotated[
        bool,
        typer.Option(
            "--baseline", help="Fly LQR, or a lander's classical guidance, in place of a law."
        ),
    ] = False,
    runs: RunsOption = None,
    seed: SeedOption = 0,
    sweep: SweepOption = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a row for each flight to a new file.")
    ] = None,
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
    plant: PlantOption = None,
    json: JsonOption = False,
) -> None:
    """Fly a law through many disturbed flights, and count how often it succeeds."""
    from psp_control.experiments.montecarlo.run import runs_for

    if baseline and (law or size):
        raise InputError("--baseline flies in place of a law. Leave out --law and --size.")
    overrides, points = parse_settings(settings), [dict[str, str]()]
    if sweep is not None:
        name, values = parse_sweep(sweep, overrides)
        points = [parse_settings([f"{name}={value}"], "--sweep") for value in values]
    trials = [
        _trial(target, law, size, baseline, case, overrides, point, plant) for point in points
    ]
    runs = runs_for(trials[0].problem, runs)
    results = _fly(trials, runs, seed, jobs, scheduler, csv)
    summaries = list(map(_summary, trials, results))
    if json:
        print_json({"runs": runs, "seed": seed, "sweep": summaries} if sweep else summaries[0])
        return
    if sweep:
        _print_sweep(trials, results)
    else:
        _print_result(trials[0], results[0])
    for warning in dict.fromkeys(
        w for result in results for w in (result.step_warning, *result.notes)
    ):
        if warning:
            console().print(f"\nWarning: {warning}")
    if csv:
        console().print(f"\nEvery flight is in {csv}")


def _trial(
    target: str,
    law: list[str] | None,
    size: int | None,
    baseline: bool,
    case: str | None,
    overrides: dict[str, str],
    point: dict[str, str],
    plant: str | None,
) -> _Trial:
    from psp_control.experiments.storage.subject import load_subject, open_problem
    from psp_control.psp.formula.tokens import plain
    from psp_control.psp.law import Law

    overrides = overrides | point
    pilot: Law | Guidance
    if baseline:
        from psp_control.simulation.baseline.classical import baseline_on

        problem, pilot = baseline_on(open_problem(target, overrides, case, flies=False), plant)
        law = (
            [f"{name}={text}" for name, text in pilot.lines.items()]
            if isinstance(pilot, Law)
            else None
        )
    else:
        subject = load_subject(target, law, overrides, size, case=case, plant=plant)
        problem, pilot = subject.problem, subject.law
    simulate = []
    if isinstance(pilot, Law):
        simulate += ["psp", "simulate", target]
        simulate += [word for formula in law or () for word in ("--law", formula)]
        simulate += [word for pair in overrides.items() for word in ("--set", "=".join(pair))]
        simulate += ["--case", case] if case else []
        simulate += ["--plant", plant] if plant else []
        simulate += ["--size", str(size)] if size else []
    swept = {name: problem.parameters[name] for name in map(plain, point)}
    return _Trial(problem, pilot, swept, simulate)


def _fly(
    trials: list[_Trial],
    runs: int,
    seed: int,
    jobs: int | None,
    scheduler: str | None,
    csv: Path | None,
) -> list["MonteCarlo"]:
    from rich.progress import Progress

    from psp_control.experiments.montecarlo.csv_file import flight_table
    from psp_control.experiments.montecarlo.run import monte_carlo

    errors, results = console(stderr=True), []
    with ExitStack() as stack:
        table = stack.enter_context(flight_table(csv)) if csv else None
        progress = Progress(console=errors, transient=True)
        if errors.is_terminal:
            stack.enter_context(progress)
        task = progress.add_task("Flying", total=runs * len(trials))
        advance = partial(progress.advance, task)
        for trial in trials:
            on_batch = partial(table.add, swept=trial.swept) if table else None
            results.append(
                monte_carlo(
                    trial.problem, trial.law, runs, seed, jobs, scheduler, on_batch, advance
                )
            )
    return results


def _replay(trial: _Trial, seed: int, flight: int) -> str | None:
    words = [*trial.simulate, "--flight", str(flight), "--seed", str(seed)]
    return shlex.join(words) if trial.simulate else None


def _summary(trial: _Trial, result: "MonteCarlo") -> dict[str, Any]:
    from psp_control.psp.law import Law

    summary = result.summary()
    if isinstance(trial.law, Law):
        summary["law"], summary["program"] = trial.law.text, trial.law.lines
    for flight in summary["worst"]:
        flight["replay"] = _replay(trial, result.seed, flight["flight"])
    return {"set": trial.swept, **summary} if trial.swept else summary


def _print_result(trial: _Trial, result: "MonteCarlo") -> None:
    from psp_control.experiments.montecarlo.run import describe_rate
    from psp_control.simulation.checks.check import percent

    say = console().print
    say(f"{trial.law}\n\n{describe_rate(result)}.")
    if result.successes:
        say(f"On average they cost {result.mean_cost:.7g} and take {result.mean_end['t']:.7g}.")
    if not result.random:
        alike = "a case's flights" if len(result.cases) > 1 else "these flights"
        say(f"No disturbance is on, so {alike} are all the same one and prove no robustness.")
    if result.cases:
        say()
        rates = [
            [name, f"{c.runs:,}", *_rates(c, result.random)] for name, c in result.cases.items()
        ]
        print_table(["case", "flights", *_RATE_TITLES], rates)
    if result.failures:
        say()
        reasons = [(why, f"{n:,}", percent(n / result.runs)) for why, n in result.failures.items()]
        print_table(["first reason for failing", "flights", "%"], reasons)
    say()
    shown = ["mean", "std", "min", "p5", "p50", "p95", "max"]
    ends = [(trial.problem.label(name), values) for name, values in result.end.items()]
    rows = [
        [name, *[f"{values[key]:.5g}" for key in shown]]
        for name, values in [("cost", result.cost), *ends]
    ]
    print_table(["all flights", *shown], rows)
    if not result.random:
        return
    say()
    worst = [
        (f"{f.flight} {f.case}".strip(), f.failure or "succeeds", f"{f.miss:.3g}", f.cost)
        for f in result.worst
    ]
    print_table(["worst flights", "outcome", "widest miss, in tolerances", "cost"], worst)
    if trial.simulate:
        say("\nReplay them:")
        for flight in result.worst:
            say(f"  {_replay(trial, result.seed, flight.flight)}")


def _print_sweep(trials: list[_Trial], results: list["MonteCarlo"]) -> None:
    rows = []
    for trial, result in zip(trials, results, strict=True):
        parts = [(["all"] if result.cases else [], _rates(result, result.random))]
        parts += [([name], _rates(case, result.random)) for name, case in result.cases.items()]
        rows += [[*trial.swept.values(), *name, *rates] for name, rates in parts]
    console().print(f"{results[0].runs:,} flights each; the cost is that of the successful ones.\n")
    print_table([*trials[0].swept, *["case"] * bool(results[0].cases), *_RATE_TITLES], rows)


def _rates(result: "MonteCarlo | CaseResult", random: bool) -> list[object]:
    from psp_control.simulation.checks.check import percent

    return [
        percent(result.success_rate),
        " to ".join(map(percent, result.interval)) if random else "no disturbance",
        result.mean_cost if result.successes else "-",
        next(iter(result.failures), "-"),
    ]
