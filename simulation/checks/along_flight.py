"""The checks of a loop that varies: its stability and its margins along its flight."""

import math
from dataclasses import asdict
from typing import Any

from psp_control.simulation.analysis.growth import Growth
from psp_control.simulation.analysis.loop import Frozen, Loop, Stability
from psp_control.simulation.checks.check import Check
from psp_control.simulation.checks.margins import MARGINS
from psp_control.simulation.checks.stability import (
    UNSTABLE_PRICE,
    factor_text,
    flights_sentence,
    pole_text,
)

ALONG = "Along the flight"


def along_summary(along: Loop) -> dict[str, Any]:
    growth, worst, margins = along.growth, along.worst, along.margins
    return {
        "judged": not along.course.is_guidance,
        "stable": stability_check(along, judged=True).status == "pass",
        "growth": growth
        and dict(zip(("final", "peak", "peak_time"), (growth.final, *growth.peak), strict=True)),
        "period": along.period,
        "multiplier": along.multiplier,
        "worst": worst and _point_summary(worst),
        "margins": margins and asdict(margins),
        "points": list(map(_point_summary, along.shown_points)),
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


def stability_check(loop: Loop, judged: bool, briefly: bool = False) -> Check:
    """`briefly` leaves out the figures that the verdict does not need."""
    points, stability = loop.points, loop.stability
    if not points or stability == Stability.UNKNOWN:
        text = (
            "Its stability is not known: the flight is too short, or has no workable linear model."
        )
        if not judged:
            return Check(ALONG, "not tested", text)
        return Check(ALONG, "caution", text, "its stability is not known", UNSTABLE_PRICE, True)
    text = "" if briefly else " ".join(_sentences(loop))
    if not judged:
        text += " This is not judged, since the gains of guidance grow towards its end."
        return Check(ALONG, "measured", text)
    if stability == Stability.UNSTABLE:
        frozen = not all(point.stable for point in points)
        fault = "its loop is not stable" if frozen else "its errors grow"
        return Check(ALONG, "fail", text, f"{fault} along the flight", UNSTABLE_PRICE)
    if loop.course.tracking and loop.tracker.track.strays:
        text += " But the flight ends far from its reference, and is still moving away."
        return Check(ALONG, "caution", text, "its flight leaves the reference")
    if stability == Stability.CONVERGES and not loop.at_equilibrium:  # whose check says so
        text += f" {flights_sentence(loop)}"
    return Check(ALONG, "pass", text)


def _sentences(loop: Loop) -> list[str]:
    points, worst = loop.shown_points, loop.worst
    assert worst is not None
    unstable = sum(not point.stable for point in points)
    span = f"{len(points)} points from t = {points[0].time:.4g} to {points[-1].time:.4g}"
    found = [
        f"Frozen, it is {f'not stable at {unstable} of' if unstable else 'stable at all'} {span}."
    ]
    if loop.is_unstable_for_long and loop.unstable_stretch:
        first, last = loop.times_of(loop.unstable_stretch)
        found += [f"It is unstable from t = {first:.3g} to {last:.3g}."]
    if worst.loop is None:
        cause = "its command jumps" if worst.sides.jumps else "it has no Jacobian"
        found += [f"At t = {worst.time:.4g} the loop has no poles, since {cause}."]
    else:
        plane = "" if loop.problem.period else " in continuous time"
        pole = pole_text(complex(worst.loop.poles[0]), 5)
        found += [f"The least stable pole is at {pole}{plane}, at t = {worst.time:.4g}."]
    if loop.multiplier is not None:
        found += [
            f"The loop repeats with a period of {loop.period:.4g}, over which an error is "
            f"multiplied by {loop.multiplier:.5g}: its Floquet multiplier."
        ]
    return [*found, _growth_sentence(loop.growth)] if loop.growth else found


def _growth_sentence(growth: Growth) -> str:
    (peak, time), final = growth.peak, growth.final
    text = f"A small first error ends at {factor_text(final)} times its size"
    if peak > 1.05 * max(final, 1.0):
        verb = "and reaches" if time > growth.end else "after a peak of"
        text += f", {verb} {peak:.3g} at t = {time:.4g}"
    return f"{text}." if growth.ended else f"{text}, and the flight diverges."


def measured_margins(along: Loop) -> Check:
    """Of a loop whose margins are not judged, or that has them only at some points."""
    stable = [(point.time, point.margins) for point in along.points if point.margins]
    if not stable:
        return Check(MARGINS, "not tested", "Only a loop whose poles are stable has margins.")
    sentences = []
    for name in along.problem.control_names:
        gain, gain_time = min((gain_factor(*m.gain_margin[name]), time) for time, m in stable)
        phase, phase_time = min((m.phase_margin[name], time) for time, m in stable)
        gains = f"a gain margin of {gain:.3g} (at t = {gain_time:.4g})"
        phases = f"a phase margin of {phase:.3g}° (at t = {phase_time:.4g})"
        sentences.append(
            f"{name}: {gains if gain < math.inf else 'no limit on its gain'}, "
            f"and {phases if phase < math.inf else 'none on its phase'}."
        )
    return Check(MARGINS, "measured", f"The least at the stable points. {' '.join(sentences)}")


def gain_factor(low: float, high: float) -> float:
    """By which a gain may be both multiplied and divided."""
    return min(1 / low if low else math.inf, high)


def least_margins_at(point: Frozen) -> tuple[float, float]:
    """The gain margin and the phase margin, of any control. Infinite if it has none."""
    if point.margins is None:
        return math.inf, math.inf
    gains = [gain_factor(*pair) for pair in point.margins.gain_margin.values()]
    return min(gains), min(point.margins.phase_margin.values())
