"""What every peer is given: the operators, and scaled inputs and output."""

from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.nodes import Formula, Name, call, substitute
from psp_control.psp.law import Law
from psp_control.simulation.plants.calibration import probe
from psp_control.simulation.plants.flight import scorer_for
from psp_control.simulation.problem.laws import make_law
from psp_control.simulation.problem.model import Problem, half_range, middle

OPERATORS = {  # those of the tuned method, with their numbers of arguments
    **dict.fromkeys(("+", "-", "*", "/", "atan2", "min", "max"), 2),
    **dict.fromkeys(("square", "sqrt", "tanh", "abs", "exp", "sin"), 1),
}


class Found(NamedTuple):
    """A search's best law so far."""

    seconds: float
    flights: int
    training_score: float
    law: Law


def node(operator: str, *arguments: Formula) -> Formula:
    """One of `OPERATORS`, applied."""
    return call("^", *arguments, 2) if operator == "square" else call(operator, *arguments)


class Scaling:
    """A peer's tree reads each input's distance from its target, in units of its typical size.

    A tree's values from -1 to 1 span the control's range.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.names = problem, list(problem.inputs)
        (self.control,) = problem.law_controls
        simulator, start = scorer_for(problem).simulator, problem.start()
        targets = {target.name: target.low for target in problem.phases[0].targets}
        ends = probe(simulator)[0].end[:, simulator.kernels[0].columns.states]
        self.inputs = []  # state number, offset, size
        for name in self.names:
            number, offset = problem.state_names.index(name), targets.get(name, 0.0)
            nearer_ends = np.quantile(abs(ends[:, number] - offset), 0.1)
            size = max(abs(start[name] - offset), 0.1 * nearer_ends)
            self.inputs.append((number, offset, float(f"{size:.2g}")))

    def formula(self, tree: Formula) -> Formula:
        """The tree in the problem's own units."""
        scaled = {
            name: call("/", call("-", Name(name), offset) if offset else Name(name), size)
            for name, (_, offset, size) in zip(self.names, self.inputs, strict=True)
        }
        swing = call("*", half_range(self.control), substitute(tree, scaled))
        return call("+", middle(self.control), swing)

    def law(self, tree: Formula) -> Law:
        return make_law(self.problem, [self.formula(tree)])
