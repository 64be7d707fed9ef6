"""Each command as a map over the two inputs that move it most, with flights drawn on it."""

import math
import textwrap
from typing import Any, NamedTuple

import numpy as np

from psp_control.experiments.analysis.run import Analysis
from psp_control.experiments.figures import plots
from psp_control.experiments.figures.drawing import (
    Axes,
    Figure,
    collections,
    own_style,
    patches,
    patheffects,
)
from psp_control.experiments.figures.plots import BLUE, GREEN, GREY, INK, RED, Series
from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.finiteness import Box
from psp_control.psp.formula.intervals import Interval
from psp_control.psp.formula.memory import opened
from psp_control.psp.formula.nodes import Formula, names, walk
from psp_control.psp.law import Control
from psp_control.simulation.checks.check import point_text
from psp_control.simulation.checks.singularities import deciding_point
from psp_control.simulation.plants.flight import fly, signals_read
from psp_control.simulation.problem.model import Problem

_FLIGHTS = 5  # disturbed ones; more would hide the map
_MOST_POINTS = 500  # of a flight, as drawn
_GRID = 240  # points along each side
# The close-up shows this last share of a flight. A regulator has settled long before its end.
_LAST_SHARE, _LAST_SHARE_OF_REGULATOR = 0.01, 0.6
_SETTLED = 1e-3  # of its envelope; a regulator's input this near to 0 is held at 0
_CLOSE_UP_MARGIN = 0.5  # of the width of what the close-up has to show, on each side


class _Command(NamedTuple):
    control: Control
    formula: Formula
    flights: list[Series]  # of the command's own phase
    singular: list[dict[str, float]]  # the inputs that decide each singularity, the gravest first

    def at(self, values: dict[str, np.ndarray | float]) -> np.ndarray:
        shape = np.broadcast_shapes(*map(np.shape, values.values()))
        return plots.drawable(self.control.limit(evaluate(self.formula, values) + np.zeros(shape)))


@own_style()
def command_map(analysis: Analysis, seed: int) -> Figure | None:
    """A row for each control: the whole envelope, and a close-up of the flights' end."""
    commands = [
        command
        for command in _commands(analysis, seed)
        if set(names(command.formula)) - {"t"}
        and command.flights
        and command.control.name in analysis.demands
    ]
    if not commands:
        return None
    figure, panels = plots.panel_grid(2 * len(commands), height=3.7, columns=2)
    box = analysis.soundness.proof.envelope.box
    along = analysis.soundness.along
    settles = analysis.soundness.hold or (along and not along.course.is_guidance)
    share = _LAST_SHARE_OF_REGULATOR if settles else _LAST_SHARE
    for command, whole, close in zip(commands, panels[::2], panels[1::2], strict=True):
        shown = _telling_inputs(command)
        _draw(whole, analysis, command, shown, box, "the envelope")
        ending = command._replace(flights=[_last(flight, share) for flight in command.flights])
        title = f"the last {100 * share:g} % of the flights"
        _draw(close, analysis, ending, shown, _around(analysis, ending, box), title)
        _mark_tolerances(close, _tolerances(analysis.problem), shown)
    plots.legend_above(figure, *panels)
    return figure


def _commands(analysis: Analysis, seed: int) -> list[_Command]:
    problem, law, commands = analysis.problem, analysis.law, []
    flown = [fly(problem, law)]
    flown += [fly(problem, law, seed, n) for n in range(_FLIGHTS * problem.disturbances.random)]
    for number, (control, formula) in enumerate(
        zip(law.controls, opened(law.formulas), strict=False)
    ):
        phase, flights = number // len(problem.control_names), list[Series]()
        for flight in flown:
            begin, end = [0.0, *flight.phase_times][phase : phase + 2]
            series = {n: plots.drawable(x) for n, x in signals_read(law, flight).items()}
            kept = (begin <= series["t"]) & (series["t"] <= end)
            kept &= np.isfinite(list(series.values())).all(axis=0)
            flights += [{name: values[kept] for name, values in series.items()}] * bool(kept.any())
        parts = {node for _, node in walk(formula)}
        faults = [fault for fault in analysis.soundness.proof.singularities if fault.part in parts]
        singular = [deciding_point(fault.part, fault.witness) for fault in faults]
        commands.append(_Command(control, formula, flights, singular))
    return commands


