"""`psp benchmark fit`."""

from typing import Annotated

import typer

from psp_control.experiments.cli.common import (
    JobsOption,
    JsonOption,
    SeedOption,
    console,
    print_json,
    print_table,
)


def fit(
    plants: Annotated[int, typer.Option("--plants", min=1, help="How many to draw.")] = 20,
    seed: SeedOption = 0,
    jobs: JobsOption = None,
    json: JsonOption = False,
) -> None:
    """Log a test of hidden plants, fit and evolve, and judge each law on its true plant."""
    from psp_control.experiments.benchmarks import hidden_plants as benchmark

    table = benchmark.hidden_plants(plants, seed, jobs, console(True).print)
    held = sum(row["holds"] for row in table)
    wrong = sum(row["passed"] and not row["stable"] for row in table)
    if json:
        print_json({"table": table, "held": held, "passed_but_unstable": wrong})
        return
    rows = [
        [row["plant"], row["kind"]]
        + [
            f"{row[key]:.3g}" if key in row else ""
            for key in ("size", "gain_margin", "phase_margin")
        ]
        + ["refused" if "refused" in row else "holds" if row["holds"] else "does not hold"]
        for row in table
    ]
    print_table(["plant", "kind", "nodes", "gain margin, dB", "phase margin", ""], rows)
    console().print(
        f"\n{held} of {plants} laws hold their true plant with {benchmark.LEAST_GAIN_MARGIN:g} dB "
        f"and {benchmark.LEAST_PHASE_MARGIN:g}°. {wrong} passed the checks and are unstable on it."
    )
