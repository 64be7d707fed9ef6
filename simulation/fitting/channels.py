"""Low-order linear models with dead time, each from one input to one output."""

import math
from typing import NamedTuple

import numpy as np

_TWO_LAGS = 1.15  # damping; above it the lags differ threefold, so that a log can tell them apart
_RINGS = 0.7  # damping, below which a step overshoots visibly


class Shape(NamedTuple):
    """What stands in series. A pair is of second order: two lags, or a resonance."""

    integrator: bool = False
    lag: bool = False
    pair: bool = False
    zero: bool = False

    @property
    def order(self) -> int:
        return self.integrator + self.lag + 2 * self.pair

    @property
    def constants(self) -> list[str]:
        """Those on which the response depends nonlinearly."""
        return ["dead_time", *["lag"] * self.lag, *["frequency", "damping"] * self.pair]

    @property
    def size(self) -> int:
        """Its parameters. A zero and an integrator count twice, since they can mimic so much."""
        return self.order and 2 + self.order + 2 * self.zero + self.integrator


NOTHING, LAG, PAIR = Shape(), Shape(lag=True), Shape(pair=True)
INTEGRATOR, LAGGED_INTEGRATOR = Shape(integrator=True), Shape(integrator=True, lag=True)
SHAPES = (
    NOTHING,
    LAG,
    INTEGRATOR,
    PAIR,
    LAGGED_INTEGRATOR,
    Shape(pair=True, zero=True),
    Shape(pair=True, lag=True),
    Shape(integrator=True, pair=True),
    Shape(integrator=True, lag=True, zero=True),
    Shape(pair=True, lag=True, zero=True),
)


def denominator(shape: Shape, constants: np.ndarray) -> np.ndarray:
    """In falling powers of s. Its last coefficient is 1, or is followed by an integrator's 0."""
    found = np.array([constants[1], 1.0] if shape.lag else [1.0])
    if shape.pair:
        frequency, damping = constants[-2:]
        found = np.convolve(found, [frequency**-2, 2 * damping / frequency, 1.0])
    return np.append(found, [0.0] * shape.integrator)


class Channel(NamedTuple):
    """gain (1 + lead s) exp(-dead_time s), over s if it integrates, and over its lags."""

    integrates: bool
    values: dict[str, float]  # gain and dead_time, and any of lead, lag, lag2, frequency, damping

    @staticmethod
    def of(shape: Shape, constants: np.ndarray, numerator: np.ndarray) -> "Channel":
        values = {"gain": float(numerator[0])}
        values |= dict(zip(shape.constants, constants.tolist(), strict=True))
        if values.get("damping", 0.0) > _TWO_LAGS:
            frequency, damping = values.pop("frequency"), values.pop("damping")
            ratio = damping + math.sqrt(damping**2 - 1)
            own = [values.pop("lag")] if shape.lag else []
            lags = sorted([*own, ratio / frequency, 1 / (ratio * frequency)], reverse=True)
            values |= dict(zip(("lag", "lag2", "lag3"), lags, strict=False))
        if shape.zero:
            values["lead"] = float(numerator[1] / numerator[0])
        return Channel(shape.integrator, values)

    @property
    def lags(self) -> list[str]:
        return [name for name in self.values if name.startswith("lag")]

    @property
    def order(self) -> int:
        return self.integrates + len(self.lags) + 2 * ("frequency" in self.values)

    @property
    def details(self) -> list[str]:
        """The parameters for which a longer or shorter dead time can nearly stand."""
        alone = not (self.integrates or "frequency" in self.values)
        return self.lags[alone:] + ["lead"] * ("lead" in self.values)

    @property
    def lateness(self) -> float:
        """The dead time, and a zero that acts like it by starting the wrong way."""
        return self.values["dead_time"] + 2 * max(0.0, -self.values.get("lead", 0.0))

    @property
    def rise(self) -> float:
        """About how long a step takes to show."""
        swing = 2 / self.values["frequency"] if "frequency" in self.values else 0.0
        return self.lateness + swing + sum(self.values[name] for name in self.lags)

    @property
    def decay(self) -> float:
        """The sum of its time constants."""
        found = sum(self.values[name] for name in self.lags)
        if "frequency" in self.values:
            damping = self.values["damping"]
            found += max(2 * damping, 1 / damping) / self.values["frequency"]
        return found

    @property
    def longest_time(self) -> float:
        """A lag, or the period of a swing."""
        rings = self.values.get("damping", 1.0) < _RINGS
        swing = 2 * math.pi / self.values["frequency"] if rings else 0.0
        return max([swing, *(self.values[name] for name in self.lags)])

    @property
    def description(self) -> str:
        parts = ["an integrator"] * self.integrates
        if "damping" in self.values:
            parts.append("a resonance" if self.values["damping"] < _RINGS else "a second-order lag")
        parts += [["a lag", "two lags", "three lags"][len(self.lags) - 1]] * bool(self.lags)
        return ", ".join(parts + ["a zero"] * ("lead" in self.values)) + " and dead time"


class OutputModel(NamedTuple):
    channels: dict[int, Channel]  # by input
    level: float  # of the output, at rest
    drift: float  # its rate there, if it integrates
