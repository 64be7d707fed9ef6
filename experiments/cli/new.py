"""`psp new`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from psp_control.experiments.cli.common import JsonOption, console, print_json


def new(
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="FILE", help="The new problem file.", show_default="named after --from"
        ),
    ] = None,
    copy_of: Annotated[
        str | None,
        typer.Option(
            "--from",
            metavar="PROBLEM",
            help="Copy this problem, or describe this FMU, gym:ID or FILE.py:CLASS.",
        ),
    ] = None,
    json: JsonOption = False,
) -> None:
    """Write a commented problem file to start from."""
    from psp_control.experiments.authoring.starter import new_problem
    from psp_control.simulation.plants.stepped.sources import names_a_plant

    path = new_problem(file, copy_of)
    if json:
        print_json({"file": str(path)})
    else:
        words = ["psp", "check", str(path), *["--plant", str(copy_of)] * names_a_plant(copy_of)]
        console().print(f"Wrote {path}. Edit it, then run: {shlex.join(words)}")
