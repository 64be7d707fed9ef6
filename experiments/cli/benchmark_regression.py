"""`psp benchmark regression`."""

from typing import Annotated

import typer

from psp_control.experiments.cli.common import (
    JobsOption,
    JsonOption,
    SeedOption,
    console,
    print_json,
    print_table,
)

# The columns that show a result beside the recorded one: title, factor and format.
_PAIRS = {
    "success_rate": ("success, %", 100, ".5g"),
    "cost": ("cost", 1, ".5g"),
    "size": ("nodes", 1, "d"),
}
NamesArgument = Annotated[
    list[str] | None, typer.Argument(metavar="NAME...", show_default="the whole set")
]


def regression(
    names: NamesArgument = None,
    seed: SeedOption = 0,
    record: Annotated[
        bool, typer.Option("--record", help="Store these results in place of the recorded ones.")
    ] = False,
    without: Annotated[
        str | None, typer.Option(metavar="NAME", help="Leave out an ingredient of the ablation.")
    ] = None,
    jobs: JobsOption = None,
    json: JsonOption = False,
) -> None:
    """Search a fixed set of problems at fixed work. The status is 1 if any result is worse."""
    from psp_control.experiments.benchmarks import regression as benchmark

    table = benchmark.regression(names or (), seed, jobs, record, console(True).print, without)
    if json:
        print_json({"table": table})
    else:
        rows = [
            [row["name"], f"{row['work']:g}"]
            + [
                f"{factor * row[key]:{form}} ({factor * row['recorded'][key]:{form}})"
                for key, (_, factor, form) in _PAIRS.items()
            ]
            + [row["outcome"] + ", not sound" * (not row["sound"])]
            for row in table
        ]
        print_table(["problem", "work", *(title for title, *_ in _PAIRS.values()), ""], rows)
        console().print("\nThe recorded figures are in brackets.")
    if not record and any(row["outcome"] == "worse" for row in table):
        raise typer.Exit(1)
