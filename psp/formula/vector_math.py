"""The operations of a formula, on `Lanes`.

Each elementary function is a Taylor series after range reduction, within a few units in the last
place of NumPy. Only huge angles and extreme powers are left to the C library.
"""

import math
import operator
import sys
from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np

from psp_control.psp.formula.evaluate import PYTHON_COMPARISONS
from psp_control.psp.formula.functions import DEFINITIONS
from psp_control.psp.formula.lanes import (
    Lanes,
    Operand,
    cancelling_fma,
    fma,
    from_bits,
    from_library,
    llvm,
    select,
    to_bits,
)

_LARGEST_ANGLE = 1e12  # rad, that three parts of pi/2 can reduce
_ROUNDER = 1.5 * 2.0**52  # adding it rounds to a whole number, which then sits in the low bits
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
_LOG_TWO = (0.6931471805599453, 2.3190468138462996e-17)
_TAN_EIGHTH = math.tan(math.pi / 8)
_TAN_SIXTEENTHS = (math.tan(math.pi / 16), math.tan(3 * math.pi / 16))
_SQRT_HALF_BITS, _ONE_BITS, _ROUNDER_BITS = (
    np.array([math.sqrt(0.5), 1.0, _ROUNDER]).view(np.int64).tolist()
)

_SIN = [(-1) ** k / math.factorial(2 * k + 1) for k in range(8)]  # sin(x)/x, in x^2
_COS = [(-1) ** k / math.factorial(2 * k) for k in range(9)]
_EXPM1 = [1 / math.factorial(k + 1) for k in range(13)]  # (e^x - 1)/x
_ATANH = [1 / (2 * k + 1) for k in range(11)]  # atanh(x)/x, in x^2


def _series(coefficients: Sequence[float], x: Lanes) -> Lanes:
    """c0 + c1 x + ..., as two interleaved Horner chains, which halves the latency."""
    halves = []
    for half in (coefficients[1::2], coefficients[2::2]):
        total: Operand = half[-1]
        for coefficient in reversed(half[:-1]):
            total = fma(total, x * x, coefficient)
        halves.append(total)
    return fma(fma(halves[1], x, halves[0]), x, coefficients[0])


def _sin_cos(x: Lanes) -> tuple[Lanes, Lanes]:
    shifted = fma(x, 2 / math.pi, _ROUNDER)
    quadrant, turns = to_bits(shifted), shifted - _ROUNDER
    r = cancelling_fma(turns, -_HALF_PI[1], cancelling_fma(turns, -_HALF_PI[0], x))
    r = fma(turns, -_HALF_PI[2], r)
    r = select(x == 0.0, x, r)  # keeps the sign of zero
    sine, cosine = r * _series(_SIN, r * r), _series(_COS, r * r)
    odd = (quadrant & 1) != 0
    return (
        from_bits(to_bits(select(odd, cosine, sine)) ^ ((quadrant & 2) << 62)),
        from_bits(to_bits(select(odd, sine, cosine)) ^ (((quadrant + 1) & 2) << 62)),
    )


def sin(x: Lanes) -> Lanes:
    return from_library("sin", abs(x) > _LARGEST_ANGLE, _sin_cos(x)[0], x)


def cos(x: Lanes) -> Lanes:
    return from_library("cos", abs(x) > _LARGEST_ANGLE, _sin_cos(x)[1], x)


def _power_of_two(shifted: Lanes) -> Lanes:
    return from_bits((to_bits(shifted) + 1023) << 52)


def _reduced_expm1(x: Lanes) -> tuple[Lanes, Lanes]:
    """k + _ROUNDER and e^r - 1, where x = k log 2 + r."""
    shifted = fma(x, 1 / _LOG_TWO[0], _ROUNDER)
    minus_k = _ROUNDER - shifted
    r = fma(minus_k, _LOG_TWO[1], cancelling_fma(minus_k, _LOG_TWO[0], x))
    return shifted, r * _series(_EXPM1, r)


def _times_power_of_two(x: Lanes, shifted: Lanes) -> Lanes:
    # 2^k comes in two factors, so that overflow and subnormal results come out by themselves.
    half = fma(shifted - _ROUNDER, 0.5, _ROUNDER)
    return x * _power_of_two(half) * _power_of_two(shifted - half + _ROUNDER)


def exp(x: Lanes) -> Lanes:
    shifted, small = _reduced_expm1(clip(x, -760.0, 720.0))
    return _times_power_of_two(1.0 + small, shifted)


def _expm1(x: Lanes) -> Lanes:
    """e^x - 1, where that is far from overflow."""
    shifted, small = _reduced_expm1(x)
    scale = _power_of_two(shifted)
    return fma(scale, small, scale - 1.0)


def _half_exp(x: Lanes) -> Lanes:
    """e^x/2 for x >= 0, which is still finite just after e^x has overflowed."""
    shifted, small = _reduced_expm1(x)
    return _times_power_of_two(1.0 + small, shifted - 1.0)


def _size_up_to(x: Lanes, most: float) -> Lanes:
    return select(abs(x) > most, most, abs(x))


def sinh(x: Lanes) -> Lanes:
    size = _size_up_to(x, 720.0)
    half, expm1 = _half_exp(size), _expm1(size)
    near_zero = 0.5 * (expm1 + expm1 / (expm1 + 1.0))  # where e^x - e^-x would cancel
    return copysign(select(size < 1.0, near_zero, half - 0.25 / half), x)


