"""`psp optimum`."""

import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from psp_control.experiments.cli.common import (
    JobsOption,
    JsonOption,
    LawOption,
    SetOption,
    SweepOption,
    console,
    parse_settings,
    parse_sweep,
    print_json,
    print_table,
)
from psp_control.psp.errors import InputError, PspError
from psp_control.psp.storage import require_new, write_new

if TYPE_CHECKING:
    from psp_control.psp.law import Law
    from psp_control.simulation.optimum.solution import Optimum
    from psp_control.simulation.problem.model import Problem

_SHOWN = 6  # other local optima
_PICTURES = (".png", ".svg", ".pdf")


@dataclass
class _Case:
    problem: "Problem"
    laws: list["Law"]  # of a run
    swept: dict[str, float]  # empty without --sweep
    best: "Optimum | None" = None
    failure: str = ""

    @property
    def title(self) -> str:
        return "".join(f"{name} = {value:.7g}" for name, value in self.swept.items())


def optimum(
    problem: Annotated[
        str,
        typer.Argument(
            metavar="PROBLEM|RUN",
            help="A built-in name or a problem file; or a run or exported law, to start from it.",
        ),
    ],
    method: Annotated[
        str, typer.Option(help="collocation, trapezoid, flatness, parametrization or pontryagin.")
    ] = "collocation",
    settings: SetOption = None,
    case_name: Annotated[
        str | None,
        typer.Option(
            "--case", metavar="NAME", help="One of the file's cases.", show_default="the first"
        ),
    ] = None,
    sweep: SweepOption = None,
    use_tolerances: Annotated[
        bool,
        typer.Option(
            "--use-tolerances", help="Widen the targets by their tolerances, as a law may."
        ),
    ] = False,
    intervals: Annotated[
        int | None,
        typer.Option(help="A fixed number of intervals or pieces a phase.", show_default="derived"),
    ] = None,
    starts: Annotated[
        int | None, typer.Option(help="First guesses to try.", show_default="until sure")
    ] = None,
    law: LawOption = None,
    time_limit: Annotated[
        float | None,
        typer.Option(
            metavar="S", help="Stop the command after this long.", show_default="150 a solution"
        ),
    ] = None,
    jobs: JobsOption = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the trajectory as a table.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the trajectory: .png, .svg or .pdf.")
    ] = None,
    json: JsonOption = False,
) -> None:
    """Compute the best flight that is physically possible, and check it by flying it again."""
    began = time.monotonic()
    from psp_control.experiments.optimum.run import optimum as solve
    from psp_control.simulation.optimum.solve import TIME_LIMIT, check_time_limit

    _check_files(csv, plot)
    if time_limit is not None:
        check_time_limit(time_limit)
    cases = _cases(problem, parse_settings(settings), sweep, case_name)
    for case in cases:
        if sweep:
            console(stderr=True).print(f"Solving for {case.title}")
        left = TIME_LIMIT if time_limit is None else began + time_limit - time.monotonic()
        try:
            case.best = solve(
                case.problem,
                method,
                use_tolerances=use_tolerances,
                intervals=intervals,
                starts=starts,
                time_limit=max(left, 1e-9),
                laws=[*case.laws, *_typed_laws(case.problem, law)],
                jobs=jobs,
            )
        except PspError as error:
            if not sweep or isinstance(error, InputError):
                raise
            case.failure = str(error)
    if json:
        print_json({"sweep": list(map(_row, cases))} if sweep else _row(cases[0]))
    elif sweep:
        _print_sweep(cases)
    elif cases[0].best:
        _print_optimum(cases[0].problem, cases[0].best)
    _write_files(cases, csv, plot)
    if failures := [f"{case.title}: {case.failure}" for case in cases if case.failure]:
        raise PspError("\n".join(failures))


def _check_files(csv: Path | None, plot: Path | None) -> None:
    if plot and plot.suffix.lower() not in _PICTURES:
        raise InputError(f"--plot {plot}: expected a name that ends in {', '.join(_PICTURES)}.")
    if csv and csv == plot:
        raise InputError(f"--csv and --plot both name {csv}. Give each its own file.")
    for path in filter(None, (csv, plot)):
        require_new(path)


def _cases(
    source: str, overrides: dict[str, str], sweep: str | None, case: str | None
) -> list[_Case]:
    from psp_control.experiments.optimum.run import problem_and_laws
    from psp_control.psp.formula.tokens import plain

    if sweep is None:
        return [_Case(*problem_and_laws(source, overrides, case), {})]
    name, values = parse_sweep(sweep, overrides)
    loaded = [problem_and_laws(source, overrides | {name: value}, case) for value in values]
    return [
        _Case(problem, laws, {name: problem.parameters[plain(name)]}) for problem, laws in loaded
    ]


def _typed_laws(problem: "Problem", law: list[str] | None) -> list["Law"]:
    if not law:
        return []
    from psp_control.experiments.storage.subject import load_subject

    return [load_subject(problem, law).law]


def _row(case: _Case) -> dict[str, Any]:
    result = case.best.summary() if case.best else {"failure": case.failure}
    return {"set": case.swept, **result} if case.swept else result


