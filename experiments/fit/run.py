"""`psp fit`: check what was asked, fit, and write the problem file and the figure."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from psp_control.experiments.fit.result import Fit, FitError
from psp_control.experiments.storage.law_file import is_law_file
from psp_control.psp.errors import InputError
from psp_control.psp.storage import require_new, write_new
from psp_control.simulation.problem.loading import Overrides, is_builtin
from psp_control.simulation.problem.model import Problem


def fit(
    *sources: Any,
    time: Any = None,
    period: float | None = None,
    inputs: Any = None,
    outputs: Any = None,
    columns: Mapping[str, str | int] | None = None,
    test: Any = None,
    test_columns: Mapping[str, str | int] | None = None,
    overrides: Overrides | None = None,
    out: str | Path | None = None,
    figure: str | Path | None = None,
) -> Fit:
    """Fit a model to logged tests, and make a problem of it that is ready for `evolve`.

    Parameters
    ----------
    *sources
        One or more logs, after a problem if its equations are to be fitted. A log is a file, a
        data frame, a dictionary of arrays or a 2-D array.
    time, period
        The column of the time, or else the time between two rows. A column is a heading, or a
        number that counts from 1.
    inputs, outputs
        Without equations: a column, a list of them, or a dictionary of them by name. Without any
        source, these and `time` are the arrays themselves.
    columns
        With equations: the column of each control, state or definition that no heading names.
    test, test_columns
        Logs that are scored but not fitted, and their columns where those differ.
    overrides
        Parameters to fix.
    out, figure
        New files for the problem and for a PNG figure, which goes beside `out` by default.

    Returns
    -------
    Fit
        The parameters, their dispersions, the errors, and the `problem`.

    Raises
    ------
    FitError
        If the log does not determine a model that predicts it.

    Examples
    --------
    >>> t = np.arange(100.0)
    >>> found = psp.fit(time=t, inputs=t >= 10, outputs=2 - 2 * np.exp(-(t - 13).clip(0) / 8))
    >>> round(found.parameters["dead_time"], 2)
    3.0
    """
    # Here, since they load SciPy's optimisers and statistics.
    from psp_control.experiments.fit.request import Request
    from psp_control.experiments.fit.with_equations import fit_with_equations
    from psp_control.experiments.fit.without_equations import fit_without_equations

    out, figure = _destinations(out, figure)
    if period is not None and (time is not None or not 0 < period < math.inf):
        raise InputError("--period: give a time above 0 between two rows, in place of --time.")
    problem = sources[0] if sources and _is_problem(sources[0]) else None
    logs = [log for given in sources[problem is not None :] for log in _several(given)]
    if not sources and not _is_column(outputs) and outputs is not None:
        logs, time, inputs, outputs = _from_arrays(time, inputs, outputs)
    if not logs:
        raise InputError("Give a log, as in: psp fit test.csv --time 1 --input 2 --output 3")
    given = _texts(columns or {})
    clock = given.pop("t", None if time is None else str(time))
    request = Request(logs, _several(test), clock, period, _texts(test_columns or {}))
    if problem is None:
        if given or overrides:
            raise InputError("--column and --set are for a problem's equations. Name it first.")
        found = fit_without_equations(request, _named(inputs), _named(outputs))
    else:
        named = [*_named(inputs), *_named(outputs)]
        given |= {name or column: column for name, column in named}
        found = fit_with_equations(request, problem, given, overrides or {}, out)
    result = found.result(out, figure)
    if figure and found.assessment:
        from psp_control.experiments.figures.plots import png_bytes
        from psp_control.experiments.fit.figure import fit_figure

        write_new(
            figure,
            png_bytes(fit_figure(found.assessment, found.inputs, found.outputs, found.units)),
        )
    if result.faults:
        raise FitError(result)
    if out:
        write_new(out, result.text)
    return result


def _destinations(
    out: str | Path | None, figure: str | Path | None
) -> tuple[Path | None, Path | None]:
    """A figure that was not asked for by name takes the first name that is free."""
    if out and (is_law_file(out) or Path(out).suffix.lower() == ".png"):
        raise InputError(f"{out}: a problem file is TOML. End its name in .toml.")
    if figure and Path(figure).suffix.lower() != ".png":
        raise InputError(f"{figure}: the figure is a PNG file. End its name in .png.")
    paths = [Path(path) if path else None for path in (out, figure)]
    for path in filter(None, paths):
        require_new(path)
    if paths[0] and not figure:
        beside, number = paths[0].with_suffix(".png"), 1
        while beside.exists() or beside.is_symlink():
            number += 1
            beside = paths[0].with_name(f"{paths[0].stem}-{number}.png")
        return paths[0], beside
    return paths[0], paths[1]


def _is_problem(source: Any) -> bool:
    if isinstance(source, str | Path):
        return Path(source).suffix.lower() == ".toml" or is_builtin(source)
    return isinstance(source, Problem) or (
        isinstance(source, Mapping) and isinstance(source.get("states"), Mapping)
    )


def _several(given: Any) -> list[Any]:
    """A list of logs, unless it is the rows of one."""
    if isinstance(given, list | tuple) and not any(isinstance(x, list | tuple) for x in given[:1]):
        return list(given)
    return [] if given is None else [given]


def _is_column(given: Any) -> bool:
    return isinstance(given, str | int)


def _texts(columns: Mapping[str, Any]) -> dict[str, str]:
    return {name: str(column) for name, column in columns.items()}


def _named(given: Any) -> list[tuple[str, str]]:
    """Columns, each after its name if it was given one."""
    if isinstance(given, Mapping):
        return list(_texts(given).items())
    listed: Sequence[Any] = [] if given is None else [given] if _is_column(given) else given
    if not all(_is_column(own) or (isinstance(own, tuple) and len(own) == 2) for own in listed):
        raise InputError("Beside a log, inputs and outputs are its headings or column numbers.")
    return [own if isinstance(own, tuple) else ("", str(own)) for own in listed]


def _from_arrays(
    time: Any, inputs: Any, outputs: Any
) -> tuple[list[Any], str | None, list[str], list[str]]:
    def by_name(given: Any, letter: str) -> dict[str, Any]:
        if isinstance(given, Mapping) or hasattr(given, "columns"):
            return {str(name): given[name] for name in getattr(given, "columns", given)}
        table = np.atleast_2d(given if given is not None else np.empty((0, 0)))
        table = table.T if len(table) > table.shape[1] else table
        return {letter + str(k) * (len(table) > 1): own for k, own in enumerate(table, 1)}

    ins, outs = by_name(inputs, "u"), by_name(outputs, "y")
    clock = {} if time is None else {"t": time}
    return [clock | ins | outs], next(iter(clock), None), list(ins), list(outs)
