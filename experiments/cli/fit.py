"""`psp fit`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from psp_control.experiments.cli.common import (
    JsonOption,
    SetOption,
    console,
    parse_settings,
    print_json,
    print_table,
)

if TYPE_CHECKING:
    from psp_control.experiments.fit.result import Fit

_Many = list[str] | None


def _option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text)


def fit(
    sources: Annotated[
        list[str],
        typer.Argument(metavar="[PROBLEM] LOG...", help="Logs, after any problem with equations."),
    ],
    time: Annotated[
        str | None, _option("--time", "COLUMN", "The time: a heading, or a number from 1.")
    ] = None,
    period: Annotated[
        float | None, _option("--period", "TIME", "Between two rows, if no column has the time.")
    ] = None,
    inputs: Annotated[
        _Many, _option("--input", "[NAME=]COLUMN", "Without equations: a control. Repeatable.")
    ] = None,
    outputs: Annotated[
        _Many, _option("--output", "[NAME=]COLUMN", "Without equations: a sensor. Repeatable.")
    ] = None,
    columns: Annotated[
        _Many, _option("--column", "NAME=COLUMN", "With equations: where a name is. Repeatable.")
    ] = None,
    test: Annotated[_Many, _option("--test", "LOG", "Scored, but not fitted. Repeatable.")] = None,
    test_columns: Annotated[
        _Many, _option("--test-column", "NAME=COLUMN", "Where the test's column differs.")
    ] = None,
    settings: SetOption = None,
    out: Annotated[Path | None, _option("--out", "FILE", "The new problem file.")] = None,
    figure: Annotated[
        Path | None,
        _option("--figure", "FILE", "The PNG figure, which is beside --out by default."),
    ] = None,
    json: JsonOption = False,
) -> None:
    """Fit a model to a logged test, and write a problem that is ready to evolve."""
    from psp_control.experiments.fit import run
    from psp_control.experiments.fit.result import FitError

    def show(found: "Fit") -> None:
        print_json(found.summary()) if json else _describe(found)

    try:
        show(
            run.fit(
                *sources, time=time, period=period, inputs=_named(inputs), outputs=_named(outputs),
                columns=parse_settings(columns, "--column"), test=test,
                test_columns=parse_settings(test_columns, "--test-column"),
                overrides=parse_settings(settings), out=out, figure=figure,
            )
        )  # fmt: skip
    except FitError as error:
        show(error.fit)
        raise


def _named(given: _Many) -> list[tuple[str, str]]:
    """A heading may hold an equals sign too, but not after a mere name."""
    parts = [(text, *text.partition("=")) for text in given or ()]
    return [
        (name.strip(), column.strip()) if column and name.strip().isidentifier() else ("", text)
        for text, name, _, column in parts
    ]


def _describe(found: "Fit") -> None:
    from psp_control.simulation.fitting.rewriting import two_digits

    say = console().print
    for output, kinds in found.models.items():
        for control, kind in kinds.items():
            say(f"From {control} to {output}: {kind}.")
    if found.parameters and not found.faults:
        spreads = {name: f"± {two_digits(spread)}" for name, spread in found.dispersions.items()}
        rows = [[name, f"{x:.5g}", spreads.get(name, "")] for name, x in found.parameters.items()]
        print_table(["parameter", "value", "uncertainty"], rows)
        say()
    errors = {"log": found.rmse, "held out": found.held_out_rmse, "test": found.test_rmse}
    errors = {title: own for title, own in (errors | {"noise alone": found.noise}).items() if own}
    if errors:
        rows = [[name, *(f"{own[name]:.3g}" for own in errors.values())] for name in found.rmse]
        print_table(["RMS error of", *errors], rows)
        say()
    for note in found.notes:
        say(f"Note: {note}")
    if found.out:
        say(f"Wrote {found.out} and {found.figure}. Look at both, then run: "
            f"psp evolve {shlex.quote(str(found.out))}")  # fmt: skip
    elif not found.faults:
        say("Give --out FILE.toml to write the problem and its figure.")
