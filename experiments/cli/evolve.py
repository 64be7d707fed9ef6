"""`psp evolve`."""

from enum import StrEnum
from typing import Annotated

import typer

from psp_control.experiments.cli.common import (
    JobsOption,
    JsonOption,
    PlantOption,
    SchedulerOption,
    SeedOption,
    SetOption,
    parse_settings,
)
from psp_control.experiments.cli.search_display import (
    FlightsOption,
    OutOption,
    ReportOption,
    TimeLimitOption,
    watch_search,
)


class Loop(StrEnum):
    closed = "closed"
    open = "open"


class Method(StrEnum):
    tuned = "tuned"
    paper = "paper"


def evolve(
    problem: Annotated[
        str | None,
        typer.Argument(metavar="PROBLEM", help="A built-in name, a problem file, or gym:ID."),
    ] = None,
    loop: Annotated[
        Loop, typer.Option(help="A closed-loop law reads the inputs, an open-loop law reads t.")
    ] = Loop.closed,
    method: Annotated[
        Method, typer.Option(help="paper is particle swarm programming as published.")
    ] = Method.tuned,
    nominal: Annotated[
        bool | None,
        typer.Option(
            "--nominal/--robust",
            help="Train without or with the disturbances.",
            show_default="robust in closed loop, nominal in open loop",
        ),
    ] = None,
    settings: SetOption = None,
    seed: SeedOption = 0,
    flights: FlightsOption = None,
    time_limit: TimeLimitOption = None,
    max_size: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=1000,
            help="Most nodes in the law.",
            show_default="suited to the problem",
        ),
    ] = None,
    functions: Annotated[
        str | None,
        typer.Option(
            metavar="LIST",
            help='What the law may use, such as "+ - * tanh", or "linear".',
            show_default="a broad set",
        ),
    ] = None,
    least_cost: Annotated[
        bool,
        typer.Option("--least-cost", help="Go for the last 0.01 %, with a long and unproved law."),
    ] = False,
    memory: Annotated[
        int | None,
        typer.Option(
            min=0,
            max=50,
            help="Most states: integrals, filters and last commands.",
            show_default="the file's, or 0",
        ),
    ] = None,
    form: Annotated[
        list[str] | None,
        typer.Option(metavar="FORMULA", help="Keep to this, tuning each ? and evolving each ..."),
    ] = None,
    guess: Annotated[
        list[str] | None,
        typer.Option(metavar="FORMULA", help="Start from this law, written as for --law."),
    ] = None,
    islands: Annotated[
        int | None,
        typer.Option(
            min=1, max=1024, help="Tasks in a round; raise it to use more cores.", show_default="4"
        ),
    ] = None,
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
    out: OutOption = None,
    report: ReportOption = False,
    plant: PlantOption = None,
    json: JsonOption = False,
) -> None:
    """Search for a control law."""
    from psp_control.experiments.evolution import search as evolution
    from psp_control.experiments.evolution.setup import settings_for
    from psp_control.experiments.storage.subject import open_problem

    if problem is None and plant is None:
        raise typer.BadParameter("give one, or a simulator with --plant.", param_hint="PROBLEM")
    loaded = open_problem(problem, parse_settings(settings), plant=plant)
    checked = settings_for(
        loaded, guess, loop=loop.value, method=method.value, nominal=nominal, seed=seed,
        flights=flights, time_limit=time_limit, max_size=max_size, islands=islands,
        functions=functions, least_cost=least_cost, memory=memory, form=form,
    )  # fmt: skip
    watch_search(
        lambda progress: evolution.evolve(loaded, checked, out, jobs, scheduler, progress),
        jobs,
        report,
        json,
        time_limit,
    )
