"""Corners rounded by a polynomial within a width of them, and twice differentiable at its ends.

Outside that width each is exact, so a flight that stays clear of a corner never feels it.
"""

import casadi as ca


def rounded_sign(x: ca.SX, width: float) -> ca.SX:
    inside = ca.fmin(ca.fmax(x / width, -1), 1)
    return inside * (15 - 10 * inside**2 + 3 * inside**4) / 8


def blend(share: ca.SX, a: ca.SX | float, b: ca.SX | float) -> ca.SX:
    """a for a share of 1, and b for 0. A side without any share may be NaN."""
    return ca.if_else(share >= 1, a, ca.if_else(share <= 0, b, b + share * (a - b)))


def rounded_max(a: ca.SX, b: ca.SX | float, width: float) -> ca.SX:
    if not width:
        return ca.fmax(a, b)
    gap = a - b
    return ca.if_else(ca.fabs(gap) < width, (a + b + _bowl(gap**2, width)) / 2, ca.fmax(a, b))


def rounded_root(square: ca.SX, exact: ca.SX, width: float) -> ca.SX:
    """`exact` is the root of `square`: an absolute value, or a norm."""
    return ca.if_else(square < width**2, _bowl(square, width), exact)


def _bowl(square: ca.SX, width: float) -> ca.SX:
    """Meets sqrt(square) at the width, in value, slope and curvature."""
    share = square / width**2
    return width * (3 + 6 * share - share**2) / 8
