"""A short cut through numba's private parts, whose loss costs only time.

Before it loads a cached function, numba imports all that it could compile, which takes most of a
second. The kernel needs only the runtime. If it is not in the cache, compiling does the rest.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numba

# A later release might load code whose symbols are not yet defined, which no `except` would catch.
_LAST_TESTED = (0, 68)


@contextmanager
def loading_without_compiler() -> Iterator[None]:
    with ExitStack() as restore:
        with suppress(Exception):
            if tuple(map(int, numba.__version__.split(".")[:2])) <= _LAST_TESTED:
                _patch(restore)
        yield


def _patch(restore: ExitStack) -> None:
    from numba.core.caching import Cache
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.runtime import rtsys

    def load(cache: Any, *arguments: Any, **options: Any) -> Any:
        try:
            signature, context = arguments
            rtsys.initialize(context)
            return cache._load_overload(signature, context)
        except Exception:
            return usual(cache, *arguments, **options)

    restore.enter_context(global_compiler_lock)  # so no other thread loads meanwhile
    usual = Cache.load_overload
    restore.callback(setattr, Cache, "load_overload", usual)
    Cache.load_overload = load
