"""Bode and Nichols plots of the loop broken at each control, with its margins marked."""

import math
from typing import Any, NamedTuple

import numpy as np

from psp_control.experiments.analysis.soundness import Soundness
from psp_control.experiments.figures import plots
from psp_control.experiments.figures.drawing import Axes, Figure, new_figure, own_style, ticker
from psp_control.experiments.figures.plots import GREY, INK, PALETTE, RED
from psp_control.simulation.analysis.linear import LinearLoop
from psp_control.simulation.analysis.margins import Margins, margins_of, response_of
from psp_control.simulation.checks.along_flight import gain_factor
from psp_control.simulation.checks.check import point_text
from psp_control.simulation.checks.stepped import SteppedEvidence
from psp_control.simulation.problem.model import Problem

_DECIBELS = 40.0  # either way; beyond them a loop's gain decides nothing
_WIDEST = 10 ** (_DECIBELS / 20)
_PHASES = (-375.0, 15.0)  # degrees
_MOST_TIMES = 3  # along a flight


class _Curve(NamedTuple):
    name: str
    loop: LinearLoop
    style: str = "-"


class _Line(NamedTuple):
    name: str
    style: str
    frequencies: np.ndarray
    loops: np.ndarray  # L over (controls, frequencies)
    margins: Margins | None


@own_style()
def frequency_figure(soundness: Soundness) -> Figure | None:
    problem, curves = soundness.problem, _on_the_way(soundness) or _at_rest(soundness)
    if not (curves and (controls := problem.control_names)):
        return None
    margins = [margins_of([c.loop], controls) if c.loop.stable() else None for c in curves]
    lines = [
        _Line(c.name, c.style, *response_of(c.loop), m)
        for c, m in zip(curves, margins, strict=True)
    ]
    return _figure(problem, lines)


@own_style()
def measured_figure(found: SteppedEvidence) -> Figure | None:
    """Each case's nominal loop, and dashed the corner with the least disk margin."""
    lines = []
    for loop in [loop for loop in found.loops if not loop.trouble]:
        name = ", ".join(filter(None, [loop.case, point_text(loop.corner, 3)])) or "measured"
        response = loop.response.frequencies[1:], 1 / loop.response.sensitivity[0, :, 1:] - 1
        lines.append(_Line(name, "--" if loop.corner else "-", *response, found.margins(loop)))
    corners = [line for line in lines if line.style == "--"]
    corners.sort(key=lambda line: min(line.margins.disk_margin.values()) if line.margins else 0.0)
    shown = [line for line in lines if line.style == "-"] + corners[:1]
    return _figure(found.problem, shown) if shown else None


def _figure(problem: Problem, lines: list[_Line]) -> Figure:
    controls = problem.control_names
    figure = new_figure(plots.WIDTH, 4.4 * len(controls) + 0.5, layout="constrained")
    grid = figure.add_gridspec(2 * len(controls), 2)
    for number, control in enumerate(controls):
        gains = plots.styled(figure.add_subplot(grid[2 * number, 0]))
        phases = plots.styled(figure.add_subplot(grid[2 * number + 1, 0], sharex=gains))
        nichols = plots.styled(figure.add_subplot(grid[2 * number : 2 * number + 2, 1]))
        panels = _Panels(gains, phases, nichols)
        for k, line in enumerate(lines):
            colour = PALETTE[k % len(PALETTE)]
            panels.draw(line, colour, line.frequencies, line.loops[number], control, line.margins)
        panels.finish(problem, control, [line.margins for line in lines if line.margins])
    plots.legend_above(figure, *figure.axes)
    return figure


def _at_rest(soundness: Soundness) -> list[_Curve]:
    """Each case, and the corner of the dispersions that comes nearest to instability."""
    cases = {
        n: case for n, case in soundness.cases.items() if case.equilibrium and case.equilibrium.loop
    }
    curves = [
        _Curve(name or "nominal", case.equilibrium.loop)
        for name, case in cases.items()
        if case.equilibrium and case.equilibrium.loop
    ]
    corners = [(n, *case.worst.least("disk_margin")) for n, case in cases.items() if case.worst]
    if corners:
        name, corner, _ = min(corners, key=lambda found: found[1].merit("disk_margin", found[2]))
        nominal = cases[name].loop
        frozen = (
            nominal.at(corner.parameters).at_equilibrium if nominal and corner.parameters else None
        )
        if frozen and frozen.loop:
            curves.append(_Curve(f"worst corner{name and f', in {name}'}", frozen.loop, "--"))
    return curves


def _on_the_way(soundness: Soundness) -> list[_Curve]:
    """In each case the point that comes nearest to instability, and in a lone case two more."""
    curves, flights = [], {n: case.along for n, case in soundness.cases.items() if case.along}
    for name, along in flights.items():
        points = [point for point in along.points if point.loop]
        points.sort(key=lambda point: point.margins.joint_disk_margin if point.margins else -1.0)
        places = np.linspace(0, len(points) - 1, _MOST_TIMES if len(flights) == 1 else 1)
        for place in dict.fromkeys(places.astype(int).tolist()) if points else ():
            title = f"{name and f'{name}, '}t = {points[place].time:.4g}{' (worst)' * (not place)}"
            curves += [_Curve(title, loop) for loop in [points[place].loop] if loop]
    return curves


