"""Start the hosts of a plant, and send them work. Each thread or Dask worker gets its own."""

import atexit
import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from multiprocessing import Pipe
from typing import Any

from psp_control.psp.errors import InputError, PspError
from psp_control.simulation.plants.kernel.layout import PLANT_HUNG
from psp_control.simulation.plants.stepped.protocol import (
    FLIGHT_UNKNOWN,
    Describe,
    Died,
    Flown,
    Fly,
    Refused,
)
from psp_control.simulation.problem.plant import Plant, Source

_HOST = "psp_control.simulation.plants.stepped.host"
# The cores are shared out among hosts. The last keeps a user's signal.py from being imported.
_ENVIRONMENT = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "PYTHONSAFEPATH"), "1"
)
_PLANTS_KEPT = 2  # whose idle hosts stay, for the next command in a notebook

_idle: dict[str, list["_Host"]] = {}  # by the token of their source, the latest last
_lock = threading.Lock()


class _Host:
    def __init__(self, source: Source) -> None:
        self.connection, theirs = Pipe()
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-m", _HOST, str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                stdout=2,  # what a plant prints must not mix with --json
                pass_fds=[theirs.fileno()],
                env={**os.environ, **_ENVIRONMENT},
                start_new_session=True,  # Ctrl-C is for the command to handle
            )
        self.connection.send((source, [os.path.abspath(path) for path in sys.path]))

    def close(self) -> None:
        self.connection.close()
        with suppress(OSError):
            os.killpg(self.process.pid, signal.SIGTERM)
        self.process.wait()


def _asked(source: Source, request: Describe | Fly) -> Any:
    with _lock:
        own = _idle[source.token] = _idle.pop(source.token, [])
        host = own.pop() if own else None
        for token in list(_idle)[:-_PLANTS_KEPT]:
            for stale in _idle.pop(token):
                stale.close()
    host = host or _Host(source)
    try:
        host.connection.send(request)
        answer = host.connection.recv()
    except BaseException as error:
        host.close()
        if isinstance(error, EOFError | OSError):
            raise PspError(f"{source.label}: the process that hosts it was killed.") from None
        raise
    with _lock:
        _idle.setdefault(source.token, []).append(host)
    if isinstance(answer, Died) and answer.flight == FLIGHT_UNKNOWN:
        what = "hung" if answer.status == PLANT_HUNG else "crashed its process"
        answer = Refused(f"it {what} {answer.how}, while it was being opened.")
    if isinstance(answer, Refused):
        raise InputError(f"{source.label}: {answer.cause}")
    return answer


@atexit.register
def _close_all() -> None:
    while _idle:
        for host in _idle.popitem()[1]:
            host.close()


def described(source: Source) -> Plant:
    plant: Plant = _asked(source, Describe())
    return plant


def flown(task: tuple[Source, Fly]) -> Flown:
    """A flight that takes a server down is marked as lost, and the others fly again."""
    source, request = task
    errors = dict[float, str]()
    while isinstance(answer := _asked(source, request), Died):
        errors.setdefault(answer.status, answer.how)
        request = request._replace(lost={**request.lost, answer.flight: answer.status})
    return Flown(answer.results, answer.traces, errors | answer.errors)
