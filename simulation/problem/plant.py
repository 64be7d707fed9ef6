"""A plant that has no equations here, but is stepped: a simulator in Python, or an FMU."""

import math
import re
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

from psp_control.psp.formula.nodes import Formula

REWARD = "reward"  # the output that holds an episode's reward so far


class Variable(NamedTuple):
    name: str  # the plant's own
    role: Literal["input", "output", "parameter"]
    start: float = 0.0
    low: float = -math.inf
    high: float = math.inf
    levels: tuple[float, ...] = ()
    unit: str = ""
    listed: bool = True  # whether it is part of the plant's interface, and no mere local
    settable: bool = False  # of an output, whether its start is; of a parameter, in flight
    reference: int = 0  # in an FMU
    type: str = ""  # likewise

    @property
    def identifier(self) -> str:
        """Its name as a formula can spell it: `mass.s` is `mass_s`."""
        return re.sub(r"^(?=\d|$)", "_", re.sub(r"\W+", "_", self.name).strip("_"))


@dataclass(frozen=True)
class Source:
    """What the user named. Only a host process ever opens it."""

    kind: Literal["gym", "python", "factory", "fmu"]
    label: str  # as it was given
    path: str = ""  # absolute, of a file
    name: str = ""  # of an environment, or of a class in that file
    factory: bytes = field(default=b"", repr=False)  # pickled for the host, and never stored
    given: object = field(default=None, repr=False, compare=False)  # only in the command itself
    token: str = field(default_factory=lambda: uuid.uuid4().hex)  # so an edited file is read anew

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "given": None}

    @property
    def stem(self) -> str:
        """For the name of a problem."""
        return self.name or Path(self.label).stem


@dataclass(frozen=True)
class Plant:
    source: Source
    variables: tuple[Variable, ...]
    step: float = 0.0  # its own, or for an FMU the one that it suggests; 0 if it has none
    steps: int = 0  # of an episode, if it says
    random: bool = False  # whether a few probes differed by their seeds
    lanes: int = 1  # instances that one process may step side by side
    slowest: float = 0.0  # seconds, of a call while it was opened
    told: dict[float, str] = field(default_factory=dict, compare=False)  # failures, by status

    @property
    def is_fmu(self) -> bool:
        return self.source.kind == "fmu"

    def listed(self, role: str) -> list[Variable]:
        return [own for own in self.variables if own.role == role and own.listed]


@dataclass(frozen=True)
class PlantTable:
    """The file's [plant] table."""

    source: str = ""
    variables: Mapping[str, str] = field(default_factory=dict)  # the plant's name, by the file's
    timeout: float | None = None  # seconds, for one call


@dataclass(frozen=True)
class Wiring:
    """How a problem's names meet a plant's variables."""

    plant: Plant
    outputs: tuple[Variable, ...]  # one for each of the problem's states
    inputs: tuple[tuple[Variable, Formula], ...]  # set before every step
    settings: tuple[tuple[Variable, Formula], ...]  # set before a flight: parameters and starts
    episodic: bool  # whether the cost is the plant's own reward, so that the plant ends a flight
    timeout: float  # seconds, for one call
    notes: tuple[str, ...] = ()  # what a reader of the results has to know
