"""`psp benchmark commands`."""

from typing import Annotated

import typer

from psp_control.experiments.cli.common import (
    JsonOption,
    LawOption,
    ProblemArgument,
    print_json,
    print_table,
)

AgainstOption = Annotated[
    str | None, typer.Option(metavar="PROGRAM", help="The psp of another release, to compare with.")
]


def commands(
    problem: ProblemArgument,
    law: LawOption = None,
    rounds: Annotated[int, typer.Option(min=1, max=100, help="Repeats, or seeds.")] = 5,
    optimum: Annotated[bool, typer.Option("--optimum", help="Time psp optimum instead.")] = False,
    against: AgainstOption = None,
    json: JsonOption = False,
) -> None:
    """Time evolve --report, or with --law the first check, simulate and analyze of a problem."""
    from psp_control.experiments.benchmarks.commands import time_commands

    rows = time_commands(problem, law or [], rounds, against, optimum)
    if json:
        print_json({"table": rows})
        return
    keys = [key for key, value in rows[0].items() if value is not None]
    print_table(
        [key.replace("_", " ") for key in keys],
        [
            [f"{row[k]:.2f}" if k.endswith(("seconds", "other")) else row[k] for k in keys]
            for row in rows
        ],
    )
