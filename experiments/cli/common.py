"""Options and output that the subcommands share. Imports stay light, so that --help is instant."""

import sys
from collections.abc import Container, Iterable, Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

from psp_control.psp.errors import InputError
from psp_control.psp.storage import to_json

if TYPE_CHECKING:
    from rich.console import Console

ProblemArgument = Annotated[
    str, typer.Argument(metavar="PROBLEM", help="A built-in name or a problem file.")
]
SubjectArgument = Annotated[
    str,
    typer.Argument(
        metavar="RUN|PROBLEM", help="A run folder, an exported JSON law, or a problem with --law."
    ),
]
PlantOption = Annotated[
    str | None,
    typer.Option(
        "--plant",
        metavar="gym:ID|FILE.py:CLASS|FILE.fmu",
        help="Fly this simulator in place of any equations. That runs its code.",
    ),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Override a parameter. Repeatable."),
]
CaseOption = Annotated[
    str | None, typer.Option("--case", metavar="NAME", help="Take only this case of the problem.")
]
LawOption = Annotated[
    list[str] | None,
    typer.Option(
        "--law",
        metavar="FORMULA",
        help="The law: FORMULA, NAME=FORMULA for each term and control (repeatable), or @FILE.",
    ),
]
SizeOption = Annotated[
    int | None,
    typer.Option("--size", min=1, help="Take the run's best law of at most this many nodes."),
]
SweepOption = Annotated[
    str | None,
    typer.Option("--sweep", metavar="NAME=A,B,C", help="Repeat for each value of a parameter."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object and no more.")]
SeedOption = Annotated[
    int, typer.Option("--seed", min=0, max=2**63 - 1, help="The same seed gives the same result.")
]
JobsOption = Annotated[
    int | None, typer.Option("--jobs", min=1, help="Cores to use.", show_default="all")
]
SchedulerOption = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers."),
]


def parse_settings(settings: Iterable[str] | None, flag: str = "--set") -> dict[str, str]:
    pairs = {}
    for setting in settings or ():
        name, equals, value = setting.partition("=")
        if not (equals and name.strip() and value.strip()):
            raise InputError(f"{flag} {setting}: expected NAME=VALUE, such as {flag} thrust=500.")
        pairs[name.strip()] = value.strip()
    return pairs


def parse_sweep(sweep: str, overrides: Container[str] = ()) -> tuple[str, list[str]]:
    ((name, values),) = parse_settings([sweep], "--sweep").items()
    if name in overrides:
        raise InputError(f"--sweep and --set both give {name}. Keep one.")
    return name, [value.strip() for value in values.split(",")]


def console(stderr: bool = False) -> "Console":
    """Without markup, so that users' text stays text, and formulas are never broken up."""
    from rich.console import Console

    return Console(stderr=stderr, markup=False, emoji=False, highlight=False, soft_wrap=True)


def print_json(data: dict[str, Any]) -> None:
    sys.stdout.write(to_json(data))


def print_file(text: str) -> None:
    """The bytes that --out would write, whatever encoding a redirect has. Windows gives cp1252."""
    if hasattr(sys.stdout, "buffer") and not sys.stdout.isatty():
        sys.stdout.flush()
        sys.stdout.buffer.write(text.encode())
        sys.stdout.flush()
    else:
        sys.stdout.write(text)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    from rich import box
    from rich.table import Column, Table

    columns = [Column(title, overflow="fold") for title in header]
    table = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for row in rows:
        table.add_row(*[f"{cell:.7g}" if isinstance(cell, float) else str(cell) for cell in row])
    output = console()
    output.soft_wrap = False
    if not output.is_terminal:
        output.width = 200
    output.print(table)
