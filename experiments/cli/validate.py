"""`psp validate`."""

from pathlib import Path
from typing import Annotated

import typer

from psp_control.experiments.cli.common import (
    CaseOption,
    JobsOption,
    JsonOption,
    LawOption,
    PlantOption,
    SeedOption,
    SetOption,
    SizeOption,
    SweepOption,
    console,
    parse_settings,
    parse_sweep,
    print_json,
    print_table,
)
from psp_control.experiments.cli.montecarlo import RunsOption


def validate(
    targets: Annotated[
        list[str],
        typer.Argument(
            metavar="RUN...|PROBLEM", help="Run folders, a problem with --law, or both."
        ),
    ],
    law: LawOption = None,
    settings: SetOption = None,
    size: SizeOption = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="PATH", help="A new folder or .html file.", show_default="RUN/validation"
        ),
    ] = None,
    runs: RunsOption = None,
    seed: SeedOption = 0,
    sweep: SweepOption = None,
    case: CaseOption = None,
    jobs: JobsOption = None,
    plant: PlantOption = None,
    json: JsonOption = False,
) -> None:
    """Analyse and test laws, and write the evidence and a verdict as an HTML report."""
    from psp_control.experiments.report import validation
    from psp_control.experiments.report.tables import comparison_table, requirements_table
    from psp_control.experiments.report.verdict import judge

    levels = None if sweep is None else dict([parse_sweep(sweep)])
    result = validation.validate(
        targets, law, parse_settings(settings), out, runs, seed, jobs,
        size=size, case=case, sweep=levels, progress=console(stderr=True).print,
        plant=plant,
    )  # fmt: skip
    if json:
        print_json(result.summary())
        return
    say = console().print
    for own in result.stepped:
        say(f"\n{own.verdict.status.upper()}  {own.name}: {own.verdict.headline}.\n\n{own.law}\n")
        print_table(["check", "result", "finding"], [check[:3] for check in own.verdict.checks])
    for study in result.studies:
        for trial in study.trials:
            verdict = judge(study, trial)
            say(f"\n{verdict.status.upper()}  {trial.name}: {verdict.headline}.\n\n{trial.law}\n")
            if (asked := requirements_table(study, trial)).rows:
                print_table(asked.header, asked.rows)
                say()
            print_table(["check", "result", "finding"], [check[:3] for check in verdict.checks])
        if study.comparison:
            table = comparison_table(study)
            say()
            print_table(table.header, table.rows)
    say(f"\nReport: {result.report}")
