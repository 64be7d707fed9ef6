"""The figures of the main paper."""

from collections.abc import Mapping, Sequence

import numpy as np

from psp_control.experiments.experiment.curves import as_score
from psp_control.experiments.figures import plots
from psp_control.experiments.figures.drawing import Figure, own_style
from psp_control.experiments.montecarlo.run import MonteCarlo
from psp_control.experiments.storage.run_folder import Run
from psp_control.simulation.optimum.solution import Optimum
from psp_control.simulation.plants.flight import Flight
from psp_control.simulation.problem.model import Problem


@own_style()
def convergence(runs: Mapping[str, Run], printed: Mapping[str, Flight]) -> Figure:
    """A panel for each loop. `printed` holds the flight of the paper's law for that loop."""
    figure, panels = plots.panel_grid(len(printed), height=3.4)
    for axes, (loop, flight) in zip(panels, printed.items(), strict=True):
        shown = [flight.score]
        own = [run for run in runs.values() if run.settings.loop == loop]
        for run, colour in zip(own, (plots.ORANGE, plots.BLUE), strict=True):
            seconds = [*(step["seconds"] for step in run.history), run.summary["seconds"]]
            scores = plots.drawable([as_score(s["score"]) for s in run.history + run.history[-1:]])
            name = f"{run.settings.method} method"
            axes.plot(seconds, scores, ".-", drawstyle="steps-post", color=colour, label=name)
            shown += scores[np.isfinite(scores)].tolist()
        axes.axhline(flight.score, **plots.OPTIMUM_STYLE, label="paper's law")
        axes.set(xlabel="seconds", ylabel=f"J, {loop} loop", xlim=(0, None))
        plots.scale_scores(axes, shown)
    plots.legend_above(figure, panels[0])
    return figure


@own_style()
def histories(
    problem: Problem, names: Sequence[str], flights: Mapping[str, Flight], best: Optimum
) -> Figure:
    figure, panels = plots.panel_grid(len(names), height=4.0 if len(names) == 1 else 2.6)
    for axes, name in zip(panels, names, strict=True):
        for (case, flight), colour in zip(flights.items(), plots.PALETTE, strict=False):
            series = flight.trajectory
            axes.plot(series["t"], plots.drawable(series[name]), color=colour, label=case)
        optimal = best.series[name]
        axes.plot(best.times, optimal, **plots.OPTIMUM_STYLE, label="collocation optimum")
        axes.set(xlabel=plots.label(problem, "t"), ylabel=plots.label(problem, name))
    plots.legend_above(figure, panels[0])
    return figure


@own_style()
def noisy_ends(
    problem: Problem, results: Mapping[str, MonteCarlo], printed: Mapping[str, Sequence[float]]
) -> Figure:
    """`printed` holds the paper's t, h, u and v of each case."""
    figure, panels = plots.panel_grid(len(results), height=2.8)
    for axes, (case, result) in zip(panels, results.items(), strict=True):
        ends, (_, h, u, _) = result.sample.end, printed[case]
        axes.plot(ends["u"], ends["h"], ".", color=plots.BLUE, alpha=0.4, label="our flights")
        axes.plot(u, h, "D", color=plots.RED, label="the paper's flight")
        axes.set(xlabel=plots.label(problem, "u"), ylabel=plots.label(problem, "h"))
        plots.set_title(axes, case)
    plots.legend_above(figure, panels[0])
    return figure
