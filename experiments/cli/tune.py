"""`psp tune`."""

from psp_control.experiments.cli.common import (
    JobsOption,
    JsonOption,
    LawOption,
    PlantOption,
    SchedulerOption,
    SeedOption,
    SetOption,
    SizeOption,
    SubjectArgument,
    parse_settings,
)
from psp_control.experiments.cli.search_display import (
    FlightsOption,
    OutOption,
    ReportOption,
    TimeLimitOption,
    watch_search,
)


def tune(
    target: SubjectArgument,
    law: LawOption = None,
    settings: SetOption = None,
    size: SizeOption = None,
    seed: SeedOption = 0,
    flights: FlightsOption = None,
    time_limit: TimeLimitOption = None,
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
    out: OutOption = None,
    report: ReportOption = False,
    plant: PlantOption = None,
    json: JsonOption = False,
) -> None:
    """Keep a law's form, tune its constants for a changed problem, and write a new run."""
    from psp_control.experiments.evolution import tuning

    overrides = parse_settings(settings)
    watch_search(
        lambda progress: tuning.tune(
            target, law, overrides=overrides, size=size, seed=seed, flights=flights,
            time_limit=time_limit, jobs=jobs, scheduler=scheduler, out=out, progress=progress,
            plant=plant,
        ),
        jobs, report, json, time_limit,
    )  # fmt: skip
