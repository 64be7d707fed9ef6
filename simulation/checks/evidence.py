"""All that the checks may ask about one law. Each part is found once, when it is first needed."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

from psp_control.psp.formula.finiteness import Box, Jump
from psp_control.psp.law import Law
from psp_control.psp.search.objective import Depth
from psp_control.simulation.analysis.actuators import (
    FLIGHTS,
    Demand,
    Optimum,
    demands_of,
    is_violent,
    optimum_sweeps,
)
from psp_control.simulation.analysis.chatter import Chatter, chatter_of
from psp_control.simulation.analysis.corners import Corner, Worst
from psp_control.simulation.analysis.envelope import Envelope, envelope_of
from psp_control.simulation.analysis.loop import Effort
from psp_control.simulation.analysis.specification import Finding, findings_of
from psp_control.simulation.checks.case import FLOWN_MARGINS, CaseAnalysis
from psp_control.simulation.checks.estimate import MarginStandard
from psp_control.simulation.checks.response import Response, response_of
from psp_control.simulation.checks.singularities import Proof, jumps_of, proof_of
from psp_control.simulation.problem.loading import each_case
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.symmetry import Mirror

_THOROUGH = 4  # times the flights of a report, on which a command is judged for the front
_ENVELOPE_FLIGHTS, _SWEEP_FLIGHTS = 100, 100  # that those cost as much as


class Recovery(NamedTuple):
    """Flights beside the problem's own, in which a law has to do as well as the textbook's."""

    title: str
    flights: int
    textbook: float  # the share in which that does well
    share_of: Callable[[Law], float]
    demanded: bool = True  # or else a law that does worse only pays for it
    spares: Callable[[Law], bool] | None = None  # the laws that it is not asked of
    slack: float = 0.02  # of the flights, that sampling may explain


class Yardstick(NamedTuple):
    """What a search asks beside, since the textbook's law shows that it can be had."""

    margins: MarginStandard
    regulates: bool = False  # whether every law has to, so that none escapes by reading t
    gains: Mapping[str, tuple[float, float]] = {}  # by control: factors to stay stable under
    phases: Mapping[str, float] = {}  # and the least phase margins
    recoveries: Sequence[Recovery] = ()
    mirrors: Sequence[Mirror] = ()  # that a law should share with its plant
    swings: bool = False  # whether the start is too far from rest for a linear law


class Evidence:
    """A search gives its `yardstick`, and saves work by a lesser `depth` and a `stride`.

    `optimum` is called only if there is a large sweep to compare with it.
    """

    def __init__(
        self,
        problem: Problem,
        law: Law,
        seed: int = 0,
        optimum: Callable[[], Optimum | None] = lambda: None,
        yardstick: Yardstick | None = None,
        depth: Depth = Depth.FRONT,
        stride: int = 1,
    ) -> None:
        self.problem, self.law, self.seed, self.depth = problem, law, seed, depth
        self.yardstick, self._stride, self._optimum = yardstick, stride, optimum
        self.counts = Counter[str]()  # of work, beside that of the loops
        effort = Effort.FULL if depth == Depth.FRONT else Effort.QUICK
        self.cases = {  # a problem without cases has one, with an empty name
            name: CaseAnalysis(case, law, effort, reported=yardstick is None)
            for name, case in each_case(problem).items()
        }

    @property
    def first(self) -> CaseAnalysis:
        return next(iter(self.cases.values()))

    @property
    def work(self) -> Counter[str]:
        return sum((case.loop.counts for case in self.cases.values() if case.loop), self.counts)

    @cached_property
    def envelope(self) -> Envelope:
        self.counts.update(calls=1, disturbed=_ENVELOPE_FLIGHTS // self._stride)
        return envelope_of(self.problem, self.law, self._stride)

    @property
    def hull(self) -> Box:
        """The envelope, and whatever the flights reach beyond it."""
        box, reached = self.envelope.box, self.envelope.reached
        return {
            n: (min(box[n][0], low), max(box[n][1], high)) for n, (low, high) in reached.items()
        }

    @cached_property
    def proof(self) -> Proof:
        return proof_of(self.problem, self.law, self.envelope)

    @cached_property
    def jumps(self) -> list[Jump]:
        return jumps_of(self.law, self.envelope)

    @cached_property
    def chatters(self) -> list[Chatter]:
        return chatter_of(self.problem, self.law, [jump.part for jump in self.jumps], self.seed)

    @cached_property
    def demands(self) -> dict[str, Demand]:
        times = _THOROUGH if self.yardstick and self.depth == Depth.FRONT else 1
        self.counts.update(calls=1, disturbed=times * _SWEEP_FLIGHTS)
        return demands_of(self.problem, self.law, self.seed, times * FLIGHTS)

    @cached_property
    def optimum_sweeps(self) -> dict[str, float]:
        """Empty if no optimum was needed, or none was found."""
        needed = any(is_violent(demand.sweep) for demand in self.demands.values())
        best = self._optimum() if needed else None
        return optimum_sweeps(self.problem, best, self.demands) if best else {}

    @property
    def worsts(self) -> dict[str, Worst]:
        """By case. If one has margins, another that has none must not pass unseen."""
        if not any(case.worst for case in self.cases.values()):
            return {}
        lacking = Worst([Corner({}, None, "has no equilibrium")], self.problem.control_names, "")
        return {name: case.worst or lacking for name, case in self.cases.items()}

    @cached_property
    def response(self) -> Response:
        self.counts.update(calls=3, lengths=3 * len(self.cases))
        return response_of(self.problem, self.law)

    @cached_property
    def requirements(self) -> list[Finding]:
        """What the file asks of the loop. Without a linear model, the margins are left out."""
        flown = [name for name, case in self.cases.items() if case.by_flights]
        linear = {name: worst for name, worst in self.worsts.items() if name not in flown}
        found = []
        for figure, wanted in self.problem.requirements.margins.items():
            by_flights = flown if figure in FLOWN_MARGINS else []
            each = findings_of({figure: wanted}, linear if by_flights else self.worsts)
            for name in by_flights:
                met, control = not self.cases[name].unsettled, self.problem.control_names[0]
                trouble = "" if met else "does not settle in flight"
                each.append(
                    Finding(figure, wanted, wanted, met, name, control, {}, trouble, None, True)
                )
            found += sorted(each, key=lambda one: (one.met, not one.flown))[:1]
        asked = self.problem.requirements.response
        return found + (self.response.findings(self.problem) if asked else [])
