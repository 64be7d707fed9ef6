"""`psp benchmark fmu`."""

from psp_control.experiments.cli.common import JsonOption, console, print_json


def fmu(json: JsonOption = False) -> None:
    """Time a step of a small FMU in a Monte Carlo, beside a loop in C on the same FMU."""
    from psp_control.experiments.benchmarks.fmu import benchmark_fmu

    found = benchmark_fmu()
    if json:
        print_json(found)
        return
    console().print(
        f"On one core, a step takes {found['ns']:.1f} ns, and {found['c_ns']:.1f} ns in C. The "
        f"ratio is {found['over_c']:.2f} at the median, and {found['worst']:.2f} at worst."
    )
