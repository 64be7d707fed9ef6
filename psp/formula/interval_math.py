"""Arithmetic and functions on intervals.

A result holds the exact value for every point of the operands, and also the double that NumPy, the
kernel or exported C computes there. Intervals are always finite: an operation that may leave its
domain or overflow raises `MayNotBeFinite`.
"""

import math
from collections.abc import Callable
from math import inf, nextafter

Interval = tuple[float, float]
ZERO, ONE, MINUS_ONE = (0.0, 0.0), (1.0, 1.0), (-1.0, -1.0)

# Relative errors. The kernel's functions are within a few units in the last place, and this is at
# least 16. Its powers are exp(y log x) with |y log x| < 16, which multiplies the logarithm's error.
FUNCTION_ERROR = 2.0**-48
POWER_ERROR = 32 * FUNCTION_ERROR
UNDERFLOW_ERROR = 16 * math.ulp(0.0)  # absolute, where doubles are too small to keep their digits

# An end that is exact must stay so, or sqrt(1 - x^2) could not be proved on [-1, 1]. Finding out is
# slow, so it is done only for round results: whole multiples of 1/_ROUND.
_ROUND = 2.0**20


class MayNotBeFinite(ArithmeticError):
    """The operands reach outside the operation's domain, or the result may overflow."""


def magnitude(x: Interval) -> float:
    return max(-x[0], x[1])


def holds_zero(x: Interval) -> bool:
    return x[0] <= 0.0 <= x[1]


def intersect(x: Interval, y: Interval) -> Interval:
    return max(x[0], y[0]), min(x[1], y[1])


def _finite(low: float, high: float) -> Interval:
    if -inf < low and high < inf:
        return low, high
    raise MayNotBeFinite


def _sum(a: float, b: float, towards: float) -> float:
    """a + b, rounded towards -inf or inf. Knuth's two-sum gives the rounding error exactly."""
    total = a + b
    b_part = total - a
    error = (a - (total - b_part)) + (b - b_part)
    return total if error == 0.0 or error * towards < 0.0 else nextafter(total, towards)


def _excess(a: float, b: float, c: float) -> int:
    """The sign of a*b - c, without rounding."""
    (a_top, a_bottom), (b_top, b_bottom) = a.as_integer_ratio(), b.as_integer_ratio()
    c_top, c_bottom = c.as_integer_ratio()
    difference = a_top * b_top * c_bottom - c_top * a_bottom * b_bottom
    return (difference > 0) - (difference < 0)


def _product(a: float, b: float, towards: float) -> float:
    result = a * b
    if (result * _ROUND).is_integer() and not _excess(a, b, result) * towards > 0.0:
        return result
    return nextafter(result, towards)


def _quotient(a: float, b: float, towards: float) -> float:
    """For b > 0."""
    result = a / b
    if (result * _ROUND).is_integer() and not _excess(result, b, a) * towards < 0.0:
        return result
    return nextafter(result, towards)


def _root(a: float, towards: float) -> float:
    result = math.sqrt(a)
    if (result * _ROUND).is_integer() and _excess(result, result, a) == 0:
        return result
    return nextafter(result, towards)


def _widened(low: float, high: float, error: float = FUNCTION_ERROR) -> Interval:
    """Room for a function's error. No error changes a sign, so an end does not pass 0."""
    lower = low - (abs(low) * error + UNDERFLOW_ERROR)
    higher = high + (abs(high) * error + UNDERFLOW_ERROR)
    return _finite(
        max(lower, 0.0) if low >= 0.0 else lower, min(higher, 0.0) if high <= 0.0 else higher
    )


def at_ends(function: Callable[[float], float], x: Interval) -> Interval:
    """For a function that only rises, or only falls."""
    try:
        first, last = function(x[0]), function(x[1])
    except (ValueError, OverflowError):
        raise MayNotBeFinite from None
    return _widened(first, last) if first <= last else _widened(last, first)


def negate(x: Interval) -> Interval:
    return -x[1], -x[0]


def add(x: Interval, y: Interval) -> Interval:
    return _finite(_sum(x[0], y[0], -inf), _sum(x[1], y[1], inf))


def subtract(x: Interval, y: Interval) -> Interval:
    return _finite(_sum(x[0], -y[1], -inf), _sum(x[1], -y[0], inf))


def multiply(x: Interval, y: Interval) -> Interval:
    (a, b), (c, d) = x, y
    if a >= 0.0:
        return _finite(_product(a if c >= 0 else b, c, -inf), _product(b if d >= 0 else a, d, inf))
    if b <= 0.0:
        return _finite(_product(a if d >= 0 else b, d, -inf), _product(b if c >= 0 else a, c, inf))
    if c >= 0.0 or d <= 0.0:
        return multiply(y, x)
    return _finite(
        min(_product(a, d, -inf), _product(b, c, -inf)),
        max(_product(a, c, inf), _product(b, d, inf)),
    )


def divide(x: Interval, y: Interval) -> Interval:
    if holds_zero(y):
        raise MayNotBeFinite
    (a, b), (c, d) = (x, y) if y[0] > 0.0 else (negate(x), negate(y))
    return _finite(_quotient(a, d if a >= 0 else c, -inf), _quotient(b, c if b >= 0 else d, inf))


def absolute(x: Interval) -> Interval:
    return max(x[0], -x[1], 0.0), magnitude(x)


def square(x: Interval) -> Interval:
    x = absolute(x)
    return multiply(x, x)


def power(base: Interval, exponent: Interval) -> Interval:
    if exponent[0] == exponent[1] and exponent[0].is_integer():
        return _whole_power(base, exponent[0])
    if base[0] < 0.0:
        raise MayNotBeFinite
    return _power_at_corners(base, exponent)


