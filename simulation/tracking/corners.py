"""Margins along a flight at the worst of the dispersed parameters: exactly, and for a search."""

import itertools
from collections.abc import Mapping

import numpy as np

from psp_control.psp.formula.nodes import Formula
from psp_control.psp.formula.program import Program
from psp_control.psp.law import Law
from psp_control.simulation.analysis.corners import Worst, ranges_of, worst_of
from psp_control.simulation.analysis.dead_time import LaggedFunction
from psp_control.simulation.analysis.linearisation import Operating, Sides
from psp_control.simulation.analysis.open_loop import (
    Operation,
    Responses,
    operation_from,
    responses_of,
)
from psp_control.simulation.analysis.operating_points import modelled_inputs
from psp_control.simulation.analysis.plant import plant_of, typical
from psp_control.simulation.analysis.shortfalls import Shortfalls
from psp_control.simulation.problem.laws import flyable_program
from psp_control.simulation.problem.loading import each_case
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.tracking.along import POINTS, frozen_loops, frozen_points
from psp_control.simulation.tracking.course import Course, course_of
from psp_control.simulation.tracking.frame import turning
from psp_control.simulation.tracking.track import Tracker

_POINTS_AT_A_CORNER, _MOST_CORNERS = 6, 24  # each corner takes a flight, and a loop at each point
_POINTS_IN_A_SEARCH, _CORNERS_IN_A_SEARCH = 3, 16


def worst_along(course: Course, law: Law) -> Worst:
    """Of one case of a task that follows a reference."""
    ranges = ranges_of(course.problem)

    def probe(parameters: Mapping[str, float]) -> list[Sides]:
        nominal = list(parameters.values()) == ranges.nominal.tolist()
        count = POINTS if nominal else _POINTS_AT_A_CORNER
        return [point.sides for point in frozen_loops(course, law, parameters, count)]

    return worst_of(course.problem, probe, ranges, _MOST_CORNERS)


class PointsAlong:
    """As `OperatingPoints`, along the flights of one good law. Any other keeps near to those."""

    def __init__(self, problem: Problem, guide: Law) -> None:
        course = course_of(problem)
        assert course is not None
        self.problem, self._guide, self._course = problem, guide, course
        self._known: dict[tuple[str, ...], tuple[Responses, Operating] | None] = {}

    def shortfalls(self, program: Program, asked: Mapping[str, float]) -> Shortfalls | None:
        problem, program = self.problem, flyable_program(self.problem, program)
        inputs = modelled_inputs(problem, program.reads, self._course.judged, self._course.frozen)
        with np.errstate(all="ignore"):
            if (key := tuple(inputs)) not in self._known:
                self._known[key] = self._responses(inputs)
            found = self._known[key]
            return found and Shortfalls(problem, program, *found, asked, resting=False)

    def _responses(self, inputs: dict[str, Formula]) -> tuple[Responses, Operating] | None:
        courses = list(filter(None, map(course_of, each_case(self.problem).values())))
        if not (courses and inputs):
            return None
        plant, track = plant_of(self.problem), Tracker(courses[0], self._guide, {}).track
        about, function = (
            Operating(track.points[:, -1], courses[0].sizes),
            plant.function(inputs.values()),
        )
        changes = function(plant.samples(*about)) - function(about.point[:, None])
        sizes = np.append(typical(changes), about.sizes[plant.order :])
        found = [
            operation
            for course in courses
            for parameters in _corners(course.problem)
            for operation in self._operations(course, parameters, inputs, sizes)
            if operation is not None
        ]
        return (responses_of(found, list(inputs), sizes), about) if found else None

    def _operations(
        self,
        course: Course,
        parameters: dict[str, float],
        inputs: dict[str, Formula],
        sizes: np.ndarray,
    ) -> list[Operation | None]:
        problem, tracker = course.problem, Tracker(course, self._guide, parameters)
        times = np.array([point.time for point in frozen_points(tracker, _POINTS_IN_A_SEARCH)])
        if not len(times):
            return []
        points = np.array(
            [np.interp(times, tracker.track.times, row) for row in tracker.track.points]
        )
        moving, sensors = (
            course.moving([*inputs.values()]),
            LaggedFunction(problem, [*inputs.values()]),
        )
        turns = turning(
            problem, course.errors, times, points, course.sizes, moving, tracker.parameters
        )
        rates, scales = plant_of(problem).lagged_rates, (course.sizes, sizes)
        return [
            operation_from(problem, rates, sensors, moving, point, scales, parameters, time, turn)
            for time, point, turn in zip(times.tolist(), points.T, turns, strict=True)
        ]


def _corners(problem: Problem) -> list[dict[str, float]]:
    """The nominal point, and every corner or a fixed sample of them."""
    ranges = ranges_of(problem)
    count = len(ranges.names)
    corners = np.random.default_rng(0).choice([-1.0, 1.0], (_CORNERS_IN_A_SEARCH, count)).tolist()
    if 2**count <= _CORNERS_IN_A_SEARCH:
        corners = list(itertools.product((-1.0, 1.0), repeat=count))
    return [ranges.at(levels) for levels in dict.fromkeys([(0.0,) * count, *map(tuple, corners)])]
