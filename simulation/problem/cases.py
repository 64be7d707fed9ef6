"""Cases: named sets of parameter values, all of which one law has to fly."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from psp_control.psp.errors import InputError
from psp_control.simulation.problem.model import Problem

# What belongs to the law or to its judging, and so cannot change from case to case.
_SHARED: dict[str, Callable[[Problem], object]] = {
    "law.period": lambda problem: problem.period,
    "disturbances.period": lambda problem: problem.disturbances.period,
    "simulation.step": lambda problem: problem.step,
    "the bounds of a control": lambda problem: problem.law_controls,
    "the range of a free parameter": lambda problem: problem.free,
    "law.envelope": lambda problem: problem.envelope,
    "a requirement": lambda problem: problem.requirements,
    "a number in [score]": lambda problem: problem.scoring,
}


def joined(by_case: Mapping[str, Problem], named: set[str], only: str | None) -> Problem:
    """The first case's problem, which knows all the cases. With `only`, that one and no other.

    `named` are the parameters that the file's cases set.
    """
    first = next(iter(by_case.values()))
    for name, problem in by_case.items():
        for what, read in _SHARED.items():
            if read(problem) != read(first):
                raise InputError(
                    f"{first.source}: cases.{name}: this case changes {what}, which all cases "
                    "share, since one law flies them. Give that a number of its own."
                )
    changing = [
        parameter
        for parameter, value in first.parameters.items()
        if parameter in named or any(p.parameters[parameter] != value for p in by_case.values())
    ]
    cases = {
        name: {parameter: problem.parameters[parameter] for parameter in changing}
        for name, problem in by_case.items()
        if only in (None, name)
    }
    case = next(iter(cases))
    return replace(by_case[case], cases=cases, case=case)
