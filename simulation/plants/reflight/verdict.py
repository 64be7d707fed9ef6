"""What a re-flight found, and whether that refutes the kernel's flight."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from psp_control.simulation.problem.model import Problem

_GROSS = 0.05  # of the cost; a switch that moves by one sample changes far less
_NEGLIGIBLE = 1e-9  # a cost that vanishes is known no better than this


class KernelFlight(Protocol):
    """What a re-flight reads of the flight that it repeats."""

    @property
    def success(self) -> bool: ...
    @property
    def cost(self) -> float: ...
    @property
    def case(self) -> str: ...
    @property
    def step(self) -> float: ...
    @property
    def method(self) -> str: ...
    @property
    def phase_times(self) -> Sequence[float]: ...
    @property
    def trajectory(self) -> Mapping[str, np.ndarray]: ...


@dataclass(frozen=True)
class Reflight:
    failure: str  # empty on success
    finished: bool  # False if the integrator gave up, so that the flight has no verdict
    time: float
    state: dict[str, float]
    targets: dict[str, float]
    cost: float

    @property
    def success(self) -> bool:
        return not self.failure


def refutation(problem: Problem, flight: KernelFlight, again: Reflight) -> str:
    """How the re-flight shows the kernel's success or cost to be false. Empty if it does not."""
    if not (flight.success and again.finished):
        return ""
    if again.failure:
        return f"it fails: {again.failure}"
    if abs(again.cost - flight.cost) > _GROSS * problem.cost_size(again.cost) + _NEGLIGIBLE:
        return f"it costs {again.cost:.6g}, and not {flight.cost:.6g}"
    return ""
