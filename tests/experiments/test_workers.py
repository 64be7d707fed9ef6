import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import pytest

from psp_control.experiments.parallel import workers as module
from psp_control.experiments.parallel.workers import workers
from psp_control.psp.errors import InputError, PspError

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs process groups and signals")

ENDLESS = """
import os, sys, time
from psp_control.experiments.parallel.workers import workers

def task(_):
    os.write(1, b"working\\n")
    time.sleep(600)

try:
    with workers(2) as spread:
        def items():
            yield from range(2)
            os.write(1, b"sent\\n")
        list(spread(task, items()))
except KeyboardInterrupt:
    sys.exit(130)
"""


@pytest.mark.slow
@pytest.mark.parametrize("jobs, threads", [(1, False), (2, True), (2, False)])
def test_results_keep_their_order_call_after_call(jobs, threads):
    def slower_first(number):
        time.sleep(0.01 * (4 - number))
        return number * number

    with workers(jobs, threads=threads) as spread:
        assert list(spread(slower_first, range(4))) == [0, 1, 4, 9]
        assert list(spread(slower_first, [])) == []
        assert list(spread(slower_first, [3])) == [9]


@pytest.mark.slow
def test_a_task_error_keeps_its_type_and_a_dead_process_is_explained():
    def refuse(_):
        raise InputError("no such key")

    with pytest.raises(InputError, match="no such key"), workers(2) as spread:
        list(spread(refuse, [1]))
    with pytest.raises(PspError, match="Try again with --jobs 1"), workers(2) as spread:
        list(spread(os._exit, [1]))
    with workers(2) as spread:
        assert list(spread(abs, [-1])) == [1]


@posix_only
def test_workers_get_one_thread_and_only_a_kill_is_blamed_on_memory():
    with pytest.raises(PspError, match="lack of memory"), workers(2) as spread:
        assert list(spread(os.getenv, ["OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"])) == ["1", "1"]
        list(spread(signal.raise_signal, [signal.SIGKILL]))


@pytest.fixture
def endless():
    process = subprocess.Popen(
        [sys.executable, "-c", ENDLESS],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    yield process
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGKILL)


@posix_only
@pytest.mark.parametrize("lines", [1, 3], ids=["while workers start", "while they work"])
@pytest.mark.slow
def test_ctrl_c_ends_everything_quietly(endless, lines):
    for _ in range(lines):
        endless.stdout.readline()
    os.killpg(endless.pid, signal.SIGINT)  # a terminal signals the whole group
    _, errors = endless.communicate(timeout=60)
    assert (endless.returncode, errors) == (130, "")


@posix_only
@pytest.mark.slow
def test_workers_end_with_a_killed_parent(endless):
    assert sorted(endless.stdout.readline() for _ in range(3))[1:] == ["working\n"] * 2
    endless.kill()
    endless.communicate(timeout=60)  # the pipes close only when every worker has gone
    assert endless.returncode == -signal.SIGKILL


def test_a_missing_dask_names_the_extra(monkeypatch):
    monkeypatch.setattr(module, "find_spec", lambda name: None)
    with pytest.raises(PspError, match=r"psp-control\[cluster\]"), workers(1, "no address"):
        pass
