"""Elementary functions without branches or library calls, so that loops over them vectorise.

Each is a Taylor series after range reduction, within a few units in the last place of NumPy.
"""

import math

import numpy as np

from psp.formula.intrinsics import fma, from_bits, inlined, polynomial, select, to_bits

LARGEST_ANGLE = 1e12  # rad; beyond it sin, cos and tan give NaN here

_ROUNDER = 1.5 * 2.0**52  # adding it rounds to a whole number, which then sits in the low bits
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
_LOG_TWO = (0.6931471805599453, 2.3190468138462996e-17)
_TAN_EIGHTH = math.tan(math.pi / 8)
_TAN_SIXTEENTHS = (math.tan(math.pi / 16), math.tan(3 * math.pi / 16))
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))

_sin_series = polynomial([(-1) ** k / math.factorial(2 * k + 1) for k in range(8)])
_cos_series = polynomial([(-1) ** k / math.factorial(2 * k) for k in range(9)])
_expm1_series = polynomial([1 / math.factorial(k + 1) for k in range(13)])
_odd_reciprocals = polynomial([1 / (2 * k + 1) for k in range(11)])  # atanh(x)/x, in x^2


@inlined
def _sin_cos(x: float) -> tuple[float, float]:
    shifted = fma(x, 2 / math.pi, _ROUNDER)
    quadrant, turns = to_bits(shifted), _ROUNDER - shifted
    r = fma(turns, _HALF_PI[2], fma(turns, _HALF_PI[1], fma(turns, _HALF_PI[0], x)))
    r = select(abs(x) <= LARGEST_ANGLE, select(x == 0.0, x, r), math.nan)
    sine, cosine = r * _sin_series(r * r), _cos_series(r * r)
    odd = (quadrant & 1) != 0
    return (
        from_bits(to_bits(select(odd, cosine, sine)) ^ ((quadrant & 2) << 62)),
        from_bits(to_bits(select(odd, sine, cosine)) ^ (((quadrant + 1) & 2) << 62)),
    )


@inlined
def sin(x: float) -> float:
    return _sin_cos(x)[0]


@inlined
def cos(x: float) -> float:
    return _sin_cos(x)[1]


@inlined
def tan(x: float) -> float:
    sine, cosine = _sin_cos(x)
    return sine / cosine


@inlined
def _power_of_two(shifted: float) -> float:
    return from_bits((to_bits(shifted) + 1023) << 52)


@inlined
def _reduced_expm1(x: float) -> tuple[float, float]:
    """k + _ROUNDER and e^r - 1, where x = k log 2 + r."""
    shifted = fma(x, 1 / _LOG_TWO[0], _ROUNDER)
    minus_k = _ROUNDER - shifted
    r = fma(minus_k, _LOG_TWO[1], fma(minus_k, _LOG_TWO[0], x))
    return shifted, r * _expm1_series(r)


@inlined
def exp(x: float) -> float:
    shifted, small = _reduced_expm1(clip(x, -760.0, 720.0))
    # 2^k comes in two factors, so that overflow and subnormal results come out by themselves.
    half = fma(shifted - _ROUNDER, 0.5, _ROUNDER)
    return (1.0 + small) * _power_of_two(half) * _power_of_two(shifted - half + _ROUNDER)


@inlined
def tanh(x: float) -> float:
    shifted, small = _reduced_expm1(2.0 * select(abs(x) > 20.0, 20.0, abs(x)))
    power = _power_of_two(shifted)
    expm1 = fma(power, small, power - 1.0)
    return math.copysign(expm1 / (expm1 + 2.0), x)


@inlined
def log(x: float) -> float:
    subnormal = x < 2.0**-1022
    bits = to_bits(select(subnormal, x * 2.0**54, x))
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = from_bits(bits - (exponent << 52))
    k = from_bits(to_bits(_ROUNDER) + exponent) - _ROUNDER - select(subnormal, 54.0, 0.0)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    result = fma(k, _LOG_TWO[0], fma(k, _LOG_TWO[1], 2.0 * s * _odd_reciprocals(s * s)))
    unusual = select(x == 0.0, -math.inf, select(x > 0.0, x, math.nan))
    return select((x > 0.0) & (x < math.inf), result, unusual)


@inlined
def _first_octant(small: float, large: float) -> float:
    """atan(small/large), measured from the nearest of 0, pi/8 and pi/4."""
    past_first, past_second = small > _TAN_SIXTEENTHS[0] * large, small > _TAN_SIXTEENTHS[1] * large
    slope = select(past_second, 1.0, select(past_first, _TAN_EIGHTH, 0.0))
    base = select(past_second, math.pi / 4, select(past_first, math.pi / 8, 0.0))
    r = fma(-slope, large, small) / fma(slope, small, large)
    return fma(r, _odd_reciprocals(-r * r), base)


@inlined
def atan(x: float) -> float:
    steep = abs(x) > 1.0
    large = select(steep, select(abs(x) > 1e300, 1e300, abs(x)), 1.0)
    angle = _first_octant(select(steep, 1.0, abs(x)), large)
    return math.copysign(select(steep, math.pi / 2 - angle, angle), x)


@inlined
def atan2(y: float, x: float) -> float:
    steep = abs(y) > abs(x)
    small, large = select(steep, abs(x), abs(y)), select(steep, abs(y), abs(x))
    scale = select(large > 1e300, 0.25, select(large < 1e-290, 2.0**200, 1.0))
    small = select(large == math.inf, select(small == math.inf, 1.0, small * 0.0), small * scale)
    large = select((large == math.inf) | (large == 0.0), 1.0, large * scale)
    angle = _first_octant(small, large)
    angle = select(steep, math.pi / 2 - angle, angle)
    return math.copysign(select(to_bits(x) < 0, math.pi - angle, angle), y)


@inlined
def sqrt(x: float) -> float:
    return np.sqrt(x)


@inlined
def asin(x: float) -> float:
    return atan2(x, sqrt((1.0 - x) * (1.0 + x)))


@inlined
def acos(x: float) -> float:
    return atan2(sqrt((1.0 - x) * (1.0 + x)), x)


@inlined
def floor(x: float) -> float:
    return np.floor(x)


@inlined
def sign(x: float) -> float:
    return select(x > 0.0, 1.0, select(x < 0.0, -1.0, abs(x)))


@inlined
def minimum(a: float, b: float) -> float:
    return select((a < b) | (a != a), a, b)


@inlined
def maximum(a: float, b: float) -> float:
    return select((a > b) | (a != a), a, b)


@inlined
def clip(x: float, low: float, high: float) -> float:
    """NaN stays NaN."""
    x = select(x < low, low, x)
    return select(x > high, high, x)
