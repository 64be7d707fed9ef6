"""`psp analyze`."""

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


def analyze(
    target: SubjectArgument,
    law: LawOption = None,
    settings: SetOption = None,
    size: SizeOption = None,
    seed: SeedOption = 0,
    case: CaseOption = None,
    plant: PlantOption = None,
    json: JsonOption = False,
) -> None:
    """Find whether a law is finite, stable and gentle, and where it breaks."""
    from psp_control.experiments.analysis import run
    from psp_control.experiments.report import analysis_tables as tables

    analysis = run.analyze(
        target,
        law,
        overrides=parse_settings(settings),
        size=size,
        seed=seed,
        case=case,
        plant=plant,
        say=console(stderr=True).print,
    )
    if json:
        print_json(analysis.summary())
        return
    say, problem = console().print, analysis.problem
    say(f"{analysis.law}\n")
    print_table(["check", "result", "finding"], [check[:3] for check in analysis.findings])
    if not isinstance(analysis, run.Analysis):
        return
    equilibrium = analysis.soundness.equilibrium
    for table in (
        *[tables.envelope_table(problem, analysis.soundness.proof.envelope)]
        * bool(analysis.law.controls),
        tables.equilibrium_table(problem, equilibrium),
        tables.poles_table(problem, equilibrium),
        tables.along_table(analysis.soundness.along),
        tables.margins_table(analysis.soundness, {}),
        tables.actuators_table(analysis),
        tables.limits_table(analysis),
        tables.far_table(analysis),
    ):
        if table.rows:
            say()
            print_table(table.header, table.rows)
