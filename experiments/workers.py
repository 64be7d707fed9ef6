"""Spread tasks over local cores or a Dask cluster, through joblib. Results keep their order."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import joblib
from threadpoolctl import threadpool_limits

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


@contextmanager
def workers(jobs: int | None, scheduler: str | None = None, threads: bool = False) -> Iterator[Map]:
    """A lazy `map`. Use `threads` for tasks that stay in the kernel, which releases the GIL."""
    jobs = jobs or joblib.cpu_count()
    with threadpool_limits(1):  # the cores are taken, so BLAS must not start threads of its own
        if jobs == 1:
            yield map
            return
        backend = (
            {"backend": "threading"} if threads else {"backend": "loky", "inner_max_num_threads": 1}
        )
        with (
            joblib.parallel_config(**backend),
            joblib.Parallel(jobs, return_as="generator", batch_size=1, max_nbytes=None) as parallel,
        ):
            yield lambda function, items: parallel(joblib.delayed(function)(item) for item in items)
