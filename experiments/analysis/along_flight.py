"""The checks of a loop that does not rest: its stability and its margins along its flight."""

import math
from dataclasses import asdict
from typing import Any

from psp_control.experiments.analysis.checks import Check, listed
from psp_control.experiments.analysis.margins import MARGINS
from psp_control.experiments.analysis.stability import pole_text
from psp_control.simulation.analysis.specification import CUSTOMARY
from psp_control.simulation.tracking.along import AlongFlight, Frozen
from psp_control.simulation.tracking.track import Growth

ALONG = "Along the flight"
LEAST_GAIN_MARGIN, _LEAST_PHASE_MARGIN = CUSTOMARY["gain_margin"], CUSTOMARY["phase_margin"]
_BRIEF = 1 / 8  # of the points: a loop may pass through an instability, as a car through a stop
RESOLVED_GROWTH = 1e-6  # the least growth that flights from beside the start can tell from 0
_CAVEAT = "A frozen loop tells the truth only where the flight changes slowly beside its poles."


def along_summary(along: AlongFlight) -> dict[str, Any]:
    growth, worst, margins = along.growth, along.worst, along.margins
    return {
        "judged": along.judged,
        "stable": stability_check(along, judged=True).status == "pass",
        "growth": growth
        and dict(zip(("final", "peak", "peak_time"), (growth.final, *growth.peak), strict=True)),
        "worst": worst and _point_summary(worst),
        "margins": margins and asdict(margins),
        "points": list(map(_point_summary, along.points)),
    }


def _point_summary(point: Frozen) -> dict[str, Any]:
    poles = point.loop.poles.astype(complex).tolist()[:12] if point.loop else []
    return {
        "time": point.time,
        "stable": point.stable,
        "spectral_radius": float(point.spectral_radius),
        "poles": [[pole.real, pole.imag] for pole in poles],
        **(asdict(point.margins) if point.margins else {}),
    }


def along_checks(along: AlongFlight) -> list[Check]:
    """Of stability, and of the margins."""
    return [stability_check(along, along.judged), margins_check(along)]


def stability_check(along: AlongFlight, judged: bool) -> Check:
    growth, points, unstable = along.growth, along.points, along.unstable
    if not points or growth is None:
        text = "The flight is too short, or not finite, so its stability is not known."
        if not judged:
            return Check(ALONG, "not tested", text)
        return Check(ALONG, "caution", text, "its stability is not known")
    text = f"{_poles_sentence(along)} {_growth_sentence(growth)}"
    if not judged:
        text += " This is not judged, since the gains of guidance grow towards its end."
        return Check(ALONG, "measured", text)
    known = [point for point in unstable if point.loop is None or point.loop.known]
    if len(known) > _BRIEF * len(points) or (known and known[-1] is points[-1]):
        return Check(ALONG, "fail", text, "its loop is not stable along the flight")
    if growth.grows:
        return Check(ALONG, "fail", text, "its errors grow along the flight")
    if along.strays:
        text += " But the flight ends far from its reference, and is still moving away."
        return Check(ALONG, "caution", text, "its flight leaves the reference")
    if unstable:
        fault = f"its loop is not shown to be stable at t = {unstable[0].time:.4g}"
        return Check(ALONG, "caution", f"{text} {_CAVEAT}", fault)
    return Check(ALONG, "pass", text)


def _poles_sentence(along: AlongFlight) -> str:
    points, unstable, worst = along.points, along.unstable, along.worst
    assert worst is not None
    span = f"{len(points)} points from t = {points[0].time:.4g} to {points[-1].time:.4g}"
    text = f"Not stable at {len(unstable)} of {span}." if unstable else f"Stable at all {span}."
    if worst.loop is None:
        cause = "its command jumps" if worst.sides.jumps else "it has no slopes"
        return f"{text} At t = {worst.time:.4g} the loop has no poles, since {cause}."
    plane = "" if along.course.problem.period else " in continuous time"
    pole = pole_text(complex(worst.loop.poles[0]), 5)
    return f"{text} The least stable pole is at {pole}{plane}, at t = {worst.time:.4g}."


def _growth_sentence(growth: Growth) -> str:
    (peak, time), final = growth.peak, growth.final
    end = f"{final:.3g}" if final >= RESOLVED_GROWTH else f"under {RESOLVED_GROWTH:g}"
    text = f"A small first error ends at {end} times its size"
    rises = peak > 1.05 * max(final, 1.0)
    return f"{text}, after a peak of {peak:.3g} at t = {time:.4g}." if rises else f"{text}."


def margins_check(along: AlongFlight) -> Check:
    stable = [(point.time, point.margins) for point in along.points if point.margins]
    if not stable:
        return Check(MARGINS, "not tested", "Only a stable loop has margins.")
    sentences, faults = [], []
    for name in along.course.problem.control_names:
        gain, gain_time = min((gain_factor(*m.gain_margin[name]), time) for time, m in stable)
        phase, phase_time = min((m.phase_margin[name], time) for time, m in stable)
        gains = f"a gain margin of {gain:.3g} (at t = {gain_time:.4g})"
        phases = f"a phase margin of {phase:.3g}° (at t = {phase_time:.4g})"
        sentences.append(
            f"{name}: {gains if gain < math.inf else 'no limit on its gain'}, "
            f"and {phases if phase < math.inf else 'none on its phase'}."
        )
        if gain < LEAST_GAIN_MARGIN:
            faults.append(f"the gain margin of {name} is under {LEAST_GAIN_MARGIN:g}")
        if phase < _LEAST_PHASE_MARGIN:
            faults.append(f"the phase margin of {name} is under {_LEAST_PHASE_MARGIN:g}°")
    text = f"The least at the stable points. {' '.join(sentences)}"
    if not along.judged:
        return Check(MARGINS, "measured", text)
    return Check(MARGINS, "caution" if faults else "pass", text, listed(faults))


def gain_factor(low: float, high: float) -> float:
    """By which a gain may be both multiplied and divided."""
    return min(1 / low if low else math.inf, high)


def least_margins_at(point: Frozen) -> tuple[float, float]:
    """The gain margin and the phase margin, of any control. Infinite if it has none."""
    if point.margins is None:
        return math.inf, math.inf
    gains = [gain_factor(*pair) for pair in point.margins.gain_margin.values()]
    return min(gains), min(point.margins.phase_margin.values())
