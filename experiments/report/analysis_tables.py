"""The tables of an analysis, for the page and for `psp analyze`."""

import math

import numpy as np

from psp_control.experiments.analysis.run import Analysis
from psp_control.experiments.analysis.soundness import Soundness
from psp_control.experiments.report.cells import Table, number
from psp_control.simulation.analysis.envelope import Envelope
from psp_control.simulation.analysis.equilibrium import Equilibrium
from psp_control.simulation.analysis.loop import Loop
from psp_control.simulation.analysis.margins import Margins
from psp_control.simulation.analysis.stress import MULTIPLES, REQUIRED_RATE, can_fail
from psp_control.simulation.checks.along_flight import least_margins_at
from psp_control.simulation.checks.check import percent
from psp_control.simulation.checks.stability import continuous_poles, pole_text
from psp_control.simulation.problem.model import Problem

_MOST_POLES = 12  # rows; an exact delay brings a pole for each sample of it
_SOME_POINTS = 6
_ROUNDING = 1e-9  # of the largest value at rest; what is smaller is the solver's residue


def envelope_table(problem: Problem, envelope: Envelope) -> Table:
    rows = [
        [problem.label(name), _range(*envelope.reached[name]), _range(*ends)]
        for name, ends in envelope.box.items()
    ]
    return Table(["input", "flights and tolerances reach", "envelope"], rows)


def _range(low: float, high: float) -> str:
    return f"{number(low + 0.0, '.5g')} to {number(high + 0.0, '.5g')}"


def equilibrium_table(problem: Problem, equilibrium: Equilibrium | None) -> Table:
    if equilibrium is None:
        return Table([], [])
    names = [*problem.state_names, *problem.control_names]
    values = dict(zip(names, [*equilibrium.state, *equilibrium.controls], strict=True))
    start = problem.start()
    least = _ROUNDING * max(
        abs(value) + abs(start.get(name, 0.0)) for name, value in values.items()
    )

    def shown(value: float | None) -> str:
        return "" if value is None else number(value if abs(value) > least else 0.0, ".5g")

    rows = [
        [problem.label(name), shown(values.get(name)), shown(equilibrium.offset.get(name))]
        for name in {**values, **equilibrium.offset}
        if name not in equilibrium.drifting or name in equilibrium.offset
    ]
    columns = 3 if equilibrium.offset else 2
    return Table(["at rest", "value", "off its target by"][:columns], [r[:columns] for r in rows])


def poles_table(problem: Problem, equilibrium: Equilibrium | None) -> Table:
    """The slowest. A pair of poles takes one row."""
    header = ["pole, sampled", "magnitude"] if problem.period else []
    header += ["pole, in continuous time", "damping ratio"]
    rows = []
    pairs = (
        zip(equilibrium.poles, continuous_poles(equilibrium, problem.period), strict=True)
        if equilibrium
        else ()
    )
    for pole, continuous in pairs:
        if pole.imag >= 0:
            damping = -continuous.real / abs(continuous) if 0 < abs(continuous) < math.inf else None
            row = [pole_text(pole, 5), f"{abs(pole):.6g}"] if problem.period else []
            row += [pole_text(continuous, 4), number(damping, ".2f")]
            rows.append([cell.replace("-", "−") for cell in row])
    return Table(header, rows[:_MOST_POLES])


def margins_table(soundness: Soundness, others: dict[str, Margins | None]) -> Table:
    """Of the law in each case, and at the worst of its dispersions. Then those of other laws."""
    named: dict[str, Margins | None] = {}
    for name, worst in soundness.worsts.items():
        named[name or "this law"] = worst.tried[0].margins
        if len(worst.tried) > 1:
            named[f"{name or 'this law'}, dispersed"] = worst.margins
    rows = [
        [
            name,
            control,
            *map(_margin, gains),
            _margin(margins.phase_margin[control]),
            number(margins.crossover[control], ".3g"),
            *[number(x[control], ".3g") if x[control] < math.inf else "no limit" for x in further],
        ]
        for name, margins in (named | others).items()
        if margins
        for further in [
            (margins.delay_margin, margins.disk_margin, margins.sensitivity_peak, margins.bandwidth)
        ]
        for control, gains in margins.gain_margin.items()
    ]
    header = ["margins of", "control", "least gain", "most gain", "phase (°)", "at frequency"]
    return Table([*header, "further delay", "disk", "sensitivity peak", "bandwidth"], rows, 2)


def along_table(along: Loop | None) -> Table:
    """A few of the points, with the least stable one and those of the least margins."""
    if along is None or along.worst is None:
        return Table([], [])
    problem, points = along.problem, along.shown_points

    shown = [*points[:: math.ceil(len(points) / _SOME_POINTS)], points[-1], along.worst]
    shown += [points[k] for k in np.argmin(list(map(least_margins_at, points)), axis=0)]
    rows = [
        [
            number(time, ".4g"),
            pole_text(complex(point.loop.poles[0]), 5).replace("-", "−") if point.loop else "none",
            "stable" if point.stable else "not stable",
            *(map(_margin, least_margins_at(point)) if point.margins else "––"),
        ]
        for time, point in sorted({point.time: point for point in shown}.items())
    ]
    pole = f"least stable pole, {'sampled' if problem.period else 'in continuous time'}"
    return Table([problem.label("t"), pole, "", "gain margin", "phase margin (°)"], rows)


def _margin(value: float) -> str:
    return number(value, ".3g") if 0 < value < math.inf else "no limit"


def actuators_table(analysis: Analysis) -> Table:
    """Without the columns that apply to no control."""
    rows = [
        [
            f"{control.name} ({control.unit})" if control.unit else control.name,
            number(demand.peak_rate, ".4g"),
            number(demand.time_at_bound and 100 * demand.time_at_bound, ".1f"),
            number(demand.time_at_rate_limit and 100 * demand.time_at_rate_limit, ".1f"),
            number(100 * demand.sweep if demand.switches is None else None, ".1f"),
            number(demand.sweep_time if demand.switches is None else None, ".5g"),
            number(demand.switches, "d"),
        ]
        for control in analysis.law.controls
        if (demand := analysis.demands.get(control.name))
    ]
    header = ["control", "peak rate", "% of time at a bound", "% of time on its rate limit"]
    header += ["% swept in two samples", "at t", "most switches"]
    kept = [k for k in range(len(header)) if any(row[k] != number(None) for row in rows)]
    return Table([header[k] for k in kept], [[row[k] for k in kept] for row in rows])


def limits_table(analysis: Analysis) -> Table:
    stress = analysis.found_stress
    together = {"all together": stress.limit} if stress.limit and len(stress.alone) > 1 else {}
    rows = [
        [key, failure, f"{multiple:g}" if multiple else f"under {MULTIPLES[0]:g}"]
        if failure
        else [key, "–", f"over {multiple:g}"]
        for key, (multiple, failure) in (together | stress.alone).items()
    ]
    title = f"largest multiple at {100 * REQUIRED_RATE:g} % success"
    return Table(["disturbance", "how it then fails", title], rows, 2)


def far_table(analysis: Analysis) -> Table:
    """Without a target to miss, only the cost tells anything."""
    header = ["flights with", "commonest failure", "success %", "mean cost"]
    rows = [
        [
            f"{number(far.factor)} times the {far.moved}",
            far.failure or "–",
            percent(far.success_rate),
            number(far.mean_cost, ".4g"),
        ]
        for far in analysis.found_stress.far or ()
    ]
    if can_fail(analysis.problem):
        return Table(header, rows, 2)
    return Table(header[::3], [row[::3] for row in rows])
