"""What every generated kernel needs for one lane: random numbers and control limits."""

import math

import numpy as np

from psp.formula import vector_math as vm
from psp.formula.intrinsics import inlined, select, shift_right, wrapping_add, wrapping_multiply

# SplitMix64's increment and multipliers (Steele, Lea and Flood 2014), as signed integers
_GOLDEN, _FIRST, _SECOND = (
    value - 2**64 for value in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)


@inlined
def keyed(key: int, counter: int) -> int:
    """64 random bits that depend on the key and the counter alone."""
    z = wrapping_add(key, wrapping_multiply(counter + 1, _GOLDEN))
    z = wrapping_multiply(z ^ shift_right(z, 30), _FIRST)
    z = wrapping_multiply(z ^ shift_right(z, 27), _SECOND)
    return z ^ shift_right(z, 31)


@inlined
def uniform(bits: int) -> float:
    """Uniform on (-1, 1), from the low 32 bits."""
    return (float(np.int32(bits)) + 0.5) * 2.0**-31


@inlined
def other_uniform(bits: int) -> float:
    return uniform(shift_right(bits, 32))


@inlined
def normal(bits: int) -> float:
    radius = vm.sqrt(-2.0 * vm.log(0.5 + 0.5 * uniform(bits)))
    return radius * vm.cos(math.pi * other_uniform(bits))


@inlined
def clipped(command: float, low: float, high: float) -> float:
    """`Control.limit` for one lane."""
    return select(abs(command) < math.inf, vm.clip(command, low, high), math.nan)


@inlined
def wrapped(command: float, low: float, high: float) -> float:
    span = high - low
    return vm.clip(command - span * vm.floor((command - low) / span), low, high)


@inlined
def shortest_turn(change: float, span: float) -> float:
    return select(abs(change) > 0.5 * span, change - math.copysign(span, change), change)
