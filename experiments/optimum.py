"""The optimum of a problem given by name, file or object, and its trajectory as a table."""

import csv
import io
from pathlib import Path

import numpy as np

from psp.formula.evaluate import evaluate
from simulation.optimum.solution import Optimum
from simulation.optimum.solve import TIME_LIMIT, solve_optimum
from simulation.problem.loading import Overrides, load_problem, with_overrides
from simulation.problem.model import Problem


def optimum(
    problem: str | Path | Problem,
    method: str = "collocation",
    overrides: Overrides | None = None,
    *,
    use_tolerances: bool = False,
    intervals: int | None = None,
    starts: int | None = None,
    time_limit: float = TIME_LIMIT,
) -> Optimum:
    """The best flight that is physically possible, checked by flying it again.

    `overrides` sets parameters. The other arguments are those of `solve_optimum`.

    >>> round(optimum("lunar-descent", overrides={"start_altitude": 50e3}).time, 2)
    1012.29
    """
    if isinstance(problem, Problem):
        problem = with_overrides(problem, overrides or {})
    else:
        problem = load_problem(problem, overrides)
    return solve_optimum(
        problem,
        method,
        use_tolerances=use_tolerances,
        intervals=intervals,
        starts=starts,
        time_limit=time_limit,
    )


def trajectory_table(problem: Problem, best: Optimum) -> dict[str, np.ndarray]:
    """t, the states, the controls, and the definitions that the file's [plot] names."""
    table = {"t": best.times, **best.states, **best.controls}
    values = {**problem.parameters, **best.parameters, **table}
    for name in (*problem.plot.show, *problem.plot.path):
        if name not in table:
            table[name] = evaluate(problem.definitions[name], values) + np.zeros(len(best.times))
    return table


def trajectory_csv(tables: list[dict[str, np.ndarray]]) -> str:
    """Tables with the same columns, one below the other."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(tables[0])
    for table in tables:
        writer.writerows(np.column_stack(list(table.values())).tolist())
    return text.getvalue()
