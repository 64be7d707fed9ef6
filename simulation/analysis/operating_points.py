"""A task's operating points, ready to judge any law's margins quickly."""

import itertools
from collections import Counter
from collections.abc import Mapping

import numpy as np

from psp_control.psp.formula.nodes import Formula, Name
from psp_control.psp.formula.program import Program
from psp_control.psp.law import Law
from psp_control.simulation.analysis.corners import ALL_CORNERS, Ranges, ranges_of
from psp_control.simulation.analysis.linearisation import Operating
from psp_control.simulation.analysis.loop import Effort, Loop
from psp_control.simulation.analysis.open_loop import (
    OpenLoop,
    Operation,
    Responses,
    responses_of,
)
from psp_control.simulation.analysis.shortfalls import Shortfalls
from psp_control.simulation.analysis.variation_in_time import features_of, telling
from psp_control.simulation.problem.laws import flyable_program
from psp_control.simulation.problem.loading import each_case
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.course import Course, about_the_equilibrium, course_of
from psp_control.simulation.structure.newton import solve
from psp_control.simulation.structure.structure import typical

_CHOSEN_CORNERS = 12  # and their opposites, where the parameters are too many for all
_INSTANTS, _TIMES = 3, 400  # of a plant that varies in time, and those that they are chosen from
_FELT = 1e-6  # in the logarithm of a response


class OperatingPoints:
    """Every case at every corner. It keeps plain arrays, so it can travel to a worker.

    They lie at the plant's equilibrium, or else along the flights of a good law, the `guide`. Any
    other good law keeps near to those.
    """

    def __init__(self, problem: Problem, guide: Law | None = None) -> None:
        self.problem, self._guide = problem, guide
        self._known: dict[tuple[str, ...], tuple[Responses, Operating] | None] = {}

    def shortfalls(self, program: Program, asked: Mapping[str, float]) -> Shortfalls | None:
        """None if the plant has no linear model."""
        program = flyable_program(self.problem, program)
        with np.errstate(all="ignore"):
            found = self.responses(program.reads)
            return found and Shortfalls(self.problem, program, *found, asked, not self._guide)

    def responses(self, reads: list[str]) -> tuple[Responses, Operating] | None:
        """Of at least these inputs."""
        course = self._course(self.problem)
        assert course is not None
        inputs = _modelled_inputs(course, reads)
        if (key := tuple(inputs)) not in self._known:
            with np.errstate(all="ignore"):
                self._known[key] = self._responses(inputs) if inputs else None
        return self._known[key]

    def _course(self, case: Problem) -> Course | None:
        return course_of(case) if self._guide else about_the_equilibrium(case)

    def _responses(self, inputs: dict[str, Formula]) -> tuple[Responses, Operating] | None:
        courses = list(filter(None, map(self._course, each_case(self.problem).values())))
        first, plant = courses[0], courses[0].plant
        if self._guide:
            about = Operating(Loop(first, self._guide).tracker.track.points[:, -1], first.sizes)
        else:
            assert first.trim
            about = Operating(first.trim.point, first.sizes)
        function = plant.function(inputs.values())
        changes = function(plant.samples(*about)) - function(about.point[:, None])
        sizes = np.append(typical(changes), about.sizes[plant.order :])
        found = []
        for course in courses:
            model, ranges = OpenLoop(course, inputs, sizes), ranges_of(course)
            for levels in dict.fromkeys(
                [(0.0,) * len(ranges.names), *self._corners(model, ranges)]
            ):
                found += self._operations(model, ranges.at(levels))
        return (responses_of(found, list(inputs), sizes), about) if found else None

    def _operations(self, model: OpenLoop, parameters: dict[str, float]) -> list[Operation]:
        if not self._guide:
            return _at_equilibria(model, parameters)
        if (instants := Loop(model.course, self._guide, Effort.QUICK, parameters).instants) is None:
            return []
        own = len(model.course.plant.names)
        found = [
            model.at(
                instants.points[:own, k],
                parameters,
                instants.times[k],
                instants.turn(k, model.moving),
            )
            for k in telling(instants.features, _INSTANTS).chosen
        ]
        return list(filter(None, found))

    def _corners(self, model: OpenLoop, ranges: Ranges) -> list[tuple[float, ...]]:
        """All, or those that most often give a response its extreme gain or phase."""
        if (count := len(ranges.names)) <= ALL_CORNERS:
            return list(itertools.product((-1.0, 1.0), repeat=count))
        if not (nominal := self._operations(model, {})[:1]):
            return []
        moved = [(self._operations(model, ranges.at(axis)) or nominal)[0] for axis in np.eye(count)]
        response = responses_of([*nominal, *moved], model.inputs, model.sizes).response
        changes = np.nan_to_num(np.log(response[1:] / response[0])).reshape(count, -1)
        changes = np.hstack([changes.real, changes.imag]).T
        changes = changes[abs(changes).max(axis=1) > _FELT]
        signs = np.where(abs(changes) > _FELT, np.sign(changes), 1.0)
        commonest = Counter(map(tuple, (signs * signs[:, :1]).tolist())).most_common(
            _CHOSEN_CORNERS
        )
        return [tuple(side * x for x in corner) for corner, _ in commonest for side in (1, -1)]


def _at_equilibria(model: OpenLoop, parameters: Mapping[str, float]) -> list[Operation]:
    """The plant's own, at the end and at the instants at which its gains differ most from those."""
    plant, trim = model.course.plant, model.course.trim
    assert trim is not None
    start, resting = trim.with_stores(plant, parameters), model.moving & trim.resting
    errors = plant.function(aim.error for aim in plant.aims)
    tolerances = np.array([aim.tolerance for aim in plant.aims]).reshape(-1, 1)
    nominal = errors(trim.point[:, None])

    def at(time: float) -> Operation | None:
        def equations(points: np.ndarray) -> np.ndarray:
            rates = trim.rates(points, time, parameters) / trim.usual_rates[:, None]
            missed = (errors(points, time, parameters) - nominal) / tolerances
            return np.vstack([rates[resting[: plant.order]], missed])

        point = solve(equations, start, trim.sizes, resting | ~plant.is_state)
        return model.at(start if point is None else point, parameters, time)

    times = np.linspace(0, plant.problem.max_time, _TIMES)
    chosen = [len(times) - 1]
    if model.reads_time:
        function = plant.function(model.formulas, parameters=parameters)
        jacobians = function.jacobians(np.repeat(start[:, None], _TIMES, axis=1), times, trim.sizes)
        chosen = telling(features_of(jacobians, 0 * jacobians[..., 0]), _INSTANTS).chosen
    return list(filter(None, map(at, times[chosen].tolist())))


def _modelled_inputs(course: Course, reads: list[str]) -> dict[str, Formula]:
    """Those that are read, and all that need no further state, so that few sets occur."""
    problem, plant = course.problem, course.plant
    known = {
        **problem.inputs,
        **{name: Name(name) for name in problem.state_names if name in reads},
    }
    read = [known[name] for name in reads if name in known]
    further = plant.is_state & ~course.moving(read) & ~course.frozen
    return {n: f for n, f in known.items() if not (plant.read_by([f]) & further).any()}
