"""Figures of one optimum, or of several that are drawn over each other."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np

from psp_control.experiments.figures.drawing import (
    Axes,
    Figure,
    SubFigure,
    new_figure,
    own_style,
    ticker,
)
from psp_control.experiments.figures.plots import (
    INK,
    PALETTE,
    WIDTH,
    label,
    legend_above,
    literal,
    set_title,
    shown_names,
    styled,
    time_line,
)
from psp_control.experiments.optimum.run import trajectory_table
from psp_control.simulation.optimum.solution import Optimum
from psp_control.simulation.problem.model import Problem

Cases = Mapping[str, tuple[Problem, Optimum]]  # by the label in the legend
_Tables = Mapping[str, Mapping[str, np.ndarray]]

_PANEL_HEIGHT, _PATH_HEIGHT = 2.2, 5.5  # inches
_STYLES: list[dict[str, Any]] = [
    {"color": c, "linestyle": dashes} for dashes in ("-", "--", ":") for c in PALETTE
]


@own_style()
def optimum_figure(cases: Cases) -> Figure:
    """Controls and states against time, and the view of the path that the file's [plot] names."""
    problem = next(iter(cases.values()))[0]
    tables = {literal(name): trajectory_table(*case) for name, case in cases.items()}
    names = shown_names(problem)
    columns = 2 if len(names) in (2, 4) else 3
    rows = -(-len(names) // columns)
    heights = [_PANEL_HEIGHT * rows + 0.3] + [_PATH_HEIGHT] * bool(problem.plot.path)
    figure = new_figure(WIDTH, sum(heights), layout="constrained")
    parts = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    for place, name in enumerate(names, 1):
        _draw_history(styled(parts[0].add_subplot(rows, columns, place)), problem, tables, name)
    if problem.plot.path:
        _draw_path(parts[1], problem, tables)
    legend_above(figure, parts[0].axes[0])
    return figure


def _draw_history(axes: Axes, problem: Problem, tables: _Tables, name: str) -> None:
    for (title, table), style in zip(tables.items(), cycle(_STYLES)):
        axes.plot(*time_line(problem, table, name), linewidth=1.5, label=title, **style)
    low, high = axes.get_ylim()
    if high - low < 1e-4 * abs(high):  # a constant, whose rounding errors would fill the panel
        axes.set_ylim(*sorted([0.95 * high, 1.05 * high]))
    axes.locator_params(axis="x", nbins=4)  # long times would run into each other
    axes.set_xlabel(label(problem, "t"))
    set_title(axes, label(problem, name))


def _draw_path(part: SubFigure, problem: Problem, tables: _Tables) -> None:
    """A dot marks the start. Axes share one scale unless that would flatten the path."""
    names = problem.plot.path
    axes: Any = part.add_subplot(projection="3d") if len(names) == 3 else styled(part.add_subplot())
    for table, style in zip(tables.values(), cycle(_STYLES)):
        path = [table[name] for name in names]
        axes.plot(*path, linewidth=1.3, marker="o", markevery=[0], **style)
    for letter, name in zip("xyz", names, strict=False):
        axis = getattr(axes, f"{letter}axis")
        axis.set_label_text(label(problem, name), fontsize=9.5, color=INK)
        axis.set_major_locator(ticker.MaxNLocator(4))
        axis.labelpad = 10
    axes.tick_params(labelsize=8.5)
    spans = [max(np.ptp(table[name]) for table in tables.values()) for name in names]
    if len({problem.units.get(name) for name in names}) == 1 and max(spans) < 5 * min(spans):
        axes.set_aspect("equal", adjustable="datalim")
        if len(names) == 3:
            axes.view_init(azim=_facing(np.column_stack(path)))


def _facing(points: np.ndarray) -> float:
    """An azimuth, in degrees, from which a nearly plane path such as an orbit is not edge on."""
    normal = np.linalg.eigh(np.cov(np.nan_to_num(points).T)).eigenvectors[:, 0]
    x, y, _ = normal * np.copysign(1, normal[2])
    return float(np.degrees(np.arctan2(y, x))) + 30
