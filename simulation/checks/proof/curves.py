"""Functions of one number: their values, and the band about a chord that holds each."""

import math

from psp_control.simulation.checks.proof.layout import (
    ABS,
    ASIN,
    ATAN,
    EXP,
    LOG,
    POWER,
    ROUNDING,
    SIN,
    TANH,
    internal,
)

_TURN = 2 * math.pi
_WIDEST_ARC, _LARGEST_ANGLE = 6.0, 1e6  # beyond either, a sine is only known to be within 1
_FLAT = 1e3 * ROUNDING  # of the values: a smaller rise of the chord is mostly rounding


@internal
def curve(operation: int, x: float, exponent: float) -> float:
    if operation == POWER:
        if exponent == 2.0:
            return x * x
        return 1.0 / x if exponent == -1.0 else math.pow(x, exponent)
    if operation == ABS:
        return abs(x)
    if operation == EXP:
        return math.exp(x)
    if operation == LOG:
        return math.log(x)
    if operation == SIN:
        return math.sin(x)
    if operation == ASIN:
        return math.asin(x)
    return math.atan(x) if operation == ATAN else math.tanh(x)


@internal
def _tangent_point(operation: int, slope: float, exponent: float) -> float:
    """The curve has this slope only here or at minus this, or for a sine whole turns away.

    Its rounding changes the slope there by a few units in the last place, which the band allows.
    """
    if operation == POWER:
        if exponent == 2.0:
            return 0.5 * slope
        return math.pow(abs(slope / exponent), 1.0 / (exponent - 1.0))
    if operation == EXP:
        return math.log(slope)
    if operation == LOG:
        return 1.0 / slope
    if operation == SIN:
        return math.acos(slope)
    if operation == ASIN:
        return math.sqrt(1.0 - 1.0 / (slope * slope))
    if operation == ATAN:
        return math.sqrt(1.0 / slope - 1.0)
    return math.acosh(1.0 / math.sqrt(slope)) if operation == TANH else 0.0


@internal
def band(
    operation: int, exponent: float, low: float, high: float, about: float
) -> tuple[float, float, float, float, float]:
    """On [low, high] the curve is centre + slope (x - about), to within an error.

    Returns the slope, the centre, the error and the least and largest values. The error is
    infinite if the curve is not finite all along.
    """
    if operation == SIN and (high - low > _WIDEST_ARC or abs(low) > _LARGEST_ANGLE):
        return 0.0, 0.0, 1.0, -1.0, 1.0
    first, last = curve(operation, low, exponent), curve(operation, high, exponent)
    pole = operation == POWER and exponent < 0.0 and low <= 0.0 <= high
    if pole or not abs(first) + abs(last) < math.inf:
        return 0.0, 0.0, math.inf, -math.inf, math.inf
    flat = abs(last - first) <= _FLAT * abs(first)
    slope = 0.0 if flat else (last - first) / (high - low)
    least, most = min(first, last), max(first, last)
    at_low, at_high = first - slope * (low - about), last - slope * (high - about)
    under, over = min(at_low, at_high), max(at_low, at_high)
    tangent = _tangent_point(operation, slope, exponent)
    crest = 0.5 * math.pi if operation == SIN else 0.0  # where the curve itself may turn
    for x in (tangent, -tangent, crest, -crest):
        if operation == SIN:
            x += _TURN * math.ceil((low - x) / _TURN) if abs(x) < _TURN else 0.0
        if low <= x <= high:
            value = curve(operation, x, exponent)
            least, most = min(least, value), max(most, value)
            off = value - slope * (x - about)
            under, over = min(under, off), max(over, off)
    sizes = abs(least) + abs(most) + abs(slope) * (abs(low) + abs(high) + abs(about))
    return slope, 0.5 * (under + over), 0.5 * (over - under) + ROUNDING * sizes, least, most