def cosh(x: Lanes) -> Lanes:
    half = _half_exp(_size_up_to(x, 720.0))
    return half + 0.25 / half


def tanh(x: Lanes) -> Lanes:
    expm1 = _expm1(2.0 * _size_up_to(x, 20.0))
    return copysign(expm1 / (expm1 + 2.0), x)


def log(x: Lanes) -> Lanes:
    subnormal = x < 2.0**-1022
    bits = to_bits(select(subnormal, x * 2.0**54, x))
    biased = (bits + (_ONE_BITS - _SQRT_HALF_BITS)) >> 52  # the exponent, plus 1023
    mantissa = from_bits(bits + _ONE_BITS - (biased << 52))
    k = from_bits(biased + _ROUNDER_BITS) - select(subnormal, _ROUNDER + 1077, _ROUNDER + 1023)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    result = fma(k, _LOG_TWO[0], fma(k, _LOG_TWO[1], 2.0 * s * _series(_ATANH, s * s)))
    unusual = select(x == 0.0, -math.inf, select(x > 0.0, x, math.nan))
    return select((x > 0.0) & (x < math.inf), result, unusual)


def power(base: Lanes, exponent: Lanes) -> Lanes:
    # The error of exp(y log x) grows with y log x, so large ones are left to the library.
    logarithm = exponent * log(base)
    imaginary = (base < 0.0) & (base > -math.inf) & (floor(exponent) < exponent)
    settled = (abs(logarithm) < 16.0) | imaginary
    return from_library("pow", ~settled, exp(logarithm), base, exponent)


def whole_power(base: Lanes, exponent: int) -> Lanes:
    return reduce(operator.mul, [base] * exponent)


def _first_octant(small: Lanes, large: Lanes) -> Lanes:
    """atan(small/large), measured from the nearest of 0, pi/8 and pi/4."""
    past_first, past_second = (small > slope * large for slope in _TAN_SIXTEENTHS)
    slope = select(past_second, 1.0, select(past_first, _TAN_EIGHTH, 0.0))
    base = select(past_second, math.pi / 4, select(past_first, math.pi / 8, 0.0))
    r = fma(-slope, large, small) / fma(slope, small, large)
    return fma(r, _series(_ATANH, -r * r), base)


def atan(x: Lanes) -> Lanes:
    steep = abs(x) > 1.0
    large = select(steep, _size_up_to(x, 1e300), 1.0)
    angle = _first_octant(select(steep, 1.0, abs(x)), large)
    return copysign(select(steep, math.pi / 2 - angle, angle), x)


def atan2(y: Lanes, x: Lanes) -> Lanes:
    steep = abs(y) > abs(x)
    small, large = select(steep, abs(x), abs(y)), select(steep, abs(y), abs(x))
    scale = select(large > 1e300, 0.25, select(large < 1e-290, 2.0**200, 1.0))
    small = select(large == math.inf, select(small == math.inf, 1.0, small * 0.0), small * scale)
    large = select((large == math.inf) | (large == 0.0), 1.0, large * scale)
    angle = _first_octant(small, large)
    angle = select(steep, math.pi / 2 - angle, angle)
    return copysign(select(to_bits(x) < 0, math.pi - angle, angle), y)


def sqrt(x: Lanes) -> Lanes:
    return llvm("sqrt", x)


def hypot(a: Lanes, b: Lanes) -> Lanes:
    large = maximum(abs(a), abs(b))
    huge, tiny = large > 2.0**500, large < 2.0**-500  # their squares would leave the doubles
    scale = select(huge, 2.0**-600, select(tiny, 2.0**600, 1.0))
    x, y = a * scale, b * scale
    length = sqrt(fma(x, x, y * y)) * select(huge, 2.0**600, select(tiny, 2.0**-600, 1.0))
    return select((abs(a) == math.inf) | (abs(b) == math.inf), math.inf, length)


def floor(x: Lanes) -> Lanes:
    return llvm("floor", x)


def copysign(size: Operand, sign: Lanes) -> Lanes:
    return llvm("copysign", size, sign)


def minimum(a: Lanes, b: Lanes) -> Lanes:
    return select((a < b) | (a != a), a, b)


def maximum(a: Lanes, b: Lanes) -> Lanes:
    return select((a > b) | (a != a), a, b)


def clip(x: Lanes, low: Operand, high: Operand) -> Lanes:
    """NaN stays NaN."""
    x = select(x < low, low, x)
    return select(x > high, high, x)


def where(condition: Lanes, yes: Operand, no: Operand) -> Lanes:
    """The condition is 1, 0 or NaN, which stays."""
    return select(condition != condition, condition, select(condition != 0.0, yes, no))


def _comparison(holds: Callable[[Lanes, Lanes], Lanes]) -> Callable[[Lanes, Lanes], Lanes]:
    return lambda a, b: select((a != a) | (b != b), math.nan, select(holds(a, b), 1.0, 0.0))


def _on_lanes(name: str) -> Callable[..., Lanes]:
    this, composed = sys.modules[__name__], DEFINITIONS[name].lanes
    return partial(composed, this) if composed else getattr(this, name)


LANE_OPERATIONS: dict[str, Callable[..., Lanes]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": power,
    "neg": operator.neg,
    **{name: _on_lanes(name) for name in DEFINITIONS},
    "where": where,
    **{op: _comparison(holds) for op, holds in PYTHON_COMPARISONS.items()},
    "and": lambda a, b: where(a, b, 0.0),
    "or": lambda a, b: where(a, 1.0, b),
    "not": lambda a: 1.0 - a,
}
