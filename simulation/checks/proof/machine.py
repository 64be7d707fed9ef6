"""Run the compiled code for one loop. It is the same code for every loop, and is kept on disk."""

import hashlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numba
import numpy as np

from psp_control.simulation.checks.proof import layout
from psp_control.simulation.checks.proof.cells import TRAIL, fill, meet_each
from psp_control.simulation.checks.proof.layout import ARRIVED, Goal, Model, Tape, Work
from psp_control.simulation.checks.proof.loop import Loop
from psp_control.simulation.checks.proof.matrices import Bounds
from psp_control.simulation.checks.proof.points import fly_points
from psp_control.simulation.checks.proof.sets import bound_section, fly_sets
from psp_control.simulation.checks.proof.tape import loop_tape
from psp_control.simulation.plants.kernel.cache import compiled

_COMPILED_MODULES = ("layout", "curves", "affine", "motion", "flow", "cells", "sets", "points")
_SOURCES = hashlib.sha256(
    b"".join(Path(__file__).with_name(f"{name}.py").read_bytes() for name in _COMPILED_MODULES)
).hexdigest()
_LOADED: dict[Callable[..., Any], Any] = {}
_LONGEST_FLIGHT = 2.0  # seconds of work, so that a time limit and Ctrl-C are soon heeded
_POINT_STEP = 0.25  # of the work of a set's step


def run(function: Callable[..., Any], *arguments: Any) -> Any:
    return _load(function, arguments)(*arguments)


