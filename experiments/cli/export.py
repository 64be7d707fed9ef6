"""`psp export`."""

from pathlib import Path
from typing import Annotated

import typer

from psp_control.experiments.cli.common import (
    JsonOption,
    LawOption,
    PlantOption,
    SetOption,
    SizeOption,
    SubjectArgument,
    console,
    parse_settings,
    print_file,
    print_json,
)


def export(
    target: SubjectArgument,
    to: Annotated[
        str, typer.Option(metavar="LANGUAGE", help="c, python, matlab, latex, sympy, json or fmu.")
    ],
    law: LawOption = None,
    settings: SetOption = None,
    size: SizeOption = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A new file.", show_default="standard output"),
    ] = None,
    single: Annotated[
        bool, typer.Option("--single", help="C: use float, and say what that does to a flight.")
    ] = False,
    test_vectors: Annotated[
        bool, typer.Option("--test-vectors", help="C: add vectors and a program that checks them.")
    ] = False,
    prefix: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="C: start each global name with NAME_."),
    ] = None,
    tunable: Annotated[
        bool, typer.Option("--tunable", help="C and FMU: let the constants change at run time.")
    ] = False,
    plant: PlantOption = None,
    json: JsonOption = False,
) -> None:
    """Write a law as code that behaves exactly as it was scored."""
    from psp_control.experiments.export.run import export as export_law

    done = export_law(
        target,
        to.lower(),
        law=law,
        overrides=parse_settings(settings),
        size=size,
        out=out,
        single=single,
        test_vectors=test_vectors,
        prefix=prefix,
        tunable=tunable,
        plant=plant,
    )
    files = [str(path) for path in done.files]
    notes = {"single_precision": done.single_precision, "no_binary": done.no_binary}
    for note in filter(None, notes.values()):
        console(stderr=True).print(note)
    if json:
        print_json({"files": files, "text": done.text, **notes})
    elif files:
        console().print(f"Wrote {', '.join(files)}.")
    else:
        print_file(done.text)