def _samples(command: _Command, name: str) -> np.ndarray:
    return np.concatenate([flight[name] for flight in command.flights])


def _telling_inputs(command: _Command) -> list[str]:
    """Those of a singularity, and then those that the command misses most if they are held."""
    read = names(command.formula)
    flown: dict[str, np.ndarray | float] = {name: _samples(command, name) for name in read}
    if command.control.wrap:  # a change by several turns is a large one
        command = command._replace(control=Control(command.control.name))
    actual = command.at(flown)

    def rank(name: str) -> tuple[bool, float]:
        change = command.at(flown | {name: float(np.median(flown[name]))}) - actual
        return name in next(iter(command.singular), {}), math.hypot(*np.nan_to_num(change))

    chosen = sorted(read, key=rank, reverse=True)[:2]
    return sorted(chosen, key=list(command.flights[0]).index)


def _last(flight: Series, share: float) -> Series:
    times = flight["t"]
    kept = times >= times[-1] - share * (times[-1] - times[0])
    return {name: values[kept] for name, values in flight.items()}


def _tolerances(problem: Problem) -> Box:
    """Where flights have to end. With several phases that differs from command to command."""
    targets = problem.phases[0].targets if len(problem.phases) == 1 else ()
    return {t.name: (t.low - t.tolerance, t.high + t.tolerance) for t in targets}


def _around(analysis: Analysis, command: _Command, envelope: Box) -> Box:
    """The flights and the targets' tolerances with a margin, but nothing past the envelope."""
    box, tolerances = {}, _tolerances(analysis.problem)
    for name in names(command.formula):
        values = [*_samples(command, name), *filter(np.isfinite, tolerances.get(name, ()))]
        (least, most), low, high = envelope[name], min(values), max(values)
        margin = _CLOSE_UP_MARGIN * (high - low) or 0.01 * (most - least)
        box[name] = max(low - margin, min(least, low)), min(high + margin, max(most, high))
    return box


def _draw(
    axes: Axes, analysis: Analysis, command: _Command, shown: list[str], box: Box, title: str
) -> None:
    """The inputs that are not shown are held at their medians in these flights."""
    problem, control = analysis.problem, command.control
    others = [name for name in names(command.formula) if name not in shown]
    held = {name: _usual(analysis, command, name) for name in others}
    views = [_widened(*box[name]) for name in shown]
    grids = np.meshgrid(*[np.linspace(*view, _GRID) for view in views])
    values = command.at({**held, **dict(zip(shown, grids, strict=True))})
    name = f"{control.name} ({control.unit})" if control.unit else control.name
    if len(shown) == 1:
        axes.plot(grids[0], values, color=BLUE, zorder=4, label="command")
        for flight in command.flights:
            _outline(axes, flight[shown[0]], command.at(dict(flight)))
        axes.set_ylabel(plots.literal(name))
    else:
        _paint(axes, command, shown, values, views)
        axes.set(ylim=views[1], ylabel=plots.label(problem, shown[1]))
    for singular in command.singular:
        if singular and set(singular) <= set(shown):
            _mark_singularity(axes, singular, shown, views)
    axes.set(xlim=views[0], xlabel=plots.label(problem, shown[0]))
    axes.locator_params(nbins=5)
    lines = [f"{name} over {title}", *textwrap.wrap(f"at {point_text(held)}" if held else "", 52)]
    axes.set_title(plots.literal("\n".join(lines)), fontsize=9.5, color=INK)


def _usual(analysis: Analysis, command: _Command, name: str) -> float:
    """The input's median, rounded so that the title can give it exactly."""
    median = float(np.median(_samples(command, name)))
    low, high = analysis.soundness.proof.envelope.box[name]
    settled = analysis.soundness.hold is not None and abs(median) < _SETTLED * (high - low)
    return 0.0 if settled else float(f"{median:.3g}")


