"""The log beside the model."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from psp_control.experiments.figures.drawing import Axes, Figure, new_figure, own_style
from psp_control.experiments.figures.plots import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    RED,
    WIDTH,
    drawable,
    legend_above,
    literal,
    set_title,
    styled,
)
from psp_control.simulation.fitting.assessment import Assessment, Comparison

_MOST_POINTS = 4000  # in a panel; more would merge
_MOST_COLUMNS = 4
_TALL, _LOW = 2.0, 1.0  # inches


@own_style()
def fit_figure(
    found: Assessment, inputs: Sequence[str], outputs: Sequence[str], units: Mapping[str, str]
) -> Figure:
    """A column for each log. Under each output is its residual, and under those the inputs."""
    by_log: dict[tuple[bool, str], list[Comparison]] = {}
    for own in found.comparisons:  # the pieces between a log's gaps share a column
        by_log.setdefault((own.is_test, own.log.source), []).append(own)
    shown = list(by_log.values())
    shown = shown if len(shown) <= _MOST_COLUMNS else [*shown[: _MOST_COLUMNS - 1], shown[-1]]
    heights = [_TALL, _LOW] * len(outputs) + [_LOW] * len(inputs)
    figure = new_figure(WIDTH, sum(heights) + 1.0, layout="constrained")
    grid = figure.subplots(
        len(heights), len(shown), sharex="col", sharey="row", squeeze=False, height_ratios=heights
    )

    def label(name: str) -> str:
        return literal(f"{name} ({units[name]})" if units.get(name) else name)

    for panels, pieces in zip(grid.T, shown, strict=True):
        for piece in pieces:
            _draw(list(map(styled, panels)), piece, found)
        title = "test, not fitted: " * pieces[0].is_test + Path(pieces[0].log.source).name
        set_title(panels[0], literal(title))
        panels[-1].set_xlabel(label("t"))
    titles = [text for name in outputs for text in (label(name), "residual")]
    for axes, title in zip(grid[:, 0], [*titles, *map(label, inputs)], strict=True):
        axes.set_ylabel(title)
    figure.align_ylabels()
    legend_above(figure, *grid[0])
    return figure


def _draw(panels: Sequence[Axes], piece: Comparison, found: Assessment) -> None:
    log, count = piece.log, piece.log.outputs.shape[1]
    rows = slice(None, None, 1 + len(log.times) // _MOST_POINTS)
    times, measured, predicted = log.times[rows], log.outputs[rows], drawable(piece.predicted[rows])
    for j in range(count):
        above, below = panels[2 * j : 2 * j + 2]
        above.plot(times, measured[:, j], ".", color=GREY, markersize=3, label="log")
        above.plot(times, predicted[:, j], color=BLUE, linewidth=1.4, label="model")
        below.axhline(0, color=INK, linewidth=0.6)
        below.plot(times, measured[:, j] - predicted[:, j], ".", color=BLUE, markersize=2)
        for _, held, unseen in (part for part in found.held_out if part[0] is log):
            above.plot(
                held,
                drawable(unseen[:, j]),
                "--",
                color=RED,
                linewidth=1.2,
                label="fitted without that part",
            )
            for axes in (above, below):
                axes.axvspan(
                    held[0], held[-1], color=ORANGE, alpha=0.12, linewidth=0, label="held-out part"
                )
    for axes, values in zip(panels[2 * count :], np.transpose(log.inputs[rows]), strict=True):
        axes.plot(times, values, color=INK, linewidth=1.0, drawstyle="steps-post")
