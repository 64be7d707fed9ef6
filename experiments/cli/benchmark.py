"""`psp benchmark`, and its subcommands."""

from typing import Any

import typer

from psp_control.experiments.cli.benchmark_ablation import ablation
from psp_control.experiments.cli.benchmark_commands import commands
from psp_control.experiments.cli.benchmark_first_match import first_match
from psp_control.experiments.cli.benchmark_fit import fit
from psp_control.experiments.cli.benchmark_fmu import fmu
from psp_control.experiments.cli.benchmark_gym import gym
from psp_control.experiments.cli.benchmark_regression import regression
from psp_control.experiments.cli.benchmark_search import search
from psp_control.experiments.cli.benchmark_suite import suite
from psp_control.experiments.cli.common import JsonOption, console, print_json, print_table

app = typer.Typer()
app.command()(suite)
app.command()(regression)
app.command()(first_match)
app.command()(search)
app.command()(ablation)
app.command()(gym)
app.command()(fmu)
app.command()(fit)
app.command()(commands)

_COLUMNS = {
    "kernel_ns": "kernel ns",
    "compiled_ns": "compiled ns",
    "c_ns": "C ns",
    "scalar_ns": "scalar ns",
    "kernel_over_c": "kernel / C",
    "compiled_over_c": "compiled / C",
    "monte_carlo_over_c": "Monte Carlo / C",
    "scalar_over_kernel": "scalar / kernel",
}


@app.callback(invoke_without_command=True)
def benchmark(context: typer.Context, json: JsonOption = False) -> None:
    """Time the flight kernel beside hand-written C and a scalar interpreter."""
    if context.invoked_subcommand:
        if json:
            raise typer.BadParameter(
                f"put it after {context.invoked_subcommand}.", param_hint="--json"
            )
        return
    from psp_control.experiments.benchmarks.kernel import benchmark_kernel

    console(stderr=True).print("Compiling and timing. This takes about a minute.")
    result = benchmark_kernel()
    if json:
        print_json(result)
        return
    say, table = console().print, result["table"]
    say(f"One RK4 step of one flight of lunar-descent, on one core of this {result['cpu']}.")
    say(f"beta = {result['law']}\n")
    _print_rows(table)
    lines = "".join(f"{name} = {formula}\n" for name, formula in result["program"].items())
    say(f"\nA program with terms and a switch:\n{lines}")
    _print_rows(result["program_table"])
    say(f"\nA wide law, with {result['wide_terms']} products more. A search compiles such a law.\n")
    _print_rows(result["wide_table"])
    apart = max(row["largest_difference"] for row in table)
    say(f"\nAll reach the same touchdown, within {apart:.1g} in SI units.")
    if table[0]["c_ns"] is None:
        say("C is left out, since gcc is not installed.")
    if result["two_core_speedup"]:
        say(f"Two cores are {result['two_core_speedup']:.2f} times as fast as one.")


def _print_rows(table: list[dict[str, Any]]) -> None:
    print_table(
        ["instructions", "noise", *_COLUMNS.values()],
        [
            [row["instructions"], f"{row['noise']:.0%}"]
            + ["" if row[key] is None else f"{row[key]:.2f}" for key in _COLUMNS]
            for row in table
        ],
    )
