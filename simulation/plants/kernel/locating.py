"""The tasks that shorten a step until it ends on the event, or nearest to the targets.

Both are the root of a value that is positive at the start of the step: the event, or how far the
targets still lie ahead along the step's chord. So every end point is the end of an RK4 step.
"""

from psp_control.psp.formula.lanes import Lanes, fma, select
from psp_control.simulation.plants.kernel.layout import CROSSING, DIVERGED, ENDED, NOT_FINITE
from psp_control.simulation.plants.kernel.misses import dot, misses_after_step
from psp_control.simulation.plants.kernel.workspace import Row, Workspace

_MOST_ATTEMPTS = 40
_MOST_BISECTIONS = 10  # of an unresolved step, to find a resolved part that holds the event


def keep_step(
    w: Workspace, nearer: Lanes, back: Lanes, misses: list[Lanes], changes: list[Lanes]
) -> None:
    """Remember how to fly this step again, if the nearest point lies inside it."""
    inside = nearer & (back > 0.0) & (back < 1.0)
    w.update("kept_h", nearer, select(inside, w["h"], 0.0))
    with w.block.if_any(inside):
        for j, row in enumerate(_step_inputs(w)):
            w.update(("kept", j), inside, w[row])
        for j, change in enumerate(changes):
            w.update(("chord", j), inside, change)
        ahead = -dot(w, changes, misses)
        w.update("below", inside, ahead)
        w.update("event", inside, ahead + dot(w, changes, changes))


def note(w: Workspace, nearer: Lanes) -> None:
    """Keep the controls and delayed signals that go with the nearest point."""
    for j, name in enumerate(w.model.noted):
        t = w["nearest", 0]
        values = w.values("now") | w.delayed(t, [t < moment for moment in w.group("break")])
        w.update(("noted", j), nearer, values[name])


def _step_inputs(w: Workspace) -> list[Row]:
    groups = ("now", "control", "draw", "older", "newer", "break")
    return [(name, j) for name in groups for j in range(len(w.model.rows[name]))]


def bracket_nearest(w: Workspace) -> Lanes:
    """Go back to the step that was kept. Returns which lanes have one."""
    kept = w["kept_h"] > 0.0
    for j, row in enumerate(_step_inputs(w)):
        w.update(row, kept, w["kept", j])
    w["after"], w["locating"] = w["kept_h"], select(kept, 1.0, 0.0)
    return _next_attempt(w)


def bracket_event(w: Workspace) -> Lanes:
    """Start on the step that crossed the event. Returns which lanes have one."""
    w["doubted"] = w["bisecting"] = w["unresolved"]
    w["below"] = select(w["unresolved"] > 0.0, -w["event"], w["next_event"])
    w["after"], w["locating"] = w["h"], select(w["status"] == CROSSING, 1.0, 0.0)
    return _next_attempt(w)


def _next_attempt(w: Workspace) -> Lanes:
    above, locating = w["event"], w["locating"] > 0.0
    share = select(above > 0.0, above / (above - w["below"]), 0.0)
    w.update("h", locating, fma(share, w["after"] - w["before"], w["before"]))
    return locating


def refine(w: Workspace) -> Lanes:
    """Regula falsi with Anderson and Björck's weights. Returns which lanes need another attempt.

    The value after an unresolved step means nothing, so a bracket that ends on one is halved.
    """
    value = w["next_event"] if w.model.event else -dot(w, w.group("chord"), misses_after_step(w))
    above, below, h, unresolved = w["event"], w["below"], w["h"], w["unresolved"] > 0.0
    short = (value > 0.0) & ~unresolved
    bisecting = unresolved | (short & (w["bisecting"] > 0.0))
    close = (abs(value) <= 1e-12 * (above - below)) | (h == w["tried"]) | (value != value)
    inside = (w["before"] < h) & (h < w["after"])
    last = select(bisecting, w.counter >= _MOST_BISECTIONS, close | (w.counter == _MOST_ATTEMPTS))
    done = (w["locating"] > 0.0) & (last | ~inside)
    found = select(value == value, ENDED if w.model.event else w["status"], NOT_FINITE)
    w.update("status", done, select(bisecting, DIVERGED, found))
    w.update("locating", done, 0.0)
    end = "now" if w.model.event else "nearest"
    for j in w.model.moving:
        w.update((end, j), done, select(~bisecting & (value == value), w["next", j], w["now", j]))
    if not w.model.event:
        note(w, done)
    shrink = 1.0 - value / select(short, above, below)
    shrink = select(shrink > 0.0, shrink, 0.5)
    w["before"], w["after"] = select(short, h, w["before"]), select(short, w["after"], h)
    w["event"] = select(short, value, select(bisecting, above, above * shrink))
    w["below"] = select(bisecting, -w["event"], select(short, below * shrink, value))
    w["tried"], w["bisecting"] = h, select(bisecting, 1.0, 0.0)
    return _next_attempt(w)
