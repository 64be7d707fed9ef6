"""One guidance cycle for all lanes, which the flight kernel calls in place of a formula.

The plan is a thrust direction (side, p), with p going linearly from TANGENT now to LAST_TANGENT
after TO_GO. Each cycle predicts where the plan ends, and corrects it by a damped Gauss-Newton step.
"""

import math
from typing import Any

from numba import njit

from psp_control.psp.formula.bytecode import LANES

# Rows of the kernel's workspace, counted from that of the first constant. Those up to the end of
# the Jacobian are given for each flight, in this order. The others are scratch.
GIVEN_ROWS, ROWS = 34, 45
(
    ACCELERATION, BURN_RATE, GRAVITY, CURVATURE, GROUND, ZERO_ANGLE, HANDEDNESS,
    SIDE, MIDDLE, PERIOD, DAMPING, MEMORY,
    AIM_U, AIM_V, WEIGHT_H, WEIGHT_U, WEIGHT_V,
    TANGENT, LAST_TANGENT, TO_GO, SEEN_T, SEEN_H, SEEN_U, SEEN_V,
    CYCLE, JACOBIAN,  # three columns of three rows, each times the nudge
) = range(0, 26 * LANES, LANES)  # fmt: skip
T, H, U, V, COMMAND = range(GIVEN_ROWS * LANES, 39 * LANES, LANES)
PREDICTED, RESIDUALS = 39 * LANES, 42 * LANES  # three rows each, for h, u and v

STEPS = 3  # of RK4 over the time to go; their error vanishes as that time runs out
_NUDGE = 1e-6  # of the finite differences
_LARGEST_CHANGE = 0.5  # of a tangent in one cycle, and of the time to go as a fraction of itself
# The Jacobian takes three of a cycle's four predictions, and changes only as the time to go does.
# So it is kept for some cycles, until those would be more than a twentieth of that time.
_KEPT_CYCLES, _LAST_CYCLES = 8, 160

_compiled = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
# Lane loops vectorise only if all that they call is inlined.
_inlined = njit(
    error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True
)


@_inlined
def rates(model: Any, t: float, p: float, h: float, u: float, v: float) -> Any:
    """h', u' and v' of `Vehicle`, for the thrust direction (side, p)."""
    acceleration, burn_rate, gravity, curvature, side = model
    shrink = 1.0 / (1.0 + curvature * h)
    push = acceleration / ((1.0 - burn_rate * t) * math.sqrt(1.0 + p * p))
    lift = (curvature * u * u - gravity * shrink) * shrink
    return v, push * side - curvature * shrink * u * v, push * p + lift


@_inlined
def _model(w: Any, i: int) -> Any:
    return w[ACCELERATION + i], w[BURN_RATE + i], w[GRAVITY + i], w[CURVATURE + i], w[SIDE + i]


@_compiled
def _observe(w: Any, base: int, n: int) -> None:
    """Move the plan on to the present, and learn the real thrust from the change in speed."""
    for i in range(base, base + n):
        t, h, u, v = w[T + i], w[H + i] - w[GROUND + i], w[U + i], w[V + i]
        elapsed, p = t - w[SEEN_T + i], w[TANGENT + i]
        turn = (w[LAST_TANGENT + i] - p) / w[TO_GO + i]
        held = p + 0.5 * w[PERIOD + i] * turn
        mean_u, mean_v = 0.5 * (u + w[SEEN_U + i]), 0.5 * (v + w[SEEN_V + i])
        _, du, dv = rates(_model(w, i), t - 0.5 * elapsed, held, h, mean_u, mean_v)
        extra_u, extra_v = u - w[SEEN_U + i] - du * elapsed, v - w[SEEN_V + i] - dv * elapsed
        extra = (extra_u * w[SIDE + i] + extra_v * held) / math.sqrt(1.0 + held * held)
        extra *= (1.0 - w[BURN_RATE + i] * t) / w[MEMORY + i]
        w[ACCELERATION + i] += extra if elapsed > 0.0 else 0.0
        w[TANGENT + i] = p + elapsed * turn
        w[TO_GO + i] = max(w[TO_GO + i] - elapsed, w[PERIOD + i])
        w[SEEN_T + i], w[SEEN_H + i], w[SEEN_U + i], w[SEEN_V + i] = t, h, u, v


@_compiled
def _predict(w: Any, base: int, n: int, trial: int) -> None:
    """Fly the plan to its end. Trials 1, 2 and 3 each nudge one of its numbers."""
    for j in range(base, base + 3 * LANES):
        w[PREDICTED + j] = w[SEEN_H + j]
    for step in range(STEPS):
        for i in range(base, base + n):
            first = w[TANGENT + i] + _NUDGE * (trial == 1)
            turn = (w[LAST_TANGENT + i] + _NUDGE * (trial == 2) - first) * (1 / STEPS)
            dt = w[TO_GO + i] * (1.0 + _NUDGE * (trial == 3)) * (1 / STEPS)
            model, t, p, half = _model(w, i), w[T + i] + step * dt, first + step * turn, 0.5 * dt
            h, u, v = w[PREDICTED + i], w[PREDICTED + LANES + i], w[PREDICTED + 2 * LANES + i]
            t2, p2 = t + half, p + 0.5 * turn
            a = rates(model, t, p, h, u, v)
            b = rates(model, t2, p2, h + half * a[0], u + half * a[1], v + half * a[2])
            c = rates(model, t2, p2, h + half * b[0], u + half * b[1], v + half * b[2])
            d = rates(model, t + dt, p + turn, h + dt * c[0], u + dt * c[1], v + dt * c[2])
            sixth = dt * (1 / 6)
            w[PREDICTED + i] = h + sixth * (a[0] + 2.0 * (b[0] + c[0]) + d[0])
            w[PREDICTED + LANES + i] = u + sixth * (a[1] + 2.0 * (b[1] + c[1]) + d[1])
            w[PREDICTED + 2 * LANES + i] = v + sixth * (a[2] + 2.0 * (b[2] + c[2]) + d[2])


