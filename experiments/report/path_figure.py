"""The flight in space: a lander's descent with its thrust, or the path that the file names."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid

from psp_control.experiments.figures import plots
from psp_control.experiments.figures.drawing import Figure, own_style
from psp_control.experiments.figures.plots import BLUE, INK, OPTIMUM_STYLE, RED, Series
from psp_control.psp.errors import InputError
from psp_control.simulation.baseline.vehicle import Lander, find_lander
from psp_control.simulation.optimum.solution import Optimum
from psp_control.simulation.plants.flight import Flight
from psp_control.simulation.problem.model import Problem

_ARROWS = 25


def path_figure(problem: Problem, flight: Flight, optimum: Optimum | None) -> Figure | None:
    """None if the problem has no path to draw."""
    best = optimum.series if optimum else None
    if problem.plot.path:
        return _named_path(problem, flight.trajectory, best)
    try:
        lander = find_lander(replace(problem, phases=problem.phases[-1:]))
    except InputError:
        return None
    return _descent(problem, lander, flight.trajectory, best)


@own_style()
def _descent(problem: Problem, lander: Lander, flown: Series, best: Series | None) -> Figure:
    (height, across, _), vehicle = lander

    def track(series: Series) -> tuple[np.ndarray, np.ndarray]:
        h, u = plots.drawable(series[height]), plots.drawable(series[across])
        over_ground = u / (1 + vehicle.curvature * (h - vehicle.ground))
        return cumulative_trapezoid(over_ground, series["t"], initial=0), h

    figure, (axes,) = plots.panel_grid(1, height=3.8)
    (x, h), times = track(flown), flown["t"]
    axes.plot(x, h, color=BLUE, linewidth=1.8, label="law")
    if best:
        axes.plot(*track(best), **OPTIMUM_STYLE, label="optimum")
    at = np.searchsorted(times, np.linspace(times[0], times[-1], _ARROWS)).clip(max=len(times) - 1)
    angles = vehicle.zero_angle + vehicle.handedness * flown[problem.control_names[0]][at]
    axes.quiver(
        x[at], h[at], np.cos(angles), np.sin(angles),
        color=RED, units="inches", scale=2.6, width=0.018, zorder=3,
    )  # fmt: skip
    axes.plot([], [], color=RED, marker="<", markersize=4, label="thrust, at its true angle")
    axes.axhline(vehicle.ground, color=INK, linewidth=1)
    axes.margins(x=0.06, y=0.12)
    unit = problem.units.get(height)
    axes.set_xlabel(plots.literal("distance over the ground" + (f" ({unit})" if unit else "")))
    axes.set_ylabel(plots.label(problem, height))
    plots.legend_above(figure, axes)
    return figure


@own_style()
def _named_path(problem: Problem, flown: Series, best: Series | None) -> Figure:
    """Three axes are drawn as three plane views, which can be read off, unlike a perspective."""
    names = problem.plot.path
    views = [(names[0], names[1])]
    views += [(name, names[2]) for name in names[:2]] if len(names) == 3 else []
    figure, panels = plots.panel_grid(len(views), height=3.4)
    styles: list[tuple[Series | None, dict[str, Any]]] = [
        (flown, {"color": BLUE, "label": "law"}),
        (best, OPTIMUM_STYLE | {"label": "optimum"}),
    ]
    for axes, view in zip(panels, views, strict=True):
        for series, style in styles:
            if series:
                values = problem.with_definitions(series, view)
                x, y = (plots.drawable(values[name]) for name in view)
                axes.plot(x, y, marker="o", markevery=[-1], markersize=4, **style)
        axes.set(xlabel=plots.label(problem, view[0]), ylabel=plots.label(problem, view[1]))
        axes.locator_params(nbins=4 if len(views) > 1 else 8)
    plots.legend_above(figure, panels[0])
    return figure
