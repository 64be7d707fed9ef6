"""What a unit's label means, as far as Pint knows it."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from importlib.util import find_spec
from typing import Any

from psp_control.psp.extras import import_extra
from psp_control.psp.formula.tokens import plain

_LONGEST_LABEL = 60  # characters
_RUN_TOGETHER = re.compile(r"\b([mckM]?N)(?=[ms])(mm|m)?(s)?\b(\^-?\d+|\^\(-?\d+\))?")  # kNm, Nms
_SPELLINGS = {
    r"\b(Pa|[mk]?[JVW])s\b": r"(\1*s)",
    r"\bamps?\b": "A",
    r"\bAU\b": "au",
    r"(?:\bdeg\s*|°\s*)([CF])\b": r"deg\1",
    r"^\s*-\s*$": "1",
}
# Engineers seldom mean by these what Pint does: coulombs, farads, a year, a dose, and so on.
_AMBIGUOUS = re.compile(
    r"\b(?:C|F|R|a|u|pu|nm|pH|mil|mils|ton|tons|PS|pc|ct|count|counts|rads|gs|kgs)\b"
)
_UNCLEAR_DIVISOR = re.compile(r"/\s*[^\s*·/()]+(?:\s*[*·]\s*|\s+)[^\W\d]")  # J/kg K
# Pint finds some prefix and some unit in almost any letters: TU is a tera-enzyme-unit. So a short
# form counts only for these units, and only with the prefixes that each is used with.
_PREFIXED = {
    **dict.fromkeys(("second", "radian", "henry", "farad", "tesla"), "nano micro milli"),
    **dict.fromkeys(("meter", "gram", "liter", "mole"), "micro milli centi deci kilo"),
    **dict.fromkeys(
        [
            "newton",
            "pascal",
            "joule",
            "watt",
            "hertz",
            "volt",
            "ampere",
            "ohm",
            "watt_hour",
            "ampere_hour",
            "bar",
            "calorie",
        ],
        "micro milli hecto kilo mega giga",
    ),
}
_UNPREFIXED = [
    "minute",
    "hour",
    "day",
    "week",
    "year",
    "degree",
    "arcminute",
    "arcsecond",
    "turn",
    "revolutions_per_minute",
    "revolutions_per_second",
    "kelvin",
    "degree_Celsius",
    "degree_Fahrenheit",
    "degree_Rankine",
    "inch",
    "foot",
    "yard",
    "mile",
    "nautical_mile",
    "astronomical_unit",
    "knot",
    "mile_per_hour",
    "kilometer_per_hour",
    "foot_per_second",
    "meter_per_second",
    "pound",
    "ounce",
    "slug",
    "metric_ton",
    "force_pound",
    "force_kilogram",
    "horsepower",
    "gallon",
    "pound_force_per_square_inch",
    "standard_atmosphere",
    "british_thermal_unit",
    "cubic_centimeter",
    "weber",
    "standard_gravity",
    "percent",
    "ppm",
    "millimeter_Hg",
]
_FAMILIAR = {*_UNPREFIXED} | {
    prefix + unit for unit, prefixes in _PREFIXED.items() for prefix in ("", *prefixes.split())
}
_BASES = ("[mass]", "[length]", "[time]")
_EVERYDAY: dict[str, tuple[float, ...]] = {  # the scale, then the power of each base
    "kg": (1, 1, 0, 0),
    **{name: (scale, 0, 1, 0) for name, scale in (("mm", 1e-3), ("m", 1), ("km", 1e3))},
    **{name: (scale, 0, 0, 1) for name, scale in (("s", 1), ("min", 60), ("h", 3600))},
    **{name: (scale, 0, 0, 0) for name, scale in (("rad", 1), ("deg", math.pi / 180))},
    "N": (1, 1, 1, -2),
    "J": (1, 1, 2, -2),
    "W": (1, 1, 2, -3),
    "Pa": (1, 1, -1, -2),
}
_MASS_OR_NOT = ("g", "lb")  # also a load factor, and a force

_PLAIN_FACTOR = 4.0  # up to this, a number such as 2 or 1/2 is not there to convert a unit,
_BEYOND_PLAIN = 20.0  # and cannot explain scales that differ by this much


@dataclass(frozen=True)
class Unit:
    """The unit of a formula's value."""

    powers: Mapping[str, float] = field(default_factory=dict)  # of Pint's units, by symbol
    dimensions: Mapping[str, float] = field(default_factory=dict)
    scale: float = 1.0  # in SI units and radians
    # The product of the bare numbers in it, if any. Each may carry a unit that nobody wrote down.
    numbers: float | None = None

    def __mul__(self, other: "Unit") -> "Unit":
        numbers = [unit.numbers for unit in (self, other) if unit.numbers is not None]
        return Unit(
            _added(self.powers, other.powers),
            _added(self.dimensions, other.dimensions),
            self.scale * other.scale,
            math.prod(numbers) if numbers else None,
        )

    def __pow__(self, exponent: float) -> "Unit":
        return Unit(
            _added({name: power * exponent for name, power in self.powers.items()}, {}),
            _added({name: power * exponent for name, power in self.dimensions.items()}, {}),
            self.scale**exponent,
            None if self.numbers is None else self.numbers**exponent,
        )

    def __truediv__(self, other: "Unit") -> "Unit":
        return self * other**-1

    def __str__(self) -> str:
        def spelt(sign: int) -> list[str]:
            powers = {name: sign * power for name, power in self.powers.items()}
            return [f"{n}^{p:g}".removesuffix("^1") for n, p in powers.items() if p > 0]

        return "/".join([" ".join(spelt(1)) or "1", *spelt(-1)])

    def disagreement(self, other: "Unit") -> str | None:
        """How two units that should be the same differ, if they surely do."""
        ratio = self / other
        if ratio.dimensions:
            return "their dimensions differ" if ratio.numbers is None else None
        factor = max(ratio.scale, 1 / ratio.scale)
        if ratio.numbers is None:
            differ = not math.isclose(factor, 1.0, rel_tol=1e-6)
        else:
            differ = 1 / _PLAIN_FACTOR <= ratio.numbers <= _PLAIN_FACTOR and factor > _BEYOND_PLAIN
        return f"they differ by a factor of {factor:.6g}" if differ else None