def _final_state(best: "Optimum") -> dict[str, float]:
    """With 0 in place of a rounding error."""
    return {
        name: value if abs(value) > 1e-10 * abs(best.states[name]).max() else 0.0
        for name, value in best.state.items()
    }


def _print_optimum(problem: "Problem", best: "Optimum") -> None:
    rows: list[list[object]] = [["t", best.time, problem.units.get("t", ""), ""]]
    for name, value in _final_state(best).items():
        rows.append([name, value, problem.units.get(name, ""), f"{best.miss[name]:.1e}"])
    print_table(["at the end", "value", "unit", "miss when re-flown"], rows)
    lines = [f"\nThe least cost is {best.cost:.7g}.", *_what_was_solved(problem, best)]
    for name, value in best.parameters.items():
        lines.append(f"{name} = {value:.7g} {problem.units.get(name, '')}".rstrip())
    for phase, end in zip(problem.phases[:-1], best.phase_times, strict=False):
        lines.append(f"The phase '{phase.name}' ends at t = {end:.7g}.")
    for name, values in best.details.items():
        numbers = [f"{v:.7g}" for v in (values if isinstance(values, list) else [values])]
        lines.append(f"{name.replace('_', ' ').capitalize()}: {', '.join(numbers) or 'none'}")
    lines.append(f"By {best.method}: {best.variables} variables, {best.constraints} constraints.")
    if best.reflown_in_pieces:
        lines.append("The system is too unstable to re-fly in one go, so each interval was.")
    console().print("\n".join(lines + _how_sure(best)))


def _what_was_solved(problem: "Problem", best: "Optimum") -> list[str]:
    lines = []
    if len(problem.cases) > 1:
        lines.append(f"This is the case '{problem.case}'. --case picks another.")
    if best.relaxed:
        lines.append(
            f"The cost is a lower bound: {', '.join(best.relaxed)} could lie between its levels."
        )
    if any(state.discrete for state in problem.states):
        lines.append(f"The controls are held for each period of {problem.period:g}.")
    return lines


def _how_sure(best: "Optimum") -> list[str]:
    from psp_control.simulation.optimum.solution import is_cheaper

    evidence = best.evidence
    reached = Counter(evidence.reached_by)
    origins = ", ".join(name if n == 1 else f"{name} ({n})" for name, n in reached.items())
    lines = [f"{reached.total()} of {evidence.starts} starts reached this cost: {origins}."]
    if evidence.convex:
        lines = ["The problem is convex, so it has no other optimum."]
    elif others := [f"{other.cost:.5g}" for other in evidence.other_optima]:
        more = f", and {len(others) - _SHOWN} more" if len(others) > _SHOWN else ""
        lines.append(f"Other local optima cost about {', '.join(others[:_SHOWN])}{more}.")
        if reached.total() == 1:
            lines.append("A better one may have been missed. Try more --starts.")
    if evidence.unconfirmed:
        lowest = evidence.unconfirmed[0]
        lines.append(f"A coarse solution costs {lowest:.5g}, but could not be confirmed.")
    if evidence.best_flight is not None and is_cheaper(evidence.best_flight, best.cost):
        lines.append(
            f"A law flies for {evidence.best_flight:.7g} by using the tolerances. "
            "--use-tolerances gives the bound for that."
        )
    if evidence.cut_short:
        lines.append("The time limit ended the search early. Raise --time-limit to be surer.")
    return lines


def _print_sweep(cases: list[_Case]) -> None:
    problem, rows = cases[0].problem, []
    ends = [f"end of {phase.name}" for phase in problem.phases[:-1]]
    free = [parameter.name for parameter in problem.free]
    header = [*cases[0].swept, "cost", *ends, "t", *problem.state_names, *free, "relative miss"]
    header.append("starts that agree")
    for case in cases:
        row: list[object] = ["failed"]
        if best := case.best:
            row = [best.cost, *best.phase_times, *_final_state(best).values()]
            row += best.parameters.values()
            row.append(f"{best.relative_miss:.0e}")
            row.append(f"{len(best.evidence.reached_by)} of {best.evidence.starts}")
        rows.append([*case.swept.values(), *row])
    print_table(header, rows)
    if solved := next((case.best for case in cases if case.best), None):
        for line in _what_was_solved(problem, solved):
            console().print(line)


def _write_files(cases: list[_Case], csv: Path | None, plot: Path | None) -> None:
    solved = [(case, case.best) for case in cases if case.best]
    if csv and solved:
        import numpy as np

        from psp_control.experiments.optimum.run import trajectory_csv, trajectory_table

        tables = [
            {name: np.full(len(best.times), value) for name, value in case.swept.items()}
            | trajectory_table(case.problem, best)
            for case, best in solved
        ]
        write_new(csv, trajectory_csv(tables))
        console(stderr=True).print(f"The trajectory is in {csv}")
    if plot and solved:
        from psp_control.experiments.figures.drawing import image_bytes
        from psp_control.experiments.figures.plots import DOTS_PER_INCH
        from psp_control.experiments.optimum.plots import optimum_figure

        figure = optimum_figure({case.title: (case.problem, best) for case, best in solved})
        write_new(plot, image_bytes(figure, plot.suffix[1:].lower(), dpi=DOTS_PER_INCH))
        console(stderr=True).print(f"The figure is in {plot}")
