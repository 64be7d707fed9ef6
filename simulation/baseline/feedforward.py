"""How a regulator's equilibrium follows the references, the inputs that read only parameters."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from psp_control.psp.errors import InputError
from psp_control.psp.formula.nodes import names
from psp_control.simulation.problem.derived import kept_by_the_problem
from psp_control.simulation.problem.loading import with_overrides
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.regulation import Regulation, regulation_of

_STEP = 0.01  # of a parameter, or of 1 if it is 0


class Following(NamedTuple):
    """Slopes along one reference, such as a set-point or a measured load."""

    inputs: dict[str, float]
    controls: np.ndarray


@kept_by_the_problem
def following(problem: Problem) -> dict[str, Following]:
    """By the name of each reference that the equilibrium can follow."""
    fixed = set(problem.parameters) - {parameter.name for parameter in problem.free}
    references = [n for n, formula in problem.inputs.items() if fixed.issuperset(names(formula))]
    equilibrium, changes = regulation_of(problem), []
    if equilibrium is None:
        return {}
    for name in dict.fromkeys(n for r in references for n in names(problem.inputs[r])):
        value = problem.parameters[name]
        with suppress(InputError):
            changed = with_overrides(problem, {name: value + _STEP * (abs(value) or 1.0)})
            if moved := regulation_of(changed):
                changes.append(_row(moved) - _row(equilibrium))
    if not changes:
        return {}
    table, inputs = np.array(changes), list(problem.inputs)
    slopes = np.linalg.pinv(table[:, [inputs.index(name) for name in references]]) @ table
    return {
        name: Following(dict(zip(inputs, row.tolist(), strict=False)), row[len(inputs) :])
        for name, row in zip(references, slopes, strict=True)
    }


def _row(equilibrium: Regulation) -> np.ndarray:
    return np.array([*equilibrium.inputs.values(), *equilibrium.controls])
