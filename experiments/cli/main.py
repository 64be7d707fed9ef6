"""The entry point: registers the subcommands and turns errors into messages and exit statuses."""

import atexit
import gc
import os
import sys
from typing import Annotated

import typer

from psp_control.experiments.cli import benchmark
from psp_control.experiments.cli.analyze import analyze
from psp_control.experiments.cli.check import check
from psp_control.experiments.cli.evolve import evolve
from psp_control.experiments.cli.experiment import experiment
from psp_control.experiments.cli.export import export
from psp_control.experiments.cli.fit import fit
from psp_control.experiments.cli.montecarlo import montecarlo
from psp_control.experiments.cli.new import new
from psp_control.experiments.cli.optimum import optimum
from psp_control.experiments.cli.problems import problems
from psp_control.experiments.cli.prove import prove
from psp_control.experiments.cli.reproduce import reproduce
from psp_control.experiments.cli.resume import resume
from psp_control.experiments.cli.simulate import simulate
from psp_control.experiments.cli.tune import tune
from psp_control.experiments.cli.validate import validate
from psp_control.psp.errors import InputError, PspError
from psp_control.psp.interrupts import termination_as_interrupt
from psp_control.psp.version import VERSION

_OBJECTS_BETWEEN_COLLECTIONS = 500_000  # more than the imports make, which 700 would search often

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    problems,
    new,
    fit,
    check,
    simulate,
    evolve,
    resume,
    tune,
    optimum,
    montecarlo,
    analyze,
    prove,
    validate,
    export,
    experiment,
    reproduce,
):
    app.command()(command)
app.add_typer(benchmark.app, name="benchmark")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"psp-control {VERSION}")
        raise typer.Exit


@app.callback()
def psp(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Turn a short problem file into a control law that a person can read."""


def main(arguments: list[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # β on a console without Unicode
    os.environ.pop("NUMBA_DISABLE_JIT", None)  # meant for a user's own code, and none runs here
    if arguments is None:  # the process is ours alone
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # threads only slow its small matrices
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)  # or Python would search them all once more as it ends
    try:
        with termination_as_interrupt():
            app(arguments, prog_name="psp")
    except (PspError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)


if __name__ == "__main__":
    main()
