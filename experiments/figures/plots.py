"""Figures of a flight and of a search."""

from __future__ import annotations

import io
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from psp_control.experiments.figures.drawing import (
    Axes,
    Figure,
    FigureCanvasAgg,
    new_figure,
    own_style,
    ticker,
)
from psp_control.simulation.problem.model import Problem

if TYPE_CHECKING:
    from psp_control.simulation.optimum.solution import Optimum
    from psp_control.simulation.plants.flight import Flight

# Okabe and Ito's colours, which colour-blind readers can tell apart
BLUE, RED, GREEN, ORANGE = "#0072b2", "#d55e00", "#009e73", "#e69f00"
PALETTE = (BLUE, ORANGE, GREEN, "#cc79a7", "#56b4e9", RED)
INK, GREY = "#1f2933", "#7b8794"
WIDTH = 9.6  # inches
DOTS_PER_INCH = 160
OPTIMUM_STYLE: dict[str, Any] = {"color": INK, "linestyle": (0, (4, 3)), "linewidth": 1.1}
_LARGEST = 1e150  # matplotlib overflows when it scales larger numbers

Series = Mapping[str, np.ndarray]


@own_style()
def png_bytes(figure: Figure) -> bytes:
    """Straight from the canvas, since `savefig` would first draw it once more for its layout."""
    figure.set_dpi(DOTS_PER_INCH)
    FigureCanvasAgg(figure).print_png(buffer := io.BytesIO(), metadata={"Software": None})
    return buffer.getvalue()


@own_style()
def flight_figure(problem: Problem, flight: Flight, optimum: Optimum | None = None) -> Figure:
    """The controls and states of a flight against time, over those of the optimum."""
    names = shown_names(problem)
    figure, panels = panel_grid(len(names))
    flown = problem.with_definitions(flight.trajectory, names)
    best = problem.with_definitions(optimum.series, names) if optimum else None
    for name, axes in zip(names, panels, strict=True):
        axes.plot(*time_line(problem, flown, name), color=BLUE, linewidth=1.6, label="law")
        if best:
            axes.plot(*time_line(problem, best, name), **OPTIMUM_STYLE, label="optimum")
        axes.set_xlabel(label(problem, "t"))
        set_title(axes, label(problem, name))
    if best:
        legend_above(figure, panels[0])
    return figure


@own_style()
def convergence_figure(history: Sequence[Mapping[str, Any]]) -> Figure:
    """The best score and the size of its law, against the flights that a search has flown."""
    rows = [row for row in history if row["score"] is not None and abs(row["score"]) < _LARGEST]
    flights = [row["flights"] for row in rows]
    titles = {"score": "best score"}
    if not rows or any(row["size"] for row in rows):  # free parameters alone have no size
        titles["size"] = "size (nodes)"
    figure, (scores, *sizes) = panel_grid(len(titles), height=3.2)
    for axes, (key, title) in zip([scores, *sizes], titles.items(), strict=True):
        values = [row[key] for row in rows]
        axes.plot(flights, values, ".-", drawstyle="steps-post", color=BLUE, markersize=4)
        axes.set(xlabel="flights", ylabel=title)
        axes.xaxis.set_major_formatter(ticker.EngFormatter())
    for axes in sizes:
        axes.yaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    scale_scores(scores, [row["score"] for row in rows])
    return figure


def scale_scores(axes: Axes, scores: Sequence[float]) -> None:
    """Early scores are often huge. Keep them in view, and leave the last gains visible."""
    if not scores:
        return
    best, spread = min(scores), max(scores) - min(scores)
    knee = max(float(np.quantile(scores, 0.25)) - best, 1e-3 * abs(best), 1e-9 * spread)
    if spread <= 30 * knee:
        return
    top = math.asinh(spread / knee)
    axes.set_yscale(
        "function",
        functions=(lambda y: np.arcsinh((y - best) / knee), lambda z: best + knee * np.sinh(z)),
    )
    axes.set_ylim(best - knee * math.sinh(0.04 * top), best + knee * math.sinh(1.04 * top))
    ticks = [best]
    for rise in knee * np.sinh(np.linspace(0, top, 6)[1:]):
        ticks.append(round(best + rise, 1 - math.floor(math.log10(rise))))
    axes.set_yticks(ticks, [f"{tick:.6g}" for tick in ticks])


def panel_grid(count: int, height: float = 2.5, columns: int = 0) -> tuple[Figure, list[Axes]]:
    """A figure of `count` styled panels, each `height` inches high."""
    columns = columns or (2 if count in (2, 4) else min(count, 3))
    rows = math.ceil(count / columns)
    figure = new_figure(WIDTH, height * rows + 0.3, layout="constrained")
    return figure, [styled(figure.add_subplot(rows, columns, i + 1)) for i in range(count)]


def styled(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(color=GREY, labelcolor=INK, labelsize=8.5)
    axes.grid(color="#e4e7eb", linewidth=0.6)
    axes.set_axisbelow(True)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(ticker.ScalarFormatter(useOffset=False))
        axis.label.set(fontsize=9.5, color=INK)
        axis.get_offset_text().set_fontsize(8.5)
    return axes


def set_title(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="right", fontsize=10, color=INK)


def legend_above(figure: Figure, *panels: Axes) -> None:
    """One legend for the labelled lines of these panels."""
    entries = {
        text: handle
        for axes in panels
        for handle, text in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    columns = min(4, max(1, 100 // max(map(len, entries), default=1)))
    figure.legend(
        entries.values(),
        entries,
        loc="outside upper center",
        ncols=columns,
        frameon=False,
        fontsize=9.5,
    )


def literal(text: str) -> str:
    """Users' text for a label, where a pair of dollar signs would start a formula."""
    return text.replace("$", r"\$")


def label(problem: Problem, name: str) -> str:
    return literal(problem.label(name))


def drawable(values: Any) -> np.ndarray:
    """With gaps in place of the values that cannot be drawn."""
    return np.where(np.abs(values) < _LARGEST, values, np.nan)


def shown_names(problem: Problem) -> list[str]:
    """What is drawn against time."""
    return list(dict.fromkeys([*problem.control_names, *problem.state_names, *problem.plot.show]))


def time_line(problem: Problem, series: Series, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Times and values, broken where an angle wraps round, since that is no jump."""
    times, values = series["t"], drawable(series[name])
    for control in problem.phases[0].controls:
        if control.name == name and control.wrap:
            wraps = np.flatnonzero(abs(np.diff(values)) > 0.9 * (control.high - control.low)) + 1
            return np.insert(times, wraps, np.nan), np.insert(values, wraps, np.nan)
    return times, values
