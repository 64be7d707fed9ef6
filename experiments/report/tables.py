"""The report's tables, as text."""

import math
import re
from collections.abc import Sequence

from psp_control.experiments.montecarlo.run import MonteCarlo
from psp_control.experiments.report.cells import Table, number
from psp_control.experiments.report.on_the_way import Room
from psp_control.experiments.report.requirements import requirements_of
from psp_control.experiments.report.study import Study, Trial
from psp_control.experiments.storage.law_file import problem_hash
from psp_control.psp.formula.printer import to_text
from psp_control.simulation.checks.check import percent, point_text
from psp_control.simulation.problem.model import Condition, Problem


def _allowed(condition: Condition) -> str:
    text = re.sub(r"^-inf to (.*)", r"at most \1", condition.allowed)
    return " ".join([re.sub(r"(.*) to inf$", r"at least \1", text), condition.window]).strip()


def _fuel_title(study: Study) -> str:
    return f"fuel ({study.problem.units[study.fuel_state]})" if study.fuel_state else ""


def gap_table(study: Study, trial: Trial) -> Table:
    """A failed flight gets no gap, since it would look like a saving."""
    flight, header = trial.flight, ["undisturbed", "law"]
    own = [flight.cost, flight.time, study.fuel(flight.state, trial.law.parameters)]
    columns = [["cost", "time", _fuel_title(study)], list(map(number, own))]
    for title, best in (("optimum", study.optimum), ("bound", study.bound)):
        if best:
            theirs = [best.cost, best.time, study.fuel(best.state, best.parameters)]
            gaps = [
                a - b if flight.success and a is not None and b is not None else None
                for a, b in zip(own, theirs, strict=True)
            ]
            header += [title, f"law − {title}"]
            columns += [list(map(number, theirs)), [number(gap, "+.3g") for gap in gaps]]
    return Table(header, [list(row) for row in zip(*columns, strict=True) if row[0]])


def reflight_table(study: Study, trial: Trial) -> Table:
    problem = study.problem
    wanted = {target.name: target.allowed for target in problem.phases[-1].targets}
    ours, theirs = (
        [("cost", end.cost), *{"t": end.time, **end.state, **end.targets}.items()]
        for end in (trial.flight, trial.reflight)
    )
    rows = [
        [
            problem.label(n),
            wanted.get(n, ""),
            number(a, ".9g"),
            number(b, ".9g"),
            number(b - a, "+.1e"),
        ]
        for (n, a), (_, b) in zip(ours, theirs, strict=True)
    ]
    return Table(["at the end", "target", "simulator", "SciPy", "difference"], rows, 2)


def spread_table(problem: Problem, result: MonteCarlo) -> Table:
    keys = {
        "mean": "mean",
        "std": "deviation",
        "min": "least",
        "p1": "1 %",
        "p50": "median",
        "p99": "99 %",
        "max": "most",
    }
    rows = [
        [problem.label(name), *[number(values[key], ".5g") for key in keys]]
        for name, values in [("cost", result.cost), *result.end.items()]
    ]
    return Table(["at the end", *keys.values()], rows)


def failure_table(result: MonteCarlo) -> Table:
    rows = [[why, f"{n:,}", percent(n / result.runs)] for why, n in result.failures.items()]
    return Table(["first reason for failing", "flights", "%"], rows)


def worst_table(result: MonteCarlo) -> Table:
    rows = [
        [str(f.flight), f.failure or "succeeds", number(f.miss, ".3g"), number(f.cost)]
        for f in result.worst
    ]
    return Table(["worst flights", "outcome", "widest miss, in tolerances", "cost"], rows, 2)


def requirements_table(study: Study, trial: Trial) -> Table:
    rows = [[*row.cells(), row.status] for row in requirements_of(study, trial)]
    return Table(["requirement", "asked", "achieved", "worst case", "result"], rows, 5)