class _Panels:
    def __init__(self, gains: Axes, phases: Axes, nichols: Axes) -> None:
        self.gains, self.phases, self.nichols = gains, phases, nichols
        self.telling: list[float] = []  # the ends of the frequencies at which a gain is in view

    def draw(
        self,
        curve: _Line,
        colour: str,
        frequencies: np.ndarray,
        response: np.ndarray,
        control: str,
        margins: Margins | None,
    ) -> None:
        kept = np.isfinite(response) & (response != 0)
        if not kept.any():
            return
        frequencies, response = frequencies[kept], response[kept]
        gain, phase = 20 * np.log10(abs(response)), np.degrees(np.unwrap(np.angle(response)))
        # Whole turns are chosen so that the point nearest to instability lies beside -180 degrees.
        phase -= 360 * math.ceil(phase[abs(1 + response).argmin()] / 360)
        # Below a resonance the phase may lie a turn higher, and is drawn a turn lower, after a gap.
        turns = np.ceil((phase - _PHASES[1]) / 360).clip(0)
        phase -= 360 * turns
        broken = np.where(np.diff(turns, append=turns[-1]), np.nan, phase)
        style: dict[str, Any] = {"color": colour, "linestyle": curve.style, "linewidth": 1.4}
        self.gains.plot(frequencies, gain, label=plots.literal(curve.name), **style)
        self.phases.plot(frequencies, broken, **style)
        self.nichols.plot(broken, gain, **style)
        in_view = frequencies[abs(gain) < _DECIBELS]
        if len(in_view):
            self.telling += [max(in_view[0], frequencies[abs(gain).argmin()] / 100), in_view[-1]]
        if margins is None:
            return
        mark: dict[str, Any] = {
            "color": colour,
            "linewidth": 0.9,
            "markersize": 5,
            "markevery": [1],
        }
        if math.isfinite(crossover := margins.crossover[control]):
            lag = float(np.interp(crossover, frequencies, phase))
            self.phases.plot([crossover] * 2, [-180, lag], marker="o", **mark)
            self.nichols.plot([-180, lag], [0, 0], marker="o", **mark)
        for factor in [f for f in margins.gain_margin[control] if 1 / _WIDEST < f < _WIDEST]:
            place, level = abs(1 + factor * response).argmin(), -20 * math.log10(factor)
            self.gains.plot([frequencies[place]] * 2, [0, level], marker="s", **mark)
            self.nichols.plot([phase[place]] * 2, [0, level], marker="s", **mark)

    def finish(self, problem: Problem, control: str, margins: list[Margins]) -> None:
        gains, phases, nichols, decibels = (
            self.gains,
            self.phases,
            self.nichols,
            (-_DECIBELS, _DECIBELS),
        )
        gains.axhline(0, color=GREY, linewidth=0.8)
        phases.axhline(-180, color=GREY, linewidth=0.8)
        nichols.plot(-180, 0, "+", color=INK, markersize=11, mew=1.5)
        gains.set(xscale="log", ylim=decibels, ylabel="gain (dB)")
        gains.tick_params(labelbottom=False)
        if self.telling and min(self.telling) < max(self.telling):
            gains.set_xlim(min(self.telling), max(self.telling))
        unit = f"rad/{problem.time_unit}" if problem.time_unit else "radians in unit time"
        phases.set(ylim=_PHASES, ylabel="phase (°)", xlabel=f"frequency ({unit})")
        nichols.set(xlim=_PHASES, ylim=decibels, xlabel="phase (°)", ylabel="gain (dB)")
        for axis in (phases.yaxis, nichols.xaxis):
            axis.set_major_locator(ticker.MultipleLocator(90))
        phases.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
        plots.set_title(gains, plots.literal(f"broken at {control}"))
        self._mark_the_requirements(problem)
        if margins:
            least = Margins.least(margins)
            factor, phase = gain_factor(*least.gain_margin[control]), least.phase_margin[control]
            figures = [f"{20 * math.log10(factor):.1f} dB"] * math.isfinite(factor)
            figures += [f"{phase:.1f}°"] * math.isfinite(phase)
            title = f"least margins shown: {', '.join(figures) or 'no limit'}"
            plots.set_title(nichols, title)
            for marker, name in (("s", "gain margin"), ("o", "phase margin")):
                nichols.plot([], [], marker, color=GREY, markersize=5, label=name)

    def _mark_the_requirements(self, problem: Problem) -> None:
        """As the two bars that no curve may cross."""
        asked = problem.requirements
        style: dict[str, Any] = {"color": (RED, 0.35), "linewidth": 6, "zorder": 1}
        style |= {"solid_capstyle": "butt", "label": "required"}
        if asked.gain_margin:
            level = 20 * math.log10(asked.gain_margin)
            self.nichols.plot([-180] * 2, [-level, level], **style)
        if asked.phase_margin:
            self.nichols.plot(-180 + asked.phase_margin * np.array([-1, 1]), [0, 0], **style)