def _power_at_corners(base: Interval, exponent: Interval) -> Interval:
    try:
        corners = [math.pow(x, y) for x in base for y in exponent]
    except (ValueError, OverflowError):
        raise MayNotBeFinite from None
    low, high = _widened(min(corners), max(corners), POWER_ERROR)
    return low, max(high, UNDERFLOW_ERROR)


def _whole_power(base: Interval, n: float) -> Interval:
    if n == 0:
        return 1.0, 1.0
    if n % 2 == 0:
        base = absolute(base)
    if base[1] <= 0.0 and base[0] < 0.0:
        return negate(_whole_power(negate(base), n))
    if base[0] < 0.0:
        return -_whole_power((0.0, -base[0]), n)[1], _whole_power((0.0, base[1]), n)[1]
    # Where the exponent is not a bare number, the kernel takes its general power even for n = 2.
    return _power_at_corners(base, (n, n))


def chained_power(base: Interval, exponent: Interval) -> Interval:
    """x^n for a bare, small and whole n, which the kernel computes as a chain of products."""
    n = int(exponent[0])
    if n < 0:
        base, n = divide((1.0, 1.0), base), -n
    low, high = absolute(base) if n % 2 == 0 else base
    return _finite(_chain(low, n, -inf), _chain(high, n, inf))


def _chain(x: float, n: int, towards: float) -> float:
    if x < 0.0:
        return -_chain(-x, n, -towards)
    result = x
    for _ in range(n - 1):
        result = _product(result, x, towards)
    return result


def sqrt(x: Interval) -> Interval:
    if x[0] < 0.0:
        raise MayNotBeFinite
    return _root(x[0], -inf), _root(x[1], inf)


def exp(x: Interval) -> Interval:
    low, high = at_ends(math.exp, x)
    high = max(high, UNDERFLOW_ERROR)
    return max(low, 1.0) if x[0] >= 0.0 else low, min(high, 1.0) if x[1] <= 0.0 else high


def log(x: Interval) -> Interval:
    return at_ends(math.log, x)


def _wave(x: Interval, value: Callable[[float], float], slope: Callable[..., float]) -> Interval:
    """Sine or cosine. Within less than pi there is at most one crest, where the slope turns."""
    start, end = x
    if end - start > 3.0:
        middle = start / 2 + end / 2
        if end - start > 2 * math.pi or not start < middle < end:
            return -1.0, 1.0
        left, right = _wave((start, middle), value, slope), _wave((middle, end), value, slope)
        return min(left[0], right[0]), max(left[1], right[1])
    low, high = at_ends(value, x)
    first, last = slope(start), slope(end)
    return (
        -1.0 if first < 0.0 < last else max(low, -1.0),
        1.0 if first > 0.0 > last else min(high, 1.0),
    )


def sin(x: Interval) -> Interval:
    return _wave(x, math.sin, math.cos)


def cos(x: Interval) -> Interval:
    return _wave(x, math.cos, lambda angle: -math.sin(angle))


def tan(x: Interval) -> Interval:
    if holds_zero(cos(x)):
        raise MayNotBeFinite
    return at_ends(math.tan, x)


def sinh(x: Interval) -> Interval:
    return at_ends(math.sinh, x)


def cosh(x: Interval) -> Interval:
    low, high = at_ends(math.cosh, absolute(x))
    return max(low, 1.0), high


def tanh(x: Interval) -> Interval:
    return intersect(at_ends(math.tanh, x), (-1.0, 1.0))


def hypot(x: Interval, y: Interval) -> Interval:
    (a, b), (c, d) = absolute(x), absolute(y)
    return _widened(math.hypot(a, c), math.hypot(b, d))


def meets_cut(y: Interval, x: Interval) -> bool:
    """Whether atan2 may jump. On the cut itself, the sign of a zero picks pi or -pi."""
    return x[0] <= 0.0 and holds_zero(y)


def atan2(y: Interval, x: Interval) -> Interval:
    if meets_cut(y, x):
        return _widened(-math.pi, math.pi)
    corners = [math.atan2(a, b) for a in y for b in x]
    low, high = _widened(min(corners), max(corners))
    # A tiny angle may have underflowed to 0.
    return (
        min(low, -UNDERFLOW_ERROR) if y[0] < 0.0 else low,
        max(high, UNDERFLOW_ERROR) if y[1] > 0.0 else high,
    )


def minimum(x: Interval, y: Interval) -> Interval:
    return min(x[0], y[0]), min(x[1], y[1])


def maximum(x: Interval, y: Interval) -> Interval:
    return max(x[0], y[0]), max(x[1], y[1])


def sign(x: Interval) -> Interval:
    low, high = (float((end > 0.0) - (end < 0.0)) for end in x)
    return low, high


def floor(x: Interval) -> Interval:
    return float(math.floor(x[0])), float(math.floor(x[1]))


def hull(x: Interval, y: Interval) -> Interval:
    return min(x[0], y[0]), max(x[1], y[1])


def less(x: Interval, y: Interval) -> Interval:
    """A condition's range is (1, 1) if it always holds, (0, 0) if never, and else (0, 1)."""
    return float(x[1] < y[0]), float(x[0] < y[1])


def at_most(x: Interval, y: Interval) -> Interval:
    return float(x[1] <= y[0]), float(x[0] <= y[1])


def where(condition: Interval, yes: Interval, no: Interval) -> Interval:
    return yes if condition[0] else hull(yes, no) if condition[1] else no


def flat(result: Interval) -> Interval:
    """The slope of a function that moves only by jumps."""
    if result[0] != result[1]:
        raise MayNotBeFinite
    return ZERO
