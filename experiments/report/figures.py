"""The report's figures of many flights, and of a search's front."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from psp_control.experiments.figures import plots
from psp_control.experiments.figures.drawing import Axes, Figure, own_style, patches, ticker
from psp_control.experiments.figures.plots import BLUE, GREEN, OPTIMUM_STYLE, PALETTE, RED
from psp_control.experiments.montecarlo.run import MonteCarlo
from psp_control.experiments.report.study import Study
from psp_control.experiments.storage.run_folder import Run
from psp_control.psp.law import Law
from psp_control.simulation.problem.model import Condition, Problem

MOST_POINTS = 10_000


@own_style()
def scatter_figure(problem: Problem, result: MonteCarlo, best: Sequence[float] = ()) -> Figure:
    """Where the flights end, for each pair of targets, and their costs beside the `best`."""
    sample = result.sample
    success, targets = sample.failure[:MOST_POINTS] == "", problem.phases[-1].targets
    groups = [targets[i : i + 2] for i in range(0, len(targets), 2)]
    figure, panels = plots.panel_grid(len(groups) + 1, height=3.5)
    for axes, group in zip(panels, groups, strict=False):
        values = [plots.drawable(sample.end[target.name][:MOST_POINTS]) for target in group]
        views = list(map(_view, group, values))
        if len(group) == 2:
            _scatter(axes, problem, group, values, views, success)
        else:
            _histogram(axes, values[0], views[0], success, plots.label(problem, group[0].name))
            axes.axvspan(*_allowed(group[0], views[0]), color=GREEN, alpha=0.12, label="tolerance")
        seen = np.all(
            [(low <= x) & (x <= high) for x, (low, high) in zip(values, views, strict=True)], axis=0
        )
        if not seen.all():
            axes.set_title(f"{(~seen).sum():,} of {len(seen):,} out of view", fontsize=9, color=RED)
    costs = plots.drawable(sample.cost[:MOST_POINTS])
    _histogram(panels[-1], costs, _span([*costs[np.isfinite(costs)], *best]), success, "cost")
    for cost in best:
        panels[-1].axvline(cost, **OPTIMUM_STYLE, label="undisturbed optimum")
    plots.legend_above(figure, panels[-1], panels[0])
    return figure


def _span(values: Sequence[float]) -> tuple[float, float]:
    low, high = min(values, default=0.0), max(values, default=0.0)
    margin = max(0.08 * (high - low), 1e-6 * abs(high)) or 1.0
    return low - margin, high + margin


def _view(target: Condition, values: np.ndarray) -> tuple[float, float]:
    """The tolerances and the bulk of the flights; a few crashes must not dwarf the box."""
    finite, edges = values[np.isfinite(values)], _allowed(target, (-math.inf, math.inf))
    low, high = _span(
        [*filter(math.isfinite, edges), *(np.percentile(finite, [5, 95]) if len(finite) else [])]
    )
    reach = high - low
    return _span([low, high, *finite[(low - reach < finite) & (finite < high + reach)]])


def _allowed(target: Condition, view: tuple[float, float]) -> tuple[float, float]:
    return max(target.low - target.tolerance, view[0]), min(target.high + target.tolerance, view[1])


def _scatter(
    axes: Axes,
    problem: Problem,
    targets: Sequence[Condition],
    values: list[np.ndarray],
    views: list[tuple[float, float]],
    success: np.ndarray,
) -> None:
    (left, right), (bottom, top) = map(_allowed, targets, views)
    box = patches.Rectangle((left, bottom), right - left, top - bottom, label="tolerance", zorder=3)
    box.set(facecolor=(GREEN, 0.08), edgecolor=GREEN, linewidth=1.3)
    axes.add_patch(box)
    for chosen, colour in ((success, BLUE), (~success, RED)):
        size, alpha = (5, 0.3) if chosen.sum() > 300 else (14, 0.9)
        axes.scatter(values[0][chosen], values[1][chosen], size, colour, alpha=alpha, linewidths=0)
    axes.set(xlim=views[0], xlabel=plots.label(problem, targets[0].name))
    axes.set(ylim=views[1], ylabel=plots.label(problem, targets[1].name))


def _histogram(
    axes: Axes, values: np.ndarray, view: tuple[float, float], success: np.ndarray, title: str
) -> None:
    edges, below = np.linspace(*view, 51), np.zeros(50)
    for chosen, colour, name in ((success, BLUE, "succeeds"), (~success, RED, "fails")):
        above = below + np.histogram(values[chosen & np.isfinite(values)], edges)[0]
        axes.stairs(above, edges, baseline=below, fill=True, color=colour, linewidth=0, label=name)
        below = above
    axes.set(xlim=view, xlabel=title, ylabel="flights")
    axes.locator_params(axis="x", nbins=5)


@own_style()
def comparison_figure(study: Study) -> Figure:
    """Success and cost of every law and reference, over the sweep."""
    assert study.sweep is not None
    figure, (rates, costs) = plots.panel_grid(2, height=3.3)
    levels = study.sweep.values
    for number, (name, results) in enumerate(study.comparison.items()):
        # Hollow markers of several shapes, since the lines often lie on top of each other.
        colour, marker = PALETTE[number % len(PALETTE)], "osD^v"[number % 5]
        style: dict[str, Any] = {"color": colour, "marker": marker, "fillstyle": "none"}
        rate = np.array([100 * result.success_rate for result in results])
        errors = abs(100 * np.array([result.interval for result in results]).T - rate)
        rates.errorbar(levels, rate, errors, label=plots.literal(name), **style)
        costs.plot(levels, plots.drawable([result.mean_cost for result in results]), **style)
    rates.set(ylim=(-4, 104), ylabel="success (%)")
    costs.set(xlim=rates.get_xlim(), ylabel="mean cost of successful flights")
    for axes in (rates, costs):
        axes.set(xlabel=plots.label(study.problem, study.sweep.parameter), xticks=levels)
    plots.legend_above(figure, rates)
    return figure


@own_style()
def front_figure(run: Run, chosen: Law) -> Figure:
    """The best score at each size."""
    figure, (axes,) = plots.panel_grid(1, height=3.0)
    front = sorted((e.law.size, e.score) for e in run.front if np.isfinite(plots.drawable(e.score)))
    sizes, scores = np.reshape(front, (-1, 2)).T
    axes.plot(sizes, scores, "o-", drawstyle="steps-post", color=BLUE, label="best law of its size")
    own = sizes == chosen.size
    axes.plot(
        sizes[own], scores[own], "o", color=RED, markersize=12, fillstyle="none", label="this law"
    )
    axes.set(xlabel="size (nodes)", ylabel="score")
    axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    plots.scale_scores(axes, scores.tolist())
    plots.legend_above(figure, axes)
    return figure
