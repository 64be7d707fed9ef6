"""The kernel of a stepped plant. Its flights run in hosts, and all else stays as for formulas.

Before each step the plant moves, and the kernel then follows the straight line to its new outputs.
So laws, disturbances, costs, events and constraints are those of any other flight.
"""

import math
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from psp_control.psp.formula.bytecode import LANES
from psp_control.simulation.plants.kernel.layout import (
    PLANT_CRASHED,
    PLANT_FAILED,
    PLANT_HUNG,
    PLANT_NOT_FINITE,
    Clock,
)
from psp_control.simulation.plants.kernel.phase_kernel import PhaseKernel
from psp_control.simulation.plants.stepped.hosts import flown
from psp_control.simulation.plants.stepped.protocol import Fly
from psp_control.simulation.problem.model import Problem

_TASKS, _LONGEST_TASK = 16, 16  # that a call is cut into, if it can be; and batches in one
_NOTICES = {
    PLANT_FAILED: "failed with {}.",
    PLANT_HUNG: "hung {}. If a step can take so long, raise plant.timeout.",
    PLANT_CRASHED: "crashed its process {}.",
    PLANT_NOT_FINITE: "returned NaN or infinity{}.",
}

Spread = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
_spread: ContextVar[Spread] = ContextVar("spread", default=map)


@contextmanager
def flying_on(spread: Spread) -> Iterator[None]:
    """In here, a stepped plant's flights go to these workers. That changes no result."""
    token = _spread.set(spread)
    try:
        yield
    finally:
        _spread.reset(token)


class PlantKernel(PhaseKernel):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, 0)
        assert problem.wiring is not None
        self._plant, self._sent = problem.wiring.plant, pickle.dumps((self._model, problem.wiring))
        self._fly, self._interprets, self._narrow_steps = self._in_hosts, False, 0.0

    def _in_hosts(self, plan: np.ndarray, memory: np.ndarray, *arguments: np.ndarray) -> None:
        """It takes the driver's arguments."""
        settings, clock, *law, _, remembered, results, trace, changes, chosen = arguments
        request = Fly(
            self._sent, plan, len(memory) // LANES, settings, Clock(*clock.tolist()), law[0],
            law[1], law[2], remembered.shape[1], results.shape, trace.shape, changes, chosen,
        )  # fmt: skip
        count, lanes = results.shape[1], self._plant.lanes
        each = lanes * min(math.ceil(count / lanes / _TASKS), _LONGEST_TASK)
        parts = [range(first, min(first + each, count)) for first in range(0, count, each)]
        tasks = [(self._plant.source, request._replace(flights=part)) for part in parts]
        for part, found in zip(parts, _spread.get()(flown, tasks), strict=True):
            results[:, part.start : part.stop] = found.results
            for flight, samples in found.traces.items():
                trace[divmod(flight, request.clock.flights)] = samples
            for status, cause in found.errors.items():
                self._tell(status, cause)
        if (results[self.columns.status] == PLANT_NOT_FINITE).any():
            self._tell(PLANT_NOT_FINITE, "")

    def _tell(self, status: float, cause: str) -> None:
        """Once for each kind of failure."""
        if status not in (told := self._plant.told):
            told[status] = f"{self._plant.source.label} {_NOTICES[status].format(cause)}"
            print(f"Note: {told[status]} That fails the flight, and no other.", file=sys.stderr)
