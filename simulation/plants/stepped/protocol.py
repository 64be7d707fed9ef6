"""What passes between a command and the host of a plant, and what a host asks of a stepper."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np

from psp_control.simulation.plants.kernel.layout import Clock
from psp_control.simulation.problem.plant import Plant, Wiring

# A host's vital signs, which it shares with the process that watches it.
CALLS, FLIGHT, PATIENCE, CLOSING = range(4)  # the third in milliseconds, and 0 while it is idle
FLIGHT_UNKNOWN = -1


class Describe(NamedTuple):
    """Asks for the `Plant`."""


class Fly(NamedTuple):
    """Asks for some of a call's flights, with the driver's arguments for the whole call."""

    model: bytes  # the kernel's, and the wiring
    plan: np.ndarray
    rows: int
    settings: np.ndarray
    clock: Clock
    code: np.ndarray
    constants: np.ndarray
    parameters: np.ndarray
    memory: int  # states of the law
    results: tuple[int, ...]  # the shapes of these two
    trace: tuple[int, ...]
    changes: np.ndarray
    chosen: np.ndarray
    flights: range = range(0)
    lost: Mapping[int, float] = {}  # the status of those that took a host down


class Flown(NamedTuple):
    results: np.ndarray  # the columns of those flights
    traces: dict[int, np.ndarray]  # by flight, of those that are recorded
    errors: dict[float, str]  # the first with each status


class Died(NamedTuple):
    status: float  # PLANT_HUNG or PLANT_CRASHED
    flight: int
    how: str


class Refused(NamedTuple):
    cause: str


class Stepper(Protocol):
    """The driver calls `address` at the start of a batch and before each step."""

    address: int
    context: int  # the address of its own data, which the driver passes on in the clock

    def prepare(
        self, workspace: np.ndarray, step: float, long: bool, lost: Mapping[int, float]
    ) -> None:
        """For one batch. `long` flights go on past the end of an episode."""
        ...

    def errors(self) -> dict[float, str]:
        """Of the last batch, by status."""
        ...


class Opened(Protocol):
    def described(self) -> Plant: ...

    def stepper(self, wiring: Wiring, rows: Mapping[str, range], vitals: np.ndarray) -> Stepper: ...
