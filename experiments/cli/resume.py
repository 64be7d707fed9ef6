"""`psp resume`."""

from pathlib import Path
from typing import Annotated

import typer

from psp_control.experiments.cli.common import JobsOption, JsonOption, PlantOption, SchedulerOption
from psp_control.experiments.cli.search_display import (
    FlightsOption,
    ReportOption,
    TimeLimitOption,
    watch_search,
)


def resume(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A folder that evolve wrote.")],
    flights: FlightsOption = None,
    time_limit: TimeLimitOption = None,
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
    report: ReportOption = False,
    plant: PlantOption = None,
    json: JsonOption = False,
) -> None:
    """Continue a search, or extend it. A new budget counts from the start of the search."""
    from psp_control.experiments.evolution import search as evolution

    watch_search(
        lambda progress: evolution.resume(
            run, flights, time_limit, jobs, scheduler, progress, plant=plant
        ),
        jobs,
        report,
        json,
        time_limit,
    )
