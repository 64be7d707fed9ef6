"""The band of the Monte Carlo's flights over time, with the limits that they have to keep."""

import math
from typing import Any

import numpy as np

from psp_control.experiments.figures import plots
from psp_control.experiments.figures.drawing import Axes, Figure, own_style
from psp_control.experiments.figures.plots import BLUE, GREEN, RED
from psp_control.experiments.report.on_the_way import Band
from psp_control.simulation.problem.model import Condition, Problem

_FURTHEST = 3.0  # widths of the middle band; a few crashes, or a distant limit, must not dwarf it


@own_style()
def band_figure(problem: Problem, band: Band | None) -> Figure | None:
    if band is None:
        return None
    figure, panels = plots.panel_grid(len(band.percentiles))
    constraints = [c for phase in problem.phases for c in phase.constraints]
    for axes, (name, rows) in zip(panels, band.percentiles.items(), strict=True):
        least, low, median, high, most = plots.drawable(rows)
        shade: dict[str, Any] = {"color": BLUE, "linewidth": 0}
        axes.fill_between(band.times, least, most, alpha=0.15, label="all flights", **shade)
        axes.fill_between(band.times, low, high, alpha=0.35, label="middle 90 %", **shade)
        axes.plot(band.times, median, color=BLUE, linewidth=1.3, label="median")
        for constraint in [c for c in constraints if c.name == name]:
            span = max(constraint.after, 0.0), min(constraint.before, band.times[-1])
            for limit in _limits(constraint):
                axes.plot(span, [limit] * 2, color=RED, linewidth=1.3, label="limit")
        for target in [c for c in problem.phases[-1].targets if c.name == name]:
            limits = _limits(target)
            ends = [band.times[-1]] * len(limits)
            axes.plot(ends, limits, "_-", color=GREEN, markersize=9, mew=1.5, label="target")
        _keep_in_view(axes, np.concatenate([low, high]))
        axes.set_xlabel(plots.label(problem, "t"))
        plots.set_title(axes, plots.label(problem, name))
    plots.legend_above(figure, *panels)
    return figure


def _limits(condition: Condition) -> list[float]:
    ends = condition.low - condition.tolerance, condition.high + condition.tolerance
    return list(filter(math.isfinite, ends))


def _keep_in_view(axes: Axes, middle: np.ndarray) -> None:
    middle, (bottom, top) = middle[np.isfinite(middle)], axes.get_ylim()
    if len(middle) and (reach := _FURTHEST * np.ptp(middle)):
        axes.set_ylim(max(bottom, middle.min() - reach), min(top, middle.max() + reach))
