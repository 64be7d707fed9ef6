"""What every model needs on its lanes: random numbers and control limits."""

import math

from psp_control.psp.formula import vector_math as vm
from psp_control.psp.formula.lanes import Lanes, select, to_real

STREAMS = 4096  # random numbers reserved for each tick of the noise

# SplitMix64's increment and multipliers (Steele, Lea and Flood 2014), as signed integers
_GOLDEN, _FIRST, _SECOND = (
    value - 2**64 for value in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)


def keyed(key: Lanes | int, counter: Lanes) -> Lanes:
    """64 random bits that depend on the key and the counter alone."""
    z = key + (counter + 1) * _GOLDEN
    z = (z ^ (z >> 30)) * _FIRST
    z = (z ^ (z >> 27)) * _SECOND
    return z ^ (z >> 31)


def uniform(bits: Lanes) -> Lanes:
    """Uniform on (-1, 1), from the low 32 bits."""
    return (to_real(bits) + 0.5) * 2.0**-31


def other_uniform(bits: Lanes) -> Lanes:
    return uniform(bits >> 32)


def normal(bits: Lanes) -> Lanes:
    radius = vm.sqrt(-2.0 * vm.log(0.5 + 0.5 * uniform(bits)))
    return radius * vm.cos(math.pi * other_uniform(bits))


def limited(command: Lanes, low: Lanes, high: Lanes, wrap: bool) -> Lanes:
    """`Control.limit` on lanes."""
    if wrap:
        span = high - low
        return vm.clip(command - span * vm.floor((command - low) / span), low, high)
    return select(abs(command) < math.inf, vm.clip(command, low, high), math.nan)


def change(old: Lanes, new: Lanes, low: Lanes, high: Lanes, wrap: bool) -> Lanes:
    """new - old, the short way round if the control wraps."""
    direct, span = new - old, high - low
    if not wrap:
        return direct
    return select(abs(direct) > 0.5 * span, direct - vm.copysign(span, direct), direct)


def slewed(old: Lanes, new: Lanes, most: Lanes, low: Lanes, high: Lanes, wrap: bool) -> Lanes:
    """As far from `old` towards `new` as a change of `most` allows."""
    wanted = change(old, new, low, high, wrap)
    slowed = old + vm.copysign(most, wanted)
    if wrap:
        slowed -= select(slowed > high, high - low, 0.0)
        slowed += select(slowed < low, high - low, 0.0)
    return select(abs(wanted) > most, slowed, new)
