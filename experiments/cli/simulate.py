"""`psp simulate`."""

from typing import TYPE_CHECKING, Annotated

import typer

from psp_control.experiments.cli.common import (
    CaseOption,
    JsonOption,
    LawOption,
    PlantOption,
    SeedOption,
    SetOption,
    SizeOption,
    SubjectArgument,
    console,
    parse_settings,
    print_json,
    print_table,
)

if TYPE_CHECKING:
    from psp_control.simulation.plants.flight import Flight
    from psp_control.simulation.problem.model import Problem


def simulate(
    target: SubjectArgument,
    law: LawOption = None,
    settings: SetOption = None,
    case: CaseOption = None,
    size: SizeOption = None,
    flight: Annotated[
        int | None,
        typer.Option(min=0, max=2**62, help="Replay this disturbed flight of a Monte Carlo."),
    ] = None,
    seed: SeedOption = 0,
    plant: PlantOption = None,
    json: JsonOption = False,
) -> None:
    """Fly a law once, undisturbed."""
    from psp_control.experiments.storage.subject import load_subject
    from psp_control.simulation.plants.flight import fly

    subject = load_subject(target, law, parse_settings(settings), size, case=case, plant=plant)
    flown = fly(subject.problem, subject.law, None if flight is None else seed, flight or 0)
    if json:
        print_json(flown.summary() | {"law": subject.law.text, "program": subject.law.lines})
    else:
        console().print(f"{subject.law}\n")
        print_flight(subject.problem, flown)


def print_flight(problem: "Problem", flight: "Flight") -> None:
    wanted = {target.name: target.allowed for target in problem.phases[-1].targets}
    values = {"t": flight.time, **flight.state, **flight.targets}
    rows = [(n, v, problem.units.get(n, ""), wanted.get(n, "")) for n, v in values.items()]
    print_table(["at the end", "value", "unit", "target"], rows)
    verdict = "succeeds" if flight.success else f"FAILS ({flight.failure})"
    subject = f"The flight in case {flight.case}" if flight.case else "The flight"
    console().print(f"\n{subject} {verdict}. Cost {flight.cost:.7g}, score {flight.score:.7g}.")
    if flight.cause:
        console().print(flight.cause)
    if flight.step_warning:
        console().print(f"Warning: {flight.step_warning}")
