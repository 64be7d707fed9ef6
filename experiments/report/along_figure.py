"""The growth of errors, the least stable pole and the margins, against the time of the flight."""

import numpy as np

from psp_control.experiments.analysis.soundness import Soundness
from psp_control.experiments.figures import plots
from psp_control.experiments.figures.drawing import Figure, own_style, ticker
from psp_control.experiments.figures.plots import OPTIMUM_STYLE, PALETTE, RED
from psp_control.simulation.analysis.growth import RESOLVED_GROWTH
from psp_control.simulation.checks.along_flight import least_margins_at

_TITLES = (
    "size of a small first error",
    "growth rate of the least stable pole",
    "gain margin (dB)",
    "phase margin (°)",
)


@own_style()
def along_figure(soundness: Soundness) -> Figure | None:
    """With the cases overlaid."""
    alongs = {
        n: case.along for n, case in soundness.cases.items() if case.along and case.along.points
    }
    if not alongs:
        return None
    with_margins = any(along.margins for along in alongs.values())
    figure, panels = plots.panel_grid(len(_TITLES) if with_margins else 2)
    for number, (name, along) in enumerate(alongs.items()):
        problem, points, colour = along.problem, along.shown_points, PALETTE[number % len(PALETTE)]
        if growth := along.growth:
            own = growth.times <= growth.end
            factors = plots.drawable(np.maximum(growth.factors[own], RESOLVED_GROWTH))
            panels[0].semilogy(growth.times[own], factors, color=colour, label=plots.literal(name))
        times = np.array([point.time for point in points])
        with np.errstate(divide="ignore"):
            rates = np.log([p.spectral_radius for p in points]) / (problem.period or 1.0)
        gains, phases = np.array(list(map(least_margins_at, points))).T
        for axes, values in zip(panels[1:], (rates, 20 * np.log10(gains), phases), strict=False):
            axes.plot(times, plots.drawable(values), ".-", color=colour, markersize=4)
        if (unstable := np.array([not point.stable for point in points])).any():
            marked = np.nan_to_num(plots.drawable(rates[unstable]))
            panels[1].plot(times[unstable], marked, "x", color=RED, label="not stable")
    for axes, title, neutral in zip(panels, _TITLES, (1, 0, 0, 0), strict=False):
        axes.axhline(neutral, **OPTIMUM_STYLE)
        axes.set(xlabel=plots.label(problem, "t"), xlim=panels[0].get_xlim() if growth else None)
        plots.set_title(axes, title)
    panels[0].yaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    panels[0].yaxis.set_minor_formatter(ticker.LogFormatter())
    panels[0].tick_params(which="minor", labelsize=8.5)
    if any(axes.get_legend_handles_labels()[0] for axes in panels):
        plots.legend_above(figure, *panels)
    return figure
