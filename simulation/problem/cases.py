"""Cases: named sets of parameter values, all of which one law has to fly."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

from psp_control.psp.errors import InputError
from psp_control.simulation.problem.model import Problem

_ONE_LAW = "One law flies all cases, so give it a number of its own."


def joined(by_case: Mapping[str, Problem], changing: Collection[str]) -> Problem:
    """The first case's problem, with each case's values of the `changing` parameters."""
    (first_name, first), *others = by_case.items()
    for name, problem in others:
        for (key, value, mend), (_, usual, _) in zip(_shared(problem), _shared(first), strict=True):
            if value != usual:
                raise InputError(
                    f"{first.source}: {key}: this differs between the cases {first_name} and "
                    f"{name}. {mend}"
                )
    cases = {
        name: {key: value for key, value in problem.parameters.items() if key in changing}
        for name, problem in by_case.items()
    }
    phases = [
        replace(phase, max_time=max(problem.phases[j].max_time for problem in by_case.values()))
        for j, phase in enumerate(first.phases)
    ]
    return replace(first, phases=tuple(phases), cases=cases, case=first_name)


def _shared(problem: Problem) -> Iterator[tuple[str, object, str]]:
    """The numbers that no case may change: the key, the value, and the mend."""
    disturbances = problem.disturbances
    yield "law.period", problem.period, _ONE_LAW
    yield "law.envelope", problem.envelope, _ONE_LAW
    yield "disturbances.period", disturbances.period, _ONE_LAW
    yield "disturbances.rate_limit", disturbances.rate_limit, _ONE_LAW
    for name, step in disturbances.resolution.items():
        yield (
            f"disturbances.resolution.{name}",
            step,
            "One sensor serves all cases, so give it one step.",
        )
    yield "simulation.step", problem.step, _ONE_LAW
    yield "requirements", problem.requirements, _ONE_LAW
    yield "score", problem.scoring, _ONE_LAW
    yield "parameters", problem.free, "A free parameter has one range for all cases."
    for kind, spread in disturbances.spreads:
        yield f"disturbances.{kind}.{spread.name}", spread, "Use relative, which follows the case."
    for phase in problem.phases:
        yield "end.max_time", phase.end_time or phase.max_time, "Give the longest of any case."
        for control in phase.controls:
            yield f"controls.{control.name}", control, "Keep its bounds, and scale it in the rates."
        for table, conditions in (("targets", phase.targets), ("constraints", phase.constraints)):
            for condition in conditions:
                mend = (
                    "Its width and window must not. Give it a formula that is scaled to the case."
                )
                yield f"{table}.{condition.name}", condition, mend