@_inlined
def _rows(w: Any, at: int) -> Any:
    return w[at], w[at + LANES], w[at + 2 * LANES]


@_inlined
def _residuals(w: Any, i: int) -> Any:
    h, u, v = _rows(w, PREDICTED + i)
    return (
        h * w[WEIGHT_H + i],
        (u - w[AIM_U + i]) * w[WEIGHT_U + i],
        (v - w[AIM_V + i]) * w[WEIGHT_V + i],
    )


@_inlined
def _store(w: Any, at: int, values: Any) -> None:
    w[at], w[at + LANES], w[at + 2 * LANES] = values


@_inlined
def _jacobian_is_due(w: Any, i: int) -> bool:
    return int(w[CYCLE + i]) % _KEPT_CYCLES == 0 or w[TO_GO + i] < _LAST_CYCLES * w[PERIOD + i]


@_compiled
def _linearise(w: Any, base: int, n: int) -> None:
    """Each lane decides for itself, so that a flight does not depend on those beside it."""
    _predict(w, base, n, 0)
    due = False
    for i in range(base, base + n):
        _store(w, RESIDUALS + i, _residuals(w, i))
        due |= _jacobian_is_due(w, i)
    for column in range(3 * due):
        _predict(w, base, n, column + 1)
        for i in range(base, base + n):
            if _jacobian_is_due(w, i):
                change = _less(_residuals(w, i), 1.0, _rows(w, RESIDUALS + i))
                _store(w, JACOBIAN + 3 * column * LANES + i, change)
    for i in range(base, base + n):
        w[CYCLE + i] += 1.0


@_inlined
def _dot(a: Any, b: Any) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@_inlined
def _less(a: Any, times: float, b: Any) -> Any:
    return a[0] - times * b[0], a[1] - times * b[1], a[2] - times * b[2]


@_compiled
def _correct(w: Any, base: int, n: int) -> None:
    """Least squares. Damping holds the tangents when they lose their effect, near the end."""
    for i in range(base, base + n):
        miss, first = _rows(w, RESIDUALS + i), _rows(w, JACOBIAN + i)
        last, longer = _rows(w, JACOBIAN + 3 * LANES + i), _rows(w, JACOBIAN + 6 * LANES + i)
        # The time to go is not damped, so it is eliminated, which leaves two equations.
        inverse = 1.0 / _dot(longer, longer)
        a = _less(first, _dot(first, longer) * inverse, longer)
        b = _less(last, _dot(last, longer) * inverse, longer)
        damping = w[DAMPING + i] * _NUDGE**2
        aa, ab, bb = _dot(a, a) + damping, _dot(a, b), _dot(b, b) + damping
        x = (ab * _dot(b, miss) - bb * _dot(a, miss)) / (aa * bb - ab * ab)
        y = (ab * _dot(a, miss) - aa * _dot(b, miss)) / (aa * bb - ab * ab)
        z = -_dot(_less(_less(miss, -x, first), -y, last), longer) * inverse
        largest = max(abs(x), abs(y), abs(z))
        share = min(_NUDGE, _LARGEST_CHANGE / largest)
        if math.isfinite(x + y + z):
            w[TANGENT + i] += share * x
            w[LAST_TANGENT + i] += share * y
            w[TO_GO + i] = max(w[TO_GO + i] * (1.0 + share * z), w[PERIOD + i])


@_compiled
def _command(w: Any, base: int, n: int) -> None:
    """The command is held for a period, so it takes the plan's direction half way through."""
    for i in range(base, base + n):
        turn = (w[LAST_TANGENT + i] - w[TANGENT + i]) / w[TO_GO + i]
        slope = (w[TANGENT + i] + 0.5 * w[PERIOD + i] * turn) * w[SIDE + i]
        angle = math.atan(slope) + math.pi * (w[SIDE + i] < 0)  # atan2 would take twice as long
        control = (angle - w[ZERO_ANGLE + i]) * w[HANDEDNESS + i]
        turns = math.floor((control - w[MIDDLE + i]) / (2 * math.pi) + 0.5)
        w[COMMAND + i] = control - 2 * math.pi * turns


@_compiled
def steer(w: Any, code: Any, length: int, n: int) -> None:
    """`code` holds the rows of the first constant, of the command, and of t, h, u and v."""
    base = code[0] * LANES
    for j in range(4):
        for i in range(n):
            w[base + T + j * LANES + i] = w[code[2 + j] * LANES + i]
    _observe(w, base, n)
    _linearise(w, base, n)
    _correct(w, base, n)
    _command(w, base, n)
    for i in range(n):
        w[code[1] * LANES + i] = w[base + COMMAND + i]