def _load(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    if function not in _LOADED:
        jit = partial(numba.njit, nogil=True, **layout.OPTIONS)
        _LOADED[function] = compiled(function, jit, tuple(map(numba.typeof, arguments)), _SOURCES)
    return _LOADED[function]


def new_work(tape: Tape, size: int) -> Work:
    nodes = size + len(tape.operations)
    return Work(
        gradients=np.zeros((nodes, size)),
        values=np.zeros((nodes, layout.COLUMNS)),
        vectors=np.zeros((layout.VECTORS, size)),
        matrices=np.zeros((layout.MATRICES, size, size)),
        trail=np.zeros(TRAIL),
    )


def bounded(tape: Tape, section: int, box: Bounds, shape: Any = 0.0) -> tuple[Work, np.ndarray]:
    """Bound a section over a box plus an ellipsoid. Returns the work, and the results' nodes."""
    work = new_work(tape, len(box.middle))
    work.vectors[layout.MIDDLE], work.vectors[layout.PAD] = box.middle, box.radius
    work.matrices[layout.SHAPE] = shape
    run(bound_section, tape, work, 0, section)
    return work, tape.results[section, : tape.sections[section, 2]]


class Machine:
    """`work` counts what it has done, in rough seconds that do not depend on the computer."""

    def __init__(self, loop: Loop, jobs: int = 1) -> None:
        self.loop, (self.tape, self._linear) = loop, loop_tape(loop)
        self.order, self.size = len(loop.states), len(loop.variables)
        self.remembered = self.order + len(loop.memory)  # what one period passes to the next
        self.work = 0.0
        self._works = [new_work(self.tape, self.size) for _ in range(jobs)]
        lengths = np.diff(self.tape.sections[[layout.SAMPLE, layout.FLOW], :2]).sum()
        self._step_work = 1e-9 * float(300 + 4 * self.size**3 + lengths * (12 + 2 * self.size))

    def model(self, leg: float, most_legs: int, scale: np.ndarray, weights: np.ndarray) -> Model:
        return Model(
            order=self.order,
            leg=float(leg),
            sampled=self.loop.period > 0,
            discrete=bool(self.loop.stepped),
            linear=self._linear,
            most_legs=int(most_legs),
            most_steps=int(_LONGEST_FLIGHT / self._step_work),
            scale=np.array(scale, float),
            weights=np.array(weights, float, order="C"),
        )

    def compile(self, model: Model, goal: Goal) -> None:
        """Load the code that only the search for cells uses, by giving it nothing to do."""
        none, boxes = np.zeros(0, np.int64), np.zeros((0, self.order))
        self.simulate(model, goal, boxes)
        run(fill, goal.tree.halves, 1, none, none, none)
        run(meet_each, goal.tree, boxes, boxes, np.zeros(TRAIL), np.zeros(0, bool))

    def padded(self, values: np.ndarray, axes: int = 1) -> np.ndarray:
        """With zeros for the variables that the last `axes` lack."""
        widths = [(0, self.size - n) for n in values.shape[values.ndim - axes :]]
        return np.ascontiguousarray(np.pad(values, [(0, 0)] * (values.ndim - axes) + widths), float)

    def ranges(self, section: int, box: Bounds, shape: Any = 0.0) -> Bounds:
        work, nodes = bounded(self.tape, section, box, shape)
        return Bounds.between(work.values[nodes, layout.LOW], work.values[nodes, layout.HIGH])

    def fly_sets(
        self,
        model: Model,
        goal: Goal,
        centres: np.ndarray,
        shape: np.ndarray,
        widths: np.ndarray | None = None,
        directions: np.ndarray | None = None,
        first: bool = False,
    ) -> np.ndarray:
        """How each flight ended. See `sets.fly_sets`."""
        spans, along = np.zeros((len(centres), self.order)), np.zeros((self.order, self.size))
        if widths is not None and directions is not None:
            spans[:, : len(directions)], along[: len(directions)] = widths, self.padded(directions)
        centres, shape = self.padded(centres), self.padded(shape, 2)

        def arguments(share: slice) -> tuple[Any, ...]:
            return centres[share].copy(), spans[share].copy(), along, shape, first

        return self._shared(fly_sets, model, goal, len(centres), arguments, 1.0)

    def fly_leg(self, model: Model, goal: Goal, shape: np.ndarray) -> tuple[Bounds, Bounds] | None:
        """An ellipsoid about the equilibrium, for one leg: boxes round all its way and its end."""
        nowhere = goal._replace(radius=0.0, tree=goal.tree._replace(halves=0 * goal.tree.halves))
        (outcome,) = self.fly_sets(
            model._replace(most_legs=1), nowhere, goal.equilibrium[None], shape
        )
        if outcome != layout.UNFINISHED:
            return None
        vectors, matrices = self._works[0].vectors, self._works[0].matrices
        spread = np.sqrt(np.diag(matrices[layout.SHAPE])) * (1 + layout.ROUNDING)
        way = Bounds.between(vectors[layout.LEAST], vectors[layout.MOST])
        return way, Bounds(vectors[layout.POINT].copy(), spread)

    def simulate(self, model: Model, goal: Goal, starts: np.ndarray) -> np.ndarray:
        """Whether each start reaches the goal within the constraints, without proof."""
        starts = self.padded(starts)

        def arguments(share: slice) -> tuple[Any, ...]:
            return np.zeros(len(self._works[0].values)), starts[share].copy()

        return self._shared(fly_points, model, goal, len(starts), arguments, _POINT_STEP) == ARRIVED

    def _shared(
        self,
        function: Callable[..., int],
        model: Model,
        goal: Goal,
        count: int,
        arguments: Callable[[slice], tuple[Any, ...]],
        step_work: float,
    ) -> np.ndarray:
        """Each thread takes every so-manyth flight, since neighbours cost about the same."""
        outcomes, jobs = np.zeros(count, np.int64), max(1, min(count, len(self._works)))
        shares = [slice(job, None, jobs) for job in range(jobs)]
        calls = [
            (self.tape, model, goal, work, *arguments(share), outcomes[share].copy())
            for work, share in zip(self._works, shares, strict=False)
        ]
        code = _load(function, calls[0])
        with ThreadPoolExecutor(jobs) as pool:
            others = [pool.submit(code, *given) for given in calls[1:]]
            steps = code(*calls[0]) + sum(other.result() for other in others)
        for share, given in zip(shares, calls, strict=True):
            outcomes[share] = given[-1]
        self.work += steps * step_work * self._step_work
        return outcomes
