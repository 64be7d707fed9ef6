"""The poles of a regulator, and the success rate against the multiple of the disturbances."""

from collections.abc import Callable

import numpy as np

from psp_control.experiments.figures import plots
from psp_control.experiments.figures.drawing import Axes, Figure, own_style, patches, ticker
from psp_control.experiments.figures.plots import BLUE, GREEN, GREY, OPTIMUM_STYLE, RED
from psp_control.simulation.analysis.equilibrium import Equilibrium
from psp_control.simulation.analysis.stress import MULTIPLES, REQUIRED_RATE, Stress
from psp_control.simulation.checks.stability import continuous_poles
from psp_control.simulation.problem.model import Problem

_WIDEST_SPREAD = 20.0  # of the poles' magnitudes, beyond which linear axes hide the slow ones
_MOST_DECADES = 5


@own_style()
def poles_figure(
    problem: Problem, equilibrium: Equilibrium | None, lqr: Equilibrium | None
) -> Figure | None:
    """A quickly sampled loop has all its poles near z = 1, so they are also drawn as log(z)/T."""
    if equilibrium is None or not len(equilibrium.poles):
        return None
    figure, panels = plots.panel_grid(2 if problem.period else 1, height=3.7)
    continuous = continuous_poles(equilibrium, problem.period)
    others = continuous_poles(lqr, problem.period) if lqr else np.empty(0, dtype=complex)
    unstable = continuous.real >= 0
    _half_plane(panels[-1], np.concatenate([continuous, others]))
    _mark_poles(panels[-1], continuous, unstable, others)
    if problem.period:
        sampled = lqr.poles if lqr else others
        _unit_disc(panels[0], problem.period, equilibrium.poles)
        _mark_poles(panels[0], equilibrium.poles, unstable, sampled)
    for axes in panels:
        axes.set(xlabel="real part", ylabel="imaginary part")
    plots.legend_above(figure, *panels)
    return figure


def _mark_poles(axes: Axes, poles: np.ndarray, unstable: np.ndarray, lqr: np.ndarray) -> None:
    if len(lqr):
        axes.plot(lqr.real, lqr.imag, "o", color=GREY, fillstyle="none", label="LQR's pole")
    for chosen, colour, name in ((~unstable, BLUE, "stable"), (unstable, RED, "unstable")):
        if chosen.any():
            x, y = poles[chosen].real, poles[chosen].imag
            axes.plot(x, y, "x", color=colour, markersize=8, mew=2, label=f"{name} pole")


def _unit_disc(axes: Axes, period: float, poles: np.ndarray) -> None:
    disc = patches.Circle((0, 0), 1, facecolor=(GREEN, 0.08), edgecolor=GREEN)
    axes.add_patch(disc)
    reach = 1.1 * abs(poles).max(initial=1.0)
    axes.plot([-reach, reach], [-reach, reach], linestyle="none")
    axes.margins(0)
    axes.set_aspect("equal", adjustable="datalim")
    plots.set_title(axes, f"sampled every {period:g}")


def _half_plane(axes: Axes, poles: np.ndarray) -> None:
    poles = poles[np.isfinite(poles)]
    real_room, real_least = _scale(axes.set_xscale, poles.real, 1.0)
    room, least = _scale(axes.set_yscale, poles.imag, real_least)
    left = -max(real_room * -poles.real.min(initial=0), real_least)
    right = max(real_room * poles.real.max(initial=0), real_least)
    height = max(room * poles.imag.max(initial=0), least)
    axes.set(xlim=(left, right), ylim=(-height, height))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(ticker.FuncFormatter(lambda x, _: f"{x:g}".replace("-", "−")))
    axes.axvspan(left, 0, color=GREEN, alpha=0.08, linewidth=0, label="stable region")
    axes.axvline(0, color=GREEN, linewidth=1)
    stretched = "symlog" in (axes.get_xscale(), axes.get_yscale())
    title = "in continuous time" + ", by decades" * stretched
    plots.set_title(axes, title)


def _scale(set_scale: Callable[..., None], parts: np.ndarray, usual: float) -> tuple[float, float]:
    """Gives the factor by which the axis passes the furthest pole, and its least reach."""
    sizes = abs(parts[parts != 0]) if parts.any() else np.array([usual])
    if sizes.max() <= _WIDEST_SPREAD * sizes.min():
        return 1.15, 0.15 * sizes.max()
    linear = 10 ** np.ceil(np.log10(max(sizes.min(), sizes.max() / 10**_MOST_DECADES)))
    set_scale("symlog", linthresh=linear)
    return 2.0, linear


@own_style()
def stress_figure(stress: Stress) -> Figure | None:
    if stress.limit is None:
        return None
    several = len(stress.alone) > 1
    figure, panels = plots.panel_grid(1 + several, height=max(3.2, 0.24 * len(stress.alone)))
    axes, limit = panels[0], stress.limit.multiple
    rates = 100 * np.array(list(stress.curve.values()))
    axes.plot(list(stress.curve), rates, ".-", color=BLUE)
    axes.axvline(1, **OPTIMUM_STYLE, label="as in the problem file")
    if limit and stress.limit.failure:
        name = f"limit for {100 * REQUIRED_RATE:g} % success: {limit:g}"
        axes.axvline(limit, color=RED, linewidth=1.2, label=name)
    axes.set(xlabel="multiple of all the disturbances", ylabel="success (%)")
    axes.set(xlim=(0, None), ylim=(-4, 104))
    if several:
        _limits_alone(panels[1], stress)
    plots.legend_above(figure, axes)
    return figure


def _limits_alone(axes: Axes, stress: Stress) -> None:
    left = MULTIPLES[0] / 1.5
    for row, (key, (multiple, failure)) in enumerate(stress.alone.items()):
        end = max(multiple, MULTIPLES[0])
        axes.barh(row, end - left, 0.55, left, color=RED if key == stress.first else BLUE)
        text = f"{'' if multiple else 'under '}{'' if failure else 'over '}{end:g}"
        axes.annotate(text, (end, row), (4, 0), textcoords="offset points", va="center", size=8.5)
    axes.axvline(1, **OPTIMUM_STYLE)
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axes.set_yticks(range(len(stress.alone)), list(map(plots.literal, stress.alone)))
    axes.set(xlim=(left, 4 * MULTIPLES[-1]), ylim=(len(stress.alone) - 0.4, -0.6))
    axes.set_xlabel("largest multiple of each one alone")
    axes.grid(False, axis="y")
