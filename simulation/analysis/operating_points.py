"""The operating points of a task that regulates, ready to judge any law's margins quickly."""

from collections.abc import Mapping

import numpy as np

from psp_control.psp.formula.nodes import Formula, Name
from psp_control.psp.formula.program import Program
from psp_control.simulation.analysis.open_loop import (
    Responses,
    operations_at_rest,
    responses_of,
    sizes_at_rest,
)
from psp_control.simulation.analysis.plant import plant_of
from psp_control.simulation.analysis.regulation import regulation_of
from psp_control.simulation.analysis.shortfalls import Shortfalls
from psp_control.simulation.problem.laws import flyable_program
from psp_control.simulation.problem.loading import each_case
from psp_control.simulation.problem.model import Problem


class OperatingPoints:
    """Every case at every corner. It keeps plain arrays, so it can travel to a worker."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._responses: dict[tuple[str, ...], Responses | None] = {}

    def shortfalls(self, program: Program, asked: Mapping[str, float]) -> Shortfalls | None:
        """None if the plant has no linear model."""
        regulation = regulation_of(self.problem)
        assert regulation is not None
        program = flyable_program(self.problem, program)
        if (responses := self.responses(program.reads)) is None:
            return None
        with np.errstate(all="ignore"):
            return Shortfalls(self.problem, program, responses, regulation.trim, asked)

    def responses(self, reads: list[str]) -> Responses | None:
        """For a law that reads these names."""
        regulation = regulation_of(self.problem)
        assert regulation is not None
        trim = regulation.trim
        inputs = modelled_inputs(self.problem, reads, trim.judged, trim.frozen)
        if (key := tuple(inputs)) not in self._responses:
            cases = [case for case in each_case(self.problem).values() if regulation_of(case)]
            with np.errstate(all="ignore"):
                sizes = sizes_at_rest(self.problem, inputs)
                found = [one for case in cases for one in operations_at_rest(case, inputs, sizes)]
                self._responses[key] = responses_of(found, list(key), sizes) if found else None
        return self._responses[key]


def modelled_inputs(
    problem: Problem, reads: list[str], judged: np.ndarray, frozen: np.ndarray
) -> dict[str, Formula]:
    """Those that are read, and all that need no further state, so that few sets occur."""
    plant, known = plant_of(problem), {**problem.inputs}
    known |= {name: Name(name) for name in problem.state_names if name in reads}
    read = plant.read_by(known[name] for name in reads if name in known)
    further = plant.is_state & ~plant.upstream(judged | read, frozen) & ~frozen
    return {n: f for n, f in known.items() if not (plant.read_by([f]) & further).any()}
