"""Hold a law's margins, in every case and at the worst corner, against the requirements."""

from collections.abc import Mapping
from typing import NamedTuple

from psp_control.simulation.analysis.corners import Corner, Worst
from psp_control.simulation.problem.model import MARGINS

# What a loop is cautioned under, where the file asks for nothing.
CUSTOMARY = {"gain_margin": 2.0, "phase_margin": 30.0}


def side_of(requirement: str) -> str:
    least = requirement in ("success", *MARGINS) and requirement != "sensitivity_peak"
    return "at least" if least else "at most"


class Finding(NamedTuple):
    """A requirement, and where the law is worst at it."""

    requirement: str
    asked: float
    achieved: float
    met: bool
    case: str  # empty without [cases]
    control: str
    corner: dict[str, float]  # values of the dispersed parameters
    trouble: str = ""  # why the loop has no margins there, as words that can follow "the loop"
    time: float | None = None  # along the flight of a loop that varies
    flown: bool = False  # whether flights alone show it, so that `achieved` is what was flown

    @property
    def title(self) -> str:
        return self.requirement.replace("_", " ")

    @property
    def fault(self) -> str:
        """As a clause."""
        unit = "°" if self.requirement == "phase_margin" else ""
        where = f" in the case {self.case}" if self.case else ""
        if self.trouble:
            return f"it has no {self.title}{where}, where the loop {self.trouble}"
        side = "over" if side_of(self.requirement) == "at most" else "under"
        asked = (
            f"{100 * self.asked:g} %"
            if self.requirement == "overshoot"
            else f"{self.asked:g}{unit}"
        )
        return f"the {self.title}{self.control and f' of {self.control}'} is {side} {asked}{where}"


def findings_of(asked: Mapping[str, float], worsts: Mapping[str, Worst]) -> list[Finding]:
    """One for each margin that is asked for. `worsts` is by case."""
    found = []
    for figure, wanted in asked.items() if worsts else ():
        places: dict[str, tuple[Corner, str]] = {c: w.least(figure) for c, w in worsts.items()}
        case = min(places, key=lambda name: places[name][0].merit(figure, places[name][1]))
        corner, control = places[case]
        value = corner.figure(figure, control)
        met = value <= wanted if figure == "sensitivity_peak" else value >= wanted
        met = met and not corner.trouble
        place = corner.parameters, corner.trouble, corner.time_of(figure, control)
        found.append(Finding(figure, wanted, value, met, case, control, *place))
    return found
