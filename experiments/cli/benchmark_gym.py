"""`psp benchmark gym`."""

from typing import Annotated

import typer

from psp_control.experiments.cli.common import JsonOption, console, print_json, print_table


def gym(
    targets: Annotated[
        list[str],
        typer.Argument(
            metavar="RUN|JSON...",
            help="Laws for gym:ID, or for the pendulum or mountain-car example.",
        ),
    ],
    episodes: Annotated[int, typer.Option(min=2, max=100_000, help="For each law.")] = 1000,
    json: JsonOption = False,
) -> None:
    """Fly exported laws in Gymnasium, beside Deep Symbolic Policy's published ones."""
    from psp_control.experiments.benchmarks.gym import compare_in_gym

    rows = compare_in_gym(targets, episodes)
    if json:
        print_json({"episodes": episodes, "table": rows})
        return
    print_table(
        ["environment", "law", "size", "mean reward", "worst", "gain"],
        [
            [
                *(row[key] for key in ("environment", "source", "size")),
                f"{row['mean']:.3f} ± {row['mean_error']:.3f}",
                f"{row['worst']:.2f}",
                f"{row['gain']:+.3f} ± {row['gain_error']:.3f}" if row["gain_error"] else "",
            ]
            for row in rows
        ],
    )
    console().print(f"\n{episodes:,} episodes, from the same starts. ± is one standard error.")