def cases_table(problem: Problem, result: MonteCarlo) -> Table:
    rows = [
        [
            name,
            point_text(problem.cases[name], 4),
            next(iter(case.failures), "–"),
            f"{case.runs:,}",
            percent(case.success_rate),
            " to ".join(map(percent, case.interval)) if result.random else "no disturbance",
            number(case.mean_cost),
        ]
        for name, case in result.cases.items()
    ]
    header = ["case", "with", "commonest failure", "flights", "success %", "95 % interval", "cost"]
    return Table(header, rows, 3)


def constraints_table(problem: Problem, rooms: Sequence[Room]) -> Table:
    def shown(room: float) -> str:
        return number(room, ".3g") if math.isfinite(room) else "–"

    rows = [
        [
            f"{room.phase} {problem.label(room.constraint.name)}".strip(),
            _allowed(room.constraint),
            shown(room.least),
            f"{room.flight} {problem.case_of(room.flight)}".strip(),
            shown(room.median),
            f"{room.broken:,} of {room.flights:,}",
        ]
        for room in rooms
    ]
    header = ["constraint", "allowed", "least room", "in flight", "median room", "broken in"]
    return Table(header, rows, 2)


def unseen_table(trial: Trial) -> Table:
    rows = [
        [one.flights, percent(one.law), percent(one.baseline)]
        for one in trial.unseen or trial.loads
    ]
    return Table(["flights with", "this law, %", "classical law, %"], rows)


def comparison_table(study: Study) -> Table:
    sweep, rows = study.sweep, []
    for name, results in study.comparison.items():
        for level, result in enumerate(results):
            interval = (
                " to ".join(map(percent, result.interval)) if result.random else "no disturbance"
            )
            row = [name if level == 0 else "", *([number(sweep.values[level])] if sweep else [])]
            row += [
                percent(result.success_rate),
                interval,
                number(result.mean_cost),
                number(result.mean_end["t"]),
            ]
            start = (sweep.problems[level] if sweep else study.problem).start()
            mass = study.fuel_state
            rows.append(
                row + ([number(start[mass] - result.mean_end[mass], ".5g")] if mass else [])
            )
    header = [
        "steering",
        sweep.parameter if sweep else "",
        "success %",
        "95 % interval",
        "cost",
        "time",
    ]
    return Table([title for title in (*header, _fuel_title(study)) if title], rows)


def problem_table(problem: Problem) -> Table:
    cost = [to_text(problem.final_cost)]
    cost += [f"∫ ({to_text(problem.running_cost)}) dt"] if problem.running_cost else []
    rows = [["cost", " + ".join(cost).removeprefix("0 + ")]]
    for phase in problem.phases:
        for kind, conditions in (("targets", phase.targets), ("constraints", phase.constraints)):
            text = "; ".join(f"{problem.label(c.name)}: {_allowed(c)}" for c in conditions)
            rows += [[f"{phase.name} {kind}".strip(), text]] if text else []
    found: dict[str, list[str]] = {}
    for kind, spread in problem.disturbances.spreads:
        sizes = [f"{100 * spread.relative:g} %"] if spread.relative else []
        sizes += (
            [f"{spread.absolute:g} {problem.units.get(spread.name, '')}".strip()]
            if spread.absolute
            else []
        )
        if sizes:
            text = f"{spread.name} {'σ =' if spread.normal else '±'} {' + '.join(sizes)}"
            every = f", new every {problem.disturbances.period:g}" if "noise" in kind else ""
            found.setdefault(kind.replace("_", " ") + every, []).append(text)
    for name, limit in problem.disturbances.rate_limit.items():
        if math.isfinite(limit):
            found.setdefault("rate limit", []).append(f"{name}: {limit:g}")
    for name, step in problem.disturbances.quantised.items():
        found.setdefault("resolution", []).append(f"{problem.label(name)}: {step:g}")
    for name, values in problem.cases.items():
        found.setdefault("cases", []).append(f"{name}: {point_text(values, 4)}")
    found["SHA-256 of the file"] = [problem_hash(problem)]
    if problem.overrides:
        found["set"] = [f"{name} = {value}" for name, value in problem.overrides.items()]
    return Table([], rows + [[kind, "; ".join(texts)] for kind, texts in found.items()], 2)
