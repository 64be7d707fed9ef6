"""`psp prove`."""

import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING, Annotated

import typer

from psp_control.experiments.cli.common import (
    CaseOption,
    JobsOption,
    JsonOption,
    LawOption,
    SetOption,
    SizeOption,
    console,
    parse_settings,
    print_json,
    print_table,
)
from psp_control.psp.errors import InputError

if TYPE_CHECKING:
    from psp_control.experiments.proof.region import Region

_LOG_EVERY = 10.0  # seconds, where there is no terminal


def prove(
    target: Annotated[
        str | None,
        typer.Argument(
            metavar="RUN|PROBLEM",
            help="A run folder, an exported JSON law, or a problem with --law.",
        ),
    ] = None,
    law: LawOption = None,
    box: Annotated[
        list[str] | None,
        typer.Option(
            metavar="STATE=LOW:HIGH",
            help="The range of starts to search. Repeatable.",
            show_default="from the envelope",
        ),
    ] = None,
    time_limit: Annotated[
        float | None,
        typer.Option(
            help="Seconds, for all cases. It stops sooner once it gains little.", show_default="60"
        ),
    ] = None,
    check: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Verify this certificate again instead.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            help="A folder or a new JSON file for the certificate.",
            show_default="the run's folder, or runs/NAME-proof",
        ),
    ] = None,
    settings: SetOption = None,
    size: SizeOption = None,
    case: CaseOption = None,
    jobs: JobsOption = None,
    json: JsonOption = False,
) -> None:
    """Prove a region of starts from which a law brings the plant to rest."""
    if check is not None:
        if any((target, law, box, time_limit, out, settings, size, case)):
            raise InputError(
                "--check takes all that it needs from the certificate. Give only that."
            )
        return _check(check, jobs, json)
    if target is None:
        raise InputError("Give a run folder, or a problem with --law, or --check FILE.")
    from psp_control.experiments.proof import run

    ranges = {name.strip(): ends for name, _, ends in (text.partition("=") for text in box or ())}
    with _status("Preparing. The very first proof compiles for some seconds.") as show:
        region = run.prove(
            target, law, box=ranges, time_limit=time_limit, overrides=parse_settings(settings),
            size=size, case=case, jobs=jobs, out=out,
            progress=lambda now: show(
                f"{now.seconds:.0f} s | {now.case and f'case {now.case} | '}"
                f"volume {now.volume:.4g} | "
                f"{100 * now.starts_share:.0f} % of the starts"
            ),
        )  # fmt: skip
    if region.certificate is None:
        region = run.store(region, run.default_folder(region.problem))
    if json:
        print_json(region.summary())
    else:
        _print_region(region)
    if region.ended == "interrupted":
        raise typer.Exit(130)


def _check(path: Path, jobs: int | None, json: bool) -> None:
    from psp_control.experiments.proof.certificate import check_certificate
    from psp_control.experiments.proof.wording import overridden

    with _status("Checking.") as show:
        region = check_certificate(
            path, jobs=jobs, progress=lambda done: show(f"{100 * done:.0f} % checked")
        )
    if json:
        print_json({"valid": region.proved} | region.summary())
    elif region.proved:
        subject = " with ".join(filter(None, [region.problem.name, overridden(region.problem)]))
        console().print(f"{path} is valid for {subject}.\n")
        _print_region(region)
    else:
        console().print(f"{path}: {region.reason}")
    if not region.proved:
        raise typer.Exit(1)


@contextmanager
def _status(first: str) -> Iterator[Callable[[str], None]]:
    errors, logged = console(stderr=True), monotonic()

    def log(text: str) -> None:
        nonlocal logged
        if monotonic() >= logged + _LOG_EVERY:
            errors.print(text)
            logged = monotonic()

    if errors.is_terminal:
        with errors.status(first) as spinner:
            yield spinner.update
    else:
        yield log


def _print_region(region: "Region") -> None:
    say = console().print
    say(f"{region.law}\n\n{region.paragraph}")
    if not region.proved:
        return
    say()
    if len(region.parts) > 1:
        _print_cases(region)
        say()
    _print_boxes(region)
    if region.ended in ("time limit", "interrupted"):
        stop = "The time ran out" if region.ended == "time limit" else "Stopped"
        say(f"\n{stop} before the search was done. What is proved stays proved.")
    if region.figure:
        say(f"\nFigure: {region.figure}")
        say(f"Verify it again: psp prove --check {shlex.quote(str(region.certificate))}")


def _print_cases(region: "Region") -> None:
    from psp_control.experiments.proof.wording import equilibrium, percent, share_inside

    rows = [
        (
            name,
            equilibrium(part),
            f"{part.volume:.4g}",
            "" if part.share is None else percent(part.share),
            share_inside([part]),
            percent(part.flights.success),
        )
        for name, part in region.cases.items()
    ]
    header = ["case", "equilibrium", "volume", "of simulated", "starts inside", "flights succeed"]
    print_table(header, rows)


def _print_boxes(region: "Region") -> None:
    label = region.problem.label
    if all(part.box == region.box for part in region.parts):
        print_table(["box", "from", "to"], [(label(x), *ends) for x, ends in region.box.items()])
        return
    rows = [
        (name, label(state), *ends)
        for name, part in region.cases.items()
        for state, ends in part.box.items()
    ]
    print_table(["case", "box", "from", "to"], rows)