def _widened(low: float, high: float) -> tuple[float, float]:
    """A little, so that a flight that ends on the edge stays in view."""
    margin = max(0.02 * (high - low), 1e-9 * abs(high)) or 1.0
    return low - margin, high + margin


def _paint(
    axes: Axes, command: _Command, shown: list[str], values: np.ndarray, views: list[Interval]
) -> None:
    """An angle that wraps gets colours that wrap too. Where it is not finite, hatching shows."""
    control, flown = command.control, [command.at(dict(flight)) for flight in command.flights]
    parts = [part[np.isfinite(part)] for part in (values, np.concatenate(flown))]
    ends = [end for part in parts if len(part) for end in np.percentile(part, [1, 99])] or [0, 1]
    low, high, colours = min(ends), max(ends), "viridis"
    if control.wrap and high - low > (control.high - control.low) / 2:
        low, high, colours = control.low, control.high, "twilight"
    axes.patch.set(hatch="xxx", edgecolor=GREY)
    axes.grid(False)
    image = axes.imshow(
        values, colours, aspect="auto", interpolation="nearest", vmin=low, vmax=high,
        origin="lower", extent=(*views[0], *views[1]),
    )  # fmt: skip
    bar = axes.figure.colorbar(image, ax=axes, pad=0.02)
    bar.ax.tick_params(labelsize=8.5, labelcolor=INK)
    bar.ax.spines[:].set_visible(False)
    # The held inputs change in flight, so each flight shows its own command and not the map's.
    for flight, commands in zip(command.flights, flown, strict=True):
        kept = np.unique(np.linspace(0, len(commands) - 1, _MOST_POINTS).astype(int))
        path = np.column_stack([flight[name][kept] for name in shown])
        _outline(axes, *path.T)
        pieces = list(np.stack([path[:-1], path[1:]], axis=1))
        line = collections.LineCollection(pieces, linewidths=2.2, capstyle="round", zorder=4)
        line.set_color(image.to_rgba(commands[kept[:-1]]).tolist())
        axes.add_collection(line, autolim=False)


def _outline(axes: Axes, x: np.ndarray, y: np.ndarray) -> None:
    """White with a dark edge, which shows on every colour. It lies under all the flights."""
    axes.plot(x, y, color=INK, linewidth=4.8, zorder=2.5)
    axes.plot(x, y, color="white", linewidth=3.8, zorder=3)
    axes.plot(x[-1], y[-1], "o", ms=5, mfc="white", mec=INK, zorder=5, label="end of a flight")
    edge = [patheffects.withStroke(linewidth=4.8, foreground=INK)]
    axes.plot([], [], color="white", linewidth=3.8, path_effects=edge, label="flights")


def _mark_tolerances(axes: Axes, tolerances: Box, shown: list[str]) -> None:
    if not set(shown) & set(tolerances):
        return
    views = [axes.get_xlim(), axes.get_ylim()]
    for j, name in enumerate(shown):
        low, high = np.clip(tolerances.get(name, views[j]), *views[j])
        views[j] = low, high
    (left, right), (bottom, top) = views
    box = patches.Rectangle((left, bottom), right - left, top - bottom, fill=False, zorder=2)
    edge = [patheffects.withStroke(linewidth=2.4, foreground="white")]
    box.set(edgecolor=GREEN, linewidth=1.2, path_effects=edge, label="tolerance")
    axes.add_patch(box)


def _mark_singularity(
    axes: Axes, singular: dict[str, float], shown: list[str], views: list[Interval]
) -> None:
    """A pole is often too narrow for the grid to show."""
    ranges = dict(zip(shown, views, strict=True))
    if not all(ranges[name][0] <= value <= ranges[name][1] for name, value in singular.items()):
        return
    edge = [patheffects.withStroke(linewidth=3.2, foreground="white")]
    style: dict[str, Any] = {
        "color": RED,
        "path_effects": edge,
        "zorder": 4,
        "label": "singularity",
    }
    if len(singular) == 2:
        axes.plot(*[singular[name] for name in shown], "x", markersize=9, mew=2, **style)
    else:
        ((name, value),) = singular.items()
        (axes.axvline if name == shown[0] else axes.axhline)(value, linewidth=1.5, **style)
