"""`psp benchmark ablation`."""

from typing import Annotated

import typer

from psp_control.experiments.cli.common import (
    JobsOption,
    JsonOption,
    ProblemArgument,
    SetOption,
    console,
    parse_settings,
    print_json,
    print_table,
)


def ablation(
    problem: ProblemArgument = "lunar-descent",
    settings: SetOption = None,
    seconds: Annotated[float, typer.Option(help="Work of each search, in seconds of a core.")] = 15,
    seeds: Annotated[int, typer.Option(min=1, max=1000, help="Searches for each row.")] = 5,
    without: Annotated[
        list[str] | None,
        typer.Option(help="An ingredient to leave out, or several as a+b.", show_default="each"),
    ] = None,
    jobs: JobsOption = None,
    json: JsonOption = False,
) -> None:
    """Search with each ingredient of the tuned method switched off in turn."""
    from psp_control.experiments.benchmarks.ablation import INGREDIENTS
    from psp_control.experiments.benchmarks.ablation import ablation as run
    from psp_control.simulation.problem.loading import load_problem

    loaded, searches = (
        load_problem(problem, parse_settings(settings)),
        (len(without or INGREDIENTS) + 1) * seeds,
    )
    console(stderr=True).print(f"Running {searches} searches of {seconds:g} s.")
    table = run(loaded, seconds, seeds, jobs, without or ())
    if json:
        print_json({"seconds": seconds, "table": table})
    else:
        keys = [key for key in table[0] if key != "scores"]
        print_table(keys, [[row[key] for key in keys] for row in table])
