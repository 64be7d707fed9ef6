"""Set a law's flight on a stepped plant beside that on the problem's own equations."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from psp_control.experiments.figures import plots
from psp_control.experiments.figures.drawing import Figure, own_style
from psp_control.experiments.montecarlo.run import MonteCarlo, monte_carlo
from psp_control.psp.formula.nodes import Const
from psp_control.psp.law import Law
from psp_control.simulation.checks.check import Check, percent
from psp_control.simulation.plants.flight import Flight, fly
from psp_control.simulation.problem.model import Problem

TITLE = "Against the model"
_APART = 0.05  # of the range that a signal covers in the model's flight
_ROUNDING = 1e-6  # relative; an observation may be in single precision


class Parting(NamedTuple):
    model: Problem
    flight: Flight  # on the model
    restarted: bool  # whether it began where the plant did, and not at the file's start
    monte_carlo: MonteCarlo | None
    times: dict[str, float]  # when each signal first lies apart, the earliest first
    gaps: dict[str, float]  # the widest of each

    def summary(self) -> dict[str, Any]:
        signal, time = next(iter(self.times.items()), (None, None))
        flown = self.monte_carlo and self.monte_carlo.summary()
        found = {"signal": signal, "time": time, "gaps": self.gaps}
        return found | {"flight": self.flight.summary(), "monte_carlo": flown}


def _series(model: Problem, flight: Flight, names: list[str]) -> dict[str, np.ndarray]:
    return model.with_definitions(flight.trajectory, [n for n in names if n in model.definitions])


def parting_of(
    model: Problem, stepped: Problem, law: Law, flown: Flight, sampled: MonteCarlo | None
) -> Parting:
    start, first = model.start(), {name: values[0] for name, values in flown.trajectory.items()}
    restarted = set(model.state_names) <= set(first) and not all(
        np.isclose(first[name], start[name], _ROUNDING) for name in model.state_names
    )
    moved = model
    if restarted:
        states = [replace(own, initial=Const(float(first[own.name]))) for own in model.states]
        moved = replace(model, states=tuple(states))
    flight, shown = fly(moved, law), plots.shown_names(stepped)
    series, times, gaps = _series(model, flight, shown), {}, {}
    both = flown.trajectory["t"] <= flight.time
    clock = flown.trajectory["t"][both]
    for name in [name for name in shown if name in series and name in flown.trajectory]:
        # Just after each sample, since a control jumps there.
        after = np.searchsorted(series["t"], clock + _ROUNDING * model.period) - 1
        between = np.interp(clock, series["t"], series[name])
        expected = series[name][after] if name in model.control_names else between
        gap = abs(flown.trajectory[name][both] - expected)
        size = np.ptp(series[name]) or abs(series[name]).max() or 1.0
        gaps[name], apart = float(np.fmax.reduce(gap)), ~(gap <= _APART * size)
        if apart.any() and name not in model.control_names:  # which a switch sets apart at once
            times[name] = float(clock[apart.argmax()])
    rates = sampled and monte_carlo(model, law, sampled.runs, sampled.seed)
    times = dict(sorted(times.items(), key=lambda pair: pair[1]))
    return Parting(model, flight, restarted, rates, times, gaps)


def parting_check(parting: Parting, flown: Flight, sampled: MonteCarlo | None) -> Check:
    share = f"{100 * _APART:g} % of"
    text = f"The plant's flight stays within {share} the model's, in every signal that both have."
    for name, time in list(parting.times.items())[:1]:
        text = (
            f"The two flights part at t = {time:.4g}, where {name} first differs by {share} its "
            f"range. It differs by up to {parting.gaps[name]:.3g}."
        )
    text += " The model was started where the plant starts." * parting.restarted
    text += f" It costs {flown.cost:.6g} on the plant, and {parting.flight.cost:.6g} on the model."
    if sampled and (rates := parting.monte_carlo):
        text += (
            f" Under disturbance {percent(sampled.success_rate)} % succeed on the plant, and "
            f"{percent(rates.success_rate)} % on the model."
        )
    return Check(TITLE, "measured", text)


@own_style()
def overlay_figure(problem: Problem, flown: Flight, parting: Parting) -> Figure:
    names = plots.shown_names(problem)
    figure, panels = plots.panel_grid(len(names))
    ours, theirs = (
        problem.with_definitions(flown.trajectory, names),
        _series(parting.model, parting.flight, names),
    )
    for name, axes in zip(names, panels, strict=True):
        axes.plot(*plots.time_line(problem, ours, name), color=plots.BLUE, lw=1.6, label="plant")
        if name in theirs:
            axes.plot(*plots.time_line(problem, theirs, name), **plots.OPTIMUM_STYLE, label="model")
        if name in parting.times:
            axes.axvline(parting.times[name], color=plots.RED, lw=0.9, label="where they part")
        axes.set_xlabel(plots.label(problem, "t"))
        plots.set_title(axes, plots.label(problem, name))
    plots.legend_above(figure, *panels)
    return figure
