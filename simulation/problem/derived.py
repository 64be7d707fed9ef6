"""What depends on a problem alone, such as its calibration, is derived once in each process.

It cannot live on the problem itself, because a worker gets a new copy of that with every task.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, wraps
from typing import TypeVar

from psp_control.simulation.problem.model import Problem

Result = TypeVar("Result")


@dataclass(frozen=True)
class _Key:
    identity: tuple[object, ...]
    problem: Problem = field(compare=False)


def per_problem(derive: Callable[[Problem], Result]) -> Callable[[Problem], Result]:
    """A problem is its text, overrides and cases, so never pass one with replaced equations."""
    cached = lru_cache(maxsize=32)(lambda key: derive(key.problem))

    @wraps(derive)
    def lookup(problem: Problem) -> Result:
        identity = (problem.text, problem.source, tuple(problem.cases), *problem.overrides.items())
        return cached(_Key(identity, problem))

    return lookup