def read_unit(label: str) -> Unit | None:
    """None if it is unknown, or could mean two things."""
    text = _RUN_TOGETHER.sub(_as_product, plain(label))
    for pattern, meaning in _SPELLINGS.items():
        text = re.sub(pattern, meaning, text)
    if not text.strip() or len(text) > _LONGEST_LABEL or _AMBIGUOUS.search(text):
        return None
    if _UNCLEAR_DIVISOR.search(text.replace("**", "^")):
        return None
    if find_spec("pint") and (unit := _everyday(text)):  # without Pint, no label is judged
        return unit
    return _by_pint(text)


def _everyday(text: str) -> Unit | None:
    """A plain product of `_EVERYDAY` units. Starting Pint would take a third of `psp check`."""
    pieces = re.split(r"\s*([*/])\s*|\s+", text.strip())
    unit = Unit()
    for sign, factor in zip([None, *pieces[1::2]], pieces[::2], strict=True):
        found = re.fullmatch(r"(\w+)(?:\^(\d)|\^\((\d)\))?", factor)
        if not found or found[1] not in (*_EVERYDAY, "1"):
            return None
        if found[1] != "1":
            scale, *powers = _EVERYDAY[found[1]]
            named = Unit({found[1]: 1.0}, _added(dict(zip(_BASES, powers, strict=True)), {}), scale)
            unit *= named ** (float(found[2] or found[3] or 1) * (-1 if sign == "/" else 1))
    return unit


def _by_pint(text: str) -> Unit | None:
    registry, unit = _registry(), Unit()
    try:
        # As floats, a tower of powers overflows at once. As integers it would take for ever.
        text = re.sub(r"(?<![\w.])\d[\w.]*", lambda number: repr(float(number[0])), text)
        for name, power in registry.parse_units_as_container(text).items():
            if name.removeprefix("delta_") not in _FAMILIAR and name not in text:
                return None
            unit *= _named(name) ** float(power)
    except Exception:  # Pint's parser raises errors of many kinds
        return None
    if not 0 < unit.scale < math.inf:
        return None
    return replace(unit, numbers=1.0) if text.strip() in _MASS_OR_NOT else unit


def _as_product(found: re.Match[str]) -> str:
    """A power belongs to the last factor, as in Nm^2, and a slash before it divides by all."""
    return "(" + "*".join(filter(None, found.groups()[:3])) + (found[4] or "") + ")"


def _named(name: str) -> Unit:
    registry = _registry()
    one, two, three = (registry.Quantity(n, name).to_base_units() for n in (1.0, 2.0, 3.0))
    scale = (two - one).magnitude  # a difference, so that degrees Celsius count as kelvins
    if not math.isclose((three - two).magnitude, scale):
        raise ValueError(f"{name} is logarithmic")
    symbol = registry.get_symbol(name).lstrip("Δ")
    return Unit({name if _AMBIGUOUS.match(symbol) else symbol: 1.0}, {**one.dimensionality}, scale)


def _added(first: Mapping[str, float], second: Mapping[str, float]) -> dict[str, float]:
    sums = {name: first.get(name, 0) + second.get(name, 0) for name in {**first, **second}}
    return {name: power for name, power in sums.items() if abs(power) > 1e-6}


@cache
def _registry() -> Any:
    return import_extra("pint", "Checking units").UnitRegistry()
