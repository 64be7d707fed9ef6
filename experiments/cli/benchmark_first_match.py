"""`psp benchmark first-match`."""

import math
from statistics import median

from psp_control.experiments.cli.benchmark_commands import AgainstOption
from psp_control.experiments.cli.benchmark_regression import NamesArgument
from psp_control.experiments.cli.common import (
    JsonOption,
    SeedOption,
    console,
    print_json,
    print_table,
)


def first_match(
    names: NamesArgument = None,
    seed: SeedOption = 0,
    against: AgainstOption = None,
    json: JsonOption = False,
) -> None:
    """Count the work until a search matches the textbook's law, over the regression set."""
    from psp_control.experiments.benchmarks.first_match import first_matches

    table = first_matches(names or (), seed, against, console(stderr=True).print)
    ratios = [row["this"] / row["other"] for row in table if against]
    ratios = [ratio for ratio in ratios if not math.isnan(ratio)]  # neither matched
    middle = median(ratios) if ratios else None
    if json:
        print_json({"table": table, "median_over_other": middle})
        return
    installs = ["this", "other"] if against else ["this"]
    print_table(
        ["problem", *installs],
        [
            [row["name"], *(f"{row[name]:.1f}".replace("inf", "never") for name in installs)]
            for row in table
        ],
    )
    if middle is not None:
        console().print(f"\nAt the median, this release needs {middle:.2f} of the other's work.")
