"""Workers for a problem whose plant may be a stepped one."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from psp_control.experiments.parallel.workers import workers
from psp_control.psp.search.loop.state import Map
from psp_control.simulation.plants.stepped.kernel import flying_on
from psp_control.simulation.problem.model import Problem


@contextmanager
def workers_for(
    problem: Problem, jobs: int | None, scheduler: str | None = None, threads: bool = False
) -> Iterator[Map]:
    """A stepped plant's flights go to the workers one by one, so its tasks run here in turn."""
    with workers(jobs, scheduler, threads or bool(problem.wiring)) as spread:
        if problem.wiring:
            with flying_on(spread):
                yield map
        else:
            yield spread


def hosted(problem: Problem, jobs: int | None = None) -> AbstractContextManager[object]:
    """For work that has no tasks of its own. A stepped plant's flights then use all these cores."""
    return workers_for(problem, jobs) if problem.wiring else nullcontext()
