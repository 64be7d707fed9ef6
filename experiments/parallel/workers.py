"""Spread tasks over local cores or a Dask cluster, through joblib. Results keep their order."""

import gc
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import lru_cache
from importlib.util import find_spec
from multiprocessing import resource_tracker
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from psp_control.psp.errors import InputError, PspError
from psp_control.psp.interrupts import STOP_SIGNALS
from psp_control.psp.search.loop.state import Map

Result = TypeVar("Result")

_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # Python's 700 would slow a worker's imports by a quarter
_SWITCH_INTERVAL = 1e-4  # s; at Python's own 0.005, flights wait that long after each NumPy call
_IDLE_SECONDS = 120  # processes stay this long for the next command, with their kernels loaded
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# Without it, a new Python looks in the working folder first, where a user may have a signal.py.
_SAFE_PATH = "PYTHONSAFEPATH"


def check_jobs(jobs: int | None) -> None:
    """For a command to call before it writes anything."""
    if jobs is not None and jobs < 1:
        raise InputError(f"jobs: expected 1 or more cores, not {jobs}.")


@contextmanager
def workers(jobs: int | None, scheduler: str | None = None, threads: bool = False) -> Iterator[Map]:
    """A lazy `map`. Use `threads` for tasks that stay in the kernel, which releases the GIL.

    With a `scheduler`, its workers do all the work, and `jobs` and `threads` play no part.
    """
    import joblib  # here and below, so that a command with no workers starts sooner

    jobs = jobs or joblib.cpu_count()
    pool: AbstractContextManager[Any]
    if scheduler is not None:
        pool = _cluster(scheduler)
    elif jobs == 1:
        pool = nullcontext(map)
    else:
        pool = _threads(jobs) if threads else _processes(jobs)
    with threadpool_limits(1), pool as spread:  # the cores are taken, so BLAS gets no threads
        yield spread


@contextmanager
def meanwhile(task: Callable[[], Result], jobs: int | None) -> Iterator[Callable[[], Result]]:
    """Run Python code in a thread, beside flights in the kernel. Yields a call for its result."""
    if jobs == 1:
        yield task
        return
    usual = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_INTERVAL)
    try:
        with ThreadPoolExecutor(1) as pool:
            yield pool.submit(task).result
    finally:
        sys.setswitchinterval(usual)


def _cluster(address: str) -> AbstractContextManager[Map]:
    if find_spec("distributed") is None:
        raise PspError(
            "--scheduler needs Dask. Install it with: pip install 'psp-control[cluster]'"
        )
    from psp_control.experiments.parallel.cluster import cluster

    return cluster(address)


@contextmanager
def _threads(jobs: int) -> Iterator[Map]:
    pool = ThreadPoolExecutor(jobs)
    try:
        yield pool.map
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@contextmanager
def _processes(jobs: int) -> Iterator[Map]:
    """joblib's process pool without `Parallel`, which looks for results only every 10 ms."""
    from joblib.externals import loky

    with _safe_path():
        pool, unfinished = _process_pool(jobs), set[Future]()

    def spread(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        futures = deque[Future]()
        for item in items:
            with _safe_path(), _interrupts_blocked():
                futures.append(pool.submit(function, item))
                unfinished.add(futures[-1])
        while futures:
            result = futures[0].result()
            unfinished.remove(futures.popleft())
            yield result

    def discard() -> None:
        _process_pool.cache_clear()
        with _dropped_tasks_unreported():
            pool.shutdown(kill_workers=True)

    try:
        yield spread
    except loky.BrokenProcessPool as error:
        discard()
        raise PspError(_death_notice(error)) from error
    finally:
        if unfinished:
            discard()


@contextmanager
def _dropped_tasks_unreported() -> Iterator[None]:
    """Once it has killed the workers, loky's own thread may look up a task that it just dropped."""
    report = threading.excepthook

    def hook(failure: threading.ExceptHookArgs) -> None:
        in_loky = failure.thread is not None and failure.thread.name == "ExecutorManagerThread"
        if not (in_loky and failure.exc_type is KeyError):
            report(failure)

    threading.excepthook = hook
    try:
        yield
    finally:
        threading.excepthook = report


def _death_notice(error: Exception) -> str:
    if "SIGKILL" in str(error):  # loky lists the workers' exit codes
        return "A worker process died, perhaps for lack of memory. Try again with fewer --jobs."
    return "A worker process died. Try again with --jobs 1, which needs none and shows any error."


@lru_cache(maxsize=1)
def _process_pool(jobs: int) -> Any:
    from joblib.externals import loky

    return loky.ProcessPoolExecutor(
        jobs,
        timeout=_IDLE_SECONDS,
        initializer=_start_worker,
        initargs=(os.getpid(),),
        env=_ONE_THREAD | {_SAFE_PATH: "1"},
    )


@contextmanager
def _safe_path() -> Iterator[None]:
    """For the pool's resource trackers, which take no environment but this process's."""
    if os.environ.get(_SAFE_PATH):
        yield
        return
    os.environ[_SAFE_PATH] = "1"
    try:
        yield
    finally:
        os.environ.pop(_SAFE_PATH, None)


@contextmanager
def _interrupts_blocked() -> Iterator[None]:
    """A process started in here inherits the block, so Ctrl-C cannot break into its imports."""
    if os.name != "posix":
        yield
        return
    resource_tracker.ensure_running()  # starting it would lift the block
    before = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _start_worker(parent: int) -> None:
    """Leave stopping to the parent, and end when the parent does, even if it was killed."""

    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    for number in STOP_SIGNALS:  # a terminal, Slurm and `timeout` signal every process
        signal.signal(number, signal.SIG_IGN)
    if os.name == "posix":  # elsewhere an orphan keeps its parent's number, and ends when idle
        threading.Thread(target=end_with_parent, daemon=True).start()
