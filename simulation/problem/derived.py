"""What follows from a problem alone, such as its calibrated simulator or its LQR design.

A command loads its problem once and hands it down, and that object owns all of this. A changed
copy is another object, so it starts with nothing and never gets the original's answers.
"""

import uuid
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

Result = TypeVar("Result")
Keys = ParamSpec("Keys")
_KEPT_IN_A_WORKER = 64  # problems, each case counting as one


class Derived(dict[Any, Any]):
    """The results, by what gave them. They hold compiled code, so only a name travels.

    A worker gets a new copy of the problem with each task. By that name all those copies share
    one store there.
    """

    def __init__(self, name: str = "") -> None:
        self.name = name or uuid.uuid4().hex

    def __reduce__(self) -> tuple[Any, ...]:
        return _in_this_process, (self.name,)


@lru_cache(maxsize=_KEPT_IN_A_WORKER)
def _in_this_process(name: str) -> Derived:
    return Derived(name)


class _Owner(Protocol):
    @property
    def derived(self) -> Derived: ...


Owner = TypeVar("Owner", bound=_Owner)


def kept_by_the_problem(
    derive: Callable[Concatenate[Owner, Keys], Result],
) -> Callable[Concatenate[Owner, Keys], Result]:
    """Any further arguments must be hashable, and each set of them has its own result."""

    @wraps(derive, updated=())
    def lookup(problem: Owner, /, *keys: Keys.args, **named: Keys.kwargs) -> Result:
        if (key := (derive, keys, *named.items())) not in problem.derived:
            problem.derived[key] = derive(problem, *keys, **named)
        return problem.derived[key]

    return lookup
