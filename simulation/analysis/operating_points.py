"""A task's operating points, ready to judge any law's margins quickly."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from psp_control.psp.formula.nodes import Formula, Name
from psp_control.psp.formula.program import Program
from psp_control.psp.law import Law
from psp_control.simulation.analysis.corners import ALL_CORNERS, corners_of, ranges_of
from psp_control.simulation.analysis.linearisation import Operating
from psp_control.simulation.analysis.loop import Effort, Loop
from psp_control.simulation.analysis.open_loop import (
    OpenLoop,
    Operation,
    Responses,
    responses_of,
)
from psp_control.simulation.analysis.shortfalls import Shortfalls, shortfalls_of
from psp_control.simulation.analysis.variation_in_time import features_of, telling
from psp_control.simulation.problem.derived import Derived
from psp_control.simulation.problem.laws import flyable_program
from psp_control.simulation.problem.loading import each_case
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.course import Course, about_the_equilibrium, course_of
from psp_control.simulation.structure.newton import solve
from psp_control.simulation.structure.structure import typical

_INSTANTS, _TIMES = 3, 400  # of a plant that varies in time, and those that they are chosen from
_ALWAYS_FINITE = {"disk_margin": 1.0}  # it gives a corner where another margin has no limit


class OperatingPoints:
    """Every case at every corner. It keeps plain arrays, so it can travel to a worker.

    They lie at the plant's equilibrium, or else along the flights of a good law, the `guide`. Any
    other good law keeps near to those. Where the corners are too many, each law gets its own worst.
    """

    def __init__(self, problem: Problem, guide: Law | None = None) -> None:
        self.problem, self._guide = problem, guide
        self._known: dict[tuple[str, ...], _Models] = {}

    def shortfalls(
        self, program: Program, asked: Mapping[str, float], rows: Sequence[np.ndarray] = ()
    ) -> Shortfalls | None:
        """None if the plant has no linear model. `rows` of other constants add their own worst."""
        program = flyable_program(self.problem, program)
        with np.errstate(all="ignore"):
            if not (models := self._models(program.reads)) or not models.responses:
                return None
            found = Shortfalls(
                self.problem, program, models.responses, models.about, asked, not self._guide
            )
            return models.at_the_worst(found, np.array([program.constants, *rows]))

    def responses(self, reads: list[str]) -> Responses | None:
        """Of at least these inputs, at the corners that the checks begin with."""
        with np.errstate(all="ignore"):
            models = self._models(reads)
        return models.responses if models else None

    def _models(self, reads: list[str]) -> "_Models | None":
        course = _course(self.problem, self._guide)
        assert course is not None
        inputs = _modelled_inputs(course, reads)
        if inputs and tuple(inputs) not in self._known:
            self._known[tuple(inputs)] = _Models(self.problem, self._guide, inputs)
        return self._known.get(tuple(inputs))


def _course(case: Problem, guide: Law | None) -> Course | None:
    return course_of(case) if guide else about_the_equilibrium(case)


class _Models:
    """The linear models from the controls to one set of inputs. Cases go by their numbers."""

    def __init__(self, problem: Problem, guide: Law | None, inputs: dict[str, Formula]) -> None:
        self._problem, self._guide, self._inputs = problem, guide, inputs
        courses = self._courses()
        first, plant = courses[0], courses[0].plant
        if guide:
            self.about = Operating(Loop(first, guide).tracker.track.points[:, -1], first.sizes)
        else:
            assert first.trim
            self.about = Operating(first.trim.point, first.sizes)
        function = plant.function(inputs.values())
        changes = function(plant.samples(*self.about)) - function(self.about.point[:, None])
        self._sizes = np.append(typical(changes), self.about.sizes[plant.order :])
        self._known = Derived()  # by case and levels; a worker finds its own
        counts = [len(ranges_of(course).names) for course in courses]
        self._corners = {case: corners_of(count) for case, count in enumerate(counts)}
        self.responses = self._responses(self._corners)
        self._ends = {}  # of each parameter alone: the responses, and where each end's begin
        for case, count in enumerate(counts):
            if count <= ALL_CORNERS:
                continue
            if all(ends := self._at(case, np.kron(np.eye(count), [[-1], [1]]))):
                responses = responses_of([*itertools.chain(*ends)], list(inputs), self._sizes)
                self._ends[case] = responses, np.cumsum([0, *map(len, ends[:-1])])

    def at_the_worst(self, law: Shortfalls, rows: np.ndarray) -> Shortfalls:
        """Each row, margin and control gives a corner, with every parameter at its worse end."""
        if not self._ends:
            return law
        corners = dict(self._corners)
        for case, (responses, firsts) in self._ends.items():
            figures = law.at(responses).figures(rows)[0]
            short = shortfalls_of(figures, {**_ALWAYS_FINITE, **law.asked}, 0.0)
            short = np.maximum.reduceat(short, firsts, axis=2).swapaxes(2, 3)
            rises = np.nan_to_num(short[..., 1::2] - short[..., ::2]).reshape(-1, len(firsts) // 2)
            corners[case] = np.where(rises[rises.any(axis=1)] < 0, -1.0, 1.0)
        return law.at(self._responses(corners) or law.responses)

    def _courses(self) -> list[Course]:
        cases = each_case(self._problem).values()
        return list(filter(None, (_course(case, self._guide) for case in cases)))

    def _responses(self, corners: dict[int, np.ndarray]) -> Responses | None:
        """Each case's nominal point comes before its corners."""
        found: list[Operation] = []
        for case, own in corners.items():
            found += itertools.chain(*self._at(case, np.vstack([np.zeros(own.shape[1]), own])))
        return responses_of(found, list(self._inputs), self._sizes) if found else None

    def _at(self, case: int, rows: np.ndarray) -> list[list[Operation]]:
        """For each distinct row of levels."""
        keys = dict.fromkeys((case, tuple(levels)) for levels in rows.tolist())
        if missing := [key for key in keys if key not in self._known]:
            course = self._courses()[case]
            model, ranges = OpenLoop(course, self._inputs, self._sizes), ranges_of(course)
            for key in missing:
                self._known[key] = self._operations(model, ranges.at(key[1]))
        return [self._known[key] for key in keys]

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
